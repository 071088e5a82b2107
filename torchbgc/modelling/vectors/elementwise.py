"""The torch functions that act on each element of a `Vector` alone."""

import math
import operator
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.intercepting import Call
from torchbgc.modelling.vectors.vector import Element, Vector, as_vector, common_shape, is_constant, unwatched


def times(a: Element, b: Element) -> Element:
    """A constant 0 stays one, so that the zeros of a matrix cost nothing."""
    return 0.0 if any(is_constant(factor) and factor == 0 for factor in (a, b)) else a * b


def plus(a: Element, b: Element) -> Element:
    return b if is_constant(a) and a == 0 else a if is_constant(b) and b == 0 else a + b


def _swapped(function: Callable[[Element, Element], Element]) -> Callable[[Element, Element], Element]:
    return lambda a, b: function(b, a)


_OPERATORS: dict[str, Callable[..., Element]] = {
    **{name: getattr(operator, name) for name in ("sub", "pow", "mod", "floordiv", "lt", "le", "gt", "ge")},
    **{"add": plus, "mul": times, "div": operator.truediv, "truediv": operator.truediv},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor, "invert": operator.invert},
    **{"eq": operator.eq, "ne": operator.ne, "remainder": operator.mod, "floor_divide": operator.floordiv},
}
_OPERATORS |= {f"r{name}": _swapped(function) for name, function in _OPERATORS.items()}
#: Torch does not tag these as pointwise in every version.
_ALSO_POINTWISE = {
    *("where", "square", "clip", "isfinite", "ndtr", "log_ndtr", "expit", "gammaln", "float", "double"),
    *("relu", "leaky_relu", "elu", "gelu", "silu", "softplus", "max", "min"),
}


@cache
def is_pointwise(name: str) -> bool:
    if name in _OPERATORS or name in _ALSO_POINTWISE:
        return True
    operation = getattr(torch.ops.aten, name, None)
    overloads = operation.overloads() if operation is not None else ()
    return any(torch.Tag.pointwise in getattr(operation, overload).tags for overload in overloads)


def each_element(call: Call, name: str) -> Vector:
    """`name` is that of the function, or of its twin that does not work in place."""
    keywords = {key: value for key, value in call.kwargs.items() if key != "inplace"}
    given = [*call.args, *keywords.values()]
    vectors = {n: as_vector(value) for n, value in enumerate(given) if isinstance(value, Tensor | np.ndarray)}
    shape = common_shape(list(vectors.values()))
    columns = {n: vector.spread_to(shape).elements for n, vector in vectors.items()}
    is_operator = name in _OPERATORS and not keywords

    def apply(operands: list[Element]) -> Element:
        if is_operator:
            return _OPERATORS[name](*operands)
        args, kwargs = operands[: len(call.args)], dict(zip(keywords, operands[len(call.args) :], strict=True))
        if getattr(Tensor, call.function.__name__, None) is call.function:
            return getattr(args[0], name)(*args[1:], **kwargs)
        return call.function(*args, **kwargs)

    def as_tensors(operands: list[Element]) -> list[Element]:
        return [_tensor(one) if n in columns and is_constant(one) else one for n, one in enumerate(operands)]

    results = []
    for place in range(math.prod(shape)):
        operands = [columns[n][place] if n in columns else value for n, value in enumerate(given)]
        if all(is_constant(operands[n]) for n in columns):
            with unwatched():
                results.append(_folded(call, keywords, as_tensors(operands)))
        else:
            results.append(apply(operands if is_operator else as_tensors(operands)))
    return Vector.of(results, shape)


def _folded(call: Call, keywords: dict[str, object], operands: list[Element]) -> Element:
    """By torch itself, since Python's numbers raise errors where tensors give infinity or NaN."""
    count = len(call.args)
    return call.function(*operands[:count], **dict(zip(keywords, operands[count:], strict=True))).item()


def _tensor(constant: float) -> Tensor:
    with unwatched():
        return torch.tensor(constant, dtype=torch.bool if isinstance(constant, bool) else torch.float64)
