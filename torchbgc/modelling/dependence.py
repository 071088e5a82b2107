"""Which parameters and states each result of some equations depends on, and how.

The equations run on probes that carry their sources. It goes by the operations, and not by their values.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchbgc.modelling.checks import probe_value
from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.switches import FLAT, SWITCHING

#: They take only a shape from their first argument.
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "new_tensor"}
#: Each operation is given an error of about this size. It dwarfs float64's own, and any true result dwarfs it.
_ROUGHNESS = 1e-10
#: A result is only rounding if those errors make it larger by more than the inverse of this.
_CANCELLED = 1e-2
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "truediv", "neg", "radd", "rmul"}


class Sources(NamedTuple):
    """The names that a value depends on."""

    #: Those with respect to which it has a slope.
    smooth: frozenset[str] = frozenset()
    #: Those, and the ones that reach it through a condition.
    every: frozenset[str] = frozenset()

    @classmethod
    def of(cls, *values: object) -> "Sources":
        """Of these values together. A plain number has none."""
        return cls.joined(getattr(value, "_sources", cls()) for value in values)

    @classmethod
    def joined(cls, several: Iterable["Sources"]) -> "Sources":
        total = cls()
        for one in several:
            total = cls(total.smooth | one.smooth, total.every | one.every)
        return total

    @classmethod
    def itself(cls, name: str) -> "Sources":
        return cls(frozenset([name]), frozenset([name]))

    def probe(self) -> Tensor:
        """A value with these sources."""
        value = probe_value()
        value._sources = self  # type: ignore[attr-defined]
        return value


class Following(Intercepting):
    """Within it, each result takes the sources of its arguments."""

    def __init__(self) -> None:
        super().__init__()
        #: The sources of each switch that was met.
        self.switches: list[Sources] = []

    def answer(self, call: Call) -> object:
        result = call.made()
        sources = Sources.of(
            *tree_leaves([call.args[1:] if call.name in _SHAPE_ONLY else call.args, call.kwargs])
        )
        if call.name in SWITCHING:
            self.switches.append(sources)
        for value in tree_leaves(result):
            if isinstance(value, Tensor):
                has_slope = value.is_floating_point() and call.name not in FLAT
                kept = sources if has_slope else Sources(every=sources.every)
                value._sources = Sources.joined([kept, Sources.of(value)])  # type: ignore[attr-defined]
        return result


def spread_sources(
    step: Callable[[list[Tensor]], Iterable[Sequence[object]]], first: Sequence[object]
) -> list[Sources]:
    """The sources of each state after any number of steps.

    `step` takes the states, and gives rows of values that they can take on, or that change them.
    """
    sources = [Sources.of(value) for value in first]
    while True:
        with Following():
            rows = list(step([one.probe() for one in sources]))
        wider = [Sources.joined([one, Sources.of(*new)]) for one, *new in zip(sources, *rows, strict=True)]
        if wider == sources:
            return sources
        sources = wider


def scattered_probes(*sizes: int) -> list[list[Tensor]]:
    """Rows of these sizes, in which no two values are alike, so that nothing cancels by chance."""
    source = np.random.default_rng(0)
    return [
        [torch.from_numpy(source.lognormal(size=probe_value().shape)) for _ in range(size)] for size in sizes
    ]


def only_rounding(function: Callable[[], Sequence[Tensor | float]]) -> list[bool]:
    """For each result, whether its terms cancel, so that it holds nothing but their rounding errors."""
    exact = function()
    with _Roughly():
        rough = function()
    return [
        bool((abs(torch.as_tensor(one)) < _CANCELLED * abs(torch.as_tensor(other))).all())
        for one, other in zip(exact, rough, strict=True)
    ]


class _Roughly(Intercepting):
    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    def answer(self, call: Call) -> object:
        result = call.made()
        if call.name not in _ARITHMETIC or not result.is_floating_point():
            return result
        self._count += 1
        return result * (1 + _ROUGHNESS * self._count**0.5)  # no two errors are alike, so they do not cancel
