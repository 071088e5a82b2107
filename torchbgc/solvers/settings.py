"""The choice of a solver and its tolerances."""

from dataclasses import dataclass, replace

import torch

from torchbgc.errors import InputError, require_tolerances, unknown
from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.solvers.tableaus import TABLEAUS

ROSENBROCK = "rosenbrock"
TORCHDIFFEQ = tuple(f"torchdiffeq:{name}" for name in ("dopri5", "dopri8", "bosh3", "adaptive_heun", "rk4"))
USUAL_RTOL = 1e-3
#: In its place for a model with no process noise, whose errors add up along its whole path.
WHOLE_PATH_RTOL = 3e-4
#: In place of the default atol in float64. A smaller one would use up the attempts on a state that dies fast.
NEGLIGIBLE_IN_FLOAT64 = 1e-150


@dataclass(frozen=True)
class Solver:
    method: str = "rk43"
    rtol: float = USUAL_RTOL
    atol: float = NEGLIGIBLE
    #: A member that needs more attempts than this within one step has failed.
    max_attempts: int = 100_000

    def __post_init__(self) -> None:
        known = [*TABLEAUS, ROSENBROCK, *TORCHDIFFEQ]
        if self.method not in known:
            raise InputError(unknown("solver", self.method, known))
        require_tolerances(self.rtol, self.atol)

    def in_precision(self, precision: torch.finfo, last_places: float) -> "Solver":
        """An error of under so many last places cannot be measured, and a solver that tried would fail."""
        atol = NEGLIGIBLE_IN_FLOAT64 if self.atol == NEGLIGIBLE and precision.bits == 64 else self.atol
        return replace(self, rtol=max(self.rtol, last_places * precision.eps), atol=atol)
