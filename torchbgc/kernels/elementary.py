"""exp, log and their kin as inlined polynomials, so that no lane leaves the vector unit."""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial

from torchbgc.kernels.graph import Node, Operand

Function = Callable[[Node], Node]


class _Format(NamedTuple):
    integer: str
    mantissa: int
    bias: int
    root_half: int  # the bits of sqrt(1/2)
    exp_limits: tuple[float, float]  # beyond these, exp is 0 or infinite


_FORMATS = {
    "f32": _Format("u32", 23, 127, 0x3F3504F3, (-87.3, 89.0)),
    "f64": _Format("i64", 52, 1023, 0x3FE6A09E667F3BCD, (-708.4, 710.0)),
}
# log 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LN2_PARTS = [0.693359375, -2.1219444005469058e-4]


@cache
def _economised(series: tuple[float, ...], low: float, high: float, degree: int) -> list[float]:
    """A long power series cut to `degree` in the Chebyshev basis, which is nearly minimax."""
    chebyshev = Polynomial(series).convert(domain=[low, high], kind=Chebyshev)
    return list(chebyshev.cutdeg(degree).convert(kind=Polynomial).coef)


def _horner(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.graph.constant(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = x.graph.make("fma", total, x, x.graph.constant(coefficient, x.dtype))
    return total


def _series(x: Node, term: Callable[[int], float], low: float, high: float, degrees: tuple[int, int]) -> Node:
    series = tuple(term(n) for n in range(24))
    return _horner(x, _economised(series, low, high, degrees[x.dtype == "f64"]))


def smooth(slope: Callable[[Node, Node], Operand]) -> Callable[[Function], Function]:
    """Declares a function of one argument to be smooth, whatever branches and bit tricks compute it.

    `slope(x, result)` is its derivative.
    """

    def decorate(compute: Function) -> Function:
        @wraps(compute)
        def function(x: Node) -> Node:
            with x.graph.recording(None):
                result = compute(x)
            result.rule = [(x, lambda: slope(x, result))]
            return result

        return function

    return decorate


def _expm1_near_zero(r: Node) -> Node:
    return r + (r * r) * _series(r, lambda n: 1 / math.factorial(n + 2), -0.35, 0.35, (4, 10))


@smooth(lambda _, result: result)
def exp(x: Node) -> Node:
    """Results within a factor of two of the subnormal range are flushed to 0."""
    graph, form = x.graph, _FORMATS[x.dtype]
    low, high = form.exp_limits
    bounded = graph.where(x < low, low, x)
    bounded = graph.where(bounded > high, high, bounded)
    # Adding this rounds to a whole number n, and leaves the exponent field of 2**(n - 1) in the low bits.
    shift = 1.5 * 2.0**form.mantissa + (form.bias - 1)
    shifted = _horner(bounded, [shift, 1 / math.log(2)])
    n, r = graph.make("sub", shifted, graph.constant(shift, x.dtype)), bounded
    for part in [math.log(2)] if x.dtype == "f32" else _LN2_PARTS:
        r = graph.make("fma", n, graph.constant(-part, x.dtype), r)
    slope = _series(r, lambda k: 2 / math.factorial(k + 1), -0.35, 0.35, (4, 10))
    twice = graph.make("fma", slope, r, graph.constant(2.0, x.dtype))
    return graph.make("mul", twice, (shifted.bitcast(form.integer) << form.mantissa).bitcast(x.dtype))


@smooth(lambda x, _: exp(x))
def expm1(x: Node) -> Node:
    return x.graph.where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1)


def log_of_normal(x: Node) -> Node:
    """The logarithm of a positive, finite number that is not subnormal."""
    form = _FORMATS[x.dtype]
    bits = x.bitcast(form.integer) + ((form.bias << form.mantissa) - form.root_half)
    exponent = (bits >> form.mantissa).cast(x.dtype) - form.bias
    f = ((bits & ((1 << form.mantissa) - 1)) + form.root_half).bitcast(x.dtype) - 1
    s = f / (f + 2)
    return exponent * math.log(2) + s * _series(s * s, lambda n: 2 / (2 * n + 1), 0.0, 0.0295, (3, 7))


@smooth(lambda x, _: 1 / x)
def log(x: Node) -> Node:
    graph, form = x.graph, _FORMATS[x.dtype]
    tiny = x < 2.0 ** (1 - form.bias)
    scaled = graph.where(tiny, graph.make("mul", x, graph.constant(2.0**60, x.dtype)), x)
    result = log_of_normal(scaled) - graph.where(tiny, graph.constant(60 * math.log(2), x.dtype), 0.0)
    result = graph.where(x < math.inf, result, x)
    special = graph.where(x == 0, graph.constant(-math.inf, x.dtype), math.nan)
    return graph.where(x <= 0, special, result)


@smooth(lambda x, _: 1 / (1 + x))
def log1p(x: Node) -> Node:
    u = x.graph.make("add", x, x.graph.constant(1.0, x.dtype))
    corrected = log(u) * (x / (u - 1))  # the ratio undoes the rounding of 1 + x
    return x.graph.where((u == 1) | (u == math.inf), x, corrected)


def sine_cosine(angle: Node) -> tuple[Node, Node]:
    """Both, for an angle within a quarter turn of zero."""
    square, top = angle * angle, (math.pi / 2) ** 2
    sine = angle * _series(square, lambda n: (-1) ** n / math.factorial(2 * n + 1), 0.0, top, (4, 8))
    return sine, _series(square, lambda n: (-1) ** n / math.factorial(2 * n), 0.0, top, (4, 8))


@cache
def _tail_coefficients(degree: int) -> list[float]:
    """log(erfcx(z) / t) as a polynomial in 2t - 1, where t = 2 / (2 + z)."""

    def scaled_tail(y: np.ndarray) -> np.ndarray:
        t = torch.from_numpy((y + 1) / 2)
        return torch.log(torch.special.erfcx(2 / t - 2) / t).numpy()

    return list(Chebyshev.interpolate(scaled_tail, degree).convert(kind=Polynomial).coef)


@smooth(lambda x, result: exp(-x * x / 2 - result) / math.sqrt(2 * math.pi))
def log_ndtr(x: Node) -> Node:
    """The logarithm of the standard normal distribution function."""
    z = abs(x) * math.sqrt(0.5)
    t = 2 / (2 + z)
    tail = log(t * 0.5) - z * z + _horner(2 * t - 1, _tail_coefficients(11 if x.dtype == "f32" else 26))
    return x.graph.where(x < 0, tail, log1p(-exp(tail)))
