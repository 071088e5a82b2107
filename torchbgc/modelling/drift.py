"""'This parameter drifts', as pieces for any model's `drifting` table.

Settings are numbers, or names of parameters, which can then be inferred.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.noise import Noise

_SCALES = ("log", "logit", "linear")


def _setting(setting: str | float, values: Mapping[str, Tensor]) -> Tensor | float:
    return values[setting] if isinstance(setting, str) else setting


@dataclass(frozen=True)
class RandomWalk:
    """A Gaussian walk on the log, logit or linear scale, from the parameter's value. `sd` is that over a
    unit of time.
    """

    sd: str | float
    scale: str = "log"
    centre: str | None = None

    def __post_init__(self) -> None:
        if self.scale not in _SCALES:
            raise ModelError(unknown("scale", self.scale, _SCALES))

    def first(self, centre: Tensor, values: Mapping[str, Tensor], noise: Noise, step: float) -> Tensor:
        return centre

    def next(
        self, current: Tensor, centre: Tensor, values: Mapping[str, Tensor], noise: Noise, step: float
    ) -> Tensor:
        change = _setting(self.sd, values) * math.sqrt(step) * noise.normal()
        if self.scale == "linear":
            return current + change
        grown = current * torch.exp(change)
        return grown if self.scale == "log" else grown / (grown + (1 - current))


@dataclass(frozen=True)
class Autoregressive:
    """The positive AR(1) process of Parslow et al. (2013), with the time scale `tau`.

    The community's species are log-normal, with the parameter as median and `spread` as log-SD. The
    process has their mean, and `diversity` times their standard deviation.
    """

    tau: str | float
    spread: float
    diversity: str | float
    centre: str | None = None

    def _innovation_variance(self, centre: Tensor, values: Mapping[str, Tensor], step: float) -> Tensor:
        if not isinstance(self.tau, str) and step > self.tau:
            raise ModelError(f"The step of {step:g} is longer than a drift's time scale, {self.tau:g}.")
        tau = self._time_scale(values, step)
        DF = _setting(self.diversity, values) * torch.ones_like(centre)
        return torch.log1p((2 * tau / step - 1) * math.expm1(self.spread**2) * DF**2)  # eq. 66

    def first(self, centre: Tensor, values: Mapping[str, Tensor], noise: Noise, step: float) -> Tensor:
        return centre * torch.exp(torch.sqrt(self._innovation_variance(centre, values, step)) * noise.normal())

    def next(
        self, current: Tensor, centre: Tensor, values: Mapping[str, Tensor], noise: Noise, step: float
    ) -> Tensor:
        variance = self._innovation_variance(centre, values, step)
        median = centre * torch.exp((self.spread**2 - variance) / 2)  # eq. 65
        zeta = median * torch.exp(torch.sqrt(variance) * noise.normal())
        tau = self._time_scale(values, step)
        return current * (1 - step / tau) + zeta * (step / tau)  # eq. 20

    def _time_scale(self, values: Mapping[str, Tensor], step: float) -> Tensor | float:
        """A parameter acts as at least one step, at which each value is independent of the last."""
        return torch.clamp(values[self.tau], min=step) if isinstance(self.tau, str) else self.tau


Drift = RandomWalk | Autoregressive
