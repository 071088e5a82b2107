"""What a row of observations does to one set's particles, inside a kernel. The CPU and the GPU share this."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.members import Members
from torchbgc.kernels.philox import Stream, philox, unit_interval
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.base import NO_FAILURE
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.fused import FusedPropagator


class Summary(NamedTuple):
    """Of some weights, which are taken as shares of the largest."""

    log_of_largest: Tensor
    total: Tensor
    #: One over their effective sample size, or 0 if there is no weight.
    concentration: Tensor


def summarise(
    k: Program,
    count: Node,
    log_weights: Callable[[Node], Tensor],
    keep: Callable[[Node, Tensor], None],
    concentrations: Callable[[Node], Tensor] | None = None,
) -> Summary:
    """The functions read or keep the block at a place. With `concentrations`, each weight is a group's.

    The sums run in a fixed order, so they do not depend on the threads.
    """
    best = k.variable(-math.inf, "f64")
    with k.range(0, count, k.lanes) as place:
        value = log_weights(place)
        old = best.get()
        best.set(torch.where(value > old, value, old))
    largest = k.across("max", best.get())
    largest = k.where(largest > -math.inf, largest, 0.0)

    sums = k.variable(0.0, "f64")
    squares = k.variable(0.0, "f64")
    with k.range(0, count, k.lanes) as place:
        weight = torch.exp(log_weights(place) - largest)
        keep(place, weight)
        sums.set(sums.get() + weight)
        squares.set(squares.get() + weight * weight * (concentrations(place) if concentrations else 1))
    total = k.across("sum", sums.get())
    return Summary(largest, total, k.where(total > 0, k.across("sum", squares.get()) / (total * total), 0.0))


class Ledger:
    """One set's part of the buffers that `Work` holds."""

    def __init__(self, k: Program, set_: Node) -> None:
        self.k = k
        self.set_ = set_
        self.particles = k.integer("particles")
        self.padded = k.integer("padded")
        self.rows = k.integer("rows")
        #: Where its particles start in `log_weights` and in `weights`.
        self.base = set_ * self.padded
        self.log_weights = k.buffer("log_weights", "f64")
        self.weights = k.buffer("weights", "f64")
        self.ancestors = k.buffer("ancestors", "u32")

    def ancestors_start(self, row: Node) -> Node:
        k = self.k
        kept = k.integer("rows_of_ancestors")
        return (self.set_ * kept + k.where(kept > 1, row, 0)) * (self.padded + k.lanes)

    def _before(self, name: str, row: Node, dtype: str = "f64") -> Node:
        """The result of the row before. It means nothing for row 0."""
        return self.k.buffer(name, dtype)[self.set_ * self.rows + self.k.where(row > 0, row - 1, 0)]

    def increment_before(self, row: Node) -> Node:
        return self._before("increments", row)

    def is_alive_at(self, row: Node) -> Node:
        return (row == 0) | (self.increment_before(row) > -math.inf)

    def resamples_before(self, row: Node) -> Node:
        ess = self._before("ess", row)
        return (row > 0) & (ess > 0) & (ess < self.k.buffer("lowest_ess", "f64")[0])

    def side_before(self, row: Node) -> Node:
        """Which of the two copies holds the states that this row starts from."""
        return self.k.where(row > 0, self._before("sides", row, "i64"), 0)

    def side_after(self, row: Node) -> Node:
        """Only resampling needs the other copy. To leave it alone keeps more of the states in the cache."""
        return self.side_before(row) ^ self.resamples_before(row).cast("i64")

    def record(self, row: Node, weights: Summary) -> None:
        k = self.k
        place = self.set_ * self.rows + row
        mean = weights.total / self.particles.cast("f64")
        k.buffer("sides", "i64")[place] = self.side_after(row)
        k.buffer("increments", "f64")[place] = weights.log_of_largest + torch.log(mean)
        k.buffer("ess", "f64")[place] = torch.where(weights.total > 0, 1 / weights.concentration, 0.0)

    def offset(self, row: Node) -> Tensor:
        """The one uniform draw of systematic resampling."""
        key = [self.k.buffer("keys", "i64")[self.set_ * 2 + n].cast("u32") for n in range(2)]
        return unit_interval(philox([0, row.cast("u32"), 0, int(Stream.RESAMPLE)], key)[0], "f64")


class Mover:
    """What depends only on the parameters is worked out where this is made."""

    def __init__(self, ledger: Ledger, members: Members, propagator: FusedPropagator) -> None:
        self.k = ledger.k
        self.ledger = ledger
        self.members = members
        self.kinds = propagator.timeline.kinds
        self.block = Block(members, propagator.equations, propagator.solver, ledger.set_)

    def move_and_weigh(self, row: Node, start: Node, stop: Node) -> None:
        """Take these particles from the last row's states, through their ancestors, to this row's."""
        k = self.k
        stops = k.buffer("stops", "i64")
        begin = k.where(row > 0, stops[k.where(row > 0, row - 1, 0)], 0)
        end = stops[row]
        was_resampled = self.ledger.resamples_before(row)
        with self.members.in_turn(start, stop) as first:
            with self.members.each_block():
                self._load(row, first + self.members.offset, was_resampled)
            self.block.run(begin, end, first + k.lane)
            with self.members.each_block():
                self._weigh_and_store(row, first + self.members.offset, was_resampled)

    def _states_at(self, side: Node, place: Node, lane: Node | int = 0) -> list[Node]:
        """Where each state of the block at this place starts, or where those of one lane lie."""
        size = len(self.block.states)
        first = ((self.ledger.set_ * 2 + side) * self.ledger.padded + place) * size + lane
        return [first + n * self.k.lanes for n in range(size)]

    def _load(self, row: Node, place: Node, was_resampled: Node) -> None:
        k = self.k
        ledger = self.ledger
        block = self.block
        states = k.buffer("states")
        side = ledger.side_before(row)
        with k.when(row == 0, rare=True):
            block.set([k.constant(0.0)] * len(block.states))
        with k.when(was_resampled):
            ancestors = ledger.ancestors.read(ledger.ancestors_start(row - 1) + place, k.lanes).cast("i64")
            lane = ancestors & (k.lanes - 1)
            block.set([states[one] for one in self._states_at(side, ancestors - lane, lane)])
        with k.when((row > 0) & ~was_resampled):
            block.set([states.read(start, k.lanes) for start in self._states_at(side, place)])
        # Padding, and members that failed earlier and so hold NaN, get no weight and are not counted again.
        is_absent = (place + k.lane >= ledger.particles) | torch.isnan(block.states[0].get())
        block.failure.set(torch.where(is_absent, k.constant(NO_FAILURE, "u32"), 0))

    def _weigh_and_store(self, row: Node, place: Node, was_resampled: Node) -> None:
        k = self.k
        ledger = self.ledger
        log_weight = k.variable(0.0, "f64")
        with k.when((row > 0) & ~was_resampled):
            log_weight.set(ledger.log_weights.read(ledger.base + place, k.lanes) - ledger.increment_before(row))
        ledger.log_weights.write(
            ledger.base + place, k.lanes, self.block.weighed(log_weight.get(), row, self.kinds)
        )
        for start, value in zip(self._states_at(ledger.side_after(row), place), self.block.get(), strict=True):
            k.buffer("states").write(start, k.lanes, value)
        self._count_failures(place)

    def _count_failures(self, place: Node) -> None:
        k = self.k
        failures = k.buffer("failures", "u32")
        code = self.block.failure.get()
        is_new = (code != 0) & (code != NO_FAILURE)
        with k.when(k.across("any", is_new), rare=True):
            counts = 2 * self.ledger.base + place  # each set has its counts, and then its codes
            codes = counts + self.ledger.padded
            failures.write(counts, k.lanes, failures.read(counts, k.lanes) + is_new.cast("u32"))
            earlier = failures.read(codes, k.lanes)
            failures.write(codes, k.lanes, torch.where(is_new & (earlier == 0), code, earlier))
