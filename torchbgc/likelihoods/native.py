"""The whole particle filter as one CPU kernel, which does not return to Python between observations.

With many sets, a task is one set's whole pass. With few, a task is a share of one set's particles for
one row, and the thread that finishes a row last weighs and resamples it. Sums run in a fixed order,
so the result does not depend on the threads.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.philox import Stream, philox, unit_interval
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel
from torchbgc.likelihoods.base import NO_FAILURE, Failures
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.fused import WORTH_THREADS, FusedPropagator

#: Each set's counters: the rows that are ready to go on from; the shares that are done; whether the last row
#: was resampled; how many members failed, and the first; and whether every weight has vanished.
_READY, _DONE, _RESAMPLED, _FAILED, _FIRST, _DEAD = range(6)
#: They are padded to a cache line, so that threads on different sets do not disturb each other.
_COUNTERS = 8
#: With this many sets for each thread, whole passes keep all threads busy to near the end.
_SETS_FOR_A_THREAD = 4
#: Otherwise a row is cut into at most this many shares for each thread, to even out their loads.
_SHARES_FOR_A_THREAD = 16
#: A share needs this many particle-steps to pay for passing it between threads.
_SHORTEST_SHARE = 500


class Pass(NamedTuple):
    """What one pass of the filter found, for each set."""

    #: [sets, rows]: each row's log density, given the rows before it, unless a guide has twisted them.
    increments: Tensor
    ess: Tensor  # [sets, rows]
    failed: Tensor  # [sets]: how many members failed
    first_failure: Tensor  # [sets]: the earliest failure code, or NO_FAILURE
    unguided: Tensor  # [sets]: whether a guide broke down, so that the particles went blind

    @property
    def log_likelihood(self) -> Tensor:
        """Its exponential is unbiased."""
        return self.increments.sum(1)

    @property
    def failures(self) -> Failures:
        return Failures(self.failed, self.first_failure, self.unguided)


def filter_kernel(propagator: FusedPropagator) -> Kernel:
    return propagator.kernel("filter", lambda k: _Writer(k, propagator).write())


def run_native(
    propagator: FusedPropagator,
    parameters: Tensor,
    keys: Tensor,
    guide: Tensor,
    particles: int,
    threshold: float,
) -> Pass:
    kernel = filter_kernel(propagator)
    target = propagator.target
    sets = len(parameters)
    rows = len(propagator.timeline.stops)
    blocks = math.ceil(particles / kernel.lanes)
    padded = blocks * kernel.lanes

    particle_steps = particles * len(propagator.timeline.times)
    threads = target.threads if sets * particle_steps >= WORTH_THREADS else 1
    shares = 1
    if threads > 1 and sets < _SETS_FOR_A_THREAD * threads:
        affordable = particle_steps // max(rows, 1) // _SHORTEST_SHARE
        shares = max(1, min(blocks, _SHARES_FOR_A_THREAD * threads, affordable))
    span = rows if shares == 1 else 1  # the rows that one task covers

    increments = torch.full((sets, rows), -math.inf, dtype=torch.float64)
    ess = torch.zeros(sets, rows, dtype=torch.float64)
    counters = torch.zeros(sets, _COUNTERS, dtype=torch.int64)
    arguments: dict[str, Tensor | int] = {
        **propagator.tables,
        "parameters": target.tensor(parameters),
        "keys": target.tensor(keys, torch.int64),
        "guide": guide,
        "guide_size": guide.shape[1],
        "threshold": torch.tensor([threshold], dtype=torch.float64),
        "states": torch.empty(sets, 2, len(propagator.equations.states), padded, dtype=target.dtype),
        "log_weights": torch.empty(sets, padded, dtype=torch.float64),
        "weights": torch.empty(sets, padded, dtype=torch.float64),
        "failures": torch.empty(sets, padded, dtype=torch.int32),
        "ancestors": torch.empty(sets, padded + kernel.lanes, dtype=torch.int32),
        "counters": counters,
        "increments": increments,
        "ess": ess,
        "particles": particles,
        "padded": padded,
        "rows": rows,
        "sets": sets,
        "span": span,
        "shares": shares,
        "share": math.ceil(blocks / shares) * kernel.lanes,
    }
    kernel(sets * shares * (rows // max(span, 1)), threads, arguments)
    first_failure = torch.where(counters[:, _FIRST] == 0, NO_FAILURE, counters[:, _FIRST])
    return Pass(increments, ess, counters[:, _FAILED], first_failure, torch.zeros(sets, dtype=torch.bool))


class _Writer:
    """Each set has two copies of its states, which the rows use in turn.

    `padded` rounds its particles up to blocks.
    """

    def __init__(self, k: Program, propagator: FusedPropagator) -> None:
        self.k = k
        self.propagator = propagator
        self.size = len(propagator.equations.states)
        self.particles = k.integer("particles")
        self.padded = k.integer("padded")
        self.rows = k.integer("rows")
        self.counters = k.buffer("counters", "i64")
        self.ancestors = k.buffer("ancestors", "u32")
        self.log_weights = k.buffer("log_weights", "f64")
        self.weights = k.buffer("weights", "f64")
        self.failures = k.buffer("failures", "u32")

    def write(self) -> None:
        k = self.k
        sets, shares, share, span = (k.integer(name) for name in ("sets", "shares", "share", "span"))
        with k.tasks() as task:
            set_ = task // shares % sets
            first_row = task // (shares * sets) * span
            first = task % shares * share
            mine = set_ * _COUNTERS
            with k.range(first_row, first_row + span) as row:
                self.wait_for(mine, row)
                alive = self.counters[mine + _DEAD] == 0
                last = torch.where(first + share < self.padded, first + share, self.padded)
                with k.when(alive), k.range(first, last, k.lanes) as start:
                    self.advance(set_, row, start)
                finished_last = self.counters.atomic_add(mine + _DONE, 1) + 1 == (row + 1) * shares
                with k.when(finished_last):
                    with k.when(alive):
                        self.update(set_, row)
                    self.counters.atomic_add(mine + _READY, 1)

    def wait_for(self, mine: Node, row: Node) -> None:
        """Until the row before has been weighed and resampled."""
        waiting = self.k.variable(self.counters.atomic_add(mine + _READY, 0) < row, wide=False)
        with self.k.repeat(waiting):
            self.k.effect("yield")
            waiting.set(self.counters.atomic_add(mine + _READY, 0) < row)

    def advance(self, set_: Node, row: Node, start: Node) -> None:
        """Take one block from the last row's states, through their ancestors, to this row's."""
        k = self.k
        padded = self.padded
        states = k.buffer("states")
        stops = k.buffer("stops", "i64")
        here = set_ * padded + start
        source, sink = ((set_ * 2 + (side & 1)) * self.size * padded for side in (row, row + 1))
        block = Block(k, self.propagator.equations, self.propagator.solver, set_, start + k.lane)
        begin = k.variable(0, "i64", wide=False)
        log_weight = k.variable(0.0, "f64")
        resampled = self.counters[set_ * _COUNTERS + _RESAMPLED] != 0
        with k.when(row > 0):
            begin.set(stops[row - 1])
            with k.when(resampled):
                ancestors = self.ancestors.read(set_ * (padded + k.lanes) + start, k.lanes).cast("i64")
                block.set([states[source + n * padded + ancestors] for n in range(self.size)])
            with k.when(~resampled):
                block.set([states.read(source + n * padded + start, k.lanes) for n in range(self.size)])
                unnormalised = self.log_weights.read(here, k.lanes)
                log_weight.set(unnormalised - k.buffer("increments", "f64")[set_ * self.rows + row - 1])
        # Padding, and members that failed earlier and so hold NaN, get no weight and are not counted again.
        first = block.states[0].get()
        absent = (start + k.lane >= self.particles) | (first != first)
        block.failure.set(torch.where(absent, k.constant(NO_FAILURE, "u32"), 0))
        block.run(begin.get(), stops[row])
        weighed = block.weighed(log_weight.get(), row, self.propagator.timeline.kinds)
        for n, value in enumerate(block.get()):
            states.write(sink + n * padded + start, k.lanes, value)
        self.log_weights.write(here, k.lanes, weighed)
        self.failures.write(here, k.lanes, torch.where(absent, 0, block.failure.get()))

    def update(self, set_: Node, row: Node) -> None:
        """Normalise one set's weights, and resample it if their effective size is low."""
        k = self.k
        base = set_ * self.padded
        mine = set_ * _COUNTERS
        best = k.variable(-math.inf, "f64")
        trouble = k.variable(0, "u32")
        with k.range(base, base + self.padded, k.lanes) as start:
            value = self.log_weights.read(start, k.lanes)
            old = best.get()
            best.set(torch.where(value > old, value, old))
            trouble.set(trouble.get() | self.failures.read(start, k.lanes))
        with k.when(k.across("any", trouble.get() != 0)):
            self.count_failures(base, mine)
        top = k.across("max", best.get())
        self.counters[mine + _DEAD] = (top == -math.inf).cast("i64")
        with k.when(top > -math.inf):
            sums = k.variable(0.0, "f64")
            squares = k.variable(0.0, "f64")
            with k.range(base, base + self.padded, k.lanes) as start:
                weight = torch.exp(self.log_weights.read(start, k.lanes) - top)
                self.weights.write(start, k.lanes, weight)
                sums.set(sums.get() + weight)
                squares.set(squares.get() + weight * weight)
            total = k.across("sum", sums.get())
            count = self.particles.cast("f64")
            ess = total * total / k.across("sum", squares.get())
            k.buffer("increments", "f64")[set_ * self.rows + row] = top + torch.log(total / count)
            k.buffer("ess", "f64")[set_ * self.rows + row] = ess
            low = ess < k.buffer("threshold", "f64")[0] * count
            self.counters[mine + _RESAMPLED] = low.cast("i64")
            with k.when(low):
                self.resample(set_, row, count / total)

    def count_failures(self, base: Node, mine: Node) -> None:
        with self.k.range(base, base + self.particles) as member:
            code = self.failures[member].cast("i64")
            first = self.counters[mine + _FIRST]
            with self.k.when(code != 0):
                self.counters[mine + _FAILED] = self.counters[mine + _FAILED] + 1
                self.counters[mine + _FIRST] = torch.where((first == 0) | (code < first), code, first)

    def resample(self, set_: Node, row: Node, scale: Node) -> None:
        """Systematic resampling without branches: mark where each particle's copies begin, then fill.

        A particle with no weight marks a spare place past the end.
        """
        k = self.k
        base = set_ * self.padded
        marks = set_ * (self.padded + k.lanes)
        key = [k.buffer("keys", "i64")[set_ * 2 + n].cast("u32") for n in range(2)]
        u = unit_interval(philox([0, row.cast("u32"), 0, int(Stream.RESAMPLE)], key)[0], "f64")
        with k.range(0, self.padded, k.lanes) as start:
            self.ancestors.write(marks + start, k.lanes, 0)
        cumulative = k.variable(0.0, "f64", wide=False)
        with k.range(0, self.particles) as particle:
            before = cumulative.get()
            weight = self.weights[base + particle]
            position = (before * scale + (1 - u)).cast("i64")
            usable = (weight > 0) & (position < self.particles)
            self.ancestors[marks + torch.where(usable, position, self.padded)] = particle.cast("u32")
            cumulative.set(before + weight)
        latest = k.variable(0, "u32", wide=False)
        with k.range(marks, marks + self.particles) as position:
            mark = self.ancestors[position]
            old = latest.get()
            latest.set(torch.where(mark > old, mark, old))
            self.ancestors[position] = latest.get()
