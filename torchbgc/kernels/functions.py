"""The torch functions that equations may use in a kernel, in terms of the graph's operations."""

import math
import operator
from collections.abc import Callable

from torchbgc.kernels.derivatives import vanishing_product
from torchbgc.kernels.elementary import exp, expm1, log, log1p, log_ndtr, smooth
from torchbgc.kernels.graph import FLOATS, Node, Operand, UntraceableError
from torchbgc.kernels.special import erf, erfc, lgamma


def _nodes(*values: Operand) -> list[Node]:
    first = next(value for value in values if isinstance(value, Node))
    return [first.graph.constant(value, None if first.dtype == "bool" else first.dtype) for value in values]


def _where(condition: Node, input: Operand, other: Operand) -> Node:
    return condition.graph.where(condition, input, other)


def _choose(condition: Operand, input: Operand, other: Operand) -> Operand:
    """A condition that is not traced is settled at once."""
    if isinstance(condition, Node):
        return _where(condition, input, other)
    return input if condition else other


def _extreme(a: Operand, b: Operand, beats: Callable[[Node, Node], Node]) -> Node:
    """The winner of two, or NaN if either is."""
    a, b = _nodes(a, b)
    if a.op == "const":
        a, b = b, a
    return _where(beats(b, a) if b.op == "const" else beats(b, a) | (b != b), b, a)


def _minimum(a: Operand, b: Operand) -> Node:
    return _extreme(a, b, operator.lt)


def _maximum(a: Operand, b: Operand) -> Node:
    return _extreme(a, b, operator.gt)


def _clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _whole_power(x: Node, n: int) -> Node:
    if n < 0:
        return _whole_power(x, -n).reciprocal()
    if n < 2:
        return x if n else x.graph.constant(1.0, x.dtype)
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(base: Operand, exponent: Operand) -> Node:
    x, y = _nodes(base, exponent)
    if y.op == "const" and float(y.number).is_integer() and abs(y.number) <= 64:
        return _whole_power(x, int(y.number))
    if y.equals(0.5):
        return x.sqrt()
    if x.op == "const" and x.number > 0:
        return exp(y * math.log(x.number))
    with x.graph.recording(None):
        size = exp(y * log(abs(x)))
        signed = _where(y.floor() == y, _where(y % 2 == 0, size, -size), math.nan)
        result = _where((y == 0) | (x == 1), 1.0, _where(x < 0, signed, size))
    result.rule = [
        (x, lambda: vanishing_product(y, _power(x, y - 1))),
        (y, lambda: vanishing_product(result, log(x))),
    ]
    return result


@smooth(lambda x, _: 4 * _sigmoid(x * 2) * _sigmoid(x * -2))
def _tanh(x: Node) -> Node:
    small = expm1(abs(x) * -2)
    size = -small / (small + 2)
    return _where(x < 0, -size, size)


@smooth(lambda x, result: result * _sigmoid(-x))
def _sigmoid(x: Node) -> Node:
    small = exp(-abs(x))
    return _where(x < 0, small, 1.0) / (1 + small)


def _relu(x: Node, inplace: bool = False) -> Node:
    """Its slope at 0 is 0, as in torch. `torch.nn.functional.relu` always passes `inplace`."""
    if inplace:
        raise UntraceableError("relu in place")
    return _where(x <= 0, 0.0, x)


@smooth(lambda x, _: _sigmoid(x))
def _log1p_exp(x: Node) -> Node:
    return _maximum(x, 0) + log1p(exp(-abs(x)))


def _softplus(x: Node, beta: float = 1.0, threshold: float = 20.0) -> Node:
    """As in torch, it is `x` itself where `beta * x` is above the threshold."""
    scaled = x * beta
    with x.graph.recording(None):
        return _where(scaled > threshold, x, _log1p_exp(scaled) / beta)


def _leaky_relu(x: Node, negative_slope: float = 0.01, inplace: bool = False) -> Node:
    return _relu(x, inplace) - negative_slope * _relu(-x)


def _elu(x: Node, alpha: float = 1.0, inplace: bool = False) -> Node:
    return _relu(x, inplace) + alpha * _where(x <= 0, expm1(x), 0.0)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return x * _sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))
    return x * exp(log_ndtr(x))


def _silu(x: Node, inplace: bool = False) -> Node:
    if inplace:
        raise UntraceableError("silu in place")
    return x * _sigmoid(x)


def _as_float(x: Node) -> Node:
    return x if x.dtype in FLOATS else x.cast(x.graph.real)


def _to(x: Operand, dtype: object) -> Node:
    """`dtype` may be a value, whose type is meant. `x` may then be a model's own tensor."""
    if isinstance(dtype, Node):
        x, dtype = dtype.graph.constant(x), dtype.dtype
    if isinstance(x, Node) and (dtype in FLOATS or getattr(dtype, "is_floating_point", False)):
        return _as_float(x)
    raise UntraceableError(f"Tensor.to({dtype})")


def _primitive(op: str) -> Callable[[Node], Node]:
    return lambda x: x.graph.make(op, x)


def _operator(op: str, swap: bool = False) -> Callable[[Operand, Operand], Node]:
    return lambda a, b: _nodes(a, b)[0].graph.binary(op, *((b, a) if swap else (a, b)))


Node.functions.update(
    {op: _primitive(op) for op in ("sqrt", "floor", "sin", "cos", "abs")},
    **{op: _operator(op) for op in ("add", "sub", "mul", "div", "lt", "le", "eq", "ne", "and", "or")},
    gt=_operator("lt", swap=True),
    ge=_operator("le", swap=True),
    truediv=_operator("div"),
    logical_and=_operator("and"),
    logical_or=_operator("or"),
    logical_not=operator.invert,
    neg=operator.neg,
    remainder=operator.mod,
    exp=exp,
    expm1=expm1,
    exp2=lambda x: exp(x * math.log(2)),
    log=log,
    log1p=log1p,
    log2=lambda x: log(x) / math.log(2),
    log10=lambda x: log(x) / math.log(10),
    log_ndtr=log_ndtr,
    ndtr=lambda x: exp(log_ndtr(x)),
    erf=erf,
    erfc=erfc,
    lgamma=lgamma,
    gammaln=lgamma,
    pow=_power,
    square=lambda x: x * x,
    reciprocal=lambda x: 1 / x,
    rsqrt=lambda x: 1 / x.sqrt(),
    ceil=lambda x: -(-x).floor(),
    tan=lambda x: x.sin() / x.cos(),
    tanh=_tanh,
    sigmoid=_sigmoid,
    expit=_sigmoid,
    logit=lambda x: log(x / (1 - x)),
    softplus=_softplus,
    relu=_relu,
    leaky_relu=_leaky_relu,
    elu=_elu,
    gelu=_gelu,
    silu=_silu,
    sign=lambda x: (x > 0).cast(x.dtype) - (x < 0).cast(x.dtype),
    where=lambda a, b, c: (
        _choose(b, a, c) if getattr(b, "dtype", "") == "bool" != a.dtype else _choose(a, b, c)
    ),
    minimum=_minimum,
    maximum=_maximum,
    min=_minimum,
    max=_maximum,
    clamp=_clamp,
    clip=_clamp,
    clamp_min=_maximum,
    clamp_max=_minimum,
    isnan=lambda x: x != x,
    isfinite=lambda x: (x > -math.inf) & (x < math.inf),
    zeros_like=lambda x: x.graph.constant(0.0),
    ones_like=lambda x: x.graph.constant(1.0),
    full_like=lambda x, value: x.graph.constant(value),
    float=_as_float,
    double=_as_float,
    to=_to,
)
