"""The places where equations change from one formula to another: thresholds, kinks and stairs.

A solver that sees a switch within a step can close in on it. This file finds them among tensors, and the graph
records its own.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbgc.modelling.intercepting import Call, Intercepting


class Switch(NamedTuple):
    #: Which formula holds: the result of a comparison, or the whole number that was rounded to.
    branch: Tensor
    #: The branch changes when this passes a fixed value.
    level: Tensor


def _kink(level: Tensor) -> list[Switch]:
    return [Switch(level > 0, level)]


def _stairs(input: Tensor) -> list[Switch]:
    return [Switch(input.floor(), input)]


def _at_zero(input: Tensor, *_: object, **__: object) -> list[Switch]:
    return _kink(input)


def _between(input: Tensor, other: object = None, **_: object) -> list[Switch]:
    return _kink(input - other) if isinstance(other, Tensor | float | int) else []


def _at_limits(input: Tensor, min: object = None, max: object = None) -> list[Switch]:
    return _between(input, min) + _between(input, max)


def _at_multiples(input: Tensor, other: Tensor | float) -> list[Switch]:
    return _stairs(input / other)


_COMPARISONS = ("lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal")
#: How to find the switches from the arguments, and the torch functions that have such switches.
_FINDERS: Mapping[Callable[..., list[Switch]], tuple[str, ...]] = {
    _at_zero: ("abs", "absolute", "relu", "leaky_relu", "elu", "sign", "sgn", "heaviside"),
    _between: ("min", "max", "minimum", "maximum", "fmin", "fmax", "clamp_min", "clamp_max"),
    _at_limits: ("clamp", "clip"),
    _at_multiples: ("remainder", "mod", "fmod", "floor_divide", "floordiv"),
    _stairs: ("floor", "trunc", "frac"),
    lambda input: _stairs(-input): ("ceil",),
    lambda input, decimals=0: _stairs(input * 10**decimals + 0.5): ("round",),
}
_SWITCHES = {name: finder for finder, names in _FINDERS.items() for name in names}
#: The functions that are not smooth, those of them whose slope is 0 wherever it exists, and those that jump.
SWITCHING = {*_COMPARISONS, *_SWITCHES}
FLAT = {
    *_COMPARISONS,
    "floor",
    "ceil",
    "round",
    "trunc",
    "sign",
    "sgn",
    "heaviside",
    "floor_divide",
    "floordiv",
}
_JUMPING = {*FLAT, "frac", "remainder", "mod", "fmod"}


class Jumps(Intercepting):
    """It notes whether a comparison or a step function is `found` within it."""

    found = False

    def answer(self, call: Call) -> object:
        self.found |= call.name in _JUMPING
        return call.made()


class _Recorder(Intercepting):
    """Within it, each switch is added to `found` as it is met."""

    def __init__(self, found: list[Switch]) -> None:
        super().__init__()
        self._found = found

    def answer(self, call: Call) -> object:
        result = call.made()
        if call.name in _COMPARISONS:
            left, right = [*call.args, *call.kwargs.values()]
            self._found.append(Switch(result, torch.as_tensor(1.0 * left - 1.0 * right)))
        elif call.name in _SWITCHES:
            self._found += _SWITCHES[call.name](*call.args, **call.kwargs)
        return result


def recording(found: list[Switch] | None, like: Any) -> AbstractContextManager[object]:
    """Adds to `found` the switches among values of this kind: tensors, or the nodes of a graph."""
    if found is None:
        return nullcontext()
    return _Recorder(found) if isinstance(like, Tensor) else like.graph.recording(found)
