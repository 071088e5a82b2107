"""Which parameters and states each result of some equations depends on, and how.

The equations run on probes that carry their sources. It goes by the operations, and not by their values.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchbgc.modelling.checks import probe_value
from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.switches import FLAT, SWITCHING

#: They take only a shape from their first argument.
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", "new_tensor"}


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
        self.calls = 0

    def answer(self, call: Call) -> object:
        self.calls += 1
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
