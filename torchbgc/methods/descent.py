"""One bounded descent of a sum of squares, an iteration at a time, with Jacobians by forward-mode autograd.

SciPy's trust-region reflective method cannot be paused. So a descent keeps every answer that SciPy has been
given. To go on, SciPy starts over, is served from that record at almost no cost, and is stopped once it has had
one new Jacobian. The path is that of an unbroken descent.

SciPy also asks for the Jacobian at its last point, only to report it. So a second new Jacobian is not worked
out. SciPy gets a stand-in, and is stopped if it goes on to use that.

To keep that record small and its replay quick, SciPy sees each point's residuals rotated, by the Q of a QR
factorisation. They become their length and a zero for each parameter, and the Jacobian shrinks likewise. A
rotation changes no sum of squares, and so no step.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbgc.likelihoods.abilities import SumOfSquares
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.groups import Array, as_array

#: An unbounded prior gives the range between this quantile and its mirror.
_TAIL = 0.001
#: Scattered points keep this far from the box's faces, where a model is at its least plausible.
_MARGIN = 0.15
#: A descent starts this far inside the box, since on a bound SciPy's first step would be tiny.
_INSIDE = 1e-3
#: It has converged when a step lowers the cost, or moves the point, by less than these shares. Finer changes
#: are far within the standard errors, and near float32's rounding.
_COST_TOLERANCE, _STEP_TOLERANCE = 1e-4, 1e-5
#: SciPy's status for a descent that ends because its gradient has vanished.
_FLAT = 1
#: A cost below this is rounding.
_NO_COST = 1e-16
#: What stands in for a residual that is not finite: enough to turn the step back.
_HUGE_RESIDUAL = 1e3


class UnitBox:
    """Each parameter's range as [0, 1], on the log scale where the range is positive."""

    def __init__(self, space: ParameterSpace) -> None:
        tails = torch.tensor([_TAIL, 1 - _TAIL], dtype=torch.float64)
        ranges = []
        for parameter in space.free.values():
            bounded = all(map(math.isfinite, parameter.bounds))
            ranges.append(parameter.bounds if bounded else parameter.quantile(tails).tolist())
        ends = torch.tensor(ranges, dtype=torch.float64).T
        self.space = space
        self.logarithmic = ends[0] > 0
        self.low, self.high = torch.where(self.logarithmic, ends.log(), ends)

    def values(self, unit: Array) -> Tensor:
        scaled = self.low + torch.as_tensor(unit) * (self.high - self.low)
        return torch.where(self.logarithmic, torch.exp(scaled * self.logarithmic), scaled)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """The derivative of `values`."""
        return as_array((self.high - self.low) * torch.where(self.logarithmic, self.values(unit), 1.0))

    def unit(self, values: Tensor) -> np.ndarray:
        scaled = torch.where(self.logarithmic, values.log(), values)
        return as_array((scaled - self.low) / (self.high - self.low))

    def scattered(self, count: int, source: np.random.Generator) -> np.ndarray:
        """Points of a Latin hypercube."""
        from scipy.stats import qmc

        design = qmc.LatinHypercube(len(self.space), seed=int(source.integers(2**31)))
        return _MARGIN + (1 - 2 * _MARGIN) * design.random(count)


def residuals_at(likelihood: SumOfSquares, box: UnitBox, unit: np.ndarray) -> np.ndarray:
    return as_array(likelihood.residuals(box.space.complete(box.values(unit)[None]))[0])


def linearised(likelihood: SumOfSquares, box: UnitBox, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and their Jacobian, with every column from one batched pass."""
    eye = torch.eye(len(unit), dtype=torch.float64)
    with forward_ad.dual_level():
        points = forward_ad.make_dual(eye.new_tensor(unit).expand_as(eye).clone(), eye)
        residuals, tangents = forward_ad.unpack_dual(
            likelihood.residuals(box.space.complete(box.values(points)))
        )
        return as_array(residuals[0]), as_array(tangents.T)


def _finite(residuals: np.ndarray) -> np.ndarray:
    return np.nan_to_num(residuals, nan=_HUGE_RESIDUAL, posinf=_HUGE_RESIDUAL, neginf=-_HUGE_RESIDUAL)


def _rotated_residuals(likelihood: SumOfSquares, box: UnitBox, unit: np.ndarray) -> np.ndarray:
    length = math.sqrt(np.sum(_finite(residuals_at(likelihood, box, unit)) ** 2))
    return np.r_[length, np.zeros_like(unit)]


def _rotated_jacobian(likelihood: SumOfSquares, box: UnitBox, unit: np.ndarray) -> np.ndarray:
    residuals, jacobian = linearised(likelihood, box, unit)
    both = np.column_stack([_finite(residuals), np.nan_to_num(jacobian)])
    # Torch's QR keeps to the threads that a run allows it, and so leaves the cores to the kernels.
    R = torch.linalg.qr(torch.from_numpy(both), mode="r").R.numpy()
    return math.copysign(1, R[0, 0]) * R[:, 1:]


def cost_at(likelihood: SumOfSquares, box: UnitBox, unit: np.ndarray) -> float:
    return float(np.mean(_finite(residuals_at(likelihood, box, unit)) ** 2))


def holds_at_best(likelihood: SumOfSquares, box: UnitBox, descent: "Descent") -> bool:
    """Is the cost that a descent has on record that of this likelihood?"""
    cost = cost_at(likelihood, box, descent.best)
    return math.isclose(cost, descent.cost, rel_tol=_COST_TOLERANCE, abs_tol=_NO_COST)


class Answer(NamedTuple):
    """The rotated residuals at a point of the unit box, or their Jacobian."""

    point: np.ndarray
    value: np.ndarray


class Descent(NamedTuple):
    start: np.ndarray
    #: The best point so far, and its mean squared residual.
    best: np.ndarray
    cost: float
    converged: bool
    #: If it has run out of evaluations, how many it was allowed.
    exhausted: int | None
    #: All that SciPy has been told.
    residuals: list[Answer]
    jacobians: list[Answer]

    @classmethod
    def starting_at(cls, point: np.ndarray) -> "Descent":
        return cls(point, point, math.inf, converged=False, exhausted=None, residuals=[], jacobians=[])

    def ended(self, most_evaluations: int) -> bool:
        return self.converged or (self.exhausted or 0) >= most_evaluations


class _Pause(Exception):
    pass


def iterate(likelihood: SumOfSquares, descent: Descent, most_evaluations: int) -> Descent:
    """The descent after one more iteration."""
    from scipy.optimize import least_squares

    box = UnitBox(likelihood.system.space)
    residuals = {answer.point.tobytes(): answer for answer in descent.residuals}
    jacobians = {answer.point.tobytes(): answer for answer in descent.jacobians}
    has_stand_in = False

    def residual(unit: np.ndarray) -> np.ndarray:
        if has_stand_in:
            raise _Pause
        if unit.tobytes() not in residuals:
            residuals[unit.tobytes()] = Answer(unit.copy(), _rotated_residuals(likelihood, box, unit))
        return residuals[unit.tobytes()].value.copy()

    def jacobian(unit: np.ndarray) -> np.ndarray:
        nonlocal has_stand_in
        if unit.tobytes() not in jacobians:
            if len(jacobians) > len(descent.jacobians):
                has_stand_in = True
                return np.ones((len(unit) + 1, len(unit)))
            jacobians[unit.tobytes()] = Answer(unit.copy(), _rotated_jacobian(likelihood, box, unit))
        return jacobians[unit.tobytes()].value.copy()

    start = descent.start.clip(_INSIDE, 1 - _INSIDE)
    try:
        result = least_squares(
            residual,
            start,
            jacobian,
            (0, 1),
            ftol=_COST_TOLERANCE,
            xtol=_STEP_TOLERANCE,
            max_nfev=most_evaluations,
        )
    except _Pause:
        result = None
    if has_stand_in and result is not None and result.status == _FLAT:
        result = None  # the stand-in cannot tell that
    best = min(residuals.values(), key=lambda answer: answer.value[0])
    cost = float(best.value[0] ** 2 / len(likelihood.events))
    return descent._replace(
        best=best.point,
        cost=cost,
        converged=result is not None and bool(result.success),
        exhausted=None if result is None or result.success else most_evaluations,
        residuals=list(residuals.values()),
        jacobians=list(jacobians.values()),
    )
