"""The column in eager tensors, on any device. It is the reference for the fused kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchbgc.kernels.devices import bringing_constants
from torchbgc.systems.column import transport
from torchbgc.systems.column.biology import Surroundings
from torchbgc.systems.column.day import Move, take_day
from torchbgc.systems.column.derivatives import Taken, Tensors, by_autograd, differentiable
from torchbgc.systems.column.solver import COPIES_OF_A_DAY, ColumnSolver, Solution, Span, as_row

#: For one step, autograd keeps about this many sets of profiles, and this many bytes of its own for each row.
_KEPT_FOR_A_STEP, _OVERHEAD_OF_A_ROW = 50, 50_000
#: A derivative goes in stretches of days that keep about this many bytes for each order.
_BYTES_OF_A_STRETCH = 2**28


class EagerColumn(ColumnSolver):
    #: Fewer than in a kernel, since each costs a hundred times more.
    most_steps = 512

    def solve_on_device(self, span: Span, table: Tensor, start: Tensor) -> Solution:
        self.require_room(2 * COPIES_OF_A_DAY * len(span.wanted), start)
        ends = list(self._ends(span, table, start, torch.zeros_like(start[:, :-1])))
        return Solution(*(torch.stack(part, 1) for part in zip(*ends, strict=True)))

    def derivative_on_device(self, span: Span, taken: Taken, tensors: Tensors) -> Tensors:
        """Only the state at the start of each stretch is kept; the rest is recomputed."""
        start = tensors[1]
        of_a_step = _KEPT_FOR_A_STEP * start.numel() * start.itemsize + _OVERHEAD_OF_A_ROW * start.shape[1]
        length = max(1, _BYTES_OF_A_STRETCH // (of_a_step * span.steps))
        if [derivative.mode for derivative in taken] == ["forward"]:
            self.require_room(2 * COPIES_OF_A_DAY * len(span.wanted), start)
            return by_autograd(partial(self._profiles, span), taken, tensors)
        kept = min(length, len(span.days)) * span.steps * _KEPT_FOR_A_STEP + len(span.days) / length
        self.require_room(len(taken) * (kept + COPIES_OF_A_DAY * len(span.wanted)), start)
        if length >= len(span.days):
            return by_autograd(partial(self._profiles, span), taken, tensors)
        return by_autograd(partial(self._in_stretches, span, length), taken, tensors)

    def _in_stretches(self, span: Span, length: int, table: Tensor, start: Tensor) -> Tensors:
        found = [start] if span.days.start - 1 in span.wanted else []
        for begin in range(0, len(span.days), length):
            days = span.days[begin : begin + length]
            ends = [day for day in days if day in span.wanted or day == days[-1]]
            job = partial(by_autograd, partial(self._profiles, Span(days, ends, span.steps)))
            (profiles,) = differentiable(job, table, start)
            found += [profiles[:, n] for n, day in enumerate(ends) if day in span.wanted]
            start = profiles[:, -1]
        return (torch.stack(found, 1),)

    def _profiles(self, span: Span, table: Tensor, start: Tensor) -> Tensors:
        with self.biology.differentiably():
            return (torch.stack([profiles for profiles, _ in self._ends(span, table, start, None)], 1),)

    def _ends(
        self, span: Span, table: Tensor, start: Tensor, doubts: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The profiles and doubts on each wanted day. Without doubts to begin from, none are gathered."""
        if span.days.start - 1 in span.wanted:
            yield start, doubts
        column = EagerDay(self, span, table, start, doubts)
        for day in span.days:
            column.begin(self.forcing.row(day))
            take_day(column, span.steps)
            if day in span.wanted:
                yield column.profiles, column.doubts


class EagerDay:
    """The processes, under the row of the forcing with which the day has begun.

    Each replaces `x`, which is [sets, tracers, trajectories, layers].
    """

    def __init__(
        self, column: ColumnSolver, span: Span, table: Tensor, start: Tensor, doubts: Tensor | None = None
    ) -> None:
        self.column = column
        self.span = span
        self.x = start[:, :-1]
        self.trend = start[:, -1]
        self.doubts = doubts
        self._is_held: Tensor | None = None
        self._p = as_row(table)
        self._widths = column.target.tensor(column.widths)
        self._sinking = self._for_every_tracer(column.sinking(table, span.move))
        is_nutrient = [name == column.model.nutrient for name in column.model.tracers]
        self._is_nutrient = column.target.tensor(is_nutrient, torch.bool).view(-1, 1, 1)
        #: It takes each layer's value to the sum over the layers above.
        self._sum_above = self._widths.new_ones(len(self._widths), len(self._widths)).triu(1)

    @property
    def profiles(self) -> Tensor:
        return torch.cat([self.x, self.trend[:, None]], 1)

    def begin(self, row: int) -> None:
        column = self.column
        self.row = row
        if column.held is not None:
            self._is_held = column.bottom[row]
        self._mixing = transport.diffusion(column.diffusivity[row], column.widths, self.span.move)
        from_bottom = (self._mixing * column.bottom[row][..., None]).sum(1)
        #: Each tracer's and layer's share of a correction to the held nutrient.
        self._reach = self._is_nutrient * from_bottom / from_bottom[column.bottom[row]][:, None]

    def repeat(self, count: int, body: Callable[[int], None]) -> None:
        for number in range(count):
            body(number)

    def when(self, condition: bool, body: Callable[[], None]) -> None:
        if condition:
            body()

    def halves(self, stage: int) -> int:
        return 2 if 0 < stage < self.span.steps else 1

    @contextmanager
    def dry_layers_still(self) -> Iterator[None]:
        x = self.x
        trend = self.trend
        doubts = self.doubts
        yield
        if self.column.has_bed:
            wet = self.column.wet[self.row]
            self.x = torch.where(wet, self.x, x)
            self.trend = torch.where(wet, self.trend, trend)
            if self.doubts is not None and doubts is not None:
                self.doubts = torch.where(wet, self.doubts, doubts)

    def sink(self, move: Move) -> None:
        if self.column.model.sinking:
            self.x = self.x @ self._sinking

    def diffuse(self) -> None:
        self._mix(self._mixing)

    def hold_nutrient(self) -> None:
        column = self.column
        if column.held is not None:
            at_bottom = torch.where(self._is_nutrient & column.bottom[self.row], self.x, 0.0).sum(-1, True)
            self.x = self.x + self._reach * (column.held[self.row] - at_bottom)

    def react(self, stage: int) -> None:
        column = self.column
        x = self.x.unbind(1)
        with bringing_constants(column.target.device):
            thickness = column.biology.thickness(x, self._p, self.trend, self._widths)
        above = thickness @ self._sum_above
        around = Surroundings(
            column.temperature[self.row], column.par[self.row], above, thickness, self._is_held
        )
        with bringing_constants(column.target.device):
            step = column.biology.step(x, self._p, around, 1 / self.span.steps)
        self.x = torch.stack(step.tracers, 1)
        self.trend = step.trend + torch.zeros_like(self.trend)
        if self.doubts is not None:
            self.doubts = torch.stack(step.doubts(self.doubts.unbind(1)), 1)

    def _mix(self, matrices: Tensor) -> None:
        by_trajectory = self.x.flatten(0, 1).transpose(0, 1)
        self.x = torch.bmm(by_trajectory, matrices).transpose(0, 1).reshape(self.x.shape).contiguous()

    def _for_every_tracer(self, sinking: Tensor) -> Tensor:
        """The matrices of the sinking tracers, with the identity for the others."""
        model = self.column.model
        of_sinkers = dict(zip(model.sinking, sinking.unbind(1), strict=True))
        still = torch.eye(model.layers, dtype=sinking.dtype, device=sinking.device).expand(len(sinking), -1, -1)
        return torch.stack([of_sinkers.get(name, still) for name in model.tracers], 1)
