"""Search, climb from a few starts, and trace every profile.

The priors only guide the search, and give each parameter's range.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from torchbgc.likelihoods.abilities import Regression
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.differences import Differenced
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.gradients import warn_of_conditions
from torchbgc.methods.laplace import contenders, mixture_of
from torchbgc.methods.locating import Locating, Locator
from torchbgc.methods.maximum.concluding import concluded
from torchbgc.methods.maximum.profiles import HIGHER, Branch, Profile
from torchbgc.methods.maximum.surface import Climb, Peak, Terrain, climb
from torchbgc.methods.peak_finding import Finding, PeakFinder, after_the_descents
from torchbgc.methods.search import NoStartError

#: Unasked, a climb starts from each component of the search's mixture, and there are at least so many. One
#: takes at most so many evaluations.
_FEWEST_STARTS, _EVALUATIONS = 3, 300
#: What an iteration must gain. Where a gradient takes over so many operations, a profile settles for less.
_TOLERANCE, _DEAR, _ROUGH_TOLERANCE = 1e-5, 1e9, 1e-3
#: A profile goes on to this root: just past a 95% interval, or far enough for the exact filter to shift one.
_LAST_ROOT, _LAST_ROOT_TO_BEND = 2.3, 3.3
#: When a profile finds a higher point than the peak, all begins again, at most so many times.
_MOST_NEW_STARTS = 2
#: A profile takes about so many gradients where estimates have run far out. Unasked, all of them may then take
#: this share of a sampler's budget, about two minutes.
_GRADIENTS_FOR_A_PROFILE, _SHARE_OF_THE_BUDGET = 400, 0.03


class Tracing(NamedTuple):
    terrain: Terrain
    #: Those that have yet to be climbed from, as [starts, free].
    starts: torch.Tensor
    peaks: tuple[Peak, ...] = ()
    branches: tuple[Branch, ...] = ()
    new_starts: int = 0
    #: Those of whatever found the starts.
    checks: tuple[Check, ...] = ()

    @property
    def top(self) -> Peak:
        return max(self.peaks, key=lambda peak: peak.height)

    @property
    def higher_point(self) -> Peak | None:
        points = (point for branch in self.branches for point in branch.points)
        best = max(points, key=lambda one: one.height, default=self.top)
        return best if best.height > self.top.height + HIGHER else None


class MaximumState(NamedTuple):
    """One field is set at a time. `tracing` follows `finding` for a regression, and otherwise `locating`."""

    locating: Locating | None = None
    tracing: Tracing | None = None
    finding: Finding | None = None


class MaximumLikelihood(Method[MaximumState]):
    """`smooth` has no noise. If it is an approximation, `exact` is the filter that corrects it.

    `profiled` has the columns whose intervals are wanted. None stands for all.
    """

    name = "mle"
    state_type = MaximumState

    def __init__(
        self, smooth: Likelihood, effort: Effort, exact: Likelihood | None, profiled: Sequence[int] | None
    ) -> None:
        self.likelihood = smooth if smooth.differentiable else Differenced(smooth)
        self.exact = exact
        self.profiled = profiled
        self._for_a_gradient = (2 * len(smooth.system.space) + 1) * budget.operations(smooth)
        self._tolerance = _ROUGH_TOLERANCE if self._for_a_gradient > _DEAR else _TOLERANCE
        self.gradients = warn_of_conditions(smooth)
        self.locator = Locator(smooth)
        self.finder = PeakFinder.of(smooth) if isinstance(smooth, Regression) else None
        self.restarts = effort.restarts
        self.evaluations = effort.steps or _EVALUATIONS
        self.identity = {"profile": profiled, "restarts": self.restarts, "steps": self.evaluations}
        self._last_root = _LAST_ROOT_TO_BEND if exact else _LAST_ROOT

    def init(self, context: Context) -> MaximumState:
        if self.finder is not None:
            return MaximumState(finding=self.finder.begin(context))
        return MaximumState(self.locator.begin(context))

    def step(self, state: MaximumState, context: Context) -> MaximumState:
        locating, tracing, finding = state
        if locating is not None and not locating.finished:
            return MaximumState(self.locator.advanced(locating, context))
        if self.finder is not None and finding is not None and not finding.finished:
            return MaximumState(finding=self.finder.advanced(finding, context))
        tracing = tracing or self._begun(state, context)
        if len(tracing.starts):
            return MaximumState(None, self._climbed(tracing, context))
        if tasks := self._next_climbs(tracing):
            return MaximumState(None, self._traced(tracing, tasks, context))
        higher = tracing.higher_point
        assert higher is not None
        return MaximumState(None, tracing._replace(starts=higher.u[None], new_starts=tracing.new_starts + 1))

    def status(self, state: MaximumState) -> Status:
        locating, tracing, finding = state
        if self.finder is not None and finding is not None:
            return self.finder.status(finding)
        if tracing is None:
            assert locating is not None
            return Status("Searching for the peak", locating.searches.rounds, 0, finished=False)
        if len(tracing.starts):
            return Status("Climbing", len(tracing.peaks), len(tracing.peaks) + len(tracing.starts), False)
        left = len(self._next_climbs(tracing))
        begins_again = tracing.higher_point is not None and tracing.new_starts < _MOST_NEW_STARTS
        total = len(tracing.branches)
        return Status("Tracing the profiles", total - left, total, finished=not left and not begins_again)

    def finish(self, state: MaximumState, context: Context) -> Outcome:
        tracing = state.tracing or self._climbed(self._begun(state, context), context)
        pairs = zip(tracing.branches[::2], tracing.branches[1::2], strict=True)
        # After an interruption, a branch that has not ended would pass for an open interval.
        unfinished = {tracing.branches[number].column for number in self._next_climbs(tracing)}
        profiles = [Profile(below, above) for below, above in pairs if above.column not in unfinished]
        is_highest = tracing.higher_point is None
        outcome = concluded(
            self.likelihood, self.exact, tracing.terrain, tracing.peaks, profiles, is_highest, context
        )
        return replace(
            outcome,
            checks=[*outcome.checks, *tracing.checks, *self.gradients],
            settings={"restarts": self.restarts, "steps": self.evaluations},
        )

    def _begun(self, state: MaximumState, context: Context) -> Tracing:
        if state.finding is not None:
            return self._from_peaks(state.finding, context)
        assert state.locating is not None
        found = state.locating.found(context)
        components = found.proposal.components(context.source)
        count = self.restarts or max(_FEWEST_STARTS, len(components))
        starts = torch.stack([*(one.mean for one in components), *found.starts(context.source, count)])
        return Tracing(Terrain.about(components[0], found.fit.mean, self.likelihood), starts[:count])

    def _from_peaks(self, finding: Finding, context: Context) -> Tracing:
        """Unasked, a climb starts from each peak that has some mass.

        `restarts` takes so many of the highest, and then draws from the prior.
        """
        assert self.finder is not None
        while not finding.finished and not contenders(finding.peaks):  # it was interrupted
            finding = self.finder.advanced(finding, context)
        space = self.likelihood.system.space
        best = sorted(contenders(finding.peaks), key=lambda peak: -peak.level)
        if not best:
            raise NoStartError("The likelihood is 0 at every point from which a climb set out.")
        rough = mixture_of(best[:1]).moments()
        starts = torch.stack([peak.u for peak in best])
        if self.restarts:
            highest = sorted(finding.peaks, key=lambda peak: -peak.level)
            source = after_the_descents(context, finding.later_steps).source
            scattered = space.draw(source, self.restarts)
            starts = torch.stack([*(peak.u for peak in highest), *space.unconstrain(scattered)])
            starts = starts[: self.restarts]
        return Tracing(Terrain.about(rough, rough.mean, self.likelihood), starts, checks=(finding.check,))

    def _climbed(self, tracing: Tracing, context: Context) -> Tracing:
        """From as many starts as there are workers."""
        count = context.workers.count
        tasks = [(tracing.terrain, Climb(u, _TOLERANCE, self.evaluations)) for u in tracing.starts[:count]]
        peaks = (*tracing.peaks, *context.workers.map(climb, self.likelihood, tasks))
        tracing = tracing._replace(starts=tracing.starts[count:], peaks=peaks)
        top = tracing.top
        branches = tuple(Branch(column, side, (top,)) for column in self._columns(tracing) for side in (-1, 1))
        return tracing._replace(branches=branches)

    def _columns(self, tracing: Tracing) -> Sequence[int]:
        """None are profiled unasked if that would be slow, and would only show that estimates have run off."""
        if self.profiled is not None:
            return self.profiled
        size = len(tracing.top.u)
        needed = size * _GRADIENTS_FOR_A_PROFILE * self._for_a_gradient
        is_dear = needed > _SHARE_OF_THE_BUDGET * budget.whole_run(self.likelihood)
        return [] if is_dear and tracing.terrain.is_far_out(tracing.top.u).any() else range(size)

    def _next_climbs(self, tracing: Tracing) -> dict[int, Climb]:
        """By the number of each branch that has not ended."""
        climbs = {}
        for number, branch in enumerate(tracing.branches):
            start = branch.next_start(tracing.terrain, self._last_root)
            if start is not None:
                climbs[number] = Climb(start, self._tolerance, self.evaluations, held=branch.column)
        return climbs

    def _traced(self, tracing: Tracing, climbs: dict[int, Climb], context: Context) -> Tracing:
        """One more point, on as many branches as there are workers."""
        numbers = list(climbs)[: context.workers.count]
        tasks = [(tracing.terrain, climbs[number]) for number in numbers]
        branches = list(tracing.branches)
        for number, point in zip(numbers, context.workers.map(climb, self.likelihood, tasks), strict=True):
            branches[number] = branches[number].with_point(point)
        return tracing._replace(branches=tuple(branches))
