"""The days of the members in hand inside a kernel. The CPU and the GPU both run this."""

import math
from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.elementary import is_unsound, worst_word
from torchbgc.kernels.graph import Node
from torchbgc.kernels.matrices import Count
from torchbgc.kernels.members import Members
from torchbgc.kernels.philox import CounterNoise, Stream
from torchbgc.kernels.program import Program
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.observation import KINDS
from torchbgc.modelling.values import Row
from torchbgc.solvers.in_a_kernel import integrate
from torchbgc.solvers.interval import Interval
from torchbgc.solvers.settings import Solver
from torchbgc.solvers.stepping import Stepper, is_sound
from torchbgc.systems.box.steering import Dice, Steered
from torchbgc.systems.box.timeline import CLOSES, OPENS


def details_at(k: Program, equations: Equations, row: Count, column: int) -> list[Node]:
    """What an observation reads from the data at one entry of their table."""
    counts = [len(columns) for columns in equations.columns.values()]
    first = (row * len(counts) + column) * max(counts)
    return [k.buffer("details")[first + n] for n in range(counts[column])]


class Block:
    """Holds the states from the first segment to the last.

    `run` and `cross` go through all of the members in hand. The other methods act on one block of them, so they
    belong within `members.each_block`.
    """

    def __init__(self, members: Members, equations: Equations, solver: Solver, set_: Node) -> None:
        k = self.k = members.k
        self.members = members
        self.equations = equations
        self.solver = solver
        self.set_ = set_
        count = len(equations.parameters)
        self.p = [k.buffer("parameters")[set_ * count + n] for n in range(count)]
        self.key = [k.buffer("keys", "i64")[set_ * 2 + n].cast("u32") for n in range(2)]
        self.states = [members.cell() for _ in equations.states]
        #: 0 for a sound member, otherwise 1 + segment * states + state of its failure.
        self.failure = members.cell("u32")

    def get(self) -> list[Node]:
        return [state.get() for state in self.states]

    def set(self, x: Row) -> None:
        for state, value in zip(self.states, x, strict=True):
            state.set(value)

    def _change(self, old: Row, new: Row) -> list[int]:
        """Set the states that differ, and give their places."""
        changed = [n for n, value in enumerate(new) if value is not old[n]]
        for n in changed:
            self.states[n].set(new[n])
        return changed

    def _forcing(self, segment: Node) -> list[Node]:
        """With `time`, and without `now`."""
        count = len(self.equations.model.forcing)
        step = self.k.buffer("steps", "i64")[segment]
        forcing = [self.k.buffer("forcing")[segment * count + n] for n in range(count)]
        return [*forcing, self.k.buffer("grid", "f64")[step]]

    def _time(self, segment: Node) -> Node:
        """At the segment's end."""
        return self.k.buffer("times", "f64")[segment]

    def _guide(self, start: Count) -> Callable[[int], Tensor]:
        first = self.set_ * self.k.integer("guide_size") + start
        return lambda place: self.k.buffer("guide")[first + place]

    def run(
        self,
        begin: Node,
        end: Node,
        numbers: Node | Callable[[Node], Node],
        after_each: Callable[[Node], None] | None = None,
    ) -> None:
        """Run the segments from `begin` up to `end`. The first block's `numbers` may go by segment."""
        k = self.k
        with k.range(begin, end) as segment:
            blind = self._blind(segment, numbers if isinstance(numbers, Node) else numbers(segment))
            worst = k.variable(0, "u32")
            with k.when(segment == 0, rare=True), self.members.each_block():
                self._begin_on_own_noise(segment, blind)

            def look_at(x: Row) -> None:
                word = worst_word(k, x, self.equations.positive)
                worst.set(k.make("greater_word", word, worst.get()))

            with k.when(segment > 0):
                self.cross(segment, self._steered(segment, blind), look_at)
            is_suspect = (segment == 0) | k.across("any", is_unsound(worst.get()))
            with k.when(is_suspect, rare=True), self.members.each_block():
                self._mark_failures(segment)
            if after_each:
                with self.members.each_block():
                    after_each(segment)

    def _blind(self, segment: Node, first_numbers: Node) -> Dice:
        step = self.k.buffer("steps", "i64")[segment]
        first = first_numbers.cast("u32")

        def dice(stream: Stream) -> CounterNoise:
            particle = first + self.members.offset.cast("u32")
            when = (segment if stream == Stream.GUIDED else step).cast("u32")
            return CounterNoise(self.key, particle, self.k.here(when), stream, self.k.real)

        return dice

    def _begin_on_own_noise(self, segment: Node, blind: Dice) -> None:
        if not isinstance(self.equations, Steered):
            return self.begin(segment, blind)
        guided, log_ratio = self.equations.steer(self._guide, segment, None, blind)
        self.begin(segment, self.equations.layout.first_draws.dice(guided, blind))
        self.states[-1].set(log_ratio)

    def _steered(self, segment: Node, blind: Dice) -> Dice:
        """The noise of a later segment, which a guide may shift."""
        if not isinstance(self.equations, Steered):
            return blind
        draws = self.equations.layout.later_draws
        cells = [self.members.cell() for _ in range(draws.guided)]
        with self.members.each_block():
            x = self.get()
            guided, log_ratio = self.equations.steer(self._guide, segment, x, blind)
            for cell, value in zip(cells, guided, strict=True):
                cell.set(value)
            self.states[-1].set(x[-1] + log_ratio)
        return lambda stream: draws.dice([cell.get() for cell in cells], blind)(stream)

    def begin(self, segment: Node, dice: Dice) -> None:
        """Run segment 0."""
        p = [self.k.here(value) for value in self.p]
        f = [*self._forcing(segment), self._time(segment)]
        self.set(self.equations.initial(p, f, dice(Stream.INITIAL)))

    def cross(self, segment: Node, dice: Dice, at_the_end: Callable[[Row], None] | None = None) -> None:
        """Run a later segment. `at_the_end` sees each block's new states."""
        k = self.k
        equations = self.equations
        p = self.p
        held = self._forcing(segment)
        begins = self._time(segment - 1)
        ends = self._time(segment)
        duration = k.buffer("durations")[segment]
        flags = k.buffer("flags", "i64")[segment]
        with k.when((flags & OPENS) != 0), self.members.each_block():
            x: Row = self.get()
            self._change(x, equations.before_step(x, p, [*held, begins], dice(Stream.BEFORE_STEP)))
        with self.members.each_block():
            x = self.get()
            if equations.integrated:
                x = self._integrated(Interval(equations, x, p, held, begins, ends, duration), segment)
            with k.when((flags & CLOSES) != 0):
                late = [k.here(value) for value in x]
                changed = self._change(
                    late, equations.after_step(late, p, [*held, ends], dice(Stream.AFTER_STEP))
                )
            # The others stay the same nodes, so that `diagnose` shares what the rates have made of them.
            x = [cast(Tensor, self.states[n].get() if n in changed else value) for n, value in enumerate(x)]
            diagnosed = equations.diagnose(x, p, [*held, ends])
            self._change(x, diagnosed)
            if at_the_end:
                at_the_end(diagnosed)

    def _integrated(self, interval: Interval, segment: Node) -> Row:
        cells = [self.states[n] for n in self.equations.integrated]
        y = [interval.x[n] for n in self.equations.integrated]
        moved = integrate(self.members, Stepper(interval, self.solver), y, self.failure, segment)
        for cell, state in zip(cells, moved, strict=True):
            cell.set(state)
        return interval.states([cell.get() for cell in cells])  # or a tile would store them twice

    def _mark_failures(self, segment: Node) -> None:
        """A member that has failed holds NaN in all of its states."""
        k = self.k
        x = self.get()
        code = k.constant(0, "u32")
        sound = [is_sound(*pair) for pair in zip(x, self.equations.positive, strict=True)]
        for n in reversed(range(len(x))):
            code = k.where(sound[n], code, (segment * len(x) + (n + 1)).cast("u32"))
        earlier = self.failure.get()
        self.failure.set(torch.where(earlier == 0, code, earlier))
        self.set([torch.where(reduce(and_, sound) & (earlier == 0), state, math.nan) for state in x])

    def weighed(self, log_weight: Node, row: Node, kinds: np.ndarray) -> Tensor:
        """The float64 log-weight after this row. Under a guide, this changes the last state.

        Only the `kinds` of value that the timeline has are compiled.
        """
        k = self.k
        observations = self.equations.observations
        total = k.variable(log_weight)
        for column, name in enumerate(observations):
            entry = row * len(observations) + column
            kind = k.buffer("kinds", "i64")[entry]
            y = k.buffer("values")[entry]  # out here, so that a tile works on it once
            details = details_at(k, self.equations, row, column)
            for wanted in np.intersect1d(KINDS, kinds[:, column]).tolist():
                with k.when(kind == wanted):
                    prediction = self.equations.predict(name, self.get(), self.p, details)
                    term = prediction.log_term(y, wanted)
                    total.set(total.get() + k.constant(term).cast("f64"))
        result = total.get()
        if isinstance(self.equations, Steered):
            x = self.get()
            twist = self.equations.twist(self._guide, row, k.integer("segments"), x)
            result = result + k.constant(x[-1] + twist).cast("f64")
            self.states[-1].set(-twist)
        return torch.where((result < math.inf) & (self.failure.get() == 0), result, -math.inf)
