"""A water column's whole run as one kernel, with its tangent and its adjoint.

Each lane is one column. Its profiles lie in a small work area, as [slot, row, layer, lane]. The rows are
the tracers, the trend in attenuation, and the optical depth above. Slot 0 is the state, and slot 1 its
tangent or adjoint. The adjoint runs each day again from its start, keeping its steps in further slots.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchbgc.kernels.derivatives import pull_back, push_forward
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.systems.column.transport import IMPLICIT_STEPS

#: The fields of the forcing, in each layer on each day. The first three are the factors of diffusion.
DRIVERS = ("own", "from_above", "from_below", "temperature", "par", "wet", "is_held", "held")
_STATE, _CHANGE, _SPARE, _KEPT = range(4)


def work_slots(steps: int) -> int:
    return _KEPT + 2 * (steps + 1)


class ColumnWriter:
    """`mode` is "value", "tangent" or "reverse". Lanes run over sets if `across_sets`, else over
    trajectories.
    """

    def __init__(self, k: Program, solver: Any, mode: str, across_sets: bool) -> None:
        self.k, self.solver, self.model, self.mode, self.across_sets = (
            k,
            solver,
            solver.model,
            mode,
            across_sets,
        )
        self.size, self.layers, self.steps = (
            len(solver.tracers),
            solver.model.layers,
            solver.model.steps_per_day,
        )
        #: Each sinking tracer's row, and the place of its speed among the parameters.
        self.sinkers = [
            (solver.tracers.index(name), solver.names.index(speed))
            for name, speed in solver.model.sinking.items()
        ]
        self.moving = (_STATE, _CHANGE) if mode == "tangent" else (_STATE,)

    def write(self) -> None:
        k = self.k
        self.inner, self.outer, days = k.integer("inner"), k.integer("outer"), k.integer("days")
        blocks, carried, reverse = (
            (self.inner + (k.lanes - 1)) // k.lanes,
            range(self.size + 1),
            self.mode == "reverse",
        )
        with k.tasks() as task:
            self.task, self.which, self.first = task, task // blocks, task % blocks * k.lanes
            self.p = [self.given("table", n, True) for n in range(len(self.solver.names))]
            self.dp = (
                [self.given("table_change", n, True) for n in range(len(self.p))]
                if self.mode == "tangent"
                else []
            )
            self.sums = [k.variable(0.0) for _ in self.p] if reverse else []
            with self.each_layer() as layer:
                for row in carried:
                    for slot, name in zip(self.moving, ("start", "start_change"), strict=False):
                        self.put(
                            _CHANGE if reverse else slot,
                            row,
                            layer,
                            0.0 if reverse else self.read(name, 0, row, layer),
                        )
            with k.range(0, days) as count:
                day = days - 1 - count if reverse else count
                self.row, place = k.buffer("rows", "i64")[day], k.buffer("places", "i64")[day]
                if reverse:
                    self.day_backward(day, place)
                else:
                    self.day_forward()
                    with k.when(place >= 0):
                        self.export(self.moving[-1], place)
            if reverse:
                self.export(_CHANGE, 0)
                for n, total in enumerate(self.sums):
                    k.buffer("table_change").write(
                        (n * self.outer + self.which) * self.inner + self.first,
                        self.inner - self.first,
                        total.get(),
                    )

    def given(self, name: str, index: Any, of_sets: bool) -> Node:
        """From [index, sets] or [index, trajectories]."""
        if of_sets == self.across_sets:
            return self.k.buffer(name).read(index * self.inner + self.first, self.inner - self.first)
        return self.k.buffer(name)[index * self.outer + self.which]

    def driver(self, name: str, layer: Node) -> Node:
        return self.given(
            "drivers", (self.row * self.layers + layer) * len(DRIVERS) + DRIVERS.index(name), False
        )

    def _outside(self, entry: Any, row: int, layer: Node) -> tuple[Node, Node]:
        """A place in [entries, tracers + 1, layers, outer, inner]."""
        profile = (entry * (self.size + 1) + row) * self.layers + layer
        return (profile * self.outer + self.which) * self.inner + self.first, self.inner - self.first

    def read(self, name: str, entry: Any, row: int, layer: Node) -> Node:
        return self.k.buffer(name).read(*self._outside(entry, row, layer))

    def export(self, slot: int, entry: Any) -> None:
        with self.each_layer() as layer:
            for row in range(self.size + 1):
                self.k.buffer("out").write(*self._outside(entry, row, layer), self.get(slot, row, layer))

    def _inside(self, slot: Any, row: int, layer: Any) -> tuple[Node, int]:
        profile = ((self.task * work_slots(self.steps) + slot) * self.layers + layer) * (self.size + 2)
        return profile * self.k.lanes + row * self.k.lanes, self.k.lanes

    def get(self, slot: Any, row: int, layer: Any) -> Node:
        return self.k.buffer("work").read(*self._inside(slot, row, layer))

    def put(self, slot: Any, row: int, layer: Node, value: Any) -> None:
        self.k.buffer("work").write(*self._inside(slot, row, layer), value)

    @contextmanager
    def each_layer(self, upward: bool = False) -> Iterator[Node]:
        with self.k.range(0, self.k.integer("layers")) as count:
            yield self.layers - 1 - count if upward else count

    def copy(self, source: Any, sink: Any, rows: Sequence[int]) -> None:
        with self.each_layer() as layer:
            for row in rows:
                self.put(sink, row, layer, self.get(source, row, layer))

    def halves(self, step: Node) -> Node:
        """Transport takes half a step at either end of a day, and a whole one between steps of biology."""
        return 1 + ((step > 0) & (step < self.steps)).cast("i64")

    def diffuse(self, slot: int, step: Node, transposed: bool = False) -> None:
        """Thomas's algorithm, for all tracers at once."""
        with self.k.range(0, self.halves(step) * IMPLICIT_STEPS):
            for upward in (False, True):
                carried = [self.k.variable(0.0) for _ in range(self.size)]
                with self.each_layer(upward) as layer:
                    first_sweep = upward == transposed
                    own = self.driver("own", layer) if first_sweep else 1.0
                    link = self.driver("from_above" if first_sweep else "from_below", layer)
                    for row, carry in enumerate(carried):
                        x = self.get(slot, row, layer)
                        x = x + carry.get() if transposed else own * x + link * carry.get()
                        carry.set(link * x if transposed else x)
                        self.put(slot, row, layer, own * x if transposed else x)

    def sink(self, slot: int, step: Node, transposed: bool = False) -> None:
        for n, (row, _) in enumerate(self.sinkers):
            matrix = (self.halves(step) - 1) * len(self.sinkers) + n
            with self.each_layer(upward=not transposed) as layer:  # in this order, it can be done in place
                total = self.k.variable(0.0)
                with self.k.range(*((layer, self.layers) if transposed else (0, layer + 1))) as other:
                    source, target = (layer, other) if transposed else (other, layer)
                    share = self.given("sinking", (matrix * self.layers + source) * self.layers + target, True)
                    total.set(total.get() + share * self.get(slot, row, other))
                self.put(slot, row, layer, total.get())

    def by_speed(self, state: Any, step: Node) -> None:
        """The derivative with respect to the speeds, on the side of `sink` where both slots now stand."""
        for row, speed in self.sinkers:
            above = self.k.variable(0.0)
            with self.each_layer() as layer:
                x, change = self.get(state, row, layer), self.get(_CHANGE, row, layer)
                slope = (
                    (above.get() - x)
                    / self.k.buffer("widths")[layer]
                    * (self.halves(step).cast(self.k.real) * (0.5 / self.steps))
                )
                above.set(x)
                if self.mode == "tangent":
                    self.put(_CHANGE, row, layer, change + slope * self.dp[speed])
                else:
                    self.sums[speed].set(self.sums[speed].get() + slope * change)

    def hold(self, slot: int) -> None:
        if self.solver.held is not None:
            row = self.solver.tracers.index(self.model.nutrient)
            with self.each_layer() as layer:
                value = self.driver("held", layer) if slot == _STATE else 0.0
                self.put(
                    slot,
                    row,
                    layer,
                    torch.where(self.driver("is_held", layer) > 0, value, self.get(slot, row, layer)),
                )

    def cell(self, inputs: Sequence[Node], layer: Node) -> list[Node]:
        *x, trend, above = inputs
        thickness = (self.solver.attenuation(x, self.p) + trend) * self.k.buffer("widths")[layer]
        new = self.solver.biology(
            x, self.p, self.driver("temperature", layer), self.driver("par", layer), above + thickness / 2
        )
        return [self.k.constant(value) for value in (*new, above + thickness)]

    def react(self, keep: Node | None) -> None:
        above = [self.k.variable(0.0) for _ in self.moving]
        with self.each_layer() as layer:
            inputs = [
                [*(self.get(slot, row, layer) for row in range(self.size + 1)), above[slot].get()]
                for slot in self.moving
            ]
            for row, value in enumerate(inputs[0] if keep is not None else ()):
                self.put(keep, row, layer, value)
            outputs = [self.cell(inputs[0], layer)]
            if self.mode == "tangent":
                outputs.append(push_forward(inputs[0] + self.p, outputs[0], inputs[1] + self.dp))
            for slot, (*new, below) in enumerate(outputs):
                above[slot].set(below)
                for row, value in enumerate(new):
                    self.put(slot, row, layer, value)

    def react_backward(self, kept: Node) -> None:
        below = self.k.variable(0.0)
        with self.each_layer(upward=True) as layer:
            inputs = [self.get(kept, row, layer) for row in range(self.size + 2)]
            given = [*(self.get(_CHANGE, row, layer) for row in range(self.size + 1)), below.get()]
            back = pull_back(inputs + self.p, self.cell(inputs, layer), given)
            for row in range(self.size + 1):
                self.put(_CHANGE, row, layer, back[row])
            below.set(back[self.size + 1])
            for total, term in zip(self.sums, back[self.size + 2 :], strict=True):
                if not term.equals(0):
                    total.set(total.get() + term)

    def mask(self, slot: int, dry: int | None) -> None:
        """Layers under the sea bed take their values from another slot, or 0."""
        with self.each_layer() as layer:
            wet = self.driver("wet", layer) > 0
            for row in range(self.size + 1):
                self.put(
                    slot,
                    row,
                    layer,
                    torch.where(
                        wet, self.get(slot, row, layer), 0.0 if dry is None else self.get(dry, row, layer)
                    ),
                )

    def day_forward(self) -> None:
        keeping = self.mode == "reverse"
        restored = self.moving if self.solver.has_bed and not keeping else ()
        for slot in restored:
            self.copy(slot, _SPARE + slot, range(self.size + 1))
        with self.k.range(0, self.steps + 1) as step:
            if keeping:
                self.copy(_STATE, _KEPT + 2 * step, [row for row, _ in self.sinkers])
            if self.mode == "tangent":
                self.by_speed(_STATE, step)
            for slot in self.moving:
                self.sink(slot, step)
                self.diffuse(slot, step)
                self.hold(slot)
            with self.k.when(step < self.steps):
                self.react(step * 2 + _KEPT + 1 if keeping else None)
        for slot in restored:
            self.mask(slot, _SPARE + slot)

    def day_backward(self, day: Node, place: Node) -> None:
        carried = range(self.size + 1)
        with self.each_layer() as layer:
            for row in carried:
                self.put(_STATE, row, layer, self.read("start", day, row, layer))
            with self.k.when(place >= 0):
                for row in carried:
                    self.put(
                        _CHANGE,
                        row,
                        layer,
                        self.get(_CHANGE, row, layer) + self.read("start_change", place, row, layer),
                    )
        self.day_forward()
        if self.solver.has_bed:
            self.copy(_CHANGE, _SPARE, carried)
            self.mask(_CHANGE, None)
        with self.k.range(0, self.steps + 1) as count:
            step = self.steps - count
            with self.k.when(step < self.steps):
                self.react_backward(_KEPT + 2 * step + 1)
            self.hold(_CHANGE)
            self.diffuse(_CHANGE, step, transposed=True)
            self.sink(_CHANGE, step, transposed=True)
            self.by_speed(_KEPT + 2 * step, step)
        if self.solver.has_bed:
            self.mask(_CHANGE, _SPARE)
