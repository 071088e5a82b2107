"""Step control, for tensors and traced nodes alike. Each member has its own steps.

A back end loops while any member is `unsettled`: `attempt`, `rescue` if any is `cornered`, and `steer`.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.in_turn import Next, in_turn
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.special import narrowed, widened
from torchbgc.modelling.switches import Switch
from torchbgc.modelling.values import Row
from torchbgc.solvers import rosenbrock
from torchbgc.solvers.interval import Interval
from torchbgc.solvers.rounding import evenly_spread, sum_without_bias
from torchbgc.solvers.runge_kutta import Trial, runge_kutta
from torchbgc.solvers.settings import ROSENBROCK, USUAL_RTOL, Solver
from torchbgc.solvers.tableaus import TABLEAUS

#: The next step aims this far below the largest that the error allows, so that few are rejected.
_SAFETY = 0.85
#: One error estimate is not trusted to change the step by more than these factors.
_MOST_SHRINKING, _MOST_GROWTH = 0.1, 5.0
#: The weight of a tableau's guard at the usual rtol. On plain growth or decay it then allows about as long a
#: step as the main estimate does. It falls with rtol, so as to keep doing so.
_GUARD = 0.02
_GUARD_ORDER = 3
#: The shortest step, as a share of the interval, where the clock's precision does not set a longer one.
_SHORTEST_SHARE = 1e-12
#: A positive state has run out if its slope would empty it within this many of the shortest steps.
_STEPS_TO_EMPTY = 4
#: Rates that follow the time take at least this many steps in each of the model's. No stretch of over an eighth
#: of it then lies between two stages.
_STEPS_IF_TIMED = 4
#: A derivative below this share of its state is not controlled, since it may be nothing but rounding.
_LEAST_DERIVATIVE = 1e-2
#: A state that begins a step at 0 counts this share of where it is heading as its size. Its first values may be
#: all rounding, as those of 1 - cos(x) are.
_SHARE_IF_EMPTY = 1e-3
#: Derivatives jump at a switch, by an amount that takes the step across it to be an instant. It is this much
#: shorter than rtol times the model's step.
_INSTANT = 1e-3
#: Five copies of rates with more operations would be slow to compile, and overflow the cache of instructions.
#: A Rosenbrock stage is about so many times as long as its rates.
_LONG_RATES, _LONGER_IF_IMPLICIT = 500, 3


class Position(NamedTuple):
    """How far a member has come."""

    y: list[Tensor]
    elapsed: Tensor
    #: The step to try next.
    h: Tensor
    #: A rejected step met a switch before this time. It is infinite if none lies ahead.
    switch_by: Tensor


class Error(NamedTuple):
    """That of one state in one step."""

    estimate: Tensor
    tolerance: Tensor


class Attempt(NamedTuple):
    #: Where it began, with the step that it tried.
    start: Position
    slopes: list[Tensor]
    #: Where that step leads.
    y: list[Tensor]
    elapsed: Tensor
    #: For each controlled state.
    errors: list[Error]
    accepted: Tensor
    #: Whether the rates changed their formula within it. None if they never can.
    switched: Tensor | None

    def outcome(self) -> tuple[list[Tensor], Tensor]:
        """The states and the time, which after a rejection are those at the start."""
        y = [torch.where(self.accepted, new, old) for new, old in zip(self.y, self.start.y, strict=True)]
        return y, torch.where(self.accepted, self.elapsed, self.start.elapsed)


class _Stages:
    """It takes the stages of one attempt, and keeps the branches that they met."""

    def __init__(self, interval: Interval, as_a_loop: bool) -> None:
        self._interval = interval
        self._as_a_loop = as_a_loop
        self.branches: list[Row] = []

    def __call__(self, count: int, arguments_after: Next, result_of: Callable[[Row, Row], Row]) -> list[Row]:
        equations = self._interval.equations
        size = len(equations.integrated)
        own = slice(None)

        def stage(arguments: Row) -> Row:
            nonlocal own
            switches: list[Switch] = []
            rates = self._interval.rates(
                arguments[:size], arguments[size], switches if equations.switching else None
            )
            result = result_of(rates, arguments[size + 1 :])
            own = slice(len(result))
            return [*result, *(switch.branch for switch in switches)]

        found = in_turn(
            count, lambda earlier: arguments_after([one[own] for one in earlier]), stage, self._as_a_loop
        )
        self.branches = [one[own.stop :] for one in found]
        return [one[own] for one in found]


def has_long_stages(equations: Equations, solver: Solver) -> bool:
    """Whether a kernel is to hold one copy of the rates, and loop over the stages."""
    operations = equations.operations_in_rates * 3**equations.order
    return operations * (_LONGER_IF_IMPLICIT if solver.method == ROSENBROCK else 1) > _LONG_RATES


class Stepper:
    def __init__(self, interval: Interval, solver: Solver) -> None:
        self.interval = interval
        self.equations = interval.equations
        #: None stands for the Rosenbrock method.
        self.tableau = TABLEAUS.get(solver.method)
        self.order = self.tableau.order if self.tableau else rosenbrock.ORDER
        self.dt = interval.duration
        self.single = self.dt.dtype in ("f32", torch.float32)
        self.precision = torch.finfo(torch.float32 if self.single else torch.float64)
        self.solver = solver.in_precision(self.precision, last_places=0.5)
        self.positive = [self.equations.positive[n] for n in self.equations.integrated]
        self.guard_weight = _GUARD * (self.solver.rtol / USUAL_RTOL) ** (1 - _GUARD_ORDER / self.order)
        self.across_a_switch = _longest_across_a_switch(self.equations, self.solver.rtol)
        self.longest = longest_step(self.equations.model.step, solver.rtol, self.equations.timed)

    def start(self, y: Row, alive: Tensor) -> Position:
        """A member that has failed has no way to go."""
        elapsed = torch.where(alive, 0.0, self.dt)
        h = _least(self.dt, self.longest)
        h = h if self.tableau else rosenbrock.first_step(self.interval, y, h)
        return Position(list(y), elapsed, h, torch.full_like(self.dt, math.inf))

    def attempt(self, at: Position, count: Node | int) -> Attempt:
        """Try one step for each member that has not finished. `count` differs between consecutive steps."""
        last = at.h >= self.dt - at.elapsed
        h = torch.where(last, self.dt - at.elapsed, at.h)
        reached = torch.where(last, self.dt, at.elapsed + h)

        def time_at(share: float) -> Tensor:
            return reached if share == 1 else at.elapsed + share * h

        trial, branches = self._trial(at.y, h, time_at)
        new = self._moved(at.y, trial.change, count)
        switched = None
        if self.equations.switching:
            switched = _any_switch([*branches, [one.branch for one in self.interval.switches(new, reached)]])
        errors = [self._error(n, at.y, new, trial, h, switched) for n in self.equations.controlled]
        accepted = self.accepts(at, new, errors)
        return Attempt(at._replace(h=h), trial.slope_at_start, new, reached, errors, accepted, switched)

    def _trial(self, y: Row, h: Tensor, time_at: Callable[[float], Tensor]) -> tuple[Trial, list[Row]]:
        """With the branch of each switch at each stage."""
        as_a_loop = has_long_stages(self.equations, self.solver)
        if self.tableau:
            stages = _Stages(self.interval, as_a_loop)
            return runge_kutta(self.tableau, stages, y, h, time_at, self.guard_weight), stages.branches
        wide = self.interval.in_float64()
        stages = _Stages(wide, as_a_loop)
        y = [widened(one, h) for one in y]
        trial = rosenbrock.rosenbrock(wide, stages, y, widened(h, h), lambda share: widened(time_at(share), h))
        return Trial(*([narrowed(one, h) for one in row] for row in trial)), stages.branches

    def accepts(self, start: Position, new: Row, errors: Sequence[Error]) -> Tensor:
        return self.is_accurate(new, errors) & (start.elapsed < self.dt)

    def is_accurate(self, new: Row, errors: Sequence[Error]) -> Tensor:
        passed = [error.estimate < error.tolerance for error in errors]
        positive = [y for y, wanted in zip(new, self.positive, strict=True) if wanted]
        if positive:
            passed.append(reduce(_least, positive) >= 0)
        while len(passed) > 1:  # as a tree, so that none waits long
            passed = [*passed[2:], passed[0] & passed[1]]
        return passed[0]

    def unsettled(self, tried: Attempt) -> Tensor:
        """Whether a member has further to go, or has derivatives to carry across a switch."""
        unfinished = tried.outcome()[1] < self.dt
        if tried.switched is None or not self.equations.order:
            return unfinished
        return unfinished | (tried.switched & tried.accepted)

    def cornered(self, tried: Attempt, out_of_attempts: Tensor | bool) -> Tensor:
        """Whether a member cannot go on by trying a shorter step."""
        start = tried.start
        shortest = start.h <= 2 * self._shortest(start.elapsed)
        return (tried.outcome()[1] < self.dt) & ((shortest & ~tried.accepted) | out_of_attempts)

    def rescue(self, tried: Attempt, out_of_attempts: Tensor | bool) -> tuple[list[Tensor], Tensor]:
        """The attempt's outcome, once the cornered members have been moved on or have failed.

        A state that leaves 0 abruptly has the same relative error at any step, so the shortest step must do. A
        pool that is about to run out is emptied. Failing those, the state that stopped the member ends as NaN.
        """
        cornered = self.cornered(tried, out_of_attempts)
        sound = [is_sound(y, positive) for y, positive in zip(tried.y, self.positive, strict=True)]
        forced = reduce(and_, sound, cornered)
        y, elapsed = tried._replace(accepted=tried.accepted | forced).outcome()

        stuck = cornered & ~forced
        for n, slope in enumerate(tried.slopes):
            if self.positive[n]:
                runs_out = (
                    cornered & ~forced & (y[n] > 0) & (y[n] + _STEPS_TO_EMPTY * tried.start.h * slope <= 0)
                )
                y[n] = torch.where(runs_out, 0.0, y[n])
                stuck = stuck & ~runs_out
        stuck = stuck | (cornered & out_of_attempts)

        ratios = dict(zip(self.equations.controlled, _ratios(tried.errors), strict=True))
        faults = [
            torch.where(fine, ratios.get(n, torch.zeros_like(elapsed)), math.inf)
            for n, fine in enumerate(sound)
        ]
        worst = reduce(_greatest, faults)
        y = [
            torch.where(stuck & ~(fault < worst), math.nan, value)
            for value, fault in zip(y, faults, strict=True)
        ]
        return y, torch.where(stuck, self.dt, elapsed)

    def steer(self, tried: Attempt, y: list[Tensor], elapsed: Tensor) -> Position:
        """Where to go on from, given the attempt's outcome."""
        if self.equations.order:
            y = self._with_jumps(tried, y, elapsed)
        worst = reduce(_greatest, _ratios(tried.errors))
        root = torch.sqrt(torch.sqrt(worst)) if self.order == 4 else worst ** (1 / self.order)
        factor = torch.clamp(
            _SAFETY / root, _MOST_SHRINKING, _MOST_GROWTH if self.tableau else rosenbrock.MOST_GROWTH
        )
        explained = tried.accepted | (worst > 1)  # and otherwise a state was negative or NaN
        h = tried.start.h * torch.where(explained, factor, _MOST_SHRINKING)

        switch_by = tried.start.switch_by
        if tried.switched is not None:  # halving the step closes in on it
            blocked = tried.switched & (elapsed == tried.start.elapsed)
            switch_by = torch.where(elapsed < switch_by, switch_by, math.inf)
            switch_by = torch.where(blocked, elapsed + tried.start.h, switch_by)
            h = torch.where(blocked, tried.start.h / 2, _least(h, switch_by - elapsed))
        h = _greatest(_least(h, self.longest), self._shortest(elapsed))
        exact = (elapsed + h) - elapsed  # the clock then moves by just the step that is taken
        return Position(y, elapsed, exact, switch_by)

    def _with_jumps(self, tried: Attempt, y: list[Tensor], elapsed: Tensor) -> list[Tensor]:
        """The derivatives jump at a switch, and those of a pool that has run out are 0."""
        before = tried.start.y
        if tried.switched is not None:
            y = self.interval.carried_across(before, tried.start.elapsed, y, elapsed)
        return [
            torch.where((y[value] == 0) & (before[value] > 0), 0.0, y[n]) if self.positive[value] else y[n]
            for n, value in enumerate(self.equations.value_of)
        ]

    def _moved(self, y: Row, changes: Row, count: Node | int) -> list[Tensor]:
        if not self.single:
            return [start + change for start, change in zip(y, changes, strict=True)]
        chance = evenly_spread(count)
        return [sum_without_bias(start, change, chance) for start, change in zip(y, changes, strict=True)]

    def _error(self, n: int, old: Row, new: Row, trial: Trial, h: Tensor, switched: Tensor | None) -> Error:
        rtol = self.solver.rtol
        step = self.equations.model.step
        estimate = trial.error[n]
        first, final = trial.slope_at_start[n], trial.slope_at_end[n]
        # A state with a sign may be passing through 0.
        size = new[n] if self.positive[n] else _greatest(abs(new[n]), abs(old[n]))
        if self.equations.value_of[n] != n:
            size = size + _LEAST_DERIVATIVE * abs(old[self.equations.value_of[n]])

        state = self.equations.integrated[self.equations.value_of[n]]
        if self.equations.states[state] in self.equations.start_empty:
            size = size + torch.where(self.interval.x[state] == 0, _SHARE_IF_EMPTY * step * abs(first), 0.0)

        if switched is not None and not self.equations.order:
            # No method has its order across a switch, and any may put a third of the step on the wrong side.
            # Such errors add up when a switch recurs, so they must be small beside the state's change too.
            estimate = torch.where(switched, estimate + h / 3 * abs(final - first), estimate)
            size = torch.where(switched, _least(size, step * _greatest(abs(first), abs(final))), size)
        if switched is not None and self.across_a_switch < math.inf:
            estimate = torch.where(switched & (h > self.across_a_switch), math.inf, estimate)
        tolerance = self.solver.atol + rtol * size
        if self.equations.timed:  # the time moves in ticks, and no step is short enough to smooth them out
            tolerance = tolerance + self.interval.tick * abs(final - first)
        return Error(estimate, tolerance)

    def _shortest(self, elapsed: Tensor) -> Tensor:
        return 2 * self.precision.eps * elapsed + _SHORTEST_SHARE * self.dt


def longest_step(model_step: float, rtol: float, timed: bool) -> float:
    """No estimate sees what lies between its stages. So a tighter rtol always brings them closer."""
    halvings = max(0, round(math.log2(USUAL_RTOL / rtol) / 4))  # whole ones keep a clock state exact
    return model_step / 2**halvings / (_STEPS_IF_TIMED if timed else 1)


def _longest_across_a_switch(equations: Equations, rtol: float) -> float:
    if equations.order:
        return max(_INSTANT * rtol, _SHORTEST_SHARE) * equations.model.step
    if equations.timed:  # a harmless switch may lie within a brief pulse, as in abs(now - noon) < width
        return math.sqrt(rtol) * equations.model.step / _STEPS_IF_TIMED
    return math.inf


def _ratios(errors: Sequence[Error]) -> list[Tensor]:
    return [error.estimate / error.tolerance for error in errors]


def _least(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.where(a < b, a, b)


def _greatest(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(a > b, a, b)


def _any_switch(stages: Sequence[Row]) -> Tensor | None:
    """Whether any switch differs between the first stage and another.

    One that is held is the same node in all.
    """
    first, *others = stages
    changes = [
        branch != at_first
        for other in others
        for branch, at_first in zip(other, first, strict=True)
        if branch is not at_first
    ]
    return cast(Tensor, reduce(or_, changes)) if changes else None


def is_sound(state: Tensor, positive: bool) -> Tensor:
    return (state >= 0) & (state < math.inf) if positive else abs(state) < math.inf
