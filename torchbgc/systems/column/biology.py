"""A checked column model, as one step of biology in one layer. It runs on tensors and on traced nodes.

The step is Heun's. Where it would overdraw a tracer, all of that cell's rates are slowed alike, which keeps
every sum that they conserve. Light is taken at the middle of the layer and of the step. For the latter, each
layer carries a `trend`: the change in its attenuation over half of the step before.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.kernels.program import Program
from torchbgc.modelling.base import State
from torchbgc.modelling.checks import check_declarations, checked_call, place_of, pointing_at, probe_value
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Row, Values

#: The most of a tracer that one Euler step may draw. The rest keeps it above 0 through rounding.
_MOST_DRAWN = 0.95


class Surroundings(NamedTuple):
    """Those of one layer."""

    temperature: Tensor
    #: The light at the surface.
    par: Tensor
    #: The optical thickness of all that lies above, and of the layer itself.
    above: Tensor
    thickness: Tensor


class Biology:
    """`x` holds the tracers. `p` holds the parameters, and then the constants that follow from them."""

    def __init__(self, model: ColumnModel) -> None:
        check_declarations(model, {"parameters": Parameter, "tracers": State})
        self.model = model
        self.tracers = list(model.tracers)
        self.dt = 1 / model.steps_per_day
        parameters = {name: probe_value() for name in model.parameters}
        with pointing_at(model.constants):
            #: The names of `p`.
            self.names = [*parameters, *model.constants(Values(parameters))]
        self._check_methods()

    def values(self, x: Row, p: Row, **more: Tensor) -> Values:
        return Values(dict(zip(self.names, p, strict=True)) | dict(zip(self.tracers, x, strict=False)) | more)

    def thickness(self, x: Row, p: Row, trend: Tensor, width: Tensor) -> Tensor:
        """A layer's optical thickness at the middle of the coming step."""
        return (self.model.attenuation(self.values(x, p)) + trend) * width

    def step(self, x: Row, p: Row, around: Surroundings) -> tuple[list[Tensor], Tensor | float]:
        """The tracers after a step, and their new trend."""
        light = around.par * torch.exp(-(around.above + around.thickness / 2))
        ahead = self._euler(x, p, around.temperature, light)
        ahead = self._euler(ahead, p, around.temperature, light)
        new = [(start + end) / 2 for start, end in zip(x, ahead, strict=True)]
        change = self.model.attenuation(self.values(new, p)) - self.model.attenuation(self.values(x, p))
        return new, change / 2

    def trace(self, k: Program) -> None:
        """Run all that a kernel would, on nodes."""
        x = [k.buffer("any")[n] for n in range(len(self.tracers))]
        p = [k.buffer("any")[n] for n in range(len(self.names))]
        self.step(x, p, Surroundings(x[0], x[0], x[0], x[0]))

    def _euler(self, x: Row, p: Row, temperature: Tensor, light: Tensor) -> list[Tensor]:
        rates = self.model.rates(self.values(x, p, temperature=temperature, light=light))
        pace = torch.ones_like(x[0]) * self.dt
        for name, pool in zip(self.tracers, x, strict=True):
            overdrawn = rates[name] * pace < -_MOST_DRAWN * pool
            divisor = torch.where(overdrawn, rates[name], -1.0)  # a rate of 0 must not reach the gradient
            pace = torch.where(overdrawn, -_MOST_DRAWN * pool / divisor, pace)
        return [pool + pace * rates[name] for name, pool in zip(self.tracers, x, strict=True)]

    def _check_methods(self) -> None:
        model = self.model
        available = (*self.names, *self.tracers, "temperature", "light", "nitrate", "phytoplankton")
        v = Values({name: probe_value() for name in available})
        with pointing_at(model.attenuation):
            model.attenuation(v)
        diagnosed = [name for name in model.observed if name not in self.tracers]
        for method, allowed, needed in (
            (model.initial, self.tracers, self.tracers),
            (model.rates, self.tracers, self.tracers),
            (model.diagnose, list(model.observed), diagnosed),
        ):
            given = checked_call(method, allowed, v)
            for name in needed:
                if name not in given:
                    raise ModelError(f"{place_of(method)}\nIt gives nothing for '{name}'.")
