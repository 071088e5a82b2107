"""One Runge-Kutta step, for tensors and traced nodes alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.in_turn import Next
from torchbgc.modelling.values import Row
from torchbgc.solvers.tableaus import Tableau

#: It takes so many stages in turn. `Next` gives each one's states, its time and whatever else it needs. The
#: last function makes its result, from the rates there and that rest.
Stages = Callable[[int, Next, Callable[[Row, Row], Row]], list[Row]]


class Trial(NamedTuple):
    """For each state."""

    change: list[Tensor]
    #: The size of the change's error.
    error: list[Tensor]
    slope_at_start: list[Tensor]
    slope_at_end: list[Tensor]


def _combination(weights: Sequence[float], slopes: Sequence[Tensor]) -> tuple[float, Tensor]:
    """A weighted sum, as a factor and the rest, so that the factor can join the step size."""
    by_weight: dict[float, Tensor] = {}
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:  # the graph shares the sum of two slopes among all combinations that weigh them alike
            by_weight[weight] = by_weight[weight] + slope if weight in by_weight else slope
    (factor, total), *others = by_weight.items()
    for weight, slope in others:
        total = total + weight / factor * slope
    return factor, total


def runge_kutta(
    tableau: Tableau,
    take: Stages,
    y: Row,
    h: Tensor,
    time_at: Callable[[float], Tensor],
    guard_weight: float = 0.0,
) -> Trial:
    def increment(weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
        factor, total = _combination(weights, slopes)
        # The copy keeps the graph from regrouping this by where `h` was made, so that all kernels round alike.
        return (factor * h) * (total.graph.copy(total) if isinstance(total, Node) else total)

    times = tableau.times

    def point_after(earlier: Sequence[Row]) -> Row:
        point = y
        if earlier:
            weights = tableau.stages[len(earlier) - 1]
            point = [start + increment(weights, slopes) for start, *slopes in zip(y, *earlier, strict=True)]
        return [*point, time_at(times[len(earlier)])]

    stages = take(len(times), point_after, lambda slopes, _: slopes)
    trial = Trial([], [], list(stages[0]), list(stages[times.index(1)]))
    for slopes in zip(*stages, strict=True):  # state by state, so that a kernel loads each slope once
        error = abs(increment(tableau.error, slopes))
        if tableau.guard and guard_weight:
            guard = abs(increment([guard_weight * weight for weight in tableau.guard], slopes))
            error = torch.where(guard > error, guard, error)
        trial.error.append(error)
        trial.change.append(increment(tableau.solution, slopes))
    return trial
