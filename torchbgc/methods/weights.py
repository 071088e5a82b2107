"""Importance weights: how many of them count, and how to even them out."""

import math
from collections.abc import Callable

from torch import Tensor

#: A power is found by this many bisections of its logarithm, from this far below 0.
_BISECTIONS, _LOWEST_LOG_POWER = 16, -40.0


def effective_size(log_weights: Tensor) -> float:
    """It is 0 if every weight is."""
    weights = (log_weights - log_weights.max()).exp()
    return float((weights.sum() ** 2 / weights.square().sum()).nan_to_num(0))


def largest_share(is_allowed: Callable[[float], bool]) -> float:
    """The largest number up to 1 that is allowed, if all below it are. It is above 0 in any case."""
    if is_allowed(1.0):
        return 1.0
    low = _LOWEST_LOG_POWER
    high = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if is_allowed(math.exp(middle)):
            low = middle
        else:
            high = middle
    return math.exp(low)


def flattened(log_weights: Tensor, wanted: float) -> Tensor:
    """To the highest power, up to 1, that leaves the wanted effective size."""
    return log_weights * largest_share(lambda power: effective_size(power * log_weights) >= wanted)
