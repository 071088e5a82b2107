"""exp, log and their kin as inlined polynomials, so that no lane leaves the vector unit."""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial

from torchbgc.kernels.graph import Graph, Node, Operand

Function = Callable[[Node], Node]


class _Format(NamedTuple):
    integer: str
    mantissa: int
    bias: int
    root_half: int  # the bits of sqrt(1/2)


_FORMATS = {
    "f32": _Format("u32", 23, 127, 0x3F3504F3),
    "f64": _Format("i64", 52, 1023, 0x3FE6A09E667F3BCD),
}
#: Beyond these, the result is 0 or infinite.
_LIMITS_OF_A_POWER, _LIMITS_OF_A_DOUBLE_EXP = (-126.0, 128.4), (-708.4, 710.0)
# log 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LN2_PARTS = [0.693359375, -2.1219444005469058e-4]


@cache
def _economised(terms: tuple[float, ...], low: float, high: float, degree: int) -> list[float]:
    """A long power series cut to `degree` in the Chebyshev basis, which is nearly minimax."""
    chebyshev = Polynomial(terms).convert(domain=[low, high], kind=Chebyshev)
    return list(chebyshev.cutdeg(degree).convert(kind=Polynomial).coef)


def horner(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.graph.constant(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = x.graph.make("fma", total, x, x.graph.constant(coefficient, x.dtype))
    return total


def series(x: Node, term: Callable[[int], float], low: float, high: float, degrees: tuple[int, int]) -> Node:
    terms = tuple(term(n) for n in range(24))
    return horner(x, _economised(terms, low, high, degrees[x.dtype == "f64"]))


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
    return r + (r * r) * series(r, lambda n: 1 / math.factorial(n + 2), -0.35, 0.35, (4, 10))


@smooth(lambda _, result: result)
def exp(x: Node) -> Node:
    """Results within a factor of two of the subnormal range may be flushed to 0."""
    return _power_of_two(x * (1 / math.log(2))) if x.dtype == "f32" else _double_exp(x)


def _power_of_two(t: Node) -> Node:
    """In float32. A factor that made `t` has joined any invariant one, so it costs nothing."""
    graph = t.graph
    if "exp2" in graph.natives:
        return graph.make("exp2", t)
    if "scale" in graph.natives:
        fraction = graph.make("fraction", t)
        return graph.make("scale", _near_one(fraction, 1.0), graph.make("sub", t, fraction))
    bounded = _bounded(t, *_LIMITS_OF_A_POWER)
    shift = graph.constant(_rounding_shift(t.dtype), t.dtype)
    shifted = graph.make("add", bounded, shift)
    fraction = graph.make("sub", bounded, graph.make("sub", shifted, shift))
    return graph.make("mul", _near_one(fraction, 2.0), _from_exponent(shifted))


def _near_one(fraction: Node, factor: float) -> Node:
    """`factor * 2**fraction`, for a fraction within a half of 0. It is exact at 0."""
    slope = series(
        fraction, lambda n: factor * math.log(2) ** (n + 1) / math.factorial(n + 1), -0.5, 0.5, (4, 10)
    )
    return fraction.graph.make("fma", slope, fraction, fraction.graph.constant(factor, fraction.dtype))


def _double_exp(x: Node) -> Node:
    graph = x.graph
    bounded = _bounded(x, *_LIMITS_OF_A_DOUBLE_EXP)
    shift = _rounding_shift(x.dtype)
    shifted = horner(bounded, [shift, 1 / math.log(2)])
    n = graph.make("sub", shifted, graph.constant(shift, x.dtype))
    r = bounded
    for part in _LN2_PARTS:
        r = graph.make("fma", n, graph.constant(-part, x.dtype), r)
    slope = series(r, lambda k: 2 / math.factorial(k + 1), -0.35, 0.35, (4, 10))
    twice = graph.make("fma", slope, r, graph.constant(2.0, x.dtype))
    return graph.make("mul", twice, _from_exponent(shifted))


def _bounded(x: Node, low: float, high: float) -> Node:
    """NaN stays NaN."""
    x = x.graph.where(x < low, low, x)
    return x.graph.where(x > high, high, x)


def _rounding_shift(dtype: str) -> float:
    """Adding it rounds to a whole number n, and leaves the exponent field of 2**(n - 1) in the low bits."""
    form = _FORMATS[dtype]
    return 1.5 * 2.0**form.mantissa + (form.bias - 1)


def _from_exponent(shifted: Node) -> Node:
    form = _FORMATS[shifted.dtype]
    return (shifted.bitcast(form.integer) << form.mantissa).bitcast(shifted.dtype)


@smooth(lambda x, _: exp(x))
def expm1(x: Node) -> Node:
    return x.graph.where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1)


def log_of_normal(x: Node) -> Node:
    """The logarithm of a positive, finite number that is not subnormal."""
    form = _FORMATS[x.dtype]
    bits = x.bitcast(form.integer) + ((form.bias << form.mantissa) - form.root_half)
    exponent = (bits >> form.mantissa).cast(x.dtype) - form.bias
    mantissa = ((bits & ((1 << form.mantissa) - 1)) + form.root_half).bitcast(x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * series(s * s, lambda n: 2 / (2 * n + 1), 0.0, 0.0295, (3, 7))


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


def box_muller(u: Node, angular: Node) -> list[Node]:
    """The two normals of `philox._normal_pair`, in as few operations as can be.

    Every constant factor is inside a series. In float32 they are within a millionth of the radius.
    """
    form = _FORMATS[u.dtype]
    bits = u.bitcast(form.integer)
    highest = u.graph.constant(form.root_half + (1 << form.mantissa) - 1, form.integer)
    doublings = (highest - bits) >> form.mantissa  # that bring it between sqrt(1/2) and sqrt(2)
    mantissa = (bits + (doublings << form.mantissa)).bitcast(u.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    ratio = series(s * s, lambda n: -2 / (2 * n + 1) / math.log(2), 0.0, 0.0295, (2, 7))
    minus_log2 = s * ratio + doublings.cast(u.dtype)
    sign = angular.cast(form.integer) << (31 if u.dtype == "f32" else 63)
    radius = (minus_log2.sqrt().bitcast(form.integer) ^ sign).bitcast(u.dtype)

    ticks = as_a_float(angular & 0xFFFE, u.dtype, less=2**15 - 1)
    square = ticks * ticks
    tick = math.pi / 2**16
    scale = math.sqrt(2 * math.log(2))

    def term(power: int) -> float:
        return scale * (-1) ** (power // 2) * tick**power / math.factorial(power)

    cosine = series(square, lambda n: term(2 * n), 0.0, 2.0**30, (4, 8))
    sine = ticks * series(square, lambda n: term(2 * n + 1), 0.0, 2.0**30, (3, 8))
    return [radius * cosine, radius * sine]


def as_a_float(word: Node, dtype: str, unit: float = 1.0, less: float = 0.0) -> Node:
    """`word * unit - less` with no rounding, for a word of up to 23 bits and a unit that is a power of two."""
    if dtype == "f64":
        return word.cast(dtype) * unit - less
    leading = unit * 2**23  # with the word as its mantissa, which spares a conversion and a product
    return (word | int(np.float32(leading).view(np.uint32))).bitcast(dtype) - (leading + less)


def worst_word(graph: Graph, values: Sequence[Operand], positive: Sequence[bool]) -> Node:
    """The greatest of their top words, for `is_unsound`. A sign counts only where it must be positive."""
    words = []
    for value, is_positive in zip(values, positive, strict=True):
        real = graph.constant(value).cast(graph.real)
        bits = (real if is_positive else graph.make("abs", real)).bitcast(_FORMATS[graph.real].integer)
        words.append(bits if graph.real == "f32" else (bits >> 32).cast("u32"))
    while len(words) > 1:  # as a tree, so that none waits long
        words = [*words[2:], graph.make("greater_word", *words[:2])]
    return words[0]


def is_unsound(word: Node) -> Node:
    """Whether it is that of infinity, NaN or a negative number, -0 among them. Those are the greatest words."""
    return word >> 20 >= (0x7F8 if word.graph.real == "f32" else 0x7FF)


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
    tail = log(t * 0.5) - z * z + horner(2 * t - 1, _tail_coefficients(11 if x.dtype == "f32" else 26))
    return x.graph.where(x < 0, tail, log1p(-exp(tail)))
