"""One Runge-Kutta attempt and the step controller, for tensors and traced nodes alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.values import Row
from torchbgc.solvers.tableaus import TABLEAUS, Tableau

TORCHDIFFEQ = tuple(f"torchdiffeq:{name}" for name in ("dopri5", "dopri8", "bosh3", "adaptive_heun", "rk4"))
Rates = Callable[[Row], list[Tensor]]

#: The next step aims this far below the largest that the error allows, so that few are rejected.
_SAFETY = 0.85
#: One error estimate is not trusted to change the step by more than these factors.
_MOST_SHRINKING, _MOST_GROWTH = 0.1, 5.0
#: The error given to a negative or NaN result. It is large enough to shrink the step all that it may.
_HOPELESS = 1e4
#: A member whose step falls below this share of the interval will never cross it.
_SMALLEST_SHARE = 1e-12


@dataclass(frozen=True)
class Solver:
    method: str = "rk43"
    rtol: float = 1e-3
    atol: float = 1e-6
    #: A member that needs more attempts than this within one step has failed.
    max_attempts: int = 100_000

    def __post_init__(self) -> None:
        if self.method not in (*TABLEAUS, *TORCHDIFFEQ):
            raise InputError(unknown("solver", self.method, [*TABLEAUS, *TORCHDIFFEQ]))
        if not (0 < self.rtol < math.inf and 0 < self.atol < math.inf):
            raise InputError(f"Tolerances must be positive, not rtol {self.rtol} and atol {self.atol}.")


def _combination(weights: Sequence[float], slopes: Sequence[Tensor]) -> tuple[float, Tensor]:
    """A weighted sum, as a factor and the rest, so that the factor can join the step size."""
    (factor, total), *others = [(w, slope) for w, slope in zip(weights, slopes, strict=True) if w]
    for weight, slope in others:
        total = total + (slope if weight == factor else weight / factor * slope)
    return factor, total


def runge_kutta(tableau: Tableau, rates: Rates, y: Row, h: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The solution after a step of size h, and an estimate of its error."""

    def increments(weights: Sequence[float]) -> list[Tensor]:
        parts = [_combination(weights, slopes) for slopes in zip(*stages, strict=True)]
        return [(factor * h) * total for factor, total in parts]

    stages = [rates(y)]
    for weights in tableau.stages:
        point = [start + change for start, change in zip(y, increments(weights), strict=True)]
        stages.append(rates(point))
    return point, increments(tableau.error)


def integrated_rates(equations: Equations, x: Row, p: Row, f: Row) -> Rates:
    """The rates as a function of the integrated states alone, with all else held."""

    def rates(y: Row) -> list[Tensor]:
        moved = dict(zip(equations.integrated, y, strict=True))
        return equations.rates([moved.get(n, held) for n, held in enumerate(x)], p, f)

    return rates


class Attempt(NamedTuple):
    y: list[Tensor]
    elapsed: Tensor
    h: Tensor
    #: Each watched state's error over its tolerance, and the largest. Above 1 is a rejection.
    errors: list[Tensor]
    worst: Tensor


def attempt(
    equations: Equations, solver: Solver, rates: Rates, y: Row, elapsed: Tensor, h: Tensor, dt: Tensor
) -> Attempt:
    """Try one step for each member that has not reached dt. A negative or NaN result is a rejection."""
    last = h >= dt - elapsed
    h = torch.where(last, dt - elapsed, h)
    trial, estimates = runge_kutta(TABLEAUS[solver.method], rates, y, h)
    errors: list[Tensor] = []
    for n in range(equations.controlled):
        error = abs(estimates[n]) / (solver.atol + solver.rtol * abs(trial[n]))
        floor = 0.0 if equations.positive[equations.integrated[n]] else -math.inf
        errors.append(torch.where((trial[n] >= floor) & (error < _HOPELESS), error, _HOPELESS))
    worst = reduce(lambda a, b: torch.where(a > b, a, b), errors)
    accepted = (worst <= 1) & (elapsed < dt)
    y = [torch.where(accepted, new, old) for new, old in zip(trial, y, strict=True)]
    reached = torch.where(last, dt, elapsed + h)
    return Attempt(y, torch.where(accepted, reached, elapsed), h, errors, worst)


def control(tried: Attempt, dt: Tensor, out_of_attempts: Tensor | bool) -> Attempt:
    """The next step size. A member that cannot go on ends with NaN in the state that stopped it."""
    h = tried.h * torch.clamp(_SAFETY / torch.sqrt(torch.sqrt(tried.worst)), _MOST_SHRINKING, _MOST_GROWTH)
    stuck = (tried.elapsed < dt) & ((h < _SMALLEST_SHARE * dt) | out_of_attempts)
    y = list(tried.y)
    for n, error in enumerate(tried.errors):
        y[n] = torch.where(stuck & (error >= tried.worst), math.nan, y[n])
    return tried._replace(y=y, elapsed=torch.where(stuck, dt, tried.elapsed), h=h)


def is_sound(state: Tensor, positive: bool) -> Tensor:
    return (state >= 0) & (state < math.inf) if positive else abs(state) < math.inf
