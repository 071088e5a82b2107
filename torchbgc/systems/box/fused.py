"""The `fused` back end: one kernel launch for any number of days."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.members import Members
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.propagator import Ensemble, Propagator, Recording

#: Member-days below which waking a second thread costs more than it saves.
WORTH_THREADS = 20_000
#: From this many particles, a set fills a block's lanes well enough to have blocks of its own.
_FILLS_A_BLOCK = 16


class FusedPropagator(Propagator):
    @cached_property
    def tables(self) -> dict[str, Tensor | int]:
        """The timeline, as the arguments that a `Block` reads."""
        tables: dict[str, Tensor | int] = {"segments": len(self.times)}
        tables |= {"forcing": self.forcing, "values": self.values, "grid": self.grid, "times": self.times}
        tables["details"] = self.details
        tables["durations"] = self.target.tensor(self.timeline.durations)
        for name in ("steps", "flags", "kinds", "stops"):
            tables[name] = self.target.tensor(getattr(self.timeline, name), torch.int64)
        return tables

    def kernel(self, name: str, write: Callable[[Program], None], in_tiles: bool = False) -> Kernel:
        """The kernel of this name, compiled the first time."""
        if name not in self.compiled:
            self.compiled[name] = self.target.compile(write, in_tiles=in_tiles)
        return self.compiled[name]

    def advance_kernel(self, by_set: bool) -> Kernel:
        """With `by_set`, a block holds one set's particles, so its parameters are scalars."""
        return self.kernel(f"advance {by_set}", lambda k: self._write(k, by_set))

    def _write(self, k: Program, by_set: bool) -> None:
        members = k.integer("members")
        particles = k.integer("particles")
        count = len(self.equations.states)
        states = k.buffer("states")
        failures = k.buffer("failures", "u32")
        with k.tasks() as task:
            # The block holds the members from `start`, and `present` of its lanes are in use.
            if by_set:
                blocks = (particles + (k.lanes - 1)) // k.lanes
                set_ = task // blocks
                first = task % blocks * k.lanes
                start = set_ * particles + first
                present = particles - first
                particle = first + k.lane
            else:
                start = task * k.lanes
                present = members - start
                member = torch.where(k.lane < present, start + k.lane, start)
                set_ = member // particles
                particle = member % particles
            block = Block(Members(k), self.equations, self.solver, set_)
            block.set([states.read(n * members + start, present) for n in range(count)])
            block.failure.set(torch.where(k.lane < present, failures.read(start, present), 1))

            def record(segment: Node) -> None:
                with k.when(k.integer("recording") != 0):
                    slot = k.buffer("slots", "i64")[segment]
                    with k.when(slot >= 0):
                        for n, value in enumerate(block.get()):
                            k.buffer("out").write((slot * count + n) * members + start, present, value)

            def numbers(segment: Node) -> Node:
                each = k.integer("numbers_of_a_set")
                return k.buffer("first_numbers", "i64")[set_ * each + k.where(each > 1, segment, 0)] + particle

            block.run(k.integer("begin"), k.integer("end"), numbers, record)
            with k.when(k.integer("row") >= 0):
                weights = k.buffer("log_weights", "f64")
                weighed = block.weighed(weights.read(start, present), k.integer("row"), self.timeline.kinds)
                weights.write(start, present, weighed)
            for n, value in enumerate(block.get()):
                states.write(n * members + start, present, value)
            failures.write(start, present, block.failure.get())

    def advance(
        self,
        ensemble: Ensemble,
        begin: int,
        end: int,
        row: int = -1,
        record: Recording | None = None,
    ) -> None:
        sets, particles = ensemble.failures.shape
        members = sets * particles
        by_set = particles >= _FILLS_A_BLOCK and not self.target.uses_triton
        kernel = self.advance_kernel(by_set)
        tasks = sets * math.ceil(particles / kernel.lanes) if by_set else math.ceil(members / kernel.lanes)
        unused = Recording(ensemble.keys, ensemble.states)  # a kernel needs every buffer, used or not
        arguments = {
            **self.tables,
            **vars(ensemble),
            **(record or unused)._asdict(),
            "recording": int(record is not None),
            "guide_size": ensemble.guide.shape[1],
            "numbers_of_a_set": ensemble.first_numbers.shape[1],
            "members": members,
            "particles": particles,
            "begin": begin,
            "end": end,
            "row": row,
        }
        threads = self.target.threads if members * (end - begin) >= WORTH_THREADS else 1
        kernel(tasks, threads, arguments)
