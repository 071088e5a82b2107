"""What a method that is written with vectors gets in place of tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.modelling.intercepting import Call

#: One number of each member: a tensor over the members, a traced node, or a constant.
Element = Any
#: Within it, torch's functions are seen by nothing that watches the equations.
unwatched = torch._C.DisableTorchFunction


class Vector(Tensor):
    """One member's tensor, of any shape. The axis of the members is hidden within its elements.

    As a tensor it has a shape and no data, so whatever goes round its elements fails, and cannot be wrong.
    """

    #: What carries out a call of a torch function. `operations.py` sets it.
    perform: Callable[[Call], object]
    hides_members = True

    elements: list[Element]
    sizes: tuple[int, ...]
    #: Whether it is a value of `v`, which must not be changed.
    is_input = False
    #: The vector that it shows a part of, and the places there.
    view_of: tuple[Vector, list[int]] | None = None

    @classmethod
    def of(cls, elements: Sequence[Element], sizes: Sequence[int]) -> Vector:
        assert len(elements) == math.prod(sizes)
        with unwatched():
            vector = Tensor._make_subclass(cls, torch.empty(tuple(sizes), dtype=torch.float64, device="meta"))
        vector.elements = list(elements)
        vector.sizes = tuple(sizes)
        return vector

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        return cls.perform(Call(func, args, kwargs or {}))

    def places(self) -> np.ndarray:
        """Those of its elements, in its shape."""
        return np.arange(len(self.elements)).reshape(self.sizes)

    def picked(self, places: np.ndarray) -> Vector:
        return Vector.of([self.elements[place] for place in places.ravel().tolist()], places.shape)

    def spread_to(self, sizes: Sequence[int]) -> Vector:
        return self if self.sizes == tuple(sizes) else self.picked(np.broadcast_to(self.places(), sizes))


def _taking_arrays(name: str) -> Callable[[Vector, object], object]:
    """Torch's operators would leave an array to NumPy, which needs the numbers."""
    operator = getattr(Tensor, name)
    return lambda self, other: operator(self, as_vector(other) if isinstance(other, np.ndarray) else other)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
_REFLECTED_AND_IN_PLACE = [*(f"r{one}" for one in _ARITHMETIC), "iadd", "isub", "imul", "itruediv"]
for _name in (*_ARITHMETIC, *_REFLECTED_AND_IN_PLACE, "lt", "le", "gt", "ge"):
    setattr(Vector, f"__{_name}__", _taking_arrays(f"__{_name}__"))


def as_vector(value: object) -> Vector:
    """A model's own tensors, arrays and numbers become constants."""
    if isinstance(value, Vector):
        return value
    with unwatched():
        if isinstance(value, Tensor) and value.is_meta:
            raise ModelError("A value has lost its numbers, as in torch.tensor([x, y]). Use torch.stack.")
        constant = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    if constant.dtype.kind not in "fiub":
        raise ModelError(f"A tensor or a number is needed here, not a {type(value).__name__}.")
    return Vector.of(constant.ravel().tolist(), constant.shape)


def is_constant(element: Element) -> bool:
    return isinstance(element, int | float)


def common_shape(vectors: Sequence[Vector]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(vector.sizes for vector in vectors))
    except ValueError:
        shapes = " and ".join(str(list(vector.sizes)) for vector in vectors)
        raise ModelError(f"The shapes {shapes} do not match.") from None
