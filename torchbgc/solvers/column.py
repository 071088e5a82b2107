"""Step water columns: parameter sets x trajectories x layers.

Biology and transport alternate by Strang splitting. Biology takes Heun steps. Where a step would
overdraw a tracer, all of that cell's rates are slowed alike, which keeps every sum that they conserve.
Light is taken at the middle of a step, by extrapolating the change in attenuation from the step before.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbgc.data.sections import ColumnForcing
from torchbgc.errors import ModelError
from torchbgc.kernels.local import Local
from torchbgc.kernels.program import Program
from torchbgc.kernels.target import Target
from torchbgc.model.base import State
from torchbgc.model.checks import Values, check_declarations, checked_call, place_of, pointing_at, probe_value
from torchbgc.model.column import ColumnModel
from torchbgc.model.equations import Row
from torchbgc.model.priors import Parameter
from torchbgc.solvers import transport

_MOST_DRAWN = 0.95


class _Setting(NamedTuple):
    """What follows from the parameters: their table with the constants, and sinking over half and whole
    steps.
    """

    table: Tensor
    sinking: tuple[Tensor, Tensor]


class ColumnSolver:
    def __init__(self, model: ColumnModel, forcing: ColumnForcing, target: Target) -> None:
        self.model, self.forcing, self.tracers, self.dt = (
            model,
            forcing,
            list(model.tracers),
            1 / model.steps_per_day,
        )
        self.names = self._checked_names()
        self.target = target = target.able_to(self._trace)
        size, count, (days, self.trajectories, layers) = (
            len(self.tracers),
            len(self.names),
            forcing.temperature.shape,
        )
        needed = 3.0 * days * self.trajectories * layers**2 * target.dtype.itemsize
        target.require_memory(needed, "The diffusion operators", "Use fewer layers, trajectories or days.")
        self.biology = Local(self._heun, [size, 1], (2, count, size + 1), target)
        self.attenuation = Local(
            lambda x, _, p: [model.attenuation(self._values(x, p))], [size], (0, count, 1), target
        )
        self.widths = target.tensor(model.widths, torch.float64)
        self.path = target.tensor(transport.optical_path(self.widths))
        wet = model.midpoints < forcing.sea_bed[..., None]
        wet[..., 0] = True
        self.wet, self.has_bed = target.tensor(wet, torch.bool), not wet.all()
        diffusivity = target.tensor(forcing.diffusivity * wet[..., 1:], torch.float64)
        self.diffusion = torch.cat(
            [
                target.tensor(transport.diffusion(some, self.widths, self.dt / 2))
                for some in diffusivity.split(16)
            ]
        )
        light = target.tensor(forcing.par)[..., None].expand(-1, -1, layers)
        self.drivers = torch.stack([target.tensor(forcing.temperature), light], 1).flatten(2)
        self.held = None if forcing.bottom_nitrate is None else target.tensor(forcing.bottom_nitrate)[..., None]
        self.is_nutrient = target.tensor([name == model.nutrient for name in self.tracers], torch.bool).view(
            -1, 1, 1, 1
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

    def _trace(self, k: Program) -> None:
        x, p = ([k.buffer("any")[n] for n in range(size)] for size in (len(self.tracers) + 1, len(self.names)))
        self._heun(x, x[:2], p)
        self.model.attenuation(self._values(x[:-1], p))

    def _values(self, x: Row, p: Row, **more: Any) -> Values:
        return Values(dict(zip(self.names, p, strict=True)) | dict(zip(self.tracers, x, strict=False)) | more)

    def _euler(self, x: Row, p: Row, **outside: Any) -> list[Any]:
        rates = self.model.rates(self._values(x, p, **outside))
        pace = torch.ones_like(x[0]) * self.dt
        for name, pool in zip(self.tracers, x, strict=True):
            short = rates[name] * pace < -_MOST_DRAWN * pool
            pace = torch.where(short, -_MOST_DRAWN * pool / torch.where(short, rates[name], -1.0), pace)
        return [pool + pace * rates[name] for name, pool in zip(self.tracers, x, strict=True)]

    def _heun(self, fields: Row, forcing: Row, p: Row) -> list[Any]:
        """The tracers after a step, and the change in attenuation over half of it."""
        *x, optical_depth = fields
        outside = {"temperature": forcing[0], "light": forcing[1] * torch.exp(-optical_depth)}
        ahead = self._euler(self._euler(x, p, **outside), p, **outside)
        new = [(start + end) / 2 for start, end in zip(x, ahead, strict=True)]
        before, after = (self.model.attenuation(self._values(tracers, p)) for tracers in (x, new))
        return [*new, (after - before) / 2]

    def setting(self, parameters: Tensor) -> _Setting:
        """From [sets, parameters] in float64."""
        named = dict(zip(self.model.parameters, parameters.T, strict=True))
        constants = [value + 0 * parameters[:, 0] for value in self.model.constants(Values(named)).values()]
        speeds = [
            named[self.model.sinking[name]] if name in self.model.sinking else 0 * parameters[:, 0]
            for name in self.tracers
        ]
        half = transport.sinking(torch.stack(speeds), self.widths, self.dt / 2)
        if all(self.model.parameters[name].prior is None for name in self.model.sinking.values()):
            half = half.detach()  # no speed is tuned, so spare every step this derivative
        tensor = self.target.tensor
        return _Setting(
            tensor(torch.stack([*named.values(), *constants], 1)), (tensor(half), tensor(half @ half))
        )

    def initial(self, setting: _Setting) -> Tensor:
        """[tracers, sets, trajectories, layers]"""
        start = {name: self.target.tensor(getattr(self.forcing, name)) for name in ("nitrate", "phytoplankton")}
        given = self.model.initial(self._values([], list(setting.table.T[..., None, None]), **start))
        zero = setting.table.new_zeros(len(setting.table), *start["nitrate"].shape)
        return torch.stack([zero + given[name] for name in self.tracers])

    def _day(
        self, x: Tensor, trend: Tensor, day: int, setting: _Setting, budget: dict[str, Any] | None
    ) -> tuple[Tensor, Tensor]:
        half, wet, start, steps = self.diffusion[day], self.wet[day], x, self.model.steps_per_day
        mixing, drivers = (half, half @ half), self.drivers[day]
        bottom = (
            None if self.held is None else self.is_nutrient & wet & ~torch.nn.functional.pad(wet[:, 1:], (0, 1))
        )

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
            if bottom is not None and self.held is not None:
                x = counted("supply", x, torch.where(bottom, self.held[day], x))
            if step < steps:
                cells = x.flatten(2)
                depth = (self.attenuation(drivers, setting.table, cells) + trend).view(
                    -1, x.shape[-1]
                ) @ self.path
                cells, trend = self.biology(drivers, setting.table, cells, depth.view_as(trend)).split(
                    [len(x), 1]
                )
                x = cells.view(x.shape)
        return torch.where(wet, x, start) if self.has_bed else x, trend

    def run(
        self,
        parameters: Tensor,
        days: Sequence[int],
        start: Tensor | None = None,
        budget: dict[str, Any] | None = None,
    ) -> Tensor:
        """The tracers after each of these days, in rising order, as [days, tracers, sets, trajectories, layers].

        For a gradient, only the state at the start of each stretch is kept; the rest is recomputed.
        """
        setting, forcing, wanted = self.setting(parameters), self.forcing, set(days)
        x = self.initial(setting) if start is None else start
        first, last = 1 - forcing.spin_up_days, max(days)
        stretch = max(1, math.isqrt((last - first + 1) // self.model.steps_per_day))
        recomputed = parameters.requires_grad and torch.is_grad_enabled()
        kept = (stretch * self.model.steps_per_day * 5 + (last - first) / stretch) * recomputed + 3 * len(days)
        self.target.require_memory(
            kept * x.numel() * x.itemsize, "This run of the column", "Use fewer trajectories or sets."
        )

        def advance(
            x: Tensor, trend: Tensor, table: Tensor, half: Tensor, whole: Tensor, begin: int
        ) -> tuple[Tensor, ...]:
            saved = []
            for day in range(begin, min(begin + stretch, last + 1)):
                x, trend = self._day(x, trend, forcing.row(day), _Setting(table, (half, whole)), budget)
                saved += [x] * (day in wanted)
            return x, trend, *saved

        states, trend = [x] * (first - 1 in wanted), torch.zeros_like(x[:1]).flatten(2)
        for begin in range(first, last + 1, stretch):
            arguments = x, trend, setting.table, *setting.sinking, begin
            x, trend, *saved = (
                checkpoint(advance, *arguments, use_reentrant=False, preserve_rng_state=False)
                if recomputed
                else advance(*arguments)
            )
            states += saved
        return torch.stack(states)

    def observable(self, states: Tensor, parameters: Tensor) -> dict[str, Tensor]:
        """The tracers and the observed quantities by name, each [days, sets, trajectories, layers]."""
        x, p = list(states.unbind(1)), list(self.setting(parameters).table.T[..., None, None])
        return dict(zip(self.tracers, x, strict=True)) | dict(self.model.diagnose(self._values(x, p)))
