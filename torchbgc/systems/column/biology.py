"""A checked column model, as one step of biology in one layer. It runs on tensors and on traced nodes.

The step is Heun's. Where it would overdraw a tracer, all of that cell's rates are slowed alike, which keeps
every sum that they conserve. Light is taken at the middle of the layer and of the step. For the latter, each
layer carries a `trend`: the change in its attenuation over half of the step before.

Two runs with different steps can agree and both be wrong: a slowed cell may stand still in both, and both may
overshoot a threshold alike. So each tracer of each cell also gathers a `doubt`, in its own units. It is the
largest gap between Heun's step and Euler's, and all of the change that slowing has withheld.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.kernels.powers import SafePowers
from torchbgc.kernels.program import Program
from torchbgc.modelling.base import State
from torchbgc.modelling.checks import check_declarations, checked_call, pointing_at, probe_value
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.locating import place_of
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.switches import Jumps
from torchbgc.modelling.values import Row, Values

#: The most of a tracer that one Euler step may draw. The rest keeps it above 0 through rounding.
_MOST_DRAWN = 0.95
#: What a model's methods may read beside its parameters and tracers.
_SURROUNDINGS = ("temperature", "light", "nitrate", "phytoplankton")


class Surroundings(NamedTuple):
    """Those of one layer."""

    temperature: Tensor
    #: The light at the surface.
    par: Tensor
    #: The optical thickness of all that lies above, and of the layer itself.
    above: Tensor
    thickness: Tensor
    #: Whether its nutrient is held at a given value, or None if no layer's is.
    is_held: Tensor | None = None


class _Euler(NamedTuple):
    """An Euler step. Its `pace` is the days that it covers, which are fewer than were asked if it is slowed."""

    end: list[Tensor]
    rates: list[Tensor | float]
    pace: Tensor


class Step(NamedTuple):
    tracers: list[Tensor]
    trend: Tensor | float
    dt: Tensor | float
    stages: tuple[_Euler, _Euler]

    def doubts(self, before: Row) -> list[Tensor]:
        """Each tracer's doubt after this step."""
        first, second = self.stages
        lost_first = self.dt - first.pace
        lost_second = self.dt - second.pace
        after = []
        for n, doubt in enumerate(before):
            gap = abs(self.tracers[n] - first.end[n])
            withheld = abs(lost_first * first.rates[n] + lost_second * second.rates[n]) / 2
            after.append(torch.maximum(doubt, gap) + withheld)
        return after


class Biology:
    """`x` holds the tracers. `p` holds the parameters, and then the constants that follow from them."""

    def __init__(self, model: ColumnModel) -> None:
        check_declarations(model, {"parameters": Parameter, "tracers": State})
        self.model = model
        self.tracers = list(model.tracers)
        #: The tracers that must not be overdrawn.
        self.positive = [name for name, state in model.tracers.items() if state.positive]
        parameters = {name: probe_value() for name in model.parameters}
        with pointing_at(model.constants):
            #: The names of `p`.
            self.names = [*parameters, *model.constants(Values(parameters))]
        self._check_methods()
        v = Values({name: probe_value() for name in (*self.names, *self.tracers, *_SURROUNDINGS)})
        with SafePowers() as powers, Jumps() as jumps:
            model.attenuation(v)
            model.rates(v)
        self.has_powers = powers.needed
        self.has_switches = jumps.found

    def differentiably(self) -> AbstractContextManager[object]:
        """Around eager steps that autograd follows. It slows every operation, so only powers call for it."""
        return SafePowers() if self.has_powers else nullcontext()

    def values(self, x: Row, p: Row, **more: Tensor) -> Values:
        return Values(dict(zip(self.names, p, strict=True)) | dict(zip(self.tracers, x, strict=False)) | more)

    def thickness(self, x: Row, p: Row, trend: Tensor, width: Tensor) -> Tensor:
        """A layer's optical thickness at the middle of the coming step."""
        return (self.model.attenuation(self.values(x, p)) + trend) * width

    def step(self, x: Row, p: Row, around: Surroundings, dt: Tensor | float) -> Step:
        light = around.par * torch.exp(-(around.above + around.thickness / 2))
        first = self._euler(x, p, around, light, dt)
        second = self._euler(first.end, p, around, light, dt)
        new = [(start + end) / 2 for start, end in zip(x, second.end, strict=True)]
        change = self.model.attenuation(self.values(new, p)) - self.model.attenuation(self.values(x, p))
        return Step(new, change / 2, dt, (first, second))

    def trace(self, k: Program) -> None:
        """Run all that a kernel would, on nodes."""
        x = [k.buffer("any")[n] for n in range(len(self.tracers))]
        p = [k.buffer("any")[n] for n in range(len(self.names))]
        self.step(x, p, Surroundings(x[0], x[0], x[0], x[0]), 1.0)

    def _euler(self, x: Row, p: Row, around: Surroundings, light: Tensor, dt: Tensor | float) -> _Euler:
        rates = dict(self.model.rates(self.values(x, p, temperature=around.temperature, light=light)))
        if around.is_held is not None:
            nutrient = self.model.nutrient
            rates[nutrient] = torch.where(around.is_held, torch.zeros_like(light), rates[nutrient])
        pools = dict(zip(self.tracers, x, strict=True))
        pace = torch.ones_like(x[0]) * dt
        for name in self.positive:
            overdrawn = rates[name] * pace < -_MOST_DRAWN * pools[name]
            divisor = torch.where(overdrawn, rates[name], -1.0)  # a rate of 0 must not reach the gradient
            pace = torch.where(overdrawn, -_MOST_DRAWN * pools[name] / divisor, pace)
        end = [pool + pace * rates[name] for name, pool in pools.items()]
        return _Euler(end, [rates[name] for name in self.tracers], pace)

    def _check_methods(self) -> None:
        model = self.model
        available = (*self.names, *self.tracers, *_SURROUNDINGS)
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
