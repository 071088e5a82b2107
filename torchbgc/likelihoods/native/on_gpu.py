"""A pass on a GPU, where a task is one warp.

A small filter is one task from its first row to its last. A large one takes three launches for each row: to
resample and move shares of its particles, to sum the weights of groups of them, and to sum the groups. Either
way, each particle finds its ancestor by bisection, so the work is even whatever the weights are.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.members import Members
from torchbgc.kernels.program import Arguments, Buffer, Program
from torchbgc.kernels.target import Kernel
from torchbgc.kernels.triton import LANES
from torchbgc.likelihoods.native.rows import Ledger, Mover, Summary, summarise
from torchbgc.likelihoods.native.work import Job, Work
from torchbgc.systems.box.fused import FusedPropagator

#: One warp takes a larger filter too slowly. The batch has no say in that, or a result would round by its size.
MOST_FOR_A_WARP = 1024
#: A group has at least so many particles, or else about as many as there are groups.
_SMALLEST_GROUP = 256
#: A fraction of some weights is kept this far below 1, so that rounding cannot carry it past the last.
_ALMOST_ALL = 1 - 2**-50


def kernels(propagator: FusedPropagator) -> dict[str, Callable[[], Kernel]]:
    """Each is compiled when it is first asked for."""
    writers: dict[str, Callable[[Program], None]] = {
        "whole pass": partial(_write_whole_pass, propagator),
        "move": partial(_write_move, propagator),
        "sum particles": _write_sum_of_particles,
        "sum groups": _write_sum_of_groups,
    }
    return {name: partial(propagator.kernel, name, write) for name, write in writers.items()}


def run(propagator: FusedPropagator, job: Job) -> Work:
    work = Work(propagator, job, LANES)
    makers = kernels(propagator)

    def launch(name: str, tasks_of_a_set: int, arguments: Arguments) -> None:
        makers[name]()(work.sets * tasks_of_a_set, propagator.target.threads, arguments)

    if not job.rows:
        return work
    if job.particles <= MOST_FOR_A_WARP:
        launch("whole pass", 1, {**work.arguments, "group_size": _power_of_two_from(work.padded)})
        return work

    group_size = max(_SMALLEST_GROUP, _power_of_two_from(math.isqrt(work.padded) + 1))
    groups = math.ceil(work.padded / group_size)
    # Several blocks to a task share what depends only on the parameters.
    share = max(1, work.sets * work.blocks // propagator.target.tasks_to_fill) * LANES
    shares = math.ceil(work.padded / share)
    arguments = {
        **work.arguments,
        **{name: work.empty(groups) for name in ("group_log_weights", "group_concentrations", "group_weights")},
        "group_size": group_size,
        "groups": groups,
        "share": share,
        "shares": shares,
    }
    for row in range(job.rows):
        for name, tasks in (("move", shares), ("sum particles", groups), ("sum groups", 1)):
            launch(name, tasks, {**arguments, "row": row})
    launch("move", shares, {**arguments, "row": job.rows})  # which only finds the ancestors
    return work


def _power_of_two_from(count: int) -> int:
    return 1 << (count - 1).bit_length()


class _Stretch(NamedTuple):
    """Some weights in a buffer, as running sums. There are at most `group_size`, which is a power of two."""

    buffer: Buffer
    start: Node
    count: Node

    def summarise(
        self, log_weights: Callable[[Node], Tensor], concentrations: Callable[[Node], Tensor] | None = None
    ) -> Summary:
        """Fill it.

        Adding `group_size` and taking it away rounds a weight to that number's last place. Every running sum is
        then exact in any order, so the sums never fall, and `find` never gives a weight of 0.
        """
        k = self.buffer.program
        large = k.integer("group_size").cast("f64")
        before = k.variable(0.0, "f64", wide=False)

        def keep(place: Node, weight: Tensor) -> None:
            rounded = (weight + large) - large
            self.buffer.write(self.start + place, self.count - place, before.get() + k.running_sum(rounded))
            before.set(before.get() + k.across("sum", rounded))

        return summarise(k, self.count, log_weights, keep, concentrations)

    def find(self, fraction: Node) -> tuple[Node, Node]:
        """Which weight holds this fraction of the total, and at what fraction of itself."""
        k = self.buffer.program
        last = self.count - 1
        point = k.where(fraction < _ALMOST_ALL, fraction, _ALMOST_ALL) * self.buffer[self.start + last]
        passed = k.variable(0, "i64")
        stride = k.variable(k.integer("group_size") >> 1, wide=False)
        is_open = k.variable(stride.get() > 0, wide=False)
        with k.repeat(is_open):
            tried = passed.get() + stride.get()
            tried = k.where(tried < last, tried, last)
            passed.set(k.where(self._sum_before(tried) <= point, tried, passed.get()))
            stride.set(stride.get() >> 1)
            is_open.set(stride.get() > 0)
        index = passed.get()
        before = self._sum_before(index)
        return index, (point - before) / (self.buffer[self.start + index] - before)

    def _sum_before(self, index: Node) -> Node:
        k = self.buffer.program
        return k.where(index > 0, self.buffer[self.start + k.where(index > 0, index - 1, 0)], 0.0)


def _find_ancestors(ledger: Ledger, row: Node, start: Node, stop: Node, find: Callable[[Node], Node]) -> None:
    """Those that these particles take after the row before, if it resamples.

    Each lane later reads only what it has stored here, so no barrier need follow.
    """
    k = ledger.k
    with k.when(ledger.resamples_before(row)):
        offset = ledger.offset(row - 1)
        with k.range(start, stop, k.lanes) as place:
            ancestors = find(((place + k.lane).cast("f64") + offset) / ledger.particles.cast("f64"))
            ledger.ancestors.write(ledger.ancestors_start(row - 1) + place, k.lanes, ancestors.cast("u32"))


def _write_whole_pass(propagator: FusedPropagator, k: Program) -> None:
    with k.tasks() as set_:
        ledger = Ledger(k, set_)
        mover = Mover(ledger, Members(k), propagator)
        weights = _Stretch(ledger.weights, ledger.base, ledger.padded)
        first = k.constant(0, "i64")
        with k.range(0, ledger.rows) as row, k.when(ledger.is_alive_at(row)):
            mover.move_and_weigh(row, first, ledger.padded)
            k.barrier()  # every lane has read the last row's results, and has stored its states
            ledger.record(
                row, weights.summarise(lambda place: ledger.log_weights.read(ledger.base + place, k.lanes))
            )
            k.barrier()  # every lane can read this row's results, running sums and states
            _find_ancestors(ledger, row + 1, first, ledger.padded, lambda fraction: weights.find(fraction)[0])


def _groups_of(ledger: Ledger) -> _Stretch:
    groups = ledger.k.integer("groups")
    return _Stretch(ledger.k.buffer("group_weights", "f64"), ledger.set_ * groups, groups)


def _particles_of(ledger: Ledger, group: Node) -> _Stretch:
    k = ledger.k
    size = k.integer("group_size")
    left = ledger.padded - group * size
    return _Stretch(ledger.weights, ledger.base + group * size, k.where(left < size, left, size))


def _write_move(propagator: FusedPropagator, k: Program) -> None:
    row, shares, share = (k.integer(name) for name in ("row", "shares", "share"))
    with k.tasks() as task:
        ledger = Ledger(k, task // shares)
        start = task % shares * share
        stop = k.where(start + share < ledger.padded, start + share, ledger.padded)

        def find(fraction_of_all: Node) -> Node:
            group, fraction_of_group = _groups_of(ledger).find(fraction_of_all)
            return group * k.integer("group_size") + _particles_of(ledger, group).find(fraction_of_group)[0]

        _find_ancestors(ledger, row, start, stop, find)
        with k.when((row < ledger.rows) & ledger.is_alive_at(row)):
            Mover(ledger, Members(k), propagator).move_and_weigh(row, start, stop)


def _write_sum_of_particles(k: Program) -> None:
    groups = k.integer("groups")
    with k.tasks() as task:
        ledger = Ledger(k, task // groups)
        with k.when(ledger.is_alive_at(k.integer("row"))):
            particles = _particles_of(ledger, task % groups)
            weights = particles.summarise(
                lambda place: ledger.log_weights.read(particles.start + place, k.lanes)
            )
            k.buffer("group_log_weights", "f64")[task] = weights.log_of_largest + torch.log(weights.total)
            k.buffer("group_concentrations", "f64")[task] = weights.concentration


def _write_sum_of_groups(k: Program) -> None:
    row = k.integer("row")
    with k.tasks() as set_:
        ledger = Ledger(k, set_)
        groups = _groups_of(ledger)

        def read(name: str, place: Node) -> Node:
            return k.buffer(name, "f64").read(groups.start + place, groups.count - place)

        def log_weights(place: Node) -> Node:
            return k.where(place + k.lane < groups.count, read("group_log_weights", place), -math.inf)

        with k.when(ledger.is_alive_at(row)):
            ledger.record(row, groups.summarise(log_weights, partial(read, "group_concentrations")))
