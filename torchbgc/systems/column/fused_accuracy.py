"""The check of a field as a kernel of the host. On tensors it takes a fifth as long as the solves."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program, Variable
from torchbgc.kernels.target import Kernel, Target
from torchbgc.systems.column.accuracy import Errors, FieldCheck, Pair, Tolerance, doubt_of_a_jump, share

#: In a field of fewer cells, a second thread costs more than it saves.
_WORTH_THREADS = 2**16


class FusedFieldCheck(FieldCheck):
    """Each lane is one trajectory of one set. Fields are read where they lie, if their lanes lie together."""

    def __init__(self, tolerance: Tolerance, widths: Tensor, wet: Tensor | None, target: Target) -> None:
        super().__init__(tolerance, widths, wet)
        self.target = target

    def __call__(self, field: Pair, doubts: Pair | None) -> Errors:
        fine = field.fine
        days, sets, trajectories, layers = fine.shape
        fields = field._asdict()
        if doubts:
            fields |= {"coarse_doubts": doubts.coarse, "fine_doubts": doubts.fine}
        if self.wet is not None:
            fields["wet"] = self.wet.to(fine.dtype).expand_as(fine)
        sets_are_inner = fine.stride(1) < fine.stride(2)
        found = fine.new_empty(len(Errors._fields), sets * trajectories)
        arguments = {
            **dict(_laid_out(fields, sets_are_inner)),
            "widths": self.widths,
            "found": found,
            "days": days,
            "layers": layers,
            "columns": sets * trajectories,
        }
        kernel = _kernel(self.target, self.tolerance, tuple(fields))
        threads = self.target.threads if fine.numel() >= _WORTH_THREADS else 1
        kernel(math.ceil(sets * trajectories / kernel.lanes), threads, arguments)
        if sets_are_inner:
            return Errors(*found.view(-1, trajectories, sets).amax(1))
        return Errors(*found.view(-1, sets, trajectories).amax(2))


def _laid_out(fields: Mapping[str, Tensor], sets_are_inner: bool) -> Iterator[tuple[str, Tensor | int]]:
    """The memory of each as [days, layers, columns], and its first two strides."""
    for name, field in fields.items():
        ordered = field.permute((0, 3, 2, 1) if sets_are_inner else (0, 3, 1, 2)).flatten(2)
        if ordered.stride(2) != 1:
            ordered = ordered.contiguous()
        last = sum((size - 1) * stride for size, stride in zip(ordered.shape, ordered.stride(), strict=True))
        yield name, ordered.as_strided([last + 1], [1])
        yield f"{name}_by_day", ordered.stride(0)
        yield f"{name}_by_layer", ordered.stride(1)


@lru_cache(maxsize=32)
def _kernel(target: Target, tolerance: Tolerance, names: tuple[str, ...]) -> Kernel:
    def write(k: Program) -> None:
        with k.tasks() as task:
            _Block(k, task, tolerance, names, target.dtype).check()

    return target.compile(write)


class _Block:
    """The lanes of one task. `names` are those of the fields that are given."""

    def __init__(
        self, k: Program, task: Node, tolerance: Tolerance, names: tuple[str, ...], dtype: torch.dtype
    ) -> None:
        self.k = k
        self.tolerance = tolerance
        self.names = names
        self.dtype = dtype
        self.first = task * k.lanes
        self.present = k.integer("columns") - self.first
        self.days = k.integer("days")
        self.layers = k.integer("layers")
        self.difference = k.variable(0.0)
        self.doubt = k.variable(0.0)

    def check(self) -> None:
        k = self.k
        low, high = self._extremes()
        with k.range(0, self.days) as day:
            self._check_profile(day, low, high)
        for place, worst in enumerate([self.difference, self.doubt]):
            k.buffer("found").write(place * k.integer("columns") + self.first, self.present, worst.get())

    def _extremes(self) -> tuple[Tensor, Tensor]:
        k = self.k
        low, high = k.variable(math.inf), k.variable(-math.inf)
        with k.range(0, self.days) as day, k.range(0, self.layers) as layer:
            fine = self._in_water("fine", day, layer)
            low.set(torch.minimum(low.get(), fine))
            high.set(torch.maximum(high.get(), fine))
        return low.get(), high.get()

    def _check_profile(self, day: Node, low: Tensor, high: Tensor) -> None:
        k = self.k
        peak = k.variable(0.0)
        with k.range(0, self.layers) as layer:
            peak.set(torch.maximum(peak.get(), torch.abs(self._in_water("fine", day, layer))))
        total, allowed_in_total = k.variable(0.0), k.variable(0.0)
        with k.range(0, self.layers) as layer:
            fine = self._in_water("fine", day, layer)
            size = torch.abs(fine)
            difference = fine - self._in_water("coarse", day, layer)
            allowed = self.tolerance.in_a_cell(size, peak.get(), low, high)
            self._weigh(self.difference, difference, allowed)
            if "fine_doubts" in self.names:
                self._weigh(self.doubt, self._doubt(day, layer), allowed)
            width = k.buffer("widths")[layer]
            total.set(total.get() + width * difference)
            allowed_in_total.set(allowed_in_total.get() + width * self.tolerance.in_a_total(size, low, high))
        self._weigh(self.difference, total.get(), allowed_in_total.get())

    def _doubt(self, day: Node, layer: Node) -> Tensor:
        earlier = self._in_water("fine_doubts", self.k.where(day > 0, day - 1, day), layer)
        coarse, fine = (self._in_water(name, day, layer) for name in ("coarse_doubts", "fine_doubts"))
        return doubt_of_a_jump(coarse, fine, torch.where(day > 0, earlier, 0.0))

    def _weigh(self, worst: Variable, error: Tensor, allowed: Tensor) -> None:
        found = share(error, allowed, self.dtype)
        worst.set(torch.where(found < math.inf, torch.maximum(worst.get(), found), math.inf))

    def _in_water(self, name: str, day: Node, layer: Node) -> Tensor:
        value = self._read(name, day, layer)
        return torch.where(self._read("wet", day, layer) > 0, value, 0.0) if "wet" in self.names else value

    def _read(self, name: str, day: Node, layer: Node) -> Node:
        k = self.k
        start = day * k.integer(f"{name}_by_day") + layer * k.integer(f"{name}_by_layer")
        return k.buffer(name).read(start + self.first, self.present)
