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
from torchbgc.systems.column.biology import Step, Surroundings
from torchbgc.systems.column.day import MOVES, Move
from torchbgc.systems.column.workspace import CHANGE, KEPT, SPARE, STATE, Index, Workspace, slots_of_a_stage


class _Sinker(NamedTuple):
    #: The tracer's row, and the place of its speed among the parameters.
    row: int
    speed: int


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

    def halves(self, stage: int) -> Node:
        is_whole = (stage > 0) & (stage < self.work.steps)
        return cast(Node, is_whole).cast("i64") + 1

    def _driver(self, name: str, layer: Node) -> Node:
        return self.work.driver(name, self.forcing_row, layer)

    def _is_held(self, layer: Node) -> Node | None:
        """As the biology sees it."""
        return self._driver("is_held", layer) > 0 if self.work.variant.holds_nutrient else None

    def _before_reacting(self, stage: int) -> Index:
        """The slot in which the adjoint finds the state as it was then."""
        return KEPT + slots_of_a_stage(self.work.biology) * stage

    def _before_sinking(self, move: Move, sinker: _Sinker) -> tuple[Index, Index]:
        """The slot and the row."""
        place = move.number * len(self.sinkers) + self.sinkers.index(sinker)
        rows = len(self.work.all_rows)
        return self._before_reacting(move.stage) + 1 + place // rows, place % rows

    def _sink(self, slot: int, transposed: bool, first_matrix: Index = 0) -> None:
        """Multiply by a triangular matrix. Starting from its longest row lets that be done in place."""
        work = self.work
        for n, sinker in enumerate(self.sinkers):
            matrix = first_matrix + n
            with work.each_layer(upward=not transposed) as layer:
                total = self.k.variable(0.0)
                others = (layer, work.layers) if transposed else (0, layer + 1)
                with self.k.range(*others) as other:
                    source, target = (layer, other) if transposed else (other, layer)
                    entry = (matrix * work.layers + source) * work.layers + target
                    share = work.given("sinking", entry, of_sets=True)
                    total.set(total.get() + share * work.get(slot, sinker.row, other))
                work.put(slot, sinker.row, layer, total.get())

    @contextmanager
    def _speed_slopes(self, slot: Index, row: Index) -> Iterator[tuple[Node, Node]]:
        """A loop over the layers, with each one's derivative with respect to the sinking speed."""
        above = self.k.variable(0.0)
        with self.work.each_layer() as layer:
            here = self.work.get(slot, row, layer)
            slope = (above.get() - here) / self.k.buffer("widths")[layer] * (self.work.dt / MOVES)
            above.set(here)
            yield layer, slope

    def _diffuse(self, slot: int, transposed: bool) -> None:
        """Thomas's algorithm, for all tracers at once: a sweep down and a sweep up."""
        work = self.work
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

    def _cell(self, inputs: Sequence[Node], layer: Node) -> tuple[list[Node], Step]:
        """From a layer's tracers, trend and optical depth at its top, to those after a step, at its foot."""
        *x, trend, above = inputs
        biology = self.work.biology
        thickness = biology.thickness(x, self.work.p, trend, self.k.buffer("widths")[layer])
        temperature = self._driver("temperature", layer)
        around = Surroundings(temperature, self._driver("par", layer), above, thickness, self._is_held(layer))
        step = biology.step(x, self.work.p, around, self.work.dt)
        return [self.k.constant(value) for value in (*step.tracers, step.trend, above + thickness)], step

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
        restored = (STATE, CHANGE) if self.work.variant.has_bed and not self.keeps else ()
        for slot in restored:
            self.work.copy(slot, SPARE + slot, self.work.carried_rows)
        yield
        for slot in restored:
            self._fill_dry_layers(slot, SPARE + slot)

    def sink(self, move: Move) -> None:
        work = self.work
        for sinker in self.sinkers:
            if self.keeps:
                with work.each_layer() as layer:
                    work.put(*self._before_sinking(move, sinker), layer, work.get(STATE, sinker.row, layer))
            if self.p_change is not None:
                with self._speed_slopes(STATE, sinker.row) as (layer, slope):
                    change = work.get(CHANGE, sinker.row, layer)
                    work.put(CHANGE, sinker.row, layer, change + slope * self.p_change[sinker.speed])
        for slot in self.slots:
            self._sink(slot, transposed=False)

    def diffuse(self) -> None:
        for slot in self.slots:
            self._diffuse(slot, transposed=False)

    def hold_nutrient(self) -> None:
        """The correction to the held layer goes up by back substitution. A held value's tangent is 0."""
        work = self.work
        if not work.variant.holds_nutrient:
            return
        row = work.biology.tracers.index(work.biology.model.nutrient)
        for slot in self.slots:
            below = self.k.variable(0.0)
            with work.each_layer(upward=True) as layer:
                x = work.get(slot, row, layer)
                value = self._driver("held", layer) if slot == STATE else 0.0
                is_held = self._driver("is_held", layer) > 0
                correction = torch.where(is_held, value - x, self._reach(layer) * below.get())
                below.set(correction)
                work.put(slot, row, layer, torch.where(is_held, value, x + correction))

    def _reach(self, layer: Node) -> Node | float:
        """A layer's share of a correction to the one below."""
        return self._driver("from_below", layer)

    def react(self, stage: int) -> None:
        work = self.work
        above = {slot: self.k.variable(0.0) for slot in self.slots}
        with work.each_layer() as layer:
            inputs = {
                slot: [*(work.get(slot, row, layer) for row in work.carried_rows), above[slot].get()]
                for slot in self.slots
            }
            if self.keeps:
                for row, value in enumerate(inputs[STATE]):
                    work.put(self._before_reacting(stage), row, layer, value)
            after, step = self._cell(inputs[STATE], layer)
            outputs = {STATE: after}
            if work.variant.mode == "value":
                doubts = step.doubts([work.get(CHANGE, row, layer) for row in work.tracer_rows])
                for row, doubt in enumerate(doubts):
                    work.put(CHANGE, row, layer, doubt)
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

    def sink(self, move: Move) -> None:
        self._sink(CHANGE, transposed=True)
        for sinker in self.sinkers:
            gradient = self.gradients[sinker.speed]
            with self._speed_slopes(*self._before_sinking(move, sinker)) as (layer, slope):
                gradient.set(gradient.get() + slope * self.work.get(CHANGE, sinker.row, layer))

    def diffuse(self) -> None:
        self._diffuse(CHANGE, transposed=True)

    def hold_nutrient(self) -> None:
        work = self.work
        if not work.variant.holds_nutrient:
            return
        row = work.biology.tracers.index(work.biology.model.nutrient)
        above = self.k.variable(0.0)
        with work.each_layer() as layer:
            adjoint = work.get(CHANGE, row, layer)
            reached = above.get()
            work.put(CHANGE, row, layer, torch.where(self._driver("is_held", layer) > 0, -reached, adjoint))
            above.set(self._driver("from_below", layer) * (adjoint + reached))

    def react(self, stage: int) -> None:
        work = self.work
        below = self.k.variable(0.0)
        with work.each_layer(upward=True) as layer:
            inputs = [work.get(self._before_reacting(stage), row, layer) for row in work.all_rows]
            adjoints = [*(work.get(CHANGE, row, layer) for row in work.carried_rows), below.get()]
            pulled = pull_back(inputs + work.p, self._cell(inputs, layer)[0], adjoints)
            *of_carried, of_above = pulled[: len(inputs)]
            for row, value in enumerate(of_carried):
                work.put(CHANGE, row, layer, value)
            below.set(of_above)
            for gradient, term in zip(self.gradients, pulled[len(inputs) :], strict=True):
                if not term.equals(0):
                    gradient.set(gradient.get() + term)
