"""The axes of vectors, and the names of their elements."""

from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from torchbgc.errors import ModelError

#: The axis of what differs between sites. Its places go by their labels, and those of any other by number.
SITE = "site"
_RESERVED = ("chain", "draw", "time", SITE)


class Axis(NamedTuple):
    name: str
    labels: tuple[Any, ...]


class Part(NamedTuple):
    """Where a scalar lies in the variable that it was taken from."""

    whole: str
    axes: tuple[Axis, ...]
    places: tuple[int, ...]

    @property
    def name(self) -> str:
        keys = [
            axis.labels[n] if axis.name == SITE else n for axis, n in zip(self.axes, self.places, strict=True)
        ]
        return element_name(self.whole, keys)


def element_name(whole: str, keys: Sequence[object]) -> str:
    """Such as 'G[0, 3]' or 'r[north]'."""
    return f"{whole}[{', '.join(map(str, keys))}]" if keys else whole


def element_names(whole: str, shape: Sequence[int]) -> list[str]:
    return [element_name(whole, places) for places in product(*map(range, shape))]


def every_part(whole: str, axes: Sequence[Axis]) -> list[Part]:
    every_place = product(*(range(len(axis.labels)) for axis in axes))
    return [Part(whole, tuple(axes), places) for places in every_place]


def checked_shape(shape: object, dims: object) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """As they are declared. Either may be a single one."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if not all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
        raise ModelError(f"A shape holds positive whole numbers, as (20,) does, and {shape!r} does not.")
    if names and (len(set(names)) != len(sizes) or not all(isinstance(name, str) for name in names)):
        raise ModelError(f"`dims` needs a different name for each axis of the shape {sizes}, not {dims!r}.")
    for name in set(names) & set(_RESERVED):
        raise ModelError(f"The axis '{name}' needs another name, since results have one of their own.")
    return tuple(map(int, sizes)), names  # type: ignore[arg-type]


def axes_of(
    name: str, shape: Sequence[int], dims: Sequence[str], coords: Mapping[str, Any]
) -> tuple[Axis, ...]:
    """One with no name is called as ArviZ would call it, and one with no coordinates is numbered."""
    axes = []
    for number, size in enumerate(shape):
        dim = dims[number] if dims else f"{name}_dim_{number}"
        labels = np.asarray(coords[dim]).tolist() if dims and dim in coords else list(range(size))
        if np.shape(labels) != (size,):
            raise ModelError(f"coords['{dim}'] must hold {size} values, as that axis of '{name}' does.")
        axes.append(Axis(dim, tuple(labels)))
    return tuple(axes)
