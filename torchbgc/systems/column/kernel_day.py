"""The processes of a column's day, as the statements of a kernel: forward, with a tangent, and as an adjoint.

`day.take_day` puts them in order. Transport is linear, so a tangent moves as the state does, and an adjoint
moves by the transpose. The graph differentiates the biology.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import torch

from torchbgc.kernels.derivatives import pull_back, push_forward
from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Variable
from torchbgc.systems.column.biology import Surroundings
from torchbgc.systems.column.day import Stage
from torchbgc.systems.column.transport import IMPLICIT_STEPS
from torchbgc.systems.column.workspace import CHANGE, KEPT, SPARE, STATE, Index, Workspace


class _Sinker(NamedTuple):
    #: The tracer's row, and the place of its speed among the parameters.
    row: int
    speed: int


def _half_steps(stage: Stage) -> Node:
    return cast(Node, stage.whole).cast("i64") + 1


def _before_sinking(stage: Stage) -> Index:
    """The slot in which the adjoint finds the state as it was then."""
    return KEPT + 2 * stage.number


def _before_reacting(stage: Stage) -> Index:
    return KEPT + 2 * stage.number + 1


class _KernelDay:
    """What the two directions share."""

    def __init__(self, work: Workspace, forcing_row: Node) -> None:
        self.work = work
        self.k = work.k
        self.forcing_row = forcing_row
        biology = work.biology
        self.sinkers = [
            _Sinker(biology.tracers.index(name), biology.names.index(speed))
            for name, speed in biology.model.sinking.items()
        ]

    def repeat(self, count: int, body: Callable[[int], None]) -> None:
        with self.k.range(0, count) as number:
            body(number)

    def when(self, condition: bool, body: Callable[[], None]) -> None:
        with self.k.when(cast(Node, condition)):
            body()

    def _driver(self, name: str, layer: Node) -> Node:
        return self.work.driver(name, self.forcing_row, layer)

    def _sink(self, slot: int, stage: Stage, transposed: bool) -> None:
        """Multiply by a triangular matrix. Starting from its longest row lets that be done in place."""
        work = self.work
        for n, sinker in enumerate(self.sinkers):
            matrix = (_half_steps(stage) - 1) * len(self.sinkers) + n
            with work.each_layer(upward=not transposed) as layer:
                total = self.k.variable(0.0)
                others = (layer, work.layers) if transposed else (0, layer + 1)
                with self.k.range(*others) as other:
                    source, target = (layer, other) if transposed else (other, layer)
                    entry = (matrix * work.layers + source) * work.layers + target
                    share = work.given("sinking", entry, of_sets=True)
                    total.set(total.get() + share * work.get(slot, sinker.row, other))
                work.put(slot, sinker.row, layer, total.get())

    def _with_speed(self, state: Index, stage: Stage, use: Callable[[_Sinker, Node, Node], None]) -> None:
        """Call `use(sinker, layer, slope)` with each layer's derivative with respect to the sinking speed."""
        days = _half_steps(stage).cast(self.k.real) * (0.5 / self.work.steps)
        for sinker in self.sinkers:
            above = self.k.variable(0.0)
            with self.work.each_layer() as layer:
                here = self.work.get(state, sinker.row, layer)
                slope = (above.get() - here) / self.k.buffer("widths")[layer] * days
                above.set(here)
                use(sinker, layer, slope)

    def _diffuse(self, slot: int, stage: Stage, transposed: bool) -> None:
        """Thomas's algorithm, for all tracers at once: a sweep down and a sweep up for each implicit step."""
        work = self.work
        with self.k.range(0, _half_steps(stage) * IMPLICIT_STEPS):
            for upward in (False, True):
                eliminates = upward == transposed  # the other sweep substitutes back
                carried = [self.k.variable(0.0) for _ in work.tracer_rows]
                with work.each_layer(upward) as layer:
                    own = self._driver("own", layer) if eliminates else 1.0
                    link = self._driver("from_above" if eliminates else "from_below", layer)
                    for row, carry in enumerate(carried):
                        if transposed:
                            x = work.get(slot, row, layer) + carry.get()
                            carry.set(link * x)
                            work.put(slot, row, layer, own * x)
                        else:
                            x = own * work.get(slot, row, layer) + link * carry.get()
                            carry.set(x)
                            work.put(slot, row, layer, x)

    def _hold(self, slot: int) -> None:
        """A held value depends on nothing, so its tangent and its adjoint are 0."""
        work = self.work
        if not work.variant.holds_nutrient:
            return
        row = work.biology.tracers.index(work.biology.model.nutrient)
        with work.each_layer() as layer:
            value = self._driver("held", layer) if slot == STATE else 0.0
            is_held = self._driver("is_held", layer) > 0
            work.put(slot, row, layer, torch.where(is_held, value, work.get(slot, row, layer)))

    def _cell(self, inputs: Sequence[Node], layer: Node) -> list[Node]:
        """From a layer's tracers, trend and optical depth at its top, to those after a step, at its foot."""
        *x, trend, above = inputs
        biology = self.work.biology
        thickness = biology.thickness(x, self.work.p, trend, self.k.buffer("widths")[layer])
        around = Surroundings(self._driver("temperature", layer), self._driver("par", layer), above, thickness)
        new, new_trend = biology.step(x, self.work.p, around)
        return [self.k.constant(value) for value in (*new, new_trend, above + thickness)]

    def _fill_dry_layers(self, slot: int, source: int | None) -> None:
        """From another slot, or with 0."""
        work = self.work
        with work.each_layer() as layer:
            wet = self._driver("wet", layer) > 0
            for row in work.carried_rows:
                filling = 0.0 if source is None else work.get(source, row, layer)
                work.put(slot, row, layer, torch.where(wet, work.get(slot, row, layer), filling))


class ForwardDay(_KernelDay):
    """With `p_change`, the slot CHANGE carries the tangent. In reverse mode, the stages are kept."""

    def __init__(self, work: Workspace, forcing_row: Node, p_change: Sequence[Node] | None = None) -> None:
        super().__init__(work, forcing_row)
        self.p_change = p_change
        self.slots = (STATE,) if p_change is None else (STATE, CHANGE)
        self.keeps = work.variant.mode == "reverse"

    @contextmanager
    def dry_layers_still(self) -> Iterator[None]:
        """The spare copy of CHANGE lies in KEPT, which only reverse mode uses, and that needs no day's end."""
        restored = self.slots if self.work.variant.has_bed and not self.keeps else ()
        for slot in restored:
            self.work.copy(slot, SPARE + slot, self.work.carried_rows)
        yield
        for slot in restored:
            self._fill_dry_layers(slot, SPARE + slot)

    def sink(self, stage: Stage) -> None:
        if self.keeps:
            self.work.copy(STATE, _before_sinking(stage), [sinker.row for sinker in self.sinkers])
        if self.p_change is not None:
            self._with_speed(STATE, stage, self._add_to_tangent)
        for slot in self.slots:
            self._sink(slot, stage, transposed=False)

    def _add_to_tangent(self, sinker: _Sinker, layer: Node, slope: Node) -> None:
        assert self.p_change is not None
        change = self.work.get(CHANGE, sinker.row, layer)
        self.work.put(CHANGE, sinker.row, layer, change + slope * self.p_change[sinker.speed])

    def diffuse(self, stage: Stage) -> None:
        for slot in self.slots:
            self._diffuse(slot, stage, transposed=False)

    def hold_nutrient(self) -> None:
        for slot in self.slots:
            self._hold(slot)

    def react(self, stage: Stage) -> None:
        work = self.work
        above = {slot: self.k.variable(0.0) for slot in self.slots}
        with work.each_layer() as layer:
            inputs = {
                slot: [*(work.get(slot, row, layer) for row in work.carried_rows), above[slot].get()]
                for slot in self.slots
            }
            if self.keeps:
                for row, value in enumerate(inputs[STATE]):
                    work.put(_before_reacting(stage), row, layer, value)
            outputs = {STATE: self._cell(inputs[STATE], layer)}
            if self.p_change is not None:
                changes = [*inputs[CHANGE], *self.p_change]
                outputs[CHANGE] = push_forward(inputs[STATE] + work.p, outputs[STATE], changes)
            for slot, (*new, below) in outputs.items():
                above[slot].set(below)
                for row, value in enumerate(new):
                    work.put(slot, row, layer, value)


class AdjointDay(_KernelDay):
    """Takes the adjoint in CHANGE from the day's end to its start, and adds to the parameters' `gradients`."""

    def __init__(self, work: Workspace, forcing_row: Node, gradients: Sequence[Variable]) -> None:
        super().__init__(work, forcing_row)
        self.gradients = gradients

    @contextmanager
    def dry_layers_still(self) -> Iterator[None]:
        """A dry layer's adjoint goes round the day, and not through it."""
        if self.work.variant.has_bed:
            self.work.copy(CHANGE, SPARE, self.work.carried_rows)
            self._fill_dry_layers(CHANGE, None)
        yield
        if self.work.variant.has_bed:
            self._fill_dry_layers(CHANGE, SPARE)

    def sink(self, stage: Stage) -> None:
        self._sink(CHANGE, stage, transposed=True)
        self._with_speed(_before_sinking(stage), stage, self._add_to_gradient)

    def _add_to_gradient(self, sinker: _Sinker, layer: Node, slope: Node) -> None:
        gradient = self.gradients[sinker.speed]
        gradient.set(gradient.get() + slope * self.work.get(CHANGE, sinker.row, layer))

    def diffuse(self, stage: Stage) -> None:
        self._diffuse(CHANGE, stage, transposed=True)

    def hold_nutrient(self) -> None:
        self._hold(CHANGE)

    def react(self, stage: Stage) -> None:
        work = self.work
        below = self.k.variable(0.0)
        with work.each_layer(upward=True) as layer:
            inputs = [work.get(_before_reacting(stage), row, layer) for row in work.all_rows]
            adjoints = [*(work.get(CHANGE, row, layer) for row in work.carried_rows), below.get()]
            pulled = pull_back(inputs + work.p, self._cell(inputs, layer), adjoints)
            *of_carried, of_above = pulled[: len(inputs)]
            for row, value in enumerate(of_carried):
                work.put(CHANGE, row, layer, value)
            below.set(of_above)
            for gradient, term in zip(self.gradients, pulled[len(inputs) :], strict=True):
                if not term.equals(0):
                    gradient.set(gradient.get() + term)
