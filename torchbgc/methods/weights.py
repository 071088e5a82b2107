"""Importance weights: how many of them count, and how to even them out."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchbgc.likelihoods.resampling import stratified

#: A power is found by this many bisections of its logarithm, from this far below 0.
_BISECTIONS, _LOWEST_LOG_POWER = 16, -40.0


def effective_size(log_weights: Tensor) -> float:
    """It is 0 if every weight is."""
    weights = (log_weights - log_weights.max()).exp()
    return float((weights.sum() ** 2 / weights.square().sum()).nan_to_num(0))


def log_mean(log_weights: Tensor) -> Tensor:
    return log_weights.logsumexp(0) - math.log(len(log_weights))


def weighted_median(values: Tensor, log_weights: Tensor) -> Tensor:
    ordered, order = values.sort()
    return ordered[(log_weights[order].softmax(0).cumsum(0) < 0.5).sum()]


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


def truncated(log_weights: Tensor) -> Tensor:
    """None above the mean times a third of the root of their count, after Ionides (2008)."""
    return log_weights.clamp_max(log_weights.logsumexp(0) - math.log(3 * math.sqrt(len(log_weights))))


def heated(log_weights: Tensor, gains: Tensor, heat: float, least_size: float) -> tuple[Tensor, float]:
    """Raise the heat towards 1, as far as leaves this effective size. A log-weight holds heat times gain."""
    to_gain = (1 - heat) * gains.nan_to_num(0, 0, 0)
    share = largest_share(lambda share: effective_size(log_weights + share * to_gain) >= least_size)
    return log_weights + share * to_gain, 1.0 if share == 1 else heat + share * (1 - heat)


def systematic_picks(weights: Tensor, count: int, source: np.random.Generator) -> Tensor:
    """The places of so many points, in order. Each comes within one of its expected count."""
    return stratified(weights, weights.new_full([count], source.random()))
