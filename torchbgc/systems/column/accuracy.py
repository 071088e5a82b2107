"""How far a column's solution may be off, from its difference to one with half the steps.

For a scheme of first order the difference equals the finer solution's error, and for a better one it is more.
It takes in every source of error, and their growth over the run.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import require_tolerances

#: Half of the 2% that the defaults are to keep, since an estimate of the error can itself be off.
DEFAULT_RTOL = 0.01
#: A cell that holds less than this share of its profile's peak is judged as if it held that share.
_OF_THE_PEAK = 0.1
#: A field has died out, and its relative error is of no interest, below this share of its largest value.
_DIED_OUT = 1e-6
#: Under a logarithm, far smaller values still count.
_DIED_OUT_IN_A_LOGARITHM = 1e-12
#: With twice the steps, the doubt in smooth rates falls fourfold, and that at a jump only twofold.
_SMOOTH_FALL = 3


class Errors(NamedTuple):
    """For each set, as shares of what the tolerance allows. Values that are not finite give infinity."""

    difference: Tensor
    doubt: Tensor

    def or_worse(self, other: "Errors") -> "Errors":
        return Errors(*map(torch.maximum, self, other))

    @property
    def worst(self) -> Tensor:
        return torch.maximum(self.difference, self.doubt)


class Pair(NamedTuple):
    """The same field of two solutions, each [days, sets, trajectories, layers]."""

    coarse: Tensor
    fine: Tensor


@dataclass(frozen=True)
class Tolerance:
    """Without an `atol`, each field's follows its own size. Its arithmetic serves tensors and kernels alike.

    `low` and `high` are a trajectory's extremes, over all of its days and layers.
    """

    rtol: float = DEFAULT_RTOL
    atol: float | None = None

    def __post_init__(self) -> None:
        require_tolerances(self.rtol, self.atol)

    def in_a_cell(self, size: Tensor, peak: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """What is allowed there. `peak` is the greatest size in its profile."""
        if self.atol is not None:
            return self.in_a_total(size, low, high)
        # A small change on a large background is judged by the change.
        scale = torch.minimum(torch.maximum(size, _OF_THE_PEAK * peak), high - low)
        return self.rtol * torch.maximum(scale, _least_scale(low, high))

    def in_a_total(self, size: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """What a metre of a cell adds to what is allowed in the column's total."""
        return self.rtol * size + (self.rtol * _least_scale(low, high) if self.atol is None else self.atol)

    def of_logarithms(self, coarse: Tensor, fine: Tensor, field: Tensor) -> Tensor:
        """At bottles [sets, bottles] of a field, where the cost takes a logarithm and so sees small values."""
        floor = self.atol or _DIED_OUT_IN_A_LOGARITHM * field.abs().amax((0, 2, 3))
        return _worst((fine - coarse).T, floor + self.rtol * fine.abs().T)


class FieldCheck:
    """Weighs a field's error in every cell, and in the column's total. `wet` marks the cells that count."""

    def __init__(self, tolerance: Tolerance, widths: Tensor, wet: Tensor | None) -> None:
        self.tolerance = tolerance
        self.widths = widths
        #: [days, 1, trajectories, layers]
        self.wet = wet

    def __call__(self, field: Pair, doubts: Pair | None) -> Errors:
        """Only a tracer has doubts."""
        coarse, fine = map(self.in_water, field)
        size = fine.abs()
        difference = fine - coarse
        low = fine.amin(0, keepdim=True).amin(3, keepdim=True)
        high = fine.amax(0, keepdim=True).amax(3, keepdim=True)
        allowed = self.tolerance.in_a_cell(size, size.amax(3, keepdim=True), low, high)
        of_cells = _worst(difference, allowed)
        of_totals = _worst(difference @ self.widths, self.tolerance.in_a_total(size, low, high) @ self.widths)
        of_doubts = torch.zeros_like(of_cells)
        if doubts:
            coarse, fine = map(self.in_water, doubts)
            earlier = torch.cat([torch.zeros_like(fine[:1]), fine[:-1]])
            of_doubts = _worst(doubt_of_a_jump(coarse, fine, earlier), allowed)
        return Errors(torch.maximum(of_cells, of_totals), of_doubts)

    def in_water(self, field: Tensor) -> Tensor:
        return field if self.wet is None else torch.where(self.wet, field, 0.0)


def doubt_of_a_jump(coarse: Tensor, fine: Tensor, earlier: Tensor) -> Tensor:
    """A doubt is never cleared, so it counts only where it has risen since the `earlier` checked day."""
    return torch.where((fine > earlier) & (_SMOOTH_FALL * fine > coarse), fine, 0.0)


def share(error: Tensor, allowed: Tensor, dtype: torch.dtype) -> Tensor:
    """No error is within a tolerance of 0."""
    return torch.abs(error) / torch.clamp_min(allowed, torch.finfo(dtype).tiny)


def _least_scale(low: Tensor, high: Tensor) -> Tensor:
    largest = torch.maximum(-low, high)
    # A field that changes sign has no size of its own as it passes 0.
    return torch.where((low < 0) & (high > 0), _OF_THE_PEAK * largest, _DIED_OUT * largest)


def _worst(error: Tensor, allowed: Tensor) -> Tensor:
    """The largest share for each set, which is the second axis."""
    shares = share(error, allowed, allowed.dtype)
    worst = shares.amax([axis for axis in range(shares.dim()) if axis != 1])
    return worst.nan_to_num(math.inf, math.inf)
