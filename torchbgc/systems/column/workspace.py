"""Where a column's kernel finds its inputs, and keeps its profiles.

Each lane is one column. Its profiles lie in a small work area, as [slot, layer, row, lane]. The rows are the
tracers, the trend in attenuation, and the optical depth above.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.day import MOVES

#: The fields of the forcing, in each layer on each day, and the factors of diffusion, which depend on the step.
DRIVERS = ("temperature", "par", "wet", "is_held", "held")
FACTORS = ("own", "from_above", "from_below")
#: The slots: the state; its tangent or adjoint, or beside plain values their doubts; a spare copy; and, from
#: there on, the stages that the adjoint keeps.
STATE, CHANGE, SPARE, KEPT = range(4)

Mode = Literal["value", "tangent", "reverse"]
Index = Node | int


class Variant(NamedTuple):
    """All that the kernel's code depends on, beside the biology."""

    mode: Mode
    #: Whether the lanes run over parameter sets, and not over trajectories.
    across_sets: bool
    has_bed: bool
    holds_nutrient: bool


def slots_of_a_stage(biology: Biology) -> int:
    """The adjoint keeps the state before the biology, and packs the sinking tracers before each move."""
    return 1 + math.ceil(MOVES * len(biology.model.sinking) / (len(biology.tracers) + 2))


def work_slots(biology: Biology, mode: Mode, steps: int) -> int:
    """The forward modes need one slot past the spare, for a copy of CHANGE."""
    return KEPT + (slots_of_a_stage(biology) * (steps + 1) if mode == "reverse" else 1)


class Workspace:
    """That of one task. The lanes run along the `inner` axis, and each task has one place on the `outer`."""

    def __init__(self, k: Program, biology: Biology, variant: Variant, task: Node) -> None:
        self.k = k
        self.biology = biology
        self.variant = variant
        self.layers = biology.model.layers
        self.steps = k.integer("steps")
        self.dt: Node | float = 1 / self.steps.cast(k.real)
        self.tracer_rows = range(len(biology.tracers))
        #: The rows that pass from day to day: the tracers and the trend.
        self.carried_rows = range(len(biology.tracers) + 1)
        self.all_rows = range(len(biology.tracers) + 2)

        self._task = task
        self._inner = k.integer("inner")
        self._outer = k.integer("outer")
        blocks = (self._inner + (k.lanes - 1)) // k.lanes
        self._which = task // blocks
        self._first = task % blocks * k.lanes
        self.p = self.by_set("table")

    @contextmanager
    def each_layer(self, upward: bool = False) -> Iterator[Node]:
        with self.k.range(0, self.k.integer("layers")) as count:
            yield -count + (self.layers - 1) if upward else count

    def get(self, slot: Index, row: Index, layer: Index) -> Node:
        return self.k.buffer("work").read(self._inside(slot, row, layer), self.k.lanes)

    def put(self, slot: Index, row: Index, layer: Index, value: Tensor | float) -> None:
        self.k.buffer("work").write(self._inside(slot, row, layer), self.k.lanes, value)

    def copy(self, source: Index, sink: Index, rows: Iterable[int]) -> None:
        with self.each_layer() as layer:
            for row in rows:
                self.put(sink, row, layer, self.get(source, row, layer))

    def given(self, name: str, index: Index, of_sets: bool) -> Node:
        """From a buffer of [index, sets] or [index, trajectories]."""
        if of_sets == self.variant.across_sets:
            return self.k.buffer(name).read(index * self._inner + self._first, self._inner - self._first)
        return self.k.buffer(name)[index * self._outer + self._which]

    def by_set(self, name: str) -> list[Node]:
        """From a buffer of [parameters and constants, sets]."""
        return [self.given(name, n, of_sets=True) for n in range(len(self.biology.names))]

    def driver(self, name: str, forcing_row: Node, layer: Node) -> Node:
        buffer, names = ("factors", FACTORS) if name in FACTORS else ("drivers", DRIVERS)
        index = (forcing_row * self.layers + layer) * len(names) + names.index(name)
        return self.given(buffer, index, of_sets=False)

    def read_profile(self, name: str, entry: Index, row: int, layer: Node) -> Node:
        """From a buffer of [entries, carried rows, layers, outer, inner]."""
        return self.k.buffer(name).read(*self._outside(self._profile(entry, row, layer)))

    def export(self, name: str, slot: int, entry: Index) -> None:
        """Write a slot to a buffer that is laid out as `read_profile` expects."""
        with self.each_layer() as layer:
            for row in self.carried_rows:
                self.write(name, self._profile(entry, row, layer), self.get(slot, row, layer))

    def write(self, name: str, index: Index, value: Node) -> None:
        """To a buffer of [index, outer, inner]."""
        self.k.buffer(name).write(*self._outside(index), value)

    def _profile(self, entry: Index, row: int, layer: Node) -> Node:
        return layer + (entry * len(self.carried_rows) + row) * self.layers

    def _outside(self, index: Index) -> tuple[Node, Node]:
        """Where this task's lanes start, and how many are present."""
        start = (index * self._outer + self._which) * self._inner + self._first
        return start, self._inner - self._first

    def _inside(self, slot: Index, row: Index, layer: Index) -> Node:
        cell = ((self._task * self.k.integer("slots") + slot) * self.layers + layer) * len(self.all_rows)
        return cell * self.k.lanes + row * self.k.lanes
