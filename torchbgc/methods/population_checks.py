"""The checks of SMC squared, and its evidence. Both come from an importance sample that is drawn afterwards."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check, Context, Outcome
from torchbgc.methods.evidence import Evidence, fitted_to, importance_sample
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.refitting import polished
from torchbgc.methods.search import agreement_of_searches, fewest_points
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size
from torchbgc.results.groups import as_array

#: A result needs this share of its members to be distinct, and at least this many, to give a 95% interval.
_DISTINCT_SHARE, _FEWEST_DISTINCT = 0.5, 100
#: After the last moves, the members' places may be correlated this much with those before them.
_MOST_MEMORY = 0.5
#: An anchor is polished in so many rounds, as many as the default sampler takes to warm up on a cheap model.
_POLISHING_ROUNDS = 5
#: The importance sample has this many points for each member.
_POINTS_FOR_A_MEMBER = 2
#: Two estimates disagree if they differ by so many standard errors, and by so many SDs or nats beyond that.
_STANDARD_ERRORS, _SDS, _NATS = 4, 0.2, 1.0
#: Likewise for the logarithm of the ratio of two SDs.
_LOG_SD_RATIO = 0.1
_REMEDY = "Use more --draws, more --particles if there is process noise, or the default method."
_WARM_START = (
    "The checkpoint is from an earlier SMC squared, and served as a warm start. Its members and its running "
    "evidence are kept, so the evidence has no standard error. Use --overwrite to start afresh."
)


class Anchor(NamedTuple):
    """What the searches found, given all of the data. The fields are those of `Found`."""

    proposal: Proposal
    missed: float

    def polished(self, likelihood: Likelihood, context: Context) -> "Anchor":
        """Fitted again to wide samples, which can show a mode that was too narrow for the searches."""
        proposal = self.proposal
        for _ in range(_POLISHING_ROUNDS):
            sample = importance_sample(likelihood, [proposal], fewest_points(likelihood.system.space), context)
            proposal = polished(proposal, sample, context.source)
        return self._replace(proposal=proposal)


def with_distinct_members(outcome: Outcome) -> Outcome:
    values = as_array(outcome.draws)[0]
    distinct = len(np.unique(values, axis=0))
    check = Check(
        "distinct members",
        distinct >= max(_DISTINCT_SHARE * len(values), _FEWEST_DISTINCT),
        f"Only {distinct} of the {len(values)} members are distinct. {_REMEDY}",
    )
    return replace(
        outcome, checks=[*outcome.checks, check], facts={**outcome.facts, "distinct_draws": distinct}
    )


class Verdict(NamedTuple):
    """On a population that has seen all of the data."""

    checks: list[Check]
    #: None if there is nothing to draw a sample from.
    evidence: Evidence | None

    @classmethod
    def of(
        cls, likelihood: Likelihood, u: Tensor, memory: float, anchor: Anchor | None, context: Context
    ) -> "Verdict":
        problem = f"The last moves did not mix the members, which kept a correlation of {memory:.2f}. {_REMEDY}"
        checks = (
            [Check("moves", memory <= _MOST_MEMORY, problem), agreement_of_searches(anchor.missed)]
            if anchor
            else []
        )
        proposals = [one for one in (fitted_to(u), anchor.proposal if anchor else None) if one is not None]
        if not proposals:
            return cls(checks, None)
        sample = importance_sample(likelihood, proposals, _POINTS_FOR_A_MEMBER * len(u), context)
        evidence = Evidence.of(sample.log_weights)
        agreement = _agreement(likelihood.system.space.names, u, sample.u, sample.log_weights)
        return cls([*checks, evidence.check(_REMEDY), agreement], evidence)

    def added_to(self, outcome: Outcome) -> Outcome:
        facts = {**outcome.facts, **(self.evidence.facts if self.evidence else {})}
        return replace(outcome, checks=[*outcome.checks, *self.checks], facts=facts)

    def for_a_warm_start(self, outcome: Outcome) -> Outcome:
        """The outcome keeps its running evidence, which is checked against the sample's."""
        checks = [*outcome.checks, *self.checks]
        if self.evidence:
            gap = abs(float(outcome.facts["log_evidence"]) - self.evidence.log)
            problem = (
                f"The log evidence is not to be believed: an importance sample gives {self.evidence.log:.2f}."
            )
            checks.append(
                Check(
                    "running evidence", gap <= _NATS + _STANDARD_ERRORS * self.evidence.standard_error, problem
                )
            )
        return replace(outcome, checks=checks, notes=[*outcome.notes, _WARM_START])


def _agreement(names: list[str], members: Tensor, points: Tensor, log_weights: Tensor) -> Check:
    own = Gaussian.fit(members)
    other = Gaussian.fit(points, log_weights.softmax(0))
    gaps = (own.mean - other.mean).abs() / ((own.covariance + other.covariance).diagonal() / 2).sqrt()
    error = math.sqrt(1 / len(members) + 1 / max(effective_size(log_weights), 1))
    # The error of an SD's logarithm grows with the kurtosis.
    kurtoses = ((members - own.mean).square() / own.covariance.diagonal()).square().mean(0)
    log_ratios = (own.covariance.diagonal() / other.covariance.diagonal()).log() / 2
    excesses = log_ratios.abs() - _STANDARD_ERRORS * error * (kurtoses - 1).sqrt() / 2
    if not gaps.max() <= _SDS + _STANDARD_ERRORS * error:
        finding = (
            f"puts the mean of {names[int(gaps.argmax())]} {float(gaps.max()):.1f} SD from that of the members"
        )
    elif excesses.max() > _LOG_SD_RATIO:
        worst = int(excesses.argmax())
        finding = (
            f"gives {names[worst]} an SD {float((-log_ratios[worst]).exp()):.2f} times that of the members"
        )
    else:
        return Check("importance sample", True, "")
    return Check("importance sample", False, f"A separate importance sample {finding}. {_REMEDY}")
