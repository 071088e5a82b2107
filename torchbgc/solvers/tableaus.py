"""Runge-Kutta methods, each with an estimate of its error."""

import math
from typing import NamedTuple

Weights = tuple[float, ...]


class Tableau(NamedTuple):
    #: That of the solution. The estimate of the error falls as this power of the step.
    order: int
    #: The weights of the second and later stages.
    stages: tuple[Weights, ...]
    solution: Weights
    error: Weights
    #: A second estimate, of third order, for the steps on which the first is near 0 by chance.
    guard: Weights | None = None

    @property
    def times(self) -> list[float]:
        """When each stage is taken, as a share of the step."""
        return [round(math.fsum(weights), 15) for weights in ((), *self.stages)]


def _classical(extra_time: float, scale: float) -> Tableau:
    """The fourth-order method of Kutta (1901), with one more stage for the estimate.

    That stage's slope is set against the parabola through the slopes at the start, the middle and the end. So
    the estimate sees rates that change with time alone. With the extra stage at 3/4 it is Zonneveld's (1964).
    The guard is the gap between the two slopes at the middle.
    """
    c = extra_time
    start, middle, end = (1 - c) * (1 - 2 * c), 4 * c * (1 - c), c * (2 * c - 1)
    misfit = (-start, -middle / 2, -middle / 2, -end, 1)
    return Tableau(
        order=4,
        stages=((1 / 2,), (0, 1 / 2), (0, 0, 1), (c - c**2, c**2 / 2, c**2 / 2, 0)),
        solution=(1 / 6, 1 / 3, 1 / 3, 1 / 6, 0),
        error=tuple(scale * weight for weight in misfit),
        guard=(0, -1, 1, 0, 0),
    )


_BOSH3 = (2 / 9, 1 / 3, 4 / 9)
_DOPRI5 = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)

TABLEAUS = {
    # Bogacki and Shampine (1989)
    "bosh3": Tableau(3, ((1 / 2,), (0, 3 / 4), _BOSH3), (*_BOSH3, 0), (-5 / 72, 1 / 12, 1 / 9, -1 / 8)),
    # The extra time is irrational, so no cycle whose period divides the step looks the same at every stage.
    # Among the times and scales of about this speed, these leave the built-in models the fewest steps 2% off.
    "rk43": _classical(extra_time=math.sqrt(5) - 2, scale=0.6),
    # Dormand and Prince (1980)
    "dopri5": Tableau(
        5,
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            _DOPRI5,
        ),
        (*_DOPRI5, 0),
        (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
        # The solution less the trapezoid rule's, scaled to about the size of the classical method's guard.
        guard=tuple(4 * weight for weight in (_DOPRI5[0] - 1 / 2, *_DOPRI5[1:], -1 / 2)),
    ),
}
