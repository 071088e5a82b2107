"""The evidence, as the mean importance weight under a fixed proposal. A noisy likelihood leaves it unbiased."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Outcome
from torchbgc.methods.offers import Offers
from torchbgc.methods.pool import Pool
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import log_mean
from torchbgc.quiet import quietly
from torchbgc.results.findings import Facts
from torchbgc.results.groups import as_array

#: Above this Pareto k, a mean of weights is not to be relied on (Vehtari et al. 2024). That matters once a
#: single weight has this share of the sum. Nearly equal weights can have any k.
_WORST_K, _HEAVY_SHARE = 0.7, 0.01
#: A tail cannot be fitted to fewer weights.
_FEWEST_FOR_A_TAIL = 100
#: A sample that is drawn for the evidence alone is worth half a second, within these counts of points.
_FOR_A_SAMPLE, _FEWEST_POINTS, _MOST_POINTS = 2e10, 500, 16_000
#: Each further proposal is only a safeguard, and gives this share of the points of the one before.
_SHARE_OF_THE_NEXT = 0.25
#: A fit needs more distinct draws than this for each parameter. So many of them are worth one independent
#: point.
_DRAWS_FOR_A_PARAMETER, _ALIKE = 4, 3


class Evidence(NamedTuple):
    log: float
    #: That of the logarithm.
    standard_error: float
    #: The shape of the weights' tail, and the largest one's share of their sum.
    pareto_k: float
    largest_share: float

    @classmethod
    def of(cls, log_weights: Tensor) -> "Evidence":
        count = len(log_weights)
        shares = log_weights.softmax(0)
        variance = (count * float(shares.square().sum()) - 1) / max(count - 1, 1)
        error = math.sqrt(max(variance, 0))
        return cls(float(log_mean(log_weights)), error, _pareto_k(as_array(shares)), float(shares.max()))

    @property
    def is_sound(self) -> bool:
        return self.pareto_k <= _WORST_K or self.largest_share <= _HEAVY_SHARE

    @property
    def facts(self) -> Facts:
        return {
            "log_evidence": self.log,
            "log_evidence_se": self.standard_error,
            "pareto_k": round(self.pareto_k, 2),
        }

    def check(self, advice: str) -> Check:
        return Check("Pareto k", self.is_sound, f"{self.doubt} {advice}")

    @property
    def doubt(self) -> str:
        """What to say if it is not sound."""
        return (
            f"The importance weights have a heavy tail (Pareto k {self.pareto_k:.2f}, and one has "
            f"{self.largest_share:.0%} of their sum), so the evidence may be further off than it says."
        )


def _pareto_k(weights: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    if len(weights) < _FEWEST_FOR_A_TAIL or not np.isfinite(weights).all():
        return math.nan
    with quietly(), np.errstate(all="ignore"):
        try:
            return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))
        except ValueError:  # the largest weights are all the same
            return math.nan


def importance_sample(
    likelihood: Likelihood, proposals: Sequence[Proposal], fewest: int, context: Context
) -> Pool:
    """New points, most from the first proposal. There are at least `fewest`, and more if they are cheap."""
    count = max(fewest, min(_MOST_POINTS, int(_FOR_A_SAMPLE / budget.operations(likelihood))))
    offers = Offers(likelihood, context)
    rounds = []
    for proposal in proposals:
        rounds.append(offers.propose(proposal, count).round)
        count = math.ceil(_SHARE_OF_THE_NEXT * count)
    return Pool.of(rounds)


def fitted_to(u: Tensor) -> Proposal | None:
    """A proposal from a sampler's unconstrained draws, unless too few of them are distinct."""
    distinct = len(u.unique(dim=0))
    if distinct <= _DRAWS_FOR_A_PARAMETER * u.shape[1] or not u.isfinite().all():
        return None
    return Proposal.fit(u, torch.ones_like(u[:, 0]), distinct / _ALIKE)


def with_evidence(outcome: Outcome, likelihood: Likelihood, context: Context) -> Outcome:
    """For a method that gives none of its own: from new points, drawn from a fit to its draws."""
    space = likelihood.system.space
    if "log_evidence" in outcome.facts or outcome.facts.get("interrupted") or space.improper:
        return outcome
    if space.outside(as_array(outcome.draws)):  # which a check has reported
        return outcome
    values = torch.as_tensor(outcome.draws, dtype=torch.float64).flatten(0, 1)
    proposal = fitted_to(space.unconstrain(values))
    if proposal is None:
        return replace(
            outcome, notes=[*outcome.notes, "There are too few distinct draws to find the evidence from."]
        )
    evidence = Evidence.of(importance_sample(likelihood, [proposal], _FEWEST_POINTS, context).log_weights)
    notes = [] if evidence.is_sound else [evidence.doubt]
    return replace(outcome, facts={**outcome.facts, **evidence.facts}, notes=[*outcome.notes, *notes])
