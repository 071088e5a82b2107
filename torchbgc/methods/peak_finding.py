"""Find the peaks of a regression's posterior, whose solves are too dear for a search from the prior.

The starts of the least-squares fit descend. Each then climbs to a peak of the posterior, which weighs the data
otherwise. Plankton that cycle give a posterior many peaks, so unless most climbs agree, many more set out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.abilities import Regression
from torchbgc.methods.base import Check, Context, Effort, Status
from torchbgc.methods.laplace import Peak, climbed, contenders, distinct
from torchbgc.methods.least_squares import LeastSquares, LeastSquaresState

#: A descent need only reach its valley, since the climb goes on from there.
_EVALUATIONS = 20
#: A climb starts this far inside the box of the descents, since a bound has no unconstrained point.
_INSIDE = 0.02
#: Further climbs set out so many at a time, up to this many in all. At Station ALOHA, one scattered climb in 16
#: reaches the top.
_CLIMBS_AT_ONCE, _MOST_CLIMBS = 4, 32
#: A later start has two of so many highest peaks as its parents. It takes these shares from each, and anew.
_PARENTS, _SHARES_OF_A_START = 3, (0.375, 0.375, 0.25)


class Finding(NamedTuple):
    """`descents` is emptied when they end, and the `peaks` then begin."""

    descents: LeastSquaresState | None = None
    peaks: tuple[Peak, ...] = ()
    #: The steps since the descents ended.
    later_steps: int = 0

    @property
    def is_climbing(self) -> bool:
        return not all(peak.finished for peak in self.peaks)

    @property
    def finished(self) -> bool:
        if self.descents is not None or self.is_climbing:
            return False
        wants_more = 0 < len(contenders(self.peaks)) < len(self.peaks) / 2
        return not wants_more or len(self.peaks) >= _MOST_CLIMBS

    @property
    def check(self) -> Check:
        problem = (
            f"At most one of {len(self.peaks)} climbs reached the posterior's highest peak, so there may be a "
            "higher one that none found. Compare other --seed values, or narrow the priors."
        )
        return Check("peaks", len(contenders(self.peaks)) > 1, problem)


def after_the_descents(context: Context, steps: int) -> Context:
    """The descents take fewer steps with more workers, so the later random numbers have their own count."""
    return Context(random_source(context.seed, "after the descents", steps), context.seed, context.workers)


class PeakFinder:
    def __init__(self, likelihood: Regression, fit: LeastSquares) -> None:
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.fit = fit
        #: The columns of a point that the means depend on.
        self._moving = [self.space.names.index(name) for name in fit.space.names]

    @classmethod
    def of(cls, likelihood: Regression) -> "PeakFinder | None":
        """There is none without a fit: with very few data, flat priors, or nothing to tune."""
        cost = likelihood.sum_of_squares()
        if not len(cost.system.space) or cost.system.space.improper:
            return None
        try:
            return cls(likelihood, LeastSquares(cost, Effort(steps=_EVALUATIONS)))
        except InputError:
            return None

    def begin(self, context: Context) -> Finding:
        return Finding(self.fit.init(context))

    def advanced(self, state: Finding, context: Context) -> Finding:
        context = after_the_descents(context, state.later_steps)
        if state.descents is not None:
            return self._descended(state.descents, context)
        if state.is_climbing:
            peaks = climbed(self.likelihood, self._moving, state.peaks, context)
        else:
            peaks = (*state.peaks, *self._crossed(state.peaks, context))
        return Finding(None, peaks, state.later_steps + 1)

    def status(self, state: Finding) -> Status:
        if state.descents is not None:
            return self.fit.status(state.descents)._replace(finished=False)
        done = sum(peak.finished for peak in state.peaks)
        return Status("Climbing to the posterior's peaks", done, len(state.peaks), finished=False)

    def _descended(self, descents: LeastSquaresState, context: Context) -> Finding:
        descents = self.fit.step(descents, context)
        if self.fit.unfinished_starts(descents):
            return Finding(descents=descents)
        ends = [self._foot(start.best) for start in descents.starts]
        return Finding(peaks=(*ends, *map(self._foot, self._scattered(context))), later_steps=1)

    def _scattered(self, context: Context) -> np.ndarray:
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
        values = self.space.typical()
        values[self._moving] = self.fit.box.values(unit.clip(_INSIDE, 1 - _INSIDE))
        return Peak(self.space.unconstrain(values))
