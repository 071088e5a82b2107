"""The `fused` back end: one kernel launch for any number of days."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.propagator import Ensemble, Propagator

#: Member-days below which waking a second thread costs more than it saves.
WORTH_THREADS = 20_000


class FusedPropagator(Propagator):
    @cached_property
    def tables(self) -> dict[str, Any]:
        """The timeline, as the arguments that a `Block` reads."""
        timeline, tensor = self.timeline, self.target.tensor
        tables: dict[str, Any] = {"forcing": self.forcing, "values": self.values}
        tables["durations"] = tensor(timeline.durations)
        return tables | {
            name: tensor(getattr(timeline, name), torch.int64) for name in ("steps", "flags", "kinds", "stops")
        }

    @cached_property
    def _kernels(self) -> dict[str, Kernel]:
        return {}

    def kernel(self, name: str, write: Callable[[Program], None]) -> Kernel:
        """The kernel of this name, compiled the first time."""
        if name not in self._kernels:
            self._kernels[name] = self.target.compile(write)
        return self._kernels[name]

    def advance_kernel(self, by_set: bool) -> Kernel:
        """With `by_set`, a block holds one set's particles, so its parameters are scalars."""
        return self.kernel(f"advance {by_set}", lambda k: self._write(k, by_set))

    def _write(self, k: Program, by_set: bool) -> None:
        members, particles, count = k.integer("members"), k.integer("particles"), len(self.equations.states)
        states, failures = k.buffer("states"), k.buffer("failures", "u32")
        with k.tasks() as task:
            if by_set:
                blocks = (particles + (k.lanes - 1)) // k.lanes
                set_, first = task // blocks, task % blocks * k.lanes
                start, present, particle = set_ * particles + first, particles - first, first + k.lane
            else:
                start = task * k.lanes
                present = members - start
                member = torch.where(k.lane < present, start + k.lane, start)
                set_, particle = member // particles, member % particles
            block = Block(k, self.equations, self.solver, set_, particle)
            block.set([states.read(n * members + start, present) for n in range(count)])
            block.failure.set(torch.where(k.lane < present, failures.read(start, present), 1))

            def record(segment: Node) -> None:
                with k.when(k.integer("recording") != 0):
                    slot = k.buffer("slots", "i64")[segment]
                    with k.when(slot >= 0):
                        for n, value in enumerate(block.get()):
                            k.buffer("out").write((slot * count + n) * members + start, present, value)

            block.run(k.integer("begin"), k.integer("end"), record)
            for n, value in enumerate(block.get()):
                states.write(n * members + start, present, value)
            failures.write(start, present, block.failure.get())
            with k.when(k.integer("row") >= 0):
                weights = k.buffer("log_weights", "f64")
                weights.write(start, present, block.weighed(weights.read(start, present), k.integer("row")))

    def advance(
        self,
        ensemble: Ensemble,
        begin: int,
        end: int,
        row: int = -1,
        record: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        sets, particles = ensemble.failures.shape
        by_set = particles >= 16 and not self.target.uses_triton
        kernel = self.advance_kernel(by_set)
        tasks = sets * -(-particles // kernel.lanes) if by_set else -(-sets * particles // kernel.lanes)
        slots, out = record or (self.tables["steps"], ensemble.states)
        arguments = self.tables | vars(ensemble) | {"slots": slots, "out": out, "recording": int(bool(record))}
        arguments |= {
            "members": sets * particles,
            "particles": particles,
            "begin": begin,
            "end": end,
            "row": row,
        }
        threads = self.target.threads if sets * particles * (end - begin) >= WORTH_THREADS else 1
        kernel(tasks, threads, arguments)
