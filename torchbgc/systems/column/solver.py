"""Step water columns: parameter sets x trajectories x layers.

Biology and transport alternate by Strang splitting. Biology takes Heun steps. Where a step would
overdraw a tracer, all of that cell's rates are slowed alike, which keeps every sum that they conserve.
Light is taken at the middle of a step, by extrapolating the change in attenuation from the step before.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbgc.errors import ModelError
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Target
from torchbgc.modelling.base import State
from torchbgc.modelling.checks import (
    Values,
    check_declarations,
    checked_call,
    place_of,
    pointing_at,
    probe_value,
)
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Row
from torchbgc.modelling.priors import Parameter
from torchbgc.systems.column import transport
from torchbgc.systems.column.forcing import ColumnForcing

_MOST_DRAWN = 0.95


class Setting(NamedTuple):
    """What follows from the parameters: their table with the constants, and sinking over half and whole
    steps.
    """

    table: Tensor
    sinking: tuple[Tensor, Tensor]


class ColumnSolver:
    """In eager tensors, on any device. It is the reference for `FusedColumn`."""

    def __init__(self, model: ColumnModel, forcing: ColumnForcing, target: Target) -> None:
        self.model, self.forcing, self.tracers, self.dt = (
            model,
            forcing,
            list(model.tracers),
            1 / model.steps_per_day,
        )
        self.names, self.target, self.trajectories = self._checked_names(), target, forcing.par.shape[1]
        self.widths = target.tensor(model.widths, torch.float64)
        wet = model.midpoints < forcing.sea_bed[..., None]
        wet[..., 0] = True
        #: These are [days, trajectories, layers], or spread to it.
        self.wet, self.has_bed = target.tensor(wet, torch.bool), not wet.all()
        self.bottom = self.wet & ~torch.nn.functional.pad(self.wet[..., 1:], (0, 1))
        self.diffusivity = target.tensor(forcing.diffusivity * wet[..., 1:], torch.float64)
        self.temperature, self.par = target.tensor(forcing.temperature), target.tensor(forcing.par)[..., None]
        self.held = None if forcing.bottom_nitrate is None else target.tensor(forcing.bottom_nitrate)[..., None]

    @cached_property
    def diffusion(self) -> Tensor:
        needed = 3.0 * self.wet.numel() * self.model.layers * self.target.dtype.itemsize
        self.target.require_memory(needed, "The diffusion operators", "Use fewer layers, trajectories or days.")
        return torch.cat(
            [
                self.target.tensor(transport.diffusion(some, self.widths, self.dt / 2))
                for some in self.diffusivity.split(16)
            ]
        )

    def _checked_names(self) -> list[str]:
        model = self.model
        check_declarations(model, {"parameters": Parameter, "tracers": State})
        given = {name: probe_value() for name in model.parameters}
        with pointing_at(model.constants):
            names = [*given, *model.constants(Values(given))]
        v = Values(
            {
                name: probe_value()
                for name in (*names, *self.tracers, "temperature", "light", "nitrate", "phytoplankton")
            }
        )
        with pointing_at(model.attenuation):
            model.attenuation(v)
        for method, wanted in (
            (model.initial, self.tracers),
            (model.rates, self.tracers),
            (model.diagnose, model.observed),
        ):
            found = {*checked_call(method, wanted, v), *(self.tracers if method == model.diagnose else ())}
            if missing := [name for name in wanted if name not in found]:
                raise ModelError(f"{place_of(method)}\nIt gives nothing for '{missing[0]}'.")
        return names

    def trace(self, k: Program) -> None:
        x, p = ([k.buffer("any")[n] for n in range(size)] for size in (len(self.tracers), len(self.names)))
        self.biology(x, p, x[0], x[0], x[0])

    def _values(self, x: Row, p: Row, **more: Any) -> Values:
        return Values(dict(zip(self.names, p, strict=True)) | dict(zip(self.tracers, x, strict=False)) | more)

    def _euler(self, x: Row, p: Row, **outside: Any) -> list[Any]:
        rates = self.model.rates(self._values(x, p, **outside))
        pace = torch.ones_like(x[0]) * self.dt
        for name, pool in zip(self.tracers, x, strict=True):
            short = rates[name] * pace < -_MOST_DRAWN * pool
            pace = torch.where(short, -_MOST_DRAWN * pool / torch.where(short, rates[name], -1.0), pace)
        return [pool + pace * rates[name] for name, pool in zip(self.tracers, x, strict=True)]

    def attenuation(self, x: Row, p: Row) -> Any:
        return self.model.attenuation(self._values(x, p))

    def biology(self, x: Row, p: Row, temperature: Any, par: Any, optical_depth: Any) -> list[Any]:
        """The tracers after a step, and the change in attenuation over half of it."""
        outside = {"temperature": temperature, "light": par * torch.exp(-optical_depth)}
        ahead = self._euler(self._euler(x, p, **outside), p, **outside)
        new = [(start + end) / 2 for start, end in zip(x, ahead, strict=True)]
        return [*new, (self.attenuation(new, p) - self.attenuation(x, p)) / 2]

    def setting(self, parameters: Tensor) -> Setting:
        """From [sets, parameters] in float64."""
        named = dict(zip(self.model.parameters, parameters.T, strict=True))
        constants = [value + 0 * parameters[:, 0] for value in self.model.constants(Values(named)).values()]
        speeds = [
            named[self.model.sinking[name]] if name in self.model.sinking else 0 * parameters[:, 0]
            for name in self.tracers
        ]
        half = transport.sinking(torch.stack(speeds), self.widths, self.dt / 2)
        tensor = self.target.tensor
        return Setting(
            tensor(torch.stack([*named.values(), *constants], 1)), (tensor(half), tensor(half @ half))
        )

    def initial(self, setting: Setting) -> Tensor:
        """[tracers, sets, trajectories, layers]"""
        start = {name: self.target.tensor(getattr(self.forcing, name)) for name in ("nitrate", "phytoplankton")}
        given = self.model.initial(self._values([], list(setting.table.T[..., None, None]), **start))
        zero = setting.table.new_zeros(len(setting.table), *start["nitrate"].shape)
        return torch.stack([zero + given[name] for name in self.tracers])

    def _day(
        self, x: Tensor, trend: Tensor, day: int, setting: Setting, budget: dict[str, Any] | None
    ) -> tuple[Tensor, Tensor]:
        half, wet, start, steps = self.diffusion[day], self.wet[day], (x, trend), self.model.steps_per_day
        mixing, p = (half, half @ half), list(setting.table.T[..., None, None])
        path = self.target.tensor(transport.optical_path(self.widths))
        is_nutrient = self.target.tensor(
            [name == self.model.nutrient for name in self.tracers], torch.bool
        ).view(-1, 1, 1, 1)

        def counted(term: str, before: Tensor, after: Tensor) -> Tensor:
            if budget is not None:
                budget[term] = budget.get(term, 0) + ((after - before) * wet).sum(0).double() @ self.widths
            return after

        for step in range(steps + 1):
            whole = 0 < step < steps
            x = counted("sinking", x, x @ setting.sinking[whole])
            x = (
                torch.bmm(x.flatten(0, 1).transpose(0, 1), mixing[whole])
                .transpose(0, 1)
                .reshape(x.shape)
                .contiguous()
            )
            if self.held is not None:
                x = counted("supply", x, torch.where(is_nutrient & self.bottom[day], self.held[day], x))
            if step < steps:
                depth = (self.attenuation(list(x), p) + trend) @ path
                *new, change = self.biology(list(x), p, self.temperature[day], self.par[day], depth)
                x, trend = torch.stack(new), change + torch.zeros_like(trend)
        return (
            (torch.where(wet, x, start[0]), torch.where(wet, trend, start[1])) if self.has_bed else (x, trend)
        )

    def require_states(self, count: float, x: Tensor) -> None:
        self.target.require_memory(
            count * x.numel() * x.itemsize, "This run of the column", "Use fewer trajectories or sets."
        )

    def advance(
        self, setting: Setting, x: Tensor, days: range, wanted: Sequence[int], budget: dict[str, Any] | None
    ) -> Tensor:
        """For a gradient, only the state at the start of each stretch is kept; the rest is recomputed."""
        stretch, recomputed = (
            max(1, math.isqrt(len(days) // 100)),
            setting.table.requires_grad and torch.is_grad_enabled(),
        )
        self.require_states(
            (stretch * self.model.steps_per_day * 50 + len(days) / stretch) * recomputed + 3 * len(wanted), x
        )

        def some_days(
            x: Tensor, trend: Tensor, table: Tensor, half: Tensor, whole: Tensor, begin: int
        ) -> tuple[Tensor, ...]:
            saved = []
            for day in days[begin : begin + stretch]:
                x, trend = self._day(x, trend, self.forcing.row(day), Setting(table, (half, whole)), budget)
                saved += [x] * (day in wanted)
            return x, trend, *saved

        states: list[Tensor] = []
        trend = torch.zeros_like(x[0])
        for begin in range(0, len(days), stretch):
            arguments = x, trend, setting.table, *setting.sinking, begin
            x, trend, *saved = (
                checkpoint(some_days, *arguments, use_reentrant=False, preserve_rng_state=False)
                if recomputed
                else some_days(*arguments)
            )
            states += saved
        return torch.stack(states)

    def run(
        self,
        parameters: Tensor,
        days: Sequence[int],
        start: Tensor | None = None,
        budget: dict[str, Any] | None = None,
    ) -> Tensor:
        """The tracers after these rising days, as [days, tracers, sets, trajectories, layers].

        `budget` is filled with each column's gain by sinking and by supply at the bottom.
        """
        setting, first = self.setting(parameters), 1 - self.forcing.spin_up_days
        x, later = self.initial(setting) if start is None else start, [day for day in days if day >= first]
        parts = [x[None]] * (len(later) < len(days))
        parts += [self.advance(setting, x, range(first, later[-1] + 1), later, budget)] if later else []
        return torch.cat(parts) if parts[1:] else parts[0]

    def observable(self, states: Tensor, parameters: Tensor) -> dict[str, Tensor]:
        """The tracers and the observed quantities by name, each [days, sets, trajectories, layers]."""
        x, p = list(states.unbind(1)), list(self.setting(parameters).table.T[..., None, None])
        return dict(zip(self.tracers, x, strict=True)) | dict(self.model.diagnose(self._values(x, p)))
