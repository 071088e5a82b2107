"""One step of a Rosenbrock method, for stiff rates. It serves tensors and traced nodes alike.

The method is RODAS (Hairer and Wanner 1996, section VI.4). It is of fourth order, and both it and its estimate
damp a fast process at once. Each stage solves one linear system in the Jacobian, so nothing iterates.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbgc.kernels.tangents import jacobian
from torchbgc.modelling.values import Row
from torchbgc.solvers.elimination import Factors
from torchbgc.solvers.interval import Interval
from torchbgc.solvers.runge_kutta import Stages, Trial

ORDER = 4
#: Its steps grow by up to this factor, to cross many powers of ten once a fast process has settled.
MOST_GROWTH = 10.0
#: A first step may change each state by about this share of itself.
_FIRST_CHANGE = 0.3
#: But it is at least this share of the longest, so that a state near 0 cannot stall it.
_SHORTEST_FIRST = 1e-7

_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
#: For each stage: the weights of the earlier ones in its point, and on its right-hand side.
_IN_THE_POINT = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_ON_THE_RIGHT = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
#: Its time as a share of the step, and the weight of the rates' own change with time.
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)


def _weighted(weights: Sequence[float], stages: Sequence[Row], state: int) -> Tensor | float:
    return sum((weight * stage[state] for weight, stage in zip(weights, stages, strict=True)), 0.0)


def first_step(interval: Interval, y: Row, longest: Tensor) -> Tensor:
    """Noise or a new forcing throws a fast process off its balance, so a long first step would be wasted."""
    equations = interval.equations
    rates = interval.rates(y, torch.zeros_like(longest))
    h = longest
    for n in equations.controlled:
        if equations.value_of[n] == n:
            allowed = _FIRST_CHANGE * abs(y[n] / rates[n])
            h = torch.where((allowed < h) & (y[n] != 0), allowed, h)
    h = torch.maximum(h, _SHORTEST_FIRST * longest)
    return h.detach() if isinstance(h, Tensor) else h  # a gradient takes the steps as given


def rosenbrock(
    interval: Interval, stages: Stages, y: Row, h: Tensor, time_at: Callable[[float], Tensor]
) -> Trial:
    """All is in float64, where a fast process cannot drown a slow one in its rounding."""
    size = len(y)
    timed = interval.equations.timed
    start = time_at(0.0)
    slopes = jacobian(lambda at: interval.rates(at[:size], at[-1] if timed else start), [*y, *[start] * timed])
    # An infinite slope, as that of a root at 0, is left out. The estimate still sees what that does.
    slopes = {place: torch.where(abs(slope) < torch.inf, slope, 0.0) for place, slope in slopes.items()}
    by_time = [slopes.pop((n, size), 0.0) for n in range(size)]
    factors = Factors(
        {place: -slope for place, slope in slopes.items()}, size, on_the_diagonal=1 / (_GAMMA * h)
    )
    inverse_step = 1 / h

    def arguments_after(earlier: Sequence[Row]) -> Row:
        done = len(earlier)
        point = [y[n] + _weighted(_IN_THE_POINT[done], earlier, n) for n in range(size)]
        right = [inverse_step * _weighted(_ON_THE_RIGHT[done], earlier, n) for n in range(size)]
        right = (
            [one + (_DRIFTS[done] * h) * drift for one, drift in zip(right, by_time, strict=True)]
            if timed
            else right
        )
        return [*point, time_at(_TIMES[done]), *right]

    def solved(rates: Row, right: Row) -> Row:
        return [*factors.solve([rate + one for rate, one in zip(rates, right, strict=True)]), *rates]

    found = stages(len(_TIMES), arguments_after, solved)
    last = found[-1]
    error = [abs(one) for one in last[:size]]
    change = [_weighted((*_IN_THE_POINT[-1], 1.0), found, n) for n in range(size)]
    return Trial(change, error, list(found[0][size:]), list(last[size:]))  # type: ignore[arg-type]
