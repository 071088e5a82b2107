"""The torch functions that combine the elements of a `Vector`: sums, products of matrices, and their kin."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.modelling.vectors.elementwise import plus, times
from torchbgc.modelling.vectors.vector import Element, Vector, as_vector, is_constant

Axes = int | Sequence[int] | None
#: A product of matrices works on this many sums in turn, which hides the latency of a multiply-add.
_SUMS_AT_ONCE = 5


def _lines(x: Vector, dim: Axes) -> tuple[np.ndarray, tuple[int, ...]]:
    """The places of its elements with these axes last and joined into one, and the shape with 1 for each."""
    axes = range(len(x.sizes)) if dim is None or not x.sizes else [dim] if isinstance(dim, int) else dim
    places = np.moveaxis(x.places(), list(axes), range(-len(axes), 0))
    joined = [axis % len(x.sizes) for axis in axes]
    kept = tuple(1 if axis in joined else size for axis, size in enumerate(x.sizes))
    return places.reshape(*places.shape[: len(x.sizes) - len(axes)], -1), kept


def _reduced(combine: Callable[..., Element], x: Vector, dim: Axes = None, keepdim: bool = False) -> Vector:
    places, kept = _lines(x, dim)
    lines = places.reshape(-1, places.shape[-1]).tolist()
    totals = [_as_a_tree(combine, [x.elements[place] for place in line]) for line in lines]
    return Vector.of(totals, kept if keepdim else places.shape[:-1])


def _as_a_tree(combine: Callable[..., Element], elements: list[Element]) -> Element:
    """So that none waits long."""
    while len(elements) > 1:
        elements = [*elements[2:], combine(*elements[:2])]
    return elements[0]


def _running(combine: Callable[..., Element], x: Vector, dim: int) -> Vector:
    places, _ = _lines(x, dim)
    totals = list(x.elements)
    for line in places.reshape(-1, places.shape[-1]).tolist():
        for place, total in zip(line, accumulate([x.elements[n] for n in line], combine), strict=True):
            totals[place] = total
    return Vector.of(totals, x.sizes)


def _counting_plus(a: Element, b: Element) -> Element:
    """A sum of truths counts them, where torch's `+` would say if either holds."""
    is_truth = isinstance(a, Tensor) and a.dtype == torch.bool
    return plus(a.long() if is_truth else a, b)


def _extreme(function: Callable[[Tensor, Tensor], Tensor], a: Element, b: Element) -> Element:
    return as_vector(function(Vector.of([a], ()), Vector.of([b], ()))).elements[0]


def _mean(x: Vector, dim: Axes = None, keepdim: bool = False) -> Tensor:
    return COMBINING["sum"](x, dim, keepdim) / _lines(x, dim)[0].shape[-1]


def _logsumexp(x: Vector, dim: Axes, keepdim: bool = False) -> Tensor:
    top = COMBINING["amax"](x, dim, True)
    total = torch.log(COMBINING["sum"](torch.exp(x - top), dim, keepdim))
    return total + top.reshape(total.shape)


def _softmax(x: Vector, dim: int, _stacklevel: int = 0, dtype: object = None) -> Tensor:
    return torch.exp(x - _logsumexp(x, dim, keepdim=True))


def _diff(x: Vector, *, dim: int = -1) -> Tensor:
    return x.narrow(dim, 1, x.sizes[dim] - 1) - x.narrow(dim, 0, x.sizes[dim] - 1)


def matmul(left: object, right: object) -> Vector:
    a, b = as_vector(left), as_vector(right)
    if not a.sizes or not b.sizes or a.sizes[-1] != b.sizes[-min(2, len(b.sizes))]:
        raise ModelError(f"The shapes {list(a.sizes)} and {list(b.sizes)} cannot be multiplied by `@`.")
    rows = np.atleast_2d(a.places())[..., :, None, :]
    columns = (b.places() if len(b.sizes) > 1 else b.places()[:, None]).swapaxes(-1, -2)[..., None, :, :]
    rows, columns = np.broadcast_arrays(rows, columns)
    *batch, down, across, inner = rows.shape
    of_a, of_b = ([_sealed(element) for element in one.elements] for one in (a, b))
    pairs = np.stack([rows, columns], -1).reshape(-1, inner, 2).tolist()

    sums: list[Element] = [0.0] * len(pairs)
    for first in range(0, len(pairs), _SUMS_AT_ONCE):
        for term in range(inner):
            for n in range(first, min(first + _SUMS_AT_ONCE, len(pairs))):
                i, j = pairs[n][term]
                sums[n] = _counting_plus(sums[n], times(of_a[i], of_b[j]))
    return Vector.of(sums, [*batch, *[down][: len(a.sizes) - 1], *[across][: len(b.sizes) - 1]])


def _sealed(element: Element) -> Element:
    """The graph would otherwise move a factor of this into each entry of the matrix that it meets."""
    is_product = not is_constant(element) and not isinstance(element, Tensor) and element.is_product()
    return element.graph.copy(element) if is_product else element


def _linear(input: object, weight: object, bias: object = None) -> Tensor:
    product = matmul(input, as_vector(weight).t())
    return product if bias is None else product + as_vector(bias)


def _einsum(equation: str, *operands: Any) -> Tensor:
    """Each operand is given an axis for every letter, and their product is summed."""
    vectors = [as_vector(one) for one in (operands[0] if isinstance(operands[0], list | tuple) else operands)]
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    if not arrow or "." in inputs:
        raise TypeError("Only an equation that names all of its axes is taken apart.")
    letters = list(dict.fromkeys(output + inputs.replace(",", "")))
    factors: list[Tensor] = []
    for own, vector in zip(inputs.split(","), vectors, strict=True):
        places = np.einsum(f"{own}->{''.join(one for one in letters if one in own)}", vector.places())
        lacking = [axis for axis, one in enumerate(letters) if one not in own]
        factors.append(vector.picked(np.expand_dims(places, lacking)))
    return reduce(torch.mul, factors).sum(list(range(len(output), len(letters))))


#: A TypeError from one of these says that it lacks some option.
COMBINING: dict[str, Callable[..., Any]] = {
    "sum": partial(_reduced, _counting_plus),
    "prod": partial(_reduced, times),
    "any": partial(_reduced, operator.or_),
    "all": partial(_reduced, operator.and_),
    "amax": partial(_reduced, partial(_extreme, torch.maximum)),
    "amin": partial(_reduced, partial(_extreme, torch.minimum)),
    "max": lambda x: x.amax(),
    "min": lambda x: x.amin(),
    "cumsum": partial(_running, _counting_plus),
    "cumprod": partial(_running, times),
    "mean": _mean,
    "logsumexp": _logsumexp,
    "softmax": _softmax,
    "diff": _diff,
    **dict.fromkeys(("matmul", "mm", "mv", "dot"), matmul),
    "rmatmul": lambda right, left: matmul(left, right),
    "outer": lambda a, b: as_vector(a)[:, None] * as_vector(b),
    "linear": _linear,
    "einsum": _einsum,
}
