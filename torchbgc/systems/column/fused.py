"""Launch a water column's kernels, for its values and its first derivatives."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Kernel
from torchbgc.systems.column import transport
from torchbgc.systems.column.derivatives import Taken, Tensors
from torchbgc.systems.column.eager import EagerColumn
from torchbgc.systems.column.kernel import write_kernel
from torchbgc.systems.column.solver import COPIES_OF_A_DAY, ColumnSolver, Solution, Span
from torchbgc.systems.column.workspace import DRIVERS, FACTORS, Mode, Variant, work_slots

#: For a gradient every day's start is kept, and is held about this many times over while it is laid out.
_COPIES_FOR_A_GRADIENT = 3
#: The work area is padded to whole blocks of lanes, which can double it.
_PADDING = 2


class FusedColumn(ColumnSolver):
    #: Enough for rates of thousands a day. A year of one column then takes some seconds.
    most_steps = 4096

    @cached_property
    def _eager(self) -> EagerColumn:
        return EagerColumn(self.biology, self.forcing, self.target)

    @cached_property
    def _factors(self) -> dict[float, Tensor]:
        return {}

    @cached_property
    def _kernels(self) -> dict[Variant, Kernel]:
        return {}

    def kernel(self, mode: Mode, across_sets: bool) -> Kernel:
        variant = Variant(mode, across_sets, self.has_bed, holds_nutrient=self.held is not None)
        if variant not in self._kernels:
            self._kernels[variant] = self.target.compile(lambda k: self._write(k, variant))
        return self._kernels[variant]

    def solve_on_device(self, span: Span, table: Tensor, start: Tensor) -> Solution:
        self.require_room(2 * COPIES_OF_A_DAY * len(span.wanted), start)
        across_sets = self._across_sets(table)
        profiles, doubts = (_empty(start, len(span.wanted), across_sets) for _ in range(2))
        self._launch("value", span, table, {"start": start[:, None], "out": profiles, "doubts": doubts})
        if span.days.start - 1 in span.wanted:
            profiles[:, 0] = start
            doubts[:, 0] = 0
        return Solution(profiles, doubts[:, :, :-1])

    def derivative_on_device(self, span: Span, taken: Taken, tensors: Tensors) -> Tensors:
        """The kernels have first derivatives alone."""
        if len(taken) > 1:
            return self._eager.derivative_on_device(span, taken, tensors)
        found = (self._tangent if taken[0].mode == "forward" else self._adjoint)(span, *tensors)
        if self._lost_derivative(span, tensors, found):
            return self._eager.derivative_on_device(span, taken, tensors)
        return found

    def _lost_derivative(self, span: Span, tensors: Tensors, found: Tensors) -> bool:
        """Is it NaN where all else is finite? A root of an empty cell does that, and `powers` mends it."""
        failed = ~_finite_sets(found) & _finite_sets(tensors)
        if not self.biology.has_powers or not failed.any():
            return False
        table, start = tensors[:2]
        return bool(_finite_sets(self.solve_on_device(span, table[failed], start[failed])).any())

    def _tangent(self, span: Span, table: Tensor, start: Tensor, of_table: Tensor, of_start: Tensor) -> Tensors:
        self.require_room(COPIES_OF_A_DAY * len(span.wanted), start)
        out = _empty(start, len(span.wanted), self._across_sets(table))
        profiles = {"start": start[:, None], "start_change": of_start[:, None], "out": out}
        self._launch("tangent", span, table, profiles, of_table.T.contiguous())
        if span.days.start - 1 in span.wanted:
            out[:, 0] = of_start
        return (out,)

    def _adjoint(self, span: Span, table: Tensor, start: Tensor, of_profiles: Tensor) -> Tensors:
        self.require_room(_COPIES_FOR_A_GRADIENT * len(span.days), start)
        across_sets = self._across_sets(table)
        eves = range(span.days.start - 1, max(span.days.stop - 1, span.days.start))
        starts = self.solve_on_device(Span(span.days[:-1], eves, span.steps), table, start).profiles
        sets, names = table.shape
        lanes_last = (self.trajectories, sets) if across_sets else (sets, self.trajectories)
        by_column = table.new_empty(names, *lanes_last)
        out = _empty(start, 1, across_sets)
        self._launch(
            "reverse", span, table, {"start": starts, "start_change": of_profiles, "out": out}, by_column
        )
        of_start = out[:, 0] + of_profiles[:, 0] if eves.start in span.wanted else out[:, 0]
        return by_column.sum(1 if across_sets else 2).T, of_start

    def _write(self, k: Program, variant: Variant) -> None:
        write_kernel(k, self.biology, variant)

    def _across_sets(self, table: Tensor) -> bool:
        """The lanes run along whichever axis fills them better."""
        return len(table) > self.trajectories

    def _launch(
        self,
        mode: Mode,
        span: Span,
        table: Tensor,
        profiles: Mapping[str, Tensor],
        change: Tensor | None = None,
    ) -> None:
        """`profiles` are laid out as a solution's are. Those that the kernel fills must come from `_empty`."""
        target = self.target
        across_sets = self._across_sets(table)
        kernel = self.kernel(mode, across_sets)
        laid_out = {name: tensor.permute(_order(across_sets)) for name, tensor in profiles.items()}
        outer, inner = laid_out["start"].shape[3:]
        tasks = outer * math.ceil(inner / kernel.lanes)
        slots = work_slots(self.biology, mode, span.steps)
        self.require_room(_PADDING * slots, profiles["start"][:, 0])

        place_of = {day: place for place, day in enumerate(span.wanted)}
        buffers = {
            **laid_out,
            "table": table.T,
            "table_change": table if change is None else change,  # the value's kernel has no use for it
            "sinking": self._sinking_matrices(span, table).movedim(0, -1),
            "drivers": self._drivers,
            "factors": self._diffusion_factors(span.move),
            "widths": target.tensor(self.widths),
            "rows": target.tensor(self.forcing.row(np.array(span.days)), torch.int64),
            "places": target.tensor([place_of.get(day, -1) for day in span.days], torch.int64),
            "work": table.new_empty(
                tasks, slots, self.model.layers, len(self.biology.tracers) + 2, kernel.lanes
            ),
        }
        sizes = {"inner": inner, "outer": outer, "days": len(span.days), "layers": self.model.layers}
        sizes |= {"steps": span.steps, "slots": slots}
        kernel(tasks, target.threads, {**{name: t.contiguous() for name, t in buffers.items()}, **sizes})

    def _sinking_matrices(self, span: Span, table: Tensor) -> Tensor:
        return self.sinking(table, span.move, differentiable=False)

    @cached_property
    def _drivers(self) -> Tensor:
        fields = {
            "temperature": self.temperature,
            "par": self.par,
            "wet": self.wet,
            "is_held": self.bottom,
            "held": self.par if self.held is None else self.held,  # unread, if nothing is held
        }
        return self._by_layer([fields[name] for name in DRIVERS])

    def _diffusion_factors(self, days: float) -> Tensor:
        if days not in self._factors:
            factors = transport.diffusion_factors(self.diffusivity, self.widths, days)
            self._factors[days] = self._by_layer([getattr(factors, name) for name in FACTORS])
        return self._factors[days]

    def _by_layer(self, fields: list[Tensor]) -> Tensor:
        """[days, layers, fields, trajectories]"""
        return torch.stack([self.target.tensor(field).expand_as(self.wet).mT for field in fields], 2)


def _order(across_sets: bool) -> tuple[int, ...]:
    """From a solution's axes to a kernel's, which has the lanes' axis last."""
    return (1, 2, 4, 3, 0) if across_sets else (1, 2, 4, 0, 3)


def _empty(start: Tensor, entries: int, across_sets: bool) -> Tensor:
    """With a solution's axes, and a kernel's order in memory."""
    shape = (len(start), entries, *start.shape[1:])
    order = _order(across_sets)
    return start.new_empty([shape[axis] for axis in order]).permute(*np.argsort(order))


def _finite_sets(tensors: Tensors) -> Tensor:
    return torch.stack([x.sum(tuple(range(1, x.dim()))).isfinite() for x in tensors]).all(0)
