"""Points from several proposals, weighed together as if all came from their mixture (Cornuet et al. 2012)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened

#: The last proposal is recalled by this many of its own draws, for each point that it is worth, and at least so many.
_RECALLED_FOR_A_POINT, _FEWEST_RECALLED = 40, 500
#: A tilt is fitted on weights that leave this share of the points, and is held to leave this share of the recalled.
_SHARE_FOR_A_TILT, _LEFT_BY_A_TILT = 0.4, 0.1


class Round(NamedTuple):
    proposal: Proposal
    u: Tensor
    #: The log prior and the log-likelihood together.
    log_posterior: Tensor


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


def refitted(last: Proposal, worth: float, u: Tensor, log_weights: Tensor, source: np.random.Generator) -> Proposal:
    """A fit to weighted points, in which the last proposal counts for as much as `worth` independent ones."""
    recalled = _recalled(last, worth, source)
    return _together(u, log_weights, recalled, torch.zeros_like(recalled[:, 0]), worth)


def improved(last: Proposal, worth: float, pool: Pool, source: np.random.Generator) -> Proposal:
    """Likewise, but the last proposal is first tilted towards the pool's posterior.

    If it is off centre, a few weights rule and say little. A regression on their logarithms still shows the way.
    """
    finite = pool.log_posterior.isfinite()
    if finite.sum() <= pool.u.shape[1] / _SHARE_FOR_A_TILT:
        return last
    u = pool.u[finite]
    log_ratios = pool.log_posterior[finite] - last.log_density(u)
    weights = flattened(pool.log_weights[finite], _SHARE_FOR_A_TILT * len(u)).softmax(0)
    spread = Gaussian.fit(u, weights)
    covariances = ((u - spread.mean).T * weights) @ (log_ratios - weights @ log_ratios)
    slopes = torch.cholesky_solve(covariances[:, None], spread.root)[:, 0]

    recalled = _recalled(last, worth, source)
    tilt = flattened(recalled @ slopes.nan_to_num(0, 0, 0), _LEFT_BY_A_TILT * len(recalled))
    return _together(pool.u, _truncated(pool.log_weights), recalled, tilt, worth)


def _recalled(last: Proposal, worth: float, source: np.random.Generator) -> Tensor:
    return last.likely_draws(source, max(_FEWEST_RECALLED, int(_RECALLED_FOR_A_POINT * worth)))


def _truncated(log_weights: Tensor) -> Tensor:
    """None above the mean times a third of the root of their count, after Ionides (2008)."""
    return log_weights.clamp_max(log_weights.logsumexp(0) - math.log(3 * math.sqrt(len(log_weights))))


def _together(u: Tensor, log_weights: Tensor, recalled: Tensor, their_log_weights: Tensor, worth: float) -> Proposal:
    effective = effective_size(log_weights)
    weights = torch.cat([effective * log_weights.softmax(0), worth * their_log_weights.softmax(0)])
    return Proposal.fit(torch.cat([u, recalled]), weights, effective + worth)


def distinct_picks(u: Tensor, log_weights: Tensor, count: int, source: np.random.Generator) -> Tensor:
    """Distinct points while they last, drawn by weight."""
    order = (log_weights + u.new_tensor(source.gumbel(size=len(u)))).argsort(descending=True)
    usable = order[: int(log_weights.isfinite().sum())]
    return u[usable[torch.arange(count, device=u.device) % len(usable)]]
