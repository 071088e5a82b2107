"""One Runge-Kutta step, for tensors and traced nodes alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.modelling.values import Row
from torchbgc.solvers.tableaus import Tableau

#: The slopes at some states, a given share of the way through the step.
Rates = Callable[[Row, float], list[Tensor]]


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


def runge_kutta(tableau: Tableau, rates: Rates, y: Row, h: Tensor, guard_weight: float = 0.0) -> Trial:
    def increments(weights: Sequence[float]) -> list[Tensor]:
        parts = [_combination(weights, slopes) for slopes in zip(*stages, strict=True)]
        return [(factor * h) * total for factor, total in parts]

    times = tableau.times
    stages = [rates(y, 0.0)]
    for weights, time in zip(tableau.stages, times[1:], strict=True):
        point = [start + change for start, change in zip(y, increments(weights), strict=True)]
        stages.append(rates(point, time))
    errors = [abs(error) for error in increments(tableau.error)]
    if tableau.guard and guard_weight:
        guards = increments([guard_weight * weight for weight in tableau.guard])
        errors = [
            torch.where(abs(guard) > error, abs(guard), error)
            for guard, error in zip(guards, errors, strict=True)
        ]
    return Trial(increments(tableau.solution), errors, stages[0], stages[times.index(1)])
