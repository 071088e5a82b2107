"""Check a variational guide, and correct it, by importance weights from the true likelihood (Yao et al. 2018).

The weights of a guide's own draws cannot show a mode that it has missed. So a share of the points come from the
search that went before it, which may hold several.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import special

from torchbgc.likelihoods.base import Failures, Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Outcome, Status
from torchbgc.methods.evidence import Evidence
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.offers import Offers, Position
from torchbgc.methods.pool import Pool, Round
from torchbgc.methods.proposals import normals
from torchbgc.methods.refitting import NOISY
from torchbgc.methods.search import Found, agreement_of_searches
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, systematic_picks, truncated, weighted_median
from torchbgc.results.checks import TRUSTED_ESS
from torchbgc.results.groups import as_array, parameter_group, statistics_group

#: So many stored draws put the ends of a 95% interval within 0.05 SD. A noisy filter's weights need more, to
#: give the SD of a long-tailed parameter.
_STORED_DRAWS, _STORED_IF_NOISY = 4000, 10_000
#: It weighs until so many points count, which is about what `sample` ends with.
_WANTED_SIZE = 800
#: It gives up after this share of a sampler's budget, about two minutes, or after so many points.
_SHARE_OF_THE_BUDGET, _MOST_POINTS = 0.03, 50_000
#: The search's share of the points.
_FROM_THE_SEARCH = 0.25
#: A guide is poor if over this share of the posterior lies outside the ellipsoid that holds that share of its
#: own.
_MOST_OUTSIDE, _ELLIPSOID = 0.1, 0.999
#: It is poor too if its median draw has a log-weight this far below the mean weight, beside a filter's noise.
_WIDEST_GAP = 3.0


class Searched(NamedTuple):
    """What is kept of the search. The fields are as in `Found`."""

    proposal: Proposal
    missed: float

    @classmethod
    def of(cls, found: Found) -> "Searched":
        return cls(found.proposal, found.missed)


class Weighed(NamedTuple):
    """All points so far, in a round for each proposal."""

    rounds: tuple[Round, ...] = ()
    positions: tuple[Position, ...] = ()
    failures: Failures | None = None

    def with_more(self, likelihood: Likelihood, proposal: Proposal, count: int, context: Context) -> "Weighed":
        offers = Offers(likelihood, context, self.failures)
        position, new = offers.propose(proposal, count)
        rounds, positions = list(self.rounds), list(self.positions)
        if (place := self.place_of(proposal)) is not None:
            new = Round(proposal, *map(torch.cat, zip(rounds.pop(place)[1:], new[1:], strict=True)))
            position = _joined([positions.pop(place), position])
        return Weighed((*rounds, new), (*positions, position), offers.failures)

    def place_of(self, proposal: Proposal) -> int | None:
        """By its numbers, since a checkpoint gives back copies."""
        numbers = [*proposal.warp, *proposal.mixture]
        for place, (known, _, _) in enumerate(self.rounds):
            if all(map(torch.equal, [*known.warp, *known.mixture], numbers)):
                return place
        return None

    @property
    def points(self) -> int:
        return sum(len(one.u) for one in self.rounds)


def _joined(positions: Sequence[Position]) -> Position:
    return Position(*map(torch.cat, zip(*positions, strict=True)))


class Correction:
    """`variance` is that of the log-likelihood's noise."""

    def __init__(
        self, likelihood: Likelihood, guide: Gaussian, searched: Searched, variance: float = 0
    ) -> None:
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.guide = guide
        self.proposal = Proposal.plain(guide.mixture())
        self.searched = searched
        self.variance = variance
        self._draws = _STORED_IF_NOISY if likelihood.noisy else _STORED_DRAWS
        affordable = _SHARE_OF_THE_BUDGET * budget.whole_run(likelihood) / budget.operations(likelihood)
        self._most_points = min(_MOST_POINTS, affordable)

    def advanced(self, weighed: Weighed, context: Context) -> Weighed:
        """After one more batch."""
        count = max(budget.batch_size(self.likelihood), 2)
        from_the_search = math.ceil(_FROM_THE_SEARCH * count)
        weighed = weighed.with_more(self.likelihood, self.proposal, count - from_the_search, context)
        return weighed.with_more(self.likelihood, self.searched.proposal, from_the_search, context)

    def status(self, weighed: Weighed) -> Status:
        size = 0.0
        finished = False
        if weighed.place_of(self.proposal) is not None:
            size = effective_size(Pool.of(weighed.rounds).log_weights)
            finished = size >= _WANTED_SIZE or weighed.points >= self._most_points
        return Status("Weighing by the exact likelihood", min(int(size), _WANTED_SIZE), _WANTED_SIZE, finished)

    def outcome(self, weighed: Weighed, context: Context) -> Outcome:
        """The draws are corrected if the weights can be relied on. Otherwise they are the guide's own."""
        pool = Pool.of(weighed.rounds)
        evidence = Evidence.of(pool.log_weights)
        size = effective_size(pool.log_weights)
        is_corrected = evidence.is_sound and size >= TRUSTED_ESS
        outside = self._share_outside(pool)

        mean, root = self.guide.mean, self.guide.root
        own = self.space.constrain(mean + normals(context.source, mean, self._draws, len(mean)) @ root.T)
        facts = {"pareto_k": round(evidence.pareto_k, 2)} if self.space.improper else evidence.facts
        outcome = Outcome(
            own[None],
            checks=[
                _check_of_weights(is_corrected, evidence, size),
                self._check_of_the_guide(pool, evidence, outside),
                agreement_of_searches(self.searched.missed),
            ],
            facts={
                **facts,
                "effective_draws": round(size),
                "outside_guide": outside,
                "corrected": is_corrected,
            },
            groups={"variational": parameter_group(self.space.free, own[None])},
        )
        return self._corrected(outcome, weighed, pool, context) if is_corrected else outcome

    def _corrected(self, outcome: Outcome, weighed: Weighed, pool: Pool, context: Context) -> Outcome:
        """The copies of a point stay side by side, so that an ESS of the draws sees them."""
        position = _joined(weighed.positions)
        order = torch.from_numpy(context.source.permutation(len(pool.u)))
        # A filter's heaviest weights are luck, and one that falls in a tail would swell an SD.
        log_weights = truncated(pool.log_weights) if self.variance > NOISY else pool.log_weights
        picked = order[systematic_picks(log_weights[order].softmax(0), self._draws, context.source)]
        statistics = statistics_group(
            {"log_likelihood_estimate": as_array(position.log_likelihood[picked][None])}
        )
        return replace(
            outcome,
            draws=self.space.constrain(pool.u[picked])[None],
            keys=position.keys[picked][None],
            groups={**outcome.groups, "sample_stats": statistics},
        )

    def _share_outside(self, pool: Pool) -> float:
        z = torch.linalg.solve_triangular(self.guide.root, (pool.u - self.guide.mean).T, upper=False)
        is_outside = z.square().sum(0) > special.chdtri(len(z), 1 - _ELLIPSOID)
        return round(float(pool.log_weights.softmax(0)[is_outside].sum()), 3)

    def _check_of_the_guide(self, pool: Pool, evidence: Evidence, outside: float) -> Check:
        log_guide = self.proposal.mixture.log_gaussians(pool.u)[0]
        typical = weighted_median(pool.log_posterior - log_guide, log_guide - pool.log_proposal)
        gap = evidence.log - float(typical) - self.variance / 2
        if outside > _MOST_OUTSIDE:
            fault = f"{outside:.0%} of the posterior lies outside it, in another mode or a long tail"
        else:
            fault = "most of it lies where the posterior is low, as between two modes"
        problem = (
            f"The Gaussian approximation is poor: {fault}. Any correction rests on a rough search, which may "
            "have missed a part of the posterior. Use `sample`."
        )
        return Check("guide", outside <= _MOST_OUTSIDE and gap <= _WIDEST_GAP, problem)


def _check_of_weights(passed: bool, evidence: Evidence, size: float) -> Check:
    problem = (
        f"The importance weights cannot correct the Gaussian approximation (Pareto k {evidence.pareto_k:.2f}, "
        f"and {size:.0f} effective draws). The draws are its own, and are likely too narrow. Use `sample`."
    )
    return Check("Pareto k", passed, problem)
