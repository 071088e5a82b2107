"""The log-gamma and error functions, from the graph's operations."""

import math
from functools import reduce
from operator import mul

from torchbgc.kernels.elementary import exp, horner, log, log_ndtr, series, smooth
from torchbgc.kernels.graph import Node

#: Stirling's series has all of float64's digits from this argument on, with these coefficients.
_STIRLING_FROM = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
#: Within this of 0, 1 - erfc would lose digits.
_NEAR_ZERO = 0.75


def lgamma(x: Node) -> Node:
    """It works in float64, since its terms cancel. Its derivatives follow from its arithmetic."""
    where = x.graph.where
    with x.graph.recording(None):
        wide = x.cast("f64")
        is_negative = wide < 0
        of_positive = _lgamma_of_positive(where(is_negative, 1 - wide, wide))
        reflected = math.log(math.pi) - log(_size_of_sine(wide)) - of_positive
        result = where(is_negative, reflected, of_positive)
        return where(abs(wide) == math.inf, math.inf, result).cast(x.dtype)


def _lgamma_of_positive(x: Node) -> Node:
    where = x.graph.where
    is_small = x < _STIRLING_FROM
    rising = reduce(mul, [where(is_small, x, 1.0) + n for n in range(_STIRLING_FROM)])
    large = where(is_small, x + _STIRLING_FROM, x)
    inverse = x.graph.constant(1.0, x.dtype) / large
    stirling = (large - 0.5) * (log(large) - 1) + inverse * horner(inverse * inverse, _STIRLING)
    return stirling + (math.log(2 * math.pi) - 1) / 2 - where(is_small, log(rising), 0.0)


def _size_of_sine(x: Node) -> Node:
    """|sin(pi x)|, as a polynomial, so that no lane leaves the vector unit."""
    angle = math.pi * abs(x - (x + 0.5).floor())
    return angle * series(angle * angle, lambda n: (-1) ** n / math.factorial(2 * n + 1), 0.0, 2.47, (4, 8))


def _slope_of_erf(x: Node) -> Node:
    return exp(-x * x) * (2 / math.sqrt(math.pi))


@smooth(lambda x, _: -_slope_of_erf(x))
def erfc(x: Node) -> Node:
    return exp(log_ndtr(x * -math.sqrt(2))) * 2


@smooth(lambda x, _: _slope_of_erf(x))
def erf(x: Node) -> Node:
    def term(n: int) -> float:
        return 2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1)

    near_zero = x * series(x * x, term, 0.0, _NEAR_ZERO**2, (5, 10))
    size = 1 - erfc(abs(x))
    return x.graph.where(abs(x) < _NEAR_ZERO, near_zero, x.graph.where(x < 0, -size, size))
