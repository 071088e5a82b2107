"""The days of one block of members inside a kernel. The CPU and the GPU both run this."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import and_

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbgc.kernels.graph import Node
from torchbgc.kernels.matrices import Count
from torchbgc.kernels.philox import CounterNoise, Stream
from torchbgc.kernels.program import Program
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.values import Row
from torchbgc.solvers.interval import Interval
from torchbgc.solvers.settings import Solver
from torchbgc.solvers.stepping import Position, Stepper, is_sound
from torchbgc.systems.box.steering import Dice, Steered
from torchbgc.systems.box.timeline import CENSORED, CLOSES, MEASURED, OPENS


class Block:
    """Holds the states in registers from the first segment to the last."""

    def __init__(self, k: Program, equations: Equations, solver: Solver, set_: Node, particle: Node) -> None:
        self.k = k
        self.equations = equations
        self.solver = solver
        self.set_ = set_
        count = len(equations.parameters)
        self.p = [k.buffer("parameters")[set_ * count + n] for n in range(count)]
        self.key = [k.buffer("keys", "i64")[set_ * 2 + n].cast("u32") for n in range(2)]
        self.particle = particle.cast("u32")
        self.states = [k.variable(0.0) for _ in equations.states]
        #: 0 for a sound member, otherwise 1 + segment * states + state of its failure.
        self.failure = k.variable(0, "u32")

    def get(self) -> list[Node]:
        return [state.get() for state in self.states]

    def set(self, x: Row) -> None:
        for state, value in zip(self.states, x, strict=True):
            state.set(value)

    def _forcing(self, segment: Node) -> list[Node]:
        """With `time`, and without `now`."""
        count = len(self.equations.model.forcing)
        step = self.k.buffer("steps", "i64")[segment]
        forcing = [self.k.buffer("forcing")[step * count + n] for n in range(count)]
        return [*forcing, self.k.buffer("grid", "f64")[step]]

    def _time(self, segment: Node) -> Node:
        """At the segment's end."""
        return self.k.buffer("times", "f64")[segment]

    def _blind(self, segment: Node, stream: Stream) -> CounterNoise:
        step = segment if stream == Stream.GUIDED else self.k.buffer("steps", "i64")[segment]
        return CounterNoise(self.key, self.particle, step.cast("u32"), stream, self.k.real)

    def _with_noise(self, run: Callable[[Node, Dice], None], segment: Node, x: Row | None) -> None:
        """Run a segment on the particle's own noise, which a guide may shift. Segment 0 has no `x`."""
        blind = partial(self._blind, segment)
        if not isinstance(self.equations, Steered):
            return run(segment, blind)
        dice, log_ratio = self.equations.steer(self._guide, segment, x, blind)
        run(segment, dice)
        self.states[-1].set(self.states[-1].get() + log_ratio)

    def _guide(self, start: Count) -> Callable[[int], Tensor]:
        first = self.set_ * self.k.integer("guide_size") + start
        return lambda place: self.k.buffer("guide")[first + place]

    def run(self, begin: Node, end: Node, after_each: Callable[[Node], None] | None = None) -> None:
        """Run the segments from `begin` up to `end`."""
        k = self.k
        with k.range(begin, end) as segment:
            with k.when(segment == 0, rare=True):
                self._with_noise(self.begin, segment, None)
            with k.when(segment > 0):
                self._with_noise(self.cross, segment, self.get())
            self._settle(segment)
            if after_each:
                after_each(segment)

    def begin(self, segment: Node, dice: Dice) -> None:
        """Run segment 0."""
        p = [self.k.here(value) for value in self.p]
        f = [*self._forcing(segment), self._time(segment)]
        self.set(self.equations.initial(p, f, dice(Stream.INITIAL)))

    def cross(self, segment: Node, dice: Dice) -> None:
        """Run a later segment."""
        k = self.k
        equations = self.equations
        p = self.p
        held = self._forcing(segment)
        begins = self._time(segment - 1)
        at_end = [*held, self._time(segment)]
        flags = k.buffer("flags", "i64")[segment]
        with k.when((flags & OPENS) != 0):
            self.set(equations.before_step(self.get(), p, [*held, begins], dice(Stream.BEFORE_STEP)))
        if equations.integrated:
            duration = k.buffer("durations")[segment]
            interval = Interval(equations, self.get(), p, held, begins, at_end[-1], duration)
            self._integrate(Stepper(interval, self.solver), segment)
        with k.when((flags & CLOSES) != 0):
            self.set(equations.after_step(self.get(), p, at_end, dice(Stream.AFTER_STEP)))
        self.set(equations.diagnose(self.get(), p, at_end))

    def _integrate(self, stepper: Stepper, segment: Node) -> None:
        """Attempt steps until every lane has crossed the segment."""
        k = self.k
        moving = [self.states[n] for n in self.equations.integrated]
        first = stepper.start([y.get() for y in moving], alive=self.failure.get() == 0)
        elapsed, h, switch_by = (k.variable(value) for value in first[1:])
        attempts = k.variable(1, "i64", wide=False)
        unsettled = k.variable(True, "bool", wide=False)

        def keep(y: Row, time: Tensor) -> None:
            for state, value in zip([*moving, elapsed], [*y, time], strict=True):
                state.set(value)

        with k.repeat(unsettled):
            at = Position([y.get() for y in moving], elapsed.get(), h.get(), switch_by.get())
            tried = stepper.attempt(at, segment + attempts.get())
            keep(*tried.outcome())
            unsettled.set(k.across("any", stepper.unsettled(tried)))
            with k.when(unsettled.get()):
                tried = tree_map_only(Node, k.here, tried)
                out_of_attempts = attempts.get() >= self.solver.max_attempts
                with k.when(k.across("any", stepper.cornered(tried, out_of_attempts)), rare=True):
                    keep(*stepper.rescue(tree_map_only(Node, k.here, tried), out_of_attempts))
                steered = stepper.steer(tried, [y.get() for y in moving], elapsed.get())
                keep(steered.y, steered.elapsed)
                h.set(steered.h)
                switch_by.set(steered.switch_by)
                attempts.set(attempts.get() + 1)

    def _settle(self, segment: Node) -> None:
        """Mark the members that have just failed. The usual path only finds that there are none."""
        k = self.k
        x = self.get()
        positive = self.equations.positive
        fine = abs(sum(x[1:], x[0])) < math.inf
        if any(positive):
            signed = [state for state, wanted in zip(x, positive, strict=True) if wanted]
            fine = fine & (reduce(lambda a, b: k.where(a < b, a, b), signed) >= 0)
        with k.when(k.across("any", ~fine), rare=True):
            x = self.get()
            code = k.constant(0, "u32")
            sound = [is_sound(*pair) for pair in zip(x, positive, strict=True)]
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
            for wanted in np.intersect1d([MEASURED, CENSORED], kinds[:, column]).tolist():
                with k.when(kind == wanted):
                    prediction = self.equations.predict(name, self.get(), self.p)
                    y = k.buffer("values")[entry]
                    term = prediction.log_prob(y) if wanted == MEASURED else prediction.log_cdf(y)
                    total.set(total.get() + k.constant(term).cast("f64"))
        result = total.get()
        if isinstance(self.equations, Steered):
            x = self.get()
            twist = self.equations.twist(self._guide, row, k.integer("segments"), x)
            result = result + k.constant(x[-1] + twist).cast("f64")
            self.states[-1].set(-twist)
        return torch.where((result < math.inf) & (self.failure.get() == 0), result, -math.inf)
