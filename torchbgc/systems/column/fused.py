"""Launch a water column's kernels, under both modes of autograd."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.target import Kernel
from torchbgc.systems.column import transport
from torchbgc.systems.column.kernel import DRIVERS, ColumnWriter, work_slots
from torchbgc.systems.column.solver import ColumnSolver, Setting


class FusedColumn(ColumnSolver):
    @cached_property
    def _kernels(self) -> dict[tuple[str, bool], Kernel]:
        return {}

    def kernel(self, mode: str, across_sets: bool) -> Kernel:
        if (mode, across_sets) not in self._kernels:
            self._kernels[mode, across_sets] = self.target.compile(
                lambda k: ColumnWriter(k, self, mode, across_sets).write()
            )
        return self._kernels[mode, across_sets]

    @cached_property
    def drivers(self) -> Tensor:
        """[days, layers, fields, trajectories]"""
        fields = dict(
            zip(DRIVERS, transport.diffusion_factors(self.diffusivity, self.widths, self.dt / 2), strict=False)
        )
        fields |= {"temperature": self.temperature, "par": self.par, "wet": self.wet, "is_held": self.bottom}
        fields["held"] = self.par if self.held is None else self.held
        return torch.stack([self.target.tensor(fields[name]).expand_as(self.wet).mT for name in DRIVERS], 2)

    def launch(
        self,
        mode: str,
        setting: Setting,
        days: range,
        wanted: Sequence[int],
        start: Tensor,
        change: Tensor,
        table_change: Tensor,
    ) -> Tensor:
        """States are [entries, tracers + 1, sets, trajectories, layers], and the table's change is [count,
        ...].
        """
        sets, target, reverse = len(setting.table), self.target, mode == "reverse"
        across_sets = sets > self.trajectories
        order = (0, 1, 4, 3, 2) if across_sets else (0, 1, 4, 2, 3)
        kernel, start = self.kernel(mode, across_sets), start.permute(order).contiguous()
        (outer, inner), places = start.shape[3:], np.full(len(days), -1)
        places[np.asarray(wanted) - days.start] = np.arange(len(wanted))
        tasks, sinkers = (
            outer * -(-inner // kernel.lanes),
            [self.tracers.index(name) for name in self.model.sinking],
        )
        out = start.new_empty(1 if reverse else len(wanted), *start.shape[1:])
        tensors = {
            "table": setting.table.T,
            "table_change": table_change,
            "start": start,
            "start_change": change.permute(order),
            "out": out,
        }
        tensors |= {
            "sinking": torch.stack(setting.sinking)[:, sinkers].movedim(2, -1),
            "drivers": self.drivers,
            "widths": target.tensor(self.widths),
        }
        tensors |= {
            "rows": target.tensor(self.forcing.row(np.array(days)), torch.int64),
            "places": target.tensor(places, torch.int64),
        }
        tensors["work"] = start.new_empty(
            tasks, work_slots(self.model.steps_per_day), self.model.layers, len(self.tracers) + 2, kernel.lanes
        )
        sizes = {"inner": inner, "outer": outer, "days": len(days), "layers": self.model.layers}
        kernel(tasks, target.threads, {name: tensor.contiguous() for name, tensor in tensors.items()} | sizes)
        return out.permute(*np.argsort(order))

    def advance(
        self, setting: Setting, x: Tensor, days: range, wanted: Sequence[int], budget: dict[str, Any] | None
    ) -> Tensor:
        if budget is not None:
            return super().advance(setting, x, days, wanted, budget)
        recomputed = torch.is_grad_enabled() and (setting.table.requires_grad or x.requires_grad)
        self.require_states(
            2.5 * len(days) * recomputed + 3 * len(wanted) + 2 * work_slots(self.model.steps_per_day), x
        )
        start = torch.cat([x, torch.zeros_like(x[:1])])[None]
        return _Run.apply(
            setting.table, start, self, tuple(m.detach() for m in setting.sinking), days, wanted, recomputed
        )[:, :-1]


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, start: Tensor, *fixed: Any) -> Tensor:
        ctx.solver, ctx.sinking, ctx.days, ctx.wanted, recomputed = fixed
        ctx.save_for_forward(table, start)
        out = ctx.solver.launch(
            "value",
            Setting(table, ctx.sinking),
            ctx.days,
            ctx.days if recomputed else ctx.wanted,
            start,
            start,
            table,
        )
        if not recomputed:
            return out
        ctx.save_for_backward(
            table, torch.cat([part.movedim(-1, 2) for part in (start, out[:-1])]).movedim(2, -1)
        )
        return out[[day - ctx.days.start for day in ctx.wanted]]

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        table, start = ctx.saved_tensors
        return ctx.solver.launch(
            "tangent", Setting(table, ctx.sinking), ctx.days, ctx.wanted, start, changes[1], changes[0].T
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        (table, starts), trajectories = ctx.saved_tensors, ctx.solver.trajectories
        across_sets = len(table) > trajectories
        sums = table.new_empty(
            table.shape[1], *((trajectories, len(table)) if across_sets else (len(table), trajectories))
        )
        back = ctx.solver.launch(
            "reverse", Setting(table, ctx.sinking), ctx.days, ctx.wanted, starts, gradient, sums
        )
        return sums.sum(1 if across_sets else 2).T, back, *[None] * 5
