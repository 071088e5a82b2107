"""The choice of a solver and its tolerances."""

import math
from dataclasses import dataclass, replace

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.solvers.tableaus import TABLEAUS

TORCHDIFFEQ = tuple(f"torchdiffeq:{name}" for name in ("dopri5", "dopri8", "bosh3", "adaptive_heun", "rk4"))
USUAL_RTOL = 1e-3


@dataclass(frozen=True)
class Solver:
    method: str = "rk43"
    rtol: float = USUAL_RTOL
    atol: float = NEGLIGIBLE
    #: A member that needs more attempts than this within one step has failed.
    max_attempts: int = 100_000

    def __post_init__(self) -> None:
        if self.method not in (*TABLEAUS, *TORCHDIFFEQ):
            raise InputError(unknown("solver", self.method, [*TABLEAUS, *TORCHDIFFEQ]))
        for name, tolerance in (("rtol", self.rtol), ("atol", self.atol)):
            if not 0 < tolerance < math.inf:
                raise InputError(f"Tolerances must be positive, not {name} {tolerance}.")

    def no_tighter_than(self, rtol: float) -> "Solver":
        """An error below that of rounding cannot be measured, and a solver that tried would fail."""
        return replace(self, rtol=max(self.rtol, rtol))
