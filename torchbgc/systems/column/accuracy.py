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


@dataclass(frozen=True)
class Tolerance:
    """Without an `atol`, each field's follows its own size. Fields are [days, sets, trajectories, layers]."""

    rtol: float = DEFAULT_RTOL
    atol: float | None = None

    def __post_init__(self) -> None:
        require_tolerances(self.rtol, self.atol)

    def of_field(self, coarse: Tensor, fine: Tensor, widths: Tensor, doubts: tuple[Tensor, ...]) -> Errors:
        """In every cell and in the column's total. A tracer has the two solutions' `doubts` too."""
        size = fine.abs()
        difference = fine - coarse
        if self.atol is None:
            allowed, floor = self._following(fine, size)
        else:
            floor = fine.new_tensor(self.atol)
            allowed = floor + self.rtol * size
        of_cells = _worst(difference, allowed)
        of_totals = _worst(difference @ widths, (self.rtol * size + floor) @ widths)
        of_doubts = torch.zeros_like(of_cells)
        if doubts:
            before, after = doubts
            has_risen = after.diff(dim=0, prepend=torch.zeros_like(after[:1])) > 0  # it is never cleared
            of_doubts = _worst(torch.where(has_risen & (_SMOOTH_FALL * after > before), after, 0.0), allowed)
        return Errors(torch.maximum(of_cells, of_totals), of_doubts)

    def of_logarithms(self, coarse: Tensor, fine: Tensor, field: Tensor) -> Tensor:
        """At bottles [sets, bottles] of a field, where the cost takes a logarithm and so sees small values."""
        floor = self.atol or _DIED_OUT_IN_A_LOGARITHM * field.abs().amax((0, 2, 3))
        return _worst((fine - coarse).T, floor + self.rtol * fine.abs().T)

    def _following(self, fine: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """What is allowed in each cell, and the least that is allowed in its column."""
        peak = size.amax(3, keepdim=True)
        largest = peak.amax(0, keepdim=True)
        low = fine.amin((0, 3), keepdim=True)
        high = fine.amax((0, 3), keepdim=True)
        # A field that changes sign has no size of its own as it passes 0.
        floor = torch.where((low < 0) & (high > 0), _OF_THE_PEAK, _DIED_OUT) * largest
        # A small change on a large background is judged by the change.
        scale = torch.maximum(size, _OF_THE_PEAK * peak).clamp_max(high - low).clamp_min(floor)
        return self.rtol * scale, self.rtol * floor


def _worst(error: Tensor, allowed: Tensor) -> Tensor:
    """The largest share for each set, which is the second axis. No error is within a tolerance of 0."""
    shares = error.abs() / allowed.clamp_min(torch.finfo(allowed.dtype).tiny)
    worst = shares.amax([axis for axis in range(shares.dim()) if axis != 1])
    return worst.nan_to_num(math.inf, math.inf)
