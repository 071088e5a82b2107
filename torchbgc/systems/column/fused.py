"""Launch a water column's kernels, under both modes of autograd."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.target import Kernel
from torchbgc.systems.column import transport
from torchbgc.systems.column.kernel import write_kernel
from torchbgc.systems.column.solver import COPIES_OF_A_DAY, ColumnSolver, Setting
from torchbgc.systems.column.workspace import DRIVERS, Mode, Variant, work_slots

#: For a gradient every day's start is kept, and is held about this many times over while it is laid out.
_COPIES_FOR_A_GRADIENT = 2.5
#: The work area is padded to whole blocks of lanes, which can double it.
_PADDING = 2


class Request(NamedTuple):
    """A run of the column, apart from the tensors that autograd follows."""

    column: "FusedColumn"
    #: [half or whole step, sinking tracers, layers, layers, sets]. The kernel has its own derivative for it.
    sinking: Tensor
    days: range
    wanted: Sequence[int]
    keeps_starts: bool


class FusedColumn(ColumnSolver):
    @cached_property
    def _kernels(self) -> dict[Variant, Kernel]:
        return {}

    def kernel(self, mode: Mode, across_sets: bool) -> Kernel:
        variant = Variant(mode, across_sets, self.has_bed, holds_nutrient=self.held is not None)
        if variant not in self._kernels:
            self._kernels[variant] = self.target.compile(lambda k: write_kernel(k, self.biology, variant))
        return self._kernels[variant]

    @cached_property
    def drivers(self) -> Tensor:
        """[days, layers, DRIVERS, trajectories]"""
        factors = transport.diffusion_factors(self.diffusivity, self.widths, self.biology.dt / 2)
        fields = {
            **factors._asdict(),
            "temperature": self.temperature,
            "par": self.par,
            "wet": self.wet,
            "is_held": self.bottom,
            "held": self.par if self.held is None else self.held,  # unread, if nothing is held
        }
        return torch.stack([self.target.tensor(fields[name]).expand_as(self.wet).mT for name in DRIVERS], 2)

    def advance(self, setting: Setting, profiles: Tensor, days: range, wanted: Sequence[int]) -> Tensor:
        keeps_starts = torch.is_grad_enabled() and (setting.table.requires_grad or profiles.requires_grad)
        copies: float = COPIES_OF_A_DAY * len(wanted) + _PADDING * work_slots(self.model.steps_per_day)
        if keeps_starts:
            copies += _COPIES_FOR_A_GRADIENT * len(days)
        self.require_room(copies, profiles)
        sinkers = [self.biology.tracers.index(name) for name in self.model.sinking]
        sinking = torch.stack([setting.half_sinking, setting.whole_sinking]).detach()[:, sinkers].movedim(2, -1)
        return _Run.apply(setting.table, profiles[None], Request(self, sinking, days, wanted, keeps_starts))

    def across_sets(self, sets: int) -> bool:
        """The lanes run along whichever axis fills them better."""
        return sets > self.trajectories

    def launch(
        self, mode: Mode, request: Request, table: Tensor, start: Tensor, table_change: Tensor, change: Tensor
    ) -> Tensor:
        """`start`, `change` and the result are [entries, tracers + 1, sets, trajectories, layers].

        The value's kernel reads neither of the changes.
        """
        target = self.target
        days = request.days
        across_sets = self.across_sets(len(table))
        kernel = self.kernel(mode, across_sets)
        order = (0, 1, 4, 3, 2) if across_sets else (0, 1, 4, 2, 3)  # the lanes' axis goes last
        start = start.permute(order).contiguous()
        outer, inner = start.shape[3:]
        tasks = outer * math.ceil(inner / kernel.lanes)

        places = np.full(len(days), -1)
        places[np.asarray(request.wanted) - days.start] = np.arange(len(request.wanted))
        out = start.new_empty(1 if mode == "reverse" else len(request.wanted), *start.shape[1:])
        cell = (len(self.biology.tracers) + 2, kernel.lanes)
        buffers = {
            "table": table.T,
            "table_change": table_change,
            "start": start,
            "start_change": change.permute(order),
            "out": out,
            "sinking": request.sinking,
            "drivers": self.drivers,
            "widths": target.tensor(self.widths),
            "rows": target.tensor(self.forcing.row(np.array(days)), torch.int64),
            "places": target.tensor(places, torch.int64),
            "work": start.new_empty(tasks, work_slots(self.model.steps_per_day), self.model.layers, *cell),
        }
        sizes = {"inner": inner, "outer": outer, "days": len(days), "layers": self.model.layers}
        kernel(tasks, target.threads, {**{name: t.contiguous() for name, t in buffers.items()}, **sizes})
        return out.permute(*np.argsort(order))


class _Saved(Protocol):
    """What autograd keeps between the passes."""

    request: Request
    saved_tensors: tuple[Tensor, ...]

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Saved, table: Tensor, start: Tensor, request: Request) -> Tensor:
        ctx.request = request
        ctx.save_for_forward(table, start)
        if not request.keeps_starts:
            return request.column.launch("value", request, table, start, table, start)
        ends = request.column.launch("value", request._replace(wanted=request.days), table, start, table, start)
        # Joining them with the layers where the kernel has them spares the backward pass a copy.
        starts = torch.cat([start.movedim(-1, 2), ends[:-1].movedim(-1, 2)]).movedim(2, -1)
        ctx.save_for_backward(table, starts)
        return ends[[day - request.days.start for day in request.wanted]]

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensor:
        table, start = ctx.saved_tensors
        table_change, start_change, _ = changes
        return ctx.request.column.launch("tangent", ctx.request, table, start, table_change.T, start_change)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        table, starts = ctx.saved_tensors
        column = ctx.request.column
        sets, names = table.shape
        across_sets = column.across_sets(sets)
        lanes_last = (column.trajectories, sets) if across_sets else (sets, column.trajectories)
        by_column = table.new_empty(names, *lanes_last)
        of_start = column.launch("reverse", ctx.request, table, starts, by_column, gradient)
        return by_column.sum(1 if across_sets else 2).T, of_start, None
