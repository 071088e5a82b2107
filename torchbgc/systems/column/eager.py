"""The column in eager tensors, on any device. It is the reference for the fused kernel."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbgc.systems.column import transport
from torchbgc.systems.column.biology import Surroundings
from torchbgc.systems.column.day import Stage, take_day
from torchbgc.systems.column.solver import COPIES_OF_A_DAY, ColumnSolver, Setting

#: About how many sets of profiles autograd keeps for one step of biology.
_KEPT_FOR_A_STEP = 50
#: A stretch of sqrt(days / this) days balances the starts that are kept against the steps that are recomputed.
_KEPT_FOR_A_DAY = 100
#: The operators of diffusion are inverted in float64 for this many days at a time, to bound the memory.
_DAYS_AT_ONCE = 16


class EagerColumn(ColumnSolver):
    @cached_property
    def diffusion(self) -> Tensor:
        """Over half a step, as [days, trajectories, layers, layers]."""
        size = self.wet.numel() * self.model.layers * self.target.dtype.itemsize
        self.target.require_memory(
            COPIES_OF_A_DAY * size, "The diffusion operators", "Use fewer layers, trajectories or days."
        )
        parts = [
            self.target.tensor(transport.diffusion(some, self.widths, self.biology.dt / 2))
            for some in self.diffusivity.split(_DAYS_AT_ONCE)
        ]
        return torch.cat(parts)

    def advance(self, setting: Setting, profiles: Tensor, days: range, wanted: Sequence[int]) -> Tensor:
        """For a gradient, only the state at the start of each stretch is kept; the rest is recomputed."""
        stretch = max(1, math.isqrt(len(days) // _KEPT_FOR_A_DAY))
        recomputed = setting.table.requires_grad and torch.is_grad_enabled()
        copies: float = COPIES_OF_A_DAY * len(wanted)
        if recomputed:
            copies += stretch * self.model.steps_per_day * _KEPT_FOR_A_STEP + len(days) / stretch
        self.require_room(copies, profiles)

        def run_stretch(begin: int, x: Tensor, trend: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
            saved = []
            for day in days[begin : begin + stretch]:
                today = EagerDay(self, Setting(*fields), self.forcing.row(day), x, trend)
                take_day(today, self.model.steps_per_day)
                x = today.x
                trend = today.trend
                if day in wanted:
                    saved.append(torch.cat([x, trend[None]]))
            return x, trend, *saved

        x = profiles[:-1]
        trend = profiles[-1]
        found: list[Tensor] = []
        for begin in range(0, len(days), stretch):
            if recomputed:
                x, trend, *saved = checkpoint(
                    run_stretch, begin, x, trend, *setting, use_reentrant=False, preserve_rng_state=False
                )
            else:
                x, trend, *saved = run_stretch(begin, x, trend, *setting)
            found += saved
        return torch.stack(found)


class EagerDay:
    """The processes of one row of the forcing.

    Each replaces `x`, which is [tracers, sets, trajectories, layers].
    """

    def __init__(self, column: EagerColumn, setting: Setting, row: int, x: Tensor, trend: Tensor) -> None:
        self.column = column
        self.setting = setting
        self.row = row
        self.x = x
        self.trend = trend
        self._half_mixing = column.diffusion[row]
        self._whole_mixing = self._half_mixing @ self._half_mixing
        self._widths = column.target.tensor(column.widths)
        #: It takes each layer's value to the sum over the layers above.
        self._sum_above = x.new_ones(len(self._widths), len(self._widths)).triu(1)

    def repeat(self, count: int, body: Callable[[int], None]) -> None:
        for number in range(count):
            body(number)

    def when(self, condition: bool, body: Callable[[], None]) -> None:
        if condition:
            body()

    @contextmanager
    def dry_layers_still(self) -> Iterator[None]:
        x = self.x
        trend = self.trend
        yield
        if self.column.has_bed:
            wet = self.column.wet[self.row]
            self.x = torch.where(wet, self.x, x)
            self.trend = torch.where(wet, self.trend, trend)

    def sink(self, stage: Stage) -> None:
        self.x = self.x @ (self.setting.whole_sinking if stage.whole else self.setting.half_sinking)

    def diffuse(self, stage: Stage) -> None:
        by_trajectory = self.x.flatten(0, 1).transpose(0, 1)
        mixed = torch.bmm(by_trajectory, self._whole_mixing if stage.whole else self._half_mixing)
        self.x = mixed.transpose(0, 1).reshape(self.x.shape).contiguous()

    def hold_nutrient(self) -> None:
        column = self.column
        if column.held is not None:
            is_nutrient = [name == column.model.nutrient for name in column.model.tracers]
            held = column.target.tensor(is_nutrient, torch.bool).view(-1, 1, 1, 1) & column.bottom[self.row]
            self.x = torch.where(held, column.held[self.row], self.x)

    def react(self, stage: Stage) -> None:
        column = self.column
        x = list(self.x)
        p = self.setting.row
        thickness = column.biology.thickness(x, p, self.trend, self._widths)
        above = thickness @ self._sum_above
        around = Surroundings(column.temperature[self.row], column.par[self.row], above, thickness)
        new, trend = column.biology.step(x, p, around)
        self.x = torch.stack(new)
        self.trend = trend + torch.zeros_like(self.trend)
