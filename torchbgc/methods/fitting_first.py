"""The default sampler for a regression, whose solves are too dear for a search from the prior.

The starts of the least-squares fit descend. Each then climbs to a peak of the posterior, which weighs the data
otherwise. Plankton that cycle give a posterior many peaks, so unless most climbs agree, many more
set out. The search begins from the Gaussians at the highest peaks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.abilities import Regression
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.laplace import Peak, climbed, contenders, distinct, mixture_of
from torchbgc.methods.least_squares import LeastSquares, LeastSquaresState
from torchbgc.methods.searching_first import SamplerState, SearchingFirst
from torchbgc.methods.warping import Proposal

#: R-hat needs four chains, and is soonest met with few.
_CHAINS = 4
#: A descent need only reach its valley, since the climb goes on from there.
_EVALUATIONS = 20
#: A climb starts this far inside the box of the descents, since a bound has no unconstrained point.
_INSIDE = 0.02
#: The Gaussians are widened by this factor, so that the search sees where a ridge bends away from them.
_WIDENING = 1.5
#: Further climbs set out so many at a time, up to this many in all. At Station ALOHA, one scattered climb in 16
#: reaches the top.
_CLIMBS_AT_ONCE, _MOST_CLIMBS = 4, 32
#: A later start has two of so many highest peaks as its parents. It takes these shares from each, and anew.
_PARENTS, _SHARES_OF_A_START = 3, (0.375, 0.375, 0.25)


class FittingState(NamedTuple):
    """The stages, in order. Each is empty until it begins, and `descents` is emptied when it ends."""

    descents: LeastSquaresState | None = None
    peaks: tuple[Peak, ...] = ()
    sampling: SamplerState | None = None
    #: The steps since the descents ended.
    later_steps: int = 0


class FittingFirst(Method[FittingState]):
    state_type = FittingState

    def __init__(self, likelihood: Regression, effort: Effort) -> None:
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.sampler = SearchingFirst(likelihood, replace(effort, chains=effort.chains or _CHAINS))
        self.name = self.sampler.name
        self.identity = self.sampler.identity
        self.fit = _least_squares(likelihood)
        #: The columns of a point that the means depend on.
        self._moving = [self.space.names.index(name) for name in self.fit.space.names] if self.fit else []

    def init(self, context: Context) -> FittingState:
        if self.fit is None:
            return FittingState(sampling=self.sampler.init(context))
        return FittingState(descents=self.fit.init(context))

    def step(self, state: FittingState, context: Context) -> FittingState:
        """The descents take fewer steps with more workers, so the later random numbers have their own count."""
        source = random_source(context.seed, "after the descents", state.later_steps)
        context = Context(source, context.seed, context.workers)
        if state.descents is not None:
            return self._descended(state.descents, context)
        return self._climbed_or_sampled(state, context)._replace(later_steps=state.later_steps + 1)

    def _descended(self, descents: LeastSquaresState, context: Context) -> FittingState:
        assert self.fit is not None
        descents = self.fit.step(descents, context)
        if self.fit.unfinished_starts(descents):
            return FittingState(descents=descents)
        ends = [self._foot(start.best) for start in descents.starts]
        return FittingState(peaks=(*ends, *map(self._foot, self._scattered(context))), later_steps=1)

    def _climbed_or_sampled(self, state: FittingState, context: Context) -> FittingState:
        if state.sampling is not None:
            return state._replace(sampling=self.sampler.step(state.sampling, context))
        if not all(peak.finished for peak in state.peaks):
            return FittingState(peaks=climbed(self.likelihood, self._moving, state.peaks, context))
        best = contenders(state.peaks)
        if 0 < len(best) < len(state.peaks) / 2 and len(state.peaks) < _MOST_CLIMBS:
            return FittingState(peaks=(*state.peaks, *self._crossed(state.peaks, context)))
        guess = Proposal.plain(mixture_of(best).stretched(_WIDENING)) if best else None
        return state._replace(sampling=self.sampler.starting_from(guess, context))

    def status(self, state: FittingState) -> Status:
        if state.sampling is not None:
            return self.sampler.status(state.sampling)
        if state.descents is not None:
            assert self.fit is not None
            return self.fit.status(state.descents)
        done = sum(peak.finished for peak in state.peaks)
        return Status("Climbing to the posterior's peaks", done, len(state.peaks), finished=False)

    def finish(self, state: FittingState, context: Context) -> Outcome:
        sampling = state.sampling
        if sampling is None or (sampling.locating is not None and not sampling.locating.searches.rounds):
            check = Check("warm-up", False, "The search had not begun. Draws from the prior stand in.")
            return Outcome(self.space.draw(context.source, _CHAINS)[None], [check])
        outcome = self.sampler.finish(sampling, context)
        if not state.peaks:
            return outcome
        problem = (
            f"At most one of {len(state.peaks)} climbs reached the posterior's highest peak, so there may be a "
            "higher one that none found. Compare other --seed values, or narrow the priors."
        )
        check = Check("peaks", len(contenders(state.peaks)) > 1, problem)
        return replace(outcome, checks=[*outcome.checks, check])

    def _scattered(self, context: Context) -> np.ndarray:
        assert self.fit is not None
        return self.fit.box.scattered(_CLIMBS_AT_ONCE, context.source)

    def _crossed(self, peaks: Sequence[Peak], context: Context) -> list[Peak]:
        """Starts that mix two high peaks and a scattered point, since high peaks have much in common."""
        parents = distinct(peaks)[:_PARENTS]
        starts = []
        for unit in self._scattered(context):
            pair = context.source.choice(len(parents), 2, replace=len(parents) < 2)
            sources = torch.stack([parents[pair[0]].u, parents[pair[1]].u, self._foot(unit).u])
            taken_from = context.source.choice(3, len(self._moving), p=_SHARES_OF_A_START)
            u = sources[0].clone()
            u[self._moving] = sources[taken_from.tolist(), self._moving]
            starts.append(Peak(u))
        return starts

    def _foot(self, unit: np.ndarray) -> Peak:
        """At a point of the descents' box, with the errors' parameters at their typical values."""
        assert self.fit is not None
        values = self.space.typical()
        values[self._moving] = self.fit.box.values(unit.clip(_INSIDE, 1 - _INSIDE))
        return Peak(self.space.unconstrain(values))


def _least_squares(likelihood: Regression) -> LeastSquares | None:
    """A posterior exists even where a fit does not: with very few data, flat priors, or nothing to tune."""
    cost = likelihood.sum_of_squares()
    if not len(cost.system.space) or cost.system.space.improper:
        return None
    try:
        return LeastSquares(cost, Effort(steps=_EVALUATIONS))
    except InputError:
        return None
