"""Run a method that is written with vectors on the scalars that the back ends hold."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchbgc.errors import ModelError
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.shapes import element_names
from torchbgc.modelling.values import Values
from torchbgc.modelling.vectors import operations  # noqa: F401  (gives `Vector` its functions)
from torchbgc.modelling.vectors.vector import Element, Vector, as_vector, common_shape
from torchbgc.modelling.weights import ENTRY

Shapes = Mapping[str, tuple[int, ...]]


def _input(elements: Sequence[Element], shape: Sequence[int]) -> Vector:
    vector = Vector.of(elements, shape)
    vector.is_input = True
    return vector


class _VectorValues(Values):
    def __init__(self, scalars: Values, shapes: Shapes) -> None:
        self._scalars = scalars
        self._shapes = shapes

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__"):
            raise AttributeError(name)
        shape = self._shapes.get(name, ())
        return _input([self._scalars[one] for one in element_names(name, shape)], shape)


class _VectorNoise(Noise):
    """A draw takes a shape, or has that of its arguments. Its elements are independent."""

    def __init__(self, scalars: Noise) -> None:
        self._scalars = scalars

    def normal(self, *shape: Any) -> Tensor:
        return _each(lambda _: self._scalars.normal(), np.empty(_as_a_shape(shape)))

    def uniform(self, *shape: Any) -> Tensor:
        return _each(lambda _: self._scalars.uniform(), np.empty(_as_a_shape(shape)))

    def gamma(self, shape: Tensor | float) -> Tensor:
        return _each(self._scalars.gamma, shape)

    def poisson(self, mean: Tensor | float) -> Tensor:
        return _each(self._scalars.poisson, mean)

    def binomial(self, count: Tensor | float, p: Tensor | float) -> Tensor:
        return _each(self._scalars.binomial, count, p)


def _as_a_shape(given: Sequence[Any]) -> tuple[int, ...]:
    return tuple(given[0] if len(given) == 1 and isinstance(given[0], Sequence) else given)


def _each(draw: Callable[..., Tensor], *arguments: object) -> Vector:
    vectors = [as_vector(one) for one in arguments]
    shape = common_shape(vectors)
    return Vector.of(list(map(draw, *(one.spread_to(shape).elements for one in vectors))), shape)


class _Standing(TorchFunctionMode):
    """Within it, a parameter stands in wherever a module uses the weights that it was made from."""

    def __init__(self, v: Values, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._v = v
        self._names = {id(tensor): name for name, tensor in weights.items()}

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        def inferred(tensor: Tensor) -> Tensor:
            if id(tensor) in self._names:
                return self._v[self._names[id(tensor)]]
            entry = vars(tensor).get(ENTRY)
            if entry in self._names.values():
                raise ModelError(f"Two modules have weights called {entry}. Give `weights` a `name` for each.")
            return tensor

        args, kwargs = tree_map_only(Tensor, inferred, (tuple(args), kwargs or {}))
        return func(*args, **kwargs)


class Memberwise:
    """It calls a method with a `Vector` for each tensor, and with `v` and `noise` that give `Vector`s."""

    def __init__(self, shapes: Shapes, weights: Mapping[str, Tensor]) -> None:
        self.shapes = shapes
        self.weights = weights

    def __call__(self, method: Callable[..., Any], *arguments: Any) -> Any:
        given = [self._wrapped(one) for one in arguments]
        if not self.weights:
            return method(*given)
        with _Standing(next(one for one in given if isinstance(one, Values)), self.weights):
            return method(*given)

    def _wrapped(self, argument: object) -> object:
        if isinstance(argument, Values):
            return _VectorValues(argument, self.shapes)
        return _VectorNoise(argument) if isinstance(argument, Noise) else _input([argument], ())


def elements_of(name: str, value: object, shape: tuple[int, ...]) -> dict[str, Element]:
    """By their names. One number serves for every element."""
    vector = as_vector(value)
    if len(vector.elements) == 1:
        vector = Vector.of(vector.elements, ())
    elif vector.sizes != shape:
        wanted = f"its shape is {list(shape)}" if shape else "it is one number"
        raise ModelError(f"'{name}' is given a tensor of shape {list(vector.sizes)}, but {wanted}.")
    return dict(zip(element_names(name, shape), vector.spread_to(shape).elements, strict=True))


def one_element(value: object, like: Tensor) -> Tensor:
    """What an observation's method gives."""
    (element,) = elements_of("The result", value, ()).values()
    return torch.full_like(like, element) if isinstance(element, int | float) else element
