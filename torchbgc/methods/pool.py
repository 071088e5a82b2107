"""Points from several proposals, weighed together as if all came from their mixture (Cornuet et al. 2012)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.warping import Proposal

#: Older rounds add little to so many later ones, or to so many later points.
_MOST_ROUNDS, _ENOUGH_POINTS = 24, 9000


class Round(NamedTuple):
    proposal: Proposal
    u: Tensor
    #: The log prior and the log-likelihood together.
    log_posterior: Tensor


def latest(rounds: Sequence[Round]) -> tuple[Round, ...]:
    """Those that are worth pooling. Each point must be weighed under each round's proposal, which is dear."""
    kept: list[Round] = []
    for one in reversed(rounds[-_MOST_ROUNDS:]):
        if sum(len(some.u) for some in kept) < _ENOUGH_POINTS:
            kept.insert(0, one)
    return tuple(kept)


class Pool(NamedTuple):
    u: Tensor
    log_posterior: Tensor
    log_proposal: Tensor

    @classmethod
    def of(cls, rounds: Sequence[Round]) -> "Pool":
        proposals, points, log_posteriors = zip(*rounds, strict=True)
        u = torch.cat(points)
        shares = u.new_tensor([len(some) / len(u) for some in points])
        log_densities = torch.stack([proposal.log_density(u) for proposal in proposals])
        return cls(u, torch.cat(log_posteriors), (log_densities + shares.log()[:, None]).logsumexp(0))

    @property
    def log_weights(self) -> Tensor:
        return self.log_posterior - self.log_proposal


def distinct_picks(u: Tensor, log_weights: Tensor, count: int, source: np.random.Generator) -> Tensor:
    """Distinct points while they last, drawn by weight."""
    order = (log_weights + u.new_tensor(source.gumbel(size=len(u)))).argsort(descending=True)
    usable = order[: int(log_weights.isfinite().sum())]
    return u[usable[torch.arange(count) % len(usable)]]
