"""Find the posterior from the prior, by tempered importance sampling with mixtures.

A search aims at reference^(1 - heat) * posterior^heat, where the reference is a fit to the prior. Each round
draws from its last fit, raises the heat as far as the weights allow, and fits again. Several searches run side
by side, and share nothing. More are begun for as long as much of the posterior has been found by only one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Likelihood, impossible_if_nan
from torchbgc.methods import budget
from torchbgc.methods.base import Check
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.pool import Pool, Round, distinct_picks
from torchbgc.methods.refitting import refitted
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened, heated
from torchbgc.modelling.space import ParameterSpace

#: A round takes at least this many points, and this many for each parameter. More than the last would cost more
#: to fit than they are worth.
_FEWEST_POINTS, _POINTS_FOR_A_PARAMETER, MOST_POINTS = 192, 16, 1024
#: Between those, it is worth this many operations.
_FOR_A_ROUND = 3e9
#: The heat rises until this share of a round's points counts.
EFFECTIVE_SHARE = 0.3
#: It rises in any case until this share of the effective points is left, so that a poor fit cannot stall it.
_LEFT_AFTER_A_RISE = 0.7
#: Older rounds than these lie too wide to add anything.
_ROUNDS_KEPT = 4
#: A search ends after this many rounds in all. At full heat, it ends after so many that did not climb this
#: much.
_MOST_ROUNDS, _PATIENCE, _PROGRESS = 100, 2, 0.5
#: Searches are begun so many at a time, up to this many.
_SEARCHES_AT_ONCE, _MOST_SEARCHES = 2, 6
#: A search has missed a point if its log density there is this far below another's. They disagree if this share
#: of the posterior is missed by all but one.
_MISSED_BY, _MOST_MISSED = 7.0, 0.1
#: The reference is fitted to this many points from the prior, with this share of each tail drawn in. A heavy
#: tail would otherwise set its width.
_REFERENCE_POINTS, _TAIL = 4000, 0.005

#: At unconstrained points. It may be noisy.
LogLikelihood = Callable[[Tensor], Tensor]


class NoStartError(InputError):
    """No point that was tried has a positive likelihood."""


class Search(NamedTuple):
    proposal: Proposal
    heat: float = 0.0
    recent: tuple[Round, ...] = ()
    rounds: int = 0
    #: The highest mean log posterior that it has had at full heat, and the rounds since then.
    best: float = -math.inf
    stalled: int = 0
    finished: bool = False


class Found(NamedTuple):
    proposal: Proposal
    #: The points of all searches, with their weights evened out if too few counted.
    u: Tensor
    log_weights: Tensor
    rounds: tuple[Round, ...]
    #: The share of the posterior that only one search found.
    missed: float

    @property
    def fit(self) -> Gaussian:
        return Gaussian.fit(self.u, self.log_weights.softmax(0))

    def starts(self, source: np.random.Generator, count: int) -> Tensor:
        return distinct_picks(self.u, self.log_weights, count, source)


def agreement_of_searches(missed: float) -> Check:
    problem = (
        f"Independent searches disagree: {missed:.0%} of the posterior was found by only one, so there may be "
        "modes that none found. Compare other --seed values, or narrow the priors."
    )
    return Check("searches", missed <= _MOST_MISSED, problem)


def round_size(likelihood: Likelihood) -> int:
    affordable = min(MOST_POINTS, int(_FOR_A_ROUND / budget.operations(likelihood)))
    return max(affordable, fewest_points(likelihood.system.space), budget.fewest_at_once(likelihood))


def fewest_points(space: ParameterSpace) -> int:
    return max(_FEWEST_POINTS, _POINTS_FOR_A_PARAMETER * len(space))


def reference_for(space: ParameterSpace, source: np.random.Generator) -> Proposal:
    points = space.starting_points(source, _REFERENCE_POINTS)
    low, high = points.quantile(points.new_tensor([_TAIL, 1 - _TAIL]), 0)
    return Proposal.plain(Gaussian.fit(points.clamp(low, high)).mixture())


class Searches(NamedTuple):
    reference: Proposal
    #: The points in a round of each.
    size: int
    each: tuple[Search, ...]

    @classmethod
    def beginning(cls, reference: Proposal, size: int) -> "Searches":
        return cls(reference, size, (Search(reference),) * _SEARCHES_AT_ONCE)

    @property
    def finished(self) -> bool:
        return all(search.finished for search in self.each)

    @property
    def rounds(self) -> int:
        return sum(search.rounds for search in self.each)

    def advanced(
        self, space: ParameterSpace, log_likelihood: LogLikelihood, source: np.random.Generator
    ) -> "Searches":
        """After one more round of each, all in one batch."""
        going = [search for search in self.each if not search.finished]
        u = torch.cat([search.proposal.draw(source, self.size) for search in going])
        floors = torch.stack([search.proposal.least_log_prior(space) for search in going])
        log_prior = space.log_prior(u)
        hopeful = log_prior > floors.repeat_interleave(self.size)
        log_posterior = torch.full_like(log_prior, -math.inf)
        log_posterior[hopeful] = impossible_if_nan(log_prior[hopeful] + log_likelihood(u[hopeful]))
        moved = [
            self._after(search, Round(search.proposal, points, values), source)
            for search, points, values in zip(
                going, u.split(self.size), log_posterior.split(self.size), strict=True
            )
        ]
        after = self._replace(each=(*(search for search in self.each if search.finished), *moved))
        if not any(search.heat for search in after.each):
            raise NoStartError(f"None of {len(u)} starting points gives the data a positive likelihood.")
        if after.finished and len(after.each) < _MOST_SEARCHES and after.found(source).missed > _MOST_MISSED:
            return after._replace(each=after.each + (Search(self.reference),) * _SEARCHES_AT_ONCE)
        return after

    def _after(self, search: Search, latest: Round, source: np.random.Generator) -> Search:
        recent = (*search.recent, latest)[-_ROUNDS_KEPT:]
        search = search._replace(
            recent=recent, rounds=search.rounds + 1, finished=search.rounds + 1 >= _MOST_ROUNDS
        )
        pool = Pool.of(recent)
        if not pool.log_posterior.isfinite().any():
            return search
        wanted = EFFECTIVE_SHARE * self.size
        # Without the reference's heavy tails, with which a flat prior would run off.
        log_reference = self.reference.likely_log_density(pool.u)
        gain = pool.log_posterior - log_reference
        now = torch.where(gain.isfinite(), log_reference + search.heat * gain - pool.log_proposal, -math.inf)
        is_fitting = effective_size(now) >= wanted

        evened = flattened(now, wanted)
        least = min(wanted, _LEFT_AFTER_A_RISE * effective_size(evened))
        log_weights, heat = heated(evened, gain, search.heat, least)
        proposal = refitted(search.proposal, pool.u.shape[1], pool.u, log_weights, source)
        search = search._replace(proposal=proposal, heat=heat)
        if heat < 1:
            return search

        level = float(log_weights.softmax(0) @ pool.log_posterior.nan_to_num(0, 0, 0))
        stalled = 0 if level > search.best + _PROGRESS else search.stalled + 1
        finished = search.finished or is_fitting or stalled >= _PATIENCE
        return search._replace(best=max(search.best, level), stalled=stalled, finished=finished)

    def found(self, source: np.random.Generator) -> Found:
        """What they have found together, so far."""
        begun = [search for search in self.each if search.recent]
        rounds = tuple(one for search in begun for one in search.recent)
        pool = Pool.of(rounds)
        log_weights = flattened(pool.log_weights, EFFECTIVE_SHARE * self.size)
        weights = log_weights.softmax(0)
        best, second = torch.stack([search.proposal.log_density(pool.u) for search in begun]).topk(2, 0).values
        missed = float(weights[best - second > _MISSED_BY].sum())
        return Found(
            Proposal.fit(pool.u, weights, effective_size(log_weights)), pool.u, log_weights, rounds, missed
        )


def search(
    space: ParameterSpace, log_likelihood: LogLikelihood, source: np.random.Generator, size: int
) -> Found:
    """All of it at once, with so many points in a round."""
    searches = Searches.beginning(reference_for(space, source), max(size, fewest_points(space)))
    while not searches.finished:
        searches = searches.advanced(space, log_likelihood, source)
    return searches.found(source)
