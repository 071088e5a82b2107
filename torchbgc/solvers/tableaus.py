"""Embedded Runge-Kutta pairs. In each, the last stage is taken at the new solution."""

from typing import NamedTuple


class Tableau(NamedTuple):
    order: int
    #: Weights for the second and later stages. The last row is the solution.
    stages: tuple[tuple[float, ...], ...]
    #: The solution's weights less those of the embedded one.
    error: tuple[float, ...]


TABLEAUS = {
    # Bogacki and Shampine (1989)
    "bosh3": Tableau(3, ((1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)), (-5 / 72, 1 / 12, 1 / 9, -1 / 8)),
    # The classical fourth-order method, with a third-order estimate from one more stage
    "rk43": Tableau(
        4, ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), (0, 0, 0, 1 / 6, -1 / 6)
    ),
    # Dormand and Prince (1980)
    "dopri5": Tableau(
        5,
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        ),
        (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    ),
}
