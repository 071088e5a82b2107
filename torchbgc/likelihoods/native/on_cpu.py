"""A whole pass as one call on a CPU.

With many sets, a task is one set's whole pass. With few, a task is a share of one set's particles for one row,
and the thread that finishes a row last weighs and resamples it.
"""

import math

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.members import Members, Tile
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel
from torchbgc.likelihoods.native.rows import Ledger, Mover, summarise
from torchbgc.likelihoods.native.work import Job, Work
from torchbgc.solvers.settings import ROSENBROCK
from torchbgc.solvers.stepping import has_long_stages
from torchbgc.systems.box.fused import WORTH_THREADS, FusedPropagator

#: Each set's counters: the rows that are ready to go on from, and the shares that are done.
_READY, _DONE = range(2)
#: They are padded to a cache line, so that threads on different sets do not disturb each other.
_COUNTERS = 8
#: With this many sets for each thread, whole passes keep all threads busy to near the end.
_SETS_FOR_A_THREAD = 4
#: Otherwise a row is cut into at most this many shares for each thread, to even out their loads.
_SHARES_FOR_A_THREAD = 16
#: A share needs this many particle-steps to pay for passing it between threads.
_SHORTEST_SHARE = 500


def filter_kernel(propagator: FusedPropagator, particles: int) -> Kernel:
    """Stages pay only where the CPU can overlap one block with another, which it cannot across a loop."""
    solver = propagator.solver
    always_loops = solver.method == ROSENBROCK or has_long_stages(propagator.equations, solver)
    in_tiles = particles > propagator.target.lanes and not always_loops
    return propagator.kernel(f"filter {in_tiles}", lambda k: write_pass(k, propagator, in_tiles), in_tiles)


def run(propagator: FusedPropagator, job: Job) -> Work:
    kernel = filter_kernel(propagator, job.particles)
    work = Work(propagator, job, kernel.lanes)
    particle_steps = job.particles * len(propagator.timeline.times)
    threads = propagator.target.threads if work.sets * particle_steps >= WORTH_THREADS else 1
    share = work.padded
    if threads > 1 and work.sets < _SETS_FOR_A_THREAD * threads:
        affordable = particle_steps // max(job.rows, 1) // _SHORTEST_SHARE
        wanted = max(1, min(_SHARES_FOR_A_THREAD * threads, affordable))
        whole = kernel.tile if work.padded >= threads * kernel.tile else kernel.lanes
        share = math.ceil(work.padded / wanted / whole) * whole
    shares = math.ceil(work.padded / share)
    span = job.rows if shares == 1 else 1  # the rows that one task covers

    counters = torch.zeros(work.sets, _COUNTERS, dtype=torch.int64)
    arguments = {**work.arguments, "counters": counters, "span": span, "shares": shares, "share": share}
    kernel(work.sets * shares * (job.rows // max(span, 1)), threads, arguments)
    return work


def write_pass(k: Program, propagator: FusedPropagator, in_tiles: bool) -> None:
    sets, shares, share, span = (k.integer(name) for name in ("sets", "shares", "share", "span"))
    counters = k.buffer("counters", "i64")
    with k.tasks() as task:
        ledger = Ledger(k, task // shares % sets)
        mover = Mover(ledger, Tile(k) if in_tiles else Members(k), propagator)
        first_row = task // (shares * sets) * span
        start = task % shares * share
        stop = k.where(start + share < ledger.padded, start + share, ledger.padded)
        mine = ledger.set_ * _COUNTERS
        with k.range(first_row, first_row + span) as row:
            waiting = k.variable(counters.atomic_add(mine + _READY, 0) < row, wide=False)
            with k.repeat(waiting):
                k.effect("yield")
                waiting.set(counters.atomic_add(mine + _READY, 0) < row)
            is_alive = ledger.is_alive_at(row)
            with k.when(is_alive):
                mover.move_and_weigh(row, start, stop)
            has_finished_last = counters.atomic_add(mine + _DONE, 1) + 1 == (row + 1) * shares
            with k.when(has_finished_last):
                with k.when(is_alive):
                    _update(ledger, row)
                counters.atomic_add(mine + _READY, 1)


def _update(ledger: Ledger, row: Node) -> None:
    k = ledger.k
    weights = summarise(
        k,
        ledger.padded,
        lambda place: ledger.log_weights.read(ledger.base + place, k.lanes),
        lambda place, weight: ledger.weights.write(ledger.base + place, k.lanes, weight),
    )
    ledger.record(row, weights)
    with k.when(ledger.resamples_before(row + 1)):
        _resample(ledger, row, ledger.particles.cast("f64") / weights.total)


def _resample(ledger: Ledger, row: Node, scale: Tensor) -> None:
    """Without branches: mark where each particle's copies begin, and then fill the gaps.

    A particle with no weight marks a spare place past the end.
    """
    k = ledger.k
    ancestors = ledger.ancestors
    marks = ledger.ancestors_start(row)
    offset = ledger.offset(row)
    with k.range(0, ledger.padded, k.lanes) as start:
        ancestors.write(marks + start, k.lanes, 0)
    cumulative = k.variable(0.0, "f64", wide=False)
    with k.range(0, ledger.particles) as particle:
        before = cumulative.get()
        weight = ledger.weights[ledger.base + particle]
        # Position n draws the point (n + offset) / scale. This is the first whose point lies past `before`.
        position = (before * scale + (1 - offset)).cast("i64")
        is_usable = (weight > 0) & (position < ledger.particles)
        ancestors[marks + torch.where(is_usable, position, ledger.padded)] = particle.cast("u32")
        cumulative.set(before + weight)
    latest = k.variable(0, "u32", wide=False)
    with k.range(marks, marks + ledger.particles) as position:
        mark = ancestors[position]
        old = latest.get()
        latest.set(torch.where(mark > old, mark, old))
        ancestors[position] = latest.get()
