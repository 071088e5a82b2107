"""The whole particle filter as one CPU kernel, which does not return to Python between observations.

With many sets, a task is one set's whole pass. With few, a task is a share of one set's particles for
one row, and the thread that finishes a row last weighs and resamples it. Sums run in a fixed order,
so the result does not depend on the threads.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.philox import Stream, philox, unit_interval
from torchbgc.kernels.program import Program
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.fused import WORTH_THREADS

NO_FAILURE = 2**31 - 1
#: Each set's counters, spaced by a cache line.
_READY, _DONE, _RESAMPLED, _FAILED, _FIRST, _DEAD, _COUNTERS = 0, 1, 2, 3, 4, 5, 8


class _Writer:
    def __init__(self, k: Program, propagator: Any) -> None:
        self.k, self.propagator, self.size = k, propagator, len(propagator.equations.states)
        self.particles, self.padded, self.rows = (k.integer(name) for name in ("particles", "padded", "rows"))
        self.counters, self.ancestors = k.buffer("counters", "i64"), k.buffer("ancestors", "u32")
        self.log_weights, self.weights = k.buffer("log_weights", "f64"), k.buffer("weights", "f64")
        self.failures = k.buffer("failures", "u32")

    def write(self) -> None:
        k = self.k
        sets, shares, share, span = (k.integer(name) for name in ("sets", "shares", "share", "span"))
        with k.tasks() as task:
            set_, first_row, first = (
                task // shares % sets,
                task // (shares * sets) * span,
                task % shares * share,
            )
            mine = set_ * _COUNTERS
            with k.range(first_row, first_row + span) as row:
                waiting = k.variable(self.counters.atomic_add(mine + _READY, 0) < row, wide=False)
                with k.repeat(waiting):
                    k.effect("yield")
                    waiting.set(self.counters.atomic_add(mine + _READY, 0) < row)
                alive = self.counters[mine + _DEAD] == 0
                last = torch.where(first + share < self.padded, first + share, self.padded)
                with k.when(alive), k.range(first, last, k.lanes) as start:
                    self.advance(set_, row, start)
                with k.when(self.counters.atomic_add(mine + _DONE, 1) + 1 == (row + 1) * shares):
                    with k.when(alive):
                        self.update(set_, row)
                    self.counters.atomic_add(mine + _READY, 1)

    def advance(self, set_: Node, row: Node, start: Node) -> None:
        """Take one block from the last row's states, through their ancestors, to this row's."""
        k, lanes, padded = self.k, self.k.lanes, self.padded
        states, stops, here = k.buffer("states"), k.buffer("stops", "i64"), set_ * padded + start
        source, sink = ((set_ * 2 + (side & 1)) * self.size * padded for side in (row, row + 1))
        block = Block(k, self.propagator.equations, self.propagator.solver, set_, start + k.lane)
        begin, log_weight = k.variable(0, "i64", wide=False), k.variable(0.0, "f64")
        resampled = self.counters[set_ * _COUNTERS + _RESAMPLED] != 0
        with k.when(row > 0):
            begin.set(stops[row - 1])
            with k.when(resampled):
                ancestors = self.ancestors.read(set_ * (padded + lanes) + start, lanes).cast("i64")
                block.set([states[source + n * padded + ancestors] for n in range(self.size)])
            with k.when(~resampled):
                block.set([states.read(source + n * padded + start, lanes) for n in range(self.size)])
                log_weight.set(
                    self.log_weights.read(here, lanes)
                    - k.buffer("increments", "f64")[set_ * self.rows + row - 1]
                )
        first = block.states[0].get()
        absent = (start + k.lane >= self.particles) | (first != first)
        block.failure.set(torch.where(absent, k.constant(NO_FAILURE, "u32"), 0))
        block.run(begin.get(), stops[row])
        for n, value in enumerate(block.get()):
            states.write(sink + n * padded + start, lanes, value)
        self.log_weights.write(here, lanes, block.weighed(log_weight.get(), row))
        self.failures.write(here, lanes, torch.where(absent, 0, block.failure.get()))

    def update(self, set_: Node, row: Node) -> None:
        k, lanes, base, mine = self.k, self.k.lanes, set_ * self.padded, set_ * _COUNTERS
        best, trouble = k.variable(-math.inf, "f64"), k.variable(0, "u32")
        with k.range(base, base + self.padded, lanes) as start:
            value, old = self.log_weights.read(start, lanes), best.get()
            best.set(torch.where(value > old, value, old))
            trouble.set(trouble.get() | self.failures.read(start, lanes))
        with k.when(k.across("any", trouble.get() != 0)), k.range(base, base + self.particles) as member:
            code, first = self.failures[member].cast("i64"), self.counters[mine + _FIRST]
            with k.when(code != 0):
                self.counters[mine + _FAILED] = self.counters[mine + _FAILED] + 1
                self.counters[mine + _FIRST] = torch.where((first == 0) | (code < first), code, first)
        top = k.across("max", best.get())
        self.counters[mine + _DEAD] = (top == -math.inf).cast("i64")
        with k.when(top > -math.inf):
            sums, squares = k.variable(0.0, "f64"), k.variable(0.0, "f64")
            with k.range(base, base + self.padded, lanes) as start:
                weight = torch.exp(self.log_weights.read(start, lanes) - top)
                self.weights.write(start, lanes, weight)
                sums.set(sums.get() + weight)
                squares.set(squares.get() + weight * weight)
            total, count = k.across("sum", sums.get()), self.particles.cast("f64")
            ess = total * total / k.across("sum", squares.get())
            k.buffer("increments", "f64")[set_ * self.rows + row] = top + torch.log(total / count)
            k.buffer("ess", "f64")[set_ * self.rows + row] = ess
            low = ess < k.buffer("threshold", "f64")[0] * count
            self.counters[mine + _RESAMPLED] = low.cast("i64")
            with k.when(low):
                self.resample(set_, row, count / total)

    def resample(self, set_: Node, row: Node, scale: Node) -> None:
        """Systematic resampling without branches: mark where each particle's copies begin, then fill."""
        k, base, marks = self.k, set_ * self.padded, set_ * (self.padded + self.k.lanes)
        key = [k.buffer("keys", "i64")[set_ * 2 + n].cast("u32") for n in range(2)]
        u = unit_interval(philox([0, row.cast("u32"), 0, int(Stream.RESAMPLE)], key)[0], "f64")
        with k.range(0, self.padded, k.lanes) as start:
            self.ancestors.write(marks + start, k.lanes, 0)
        cumulative = k.variable(0.0, "f64", wide=False)
        with k.range(0, self.particles) as particle:
            before, weight = cumulative.get(), self.weights[base + particle]
            position = (before * scale + (1 - u)).cast("i64")
            usable = (weight > 0) & (position < self.particles)
            self.ancestors[marks + torch.where(usable, position, self.padded)] = particle.cast("u32")
            cumulative.set(before + weight)
        latest = k.variable(0, "u32", wide=False)
        with k.range(marks, marks + self.particles) as position:
            mark, old = self.ancestors[position], latest.get()
            latest.set(torch.where(mark > old, mark, old))
            self.ancestors[position] = latest.get()


def filter_kernel(propagator: Any) -> Any:
    return propagator.kernel("filter", lambda k: _Writer(k, propagator).write())


def run_native(
    propagator: Any, parameters: Tensor, keys: Tensor, particles: int, threshold: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of a `Pass`."""
    kernel, target, timeline = filter_kernel(propagator), propagator.target, propagator.timeline
    sets, rows, blocks = len(parameters), len(timeline.stops), -(-particles // kernel.lanes)
    padded, days = blocks * kernel.lanes, len(timeline.times)
    threads = target.threads if sets * particles * days >= WORTH_THREADS else 1
    # A share must be long enough to pay for passing it between threads.
    most = min(blocks, 16 * threads, particles * days // max(rows, 1) // 500)
    shares = 1 if threads == 1 or sets >= 4 * threads else max(1, most)
    span = rows if shares == 1 else 1
    arguments = propagator.tables | {
        "parameters": target.tensor(parameters),
        "keys": target.tensor(keys, torch.int64),
        "threshold": torch.tensor([threshold], dtype=torch.float64),
        "states": torch.empty(sets, 2, len(propagator.equations.states), padded, dtype=target.dtype),
        "log_weights": torch.empty(sets, padded, dtype=torch.float64),
        "weights": torch.empty(sets, padded, dtype=torch.float64),
        "failures": torch.empty(sets, padded, dtype=torch.int32),
        "ancestors": torch.empty(sets, padded + kernel.lanes, dtype=torch.int32),
        "counters": torch.zeros(sets, _COUNTERS, dtype=torch.int64),
        "increments": torch.from_numpy(np.full((sets, rows), -math.inf)),
        "ess": torch.from_numpy(np.zeros((sets, rows))),
    }
    arguments |= {"particles": particles, "padded": padded, "rows": rows, "sets": sets, "span": span}
    arguments |= {"shares": shares, "share": -(-blocks // shares) * kernel.lanes}
    kernel(sets * shares * (rows // max(span, 1)), threads, arguments)
    failed, first = arguments["counters"][:, _FAILED], arguments["counters"][:, _FIRST]
    return arguments["increments"], arguments["ess"], failed, torch.where(first == 0, NO_FAILURE, first)
