"""Observations of counts. They work in float64, since the terms of a large count nearly cancel."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchbgc.modelling.from_data import Setting, value_of
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import Declared
from torchbgc.modelling.special import LARGEST_SHAPE, Tails, beta_tails, widened
from torchbgc.modelling.values import Values


@dataclass(frozen=True)
class _Count(Declared):
    _: KW_ONLY
    #: The mean is the state times this, such as the volume that was counted.
    effort: Setting | None = None
    aliases: tuple[str, ...] = ()

    is_count = True

    def mean(self, state: Tensor, v: Values) -> Tensor:
        return state if self.effort is None else state * value_of(self.effort, v, state)

    def log_cdf(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        return self._tails(limit, state, v).lower

    def log_survival(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        return self._tails(limit, state, v).upper

    def _shape(self, state: Tensor, v: Values) -> Tensor:
        """That of the Gamma distribution which spreads the mean."""
        return widened(LARGEST_SHAPE, state)

    def _tails(self, limit: Tensor, state: Tensor, v: Values) -> Tails:
        mean = widened(self.mean(state, v), state)
        k = self._shape(state, v)
        return beta_tails(k, torch.floor(widened(limit, state)) + 1, k / (k + mean), mean / (k + mean))


def _log_power(base: Tensor, count: Tensor) -> Tensor:
    """0 to the power of 0 is 1. It is NaN for a negative base."""
    return count * torch.log(torch.where((count == 0) & (base >= 0), 1.0, base))


@dataclass(frozen=True)
class PoissonCount(_Count):
    """A count whose mean is the state of the same name."""

    def log_prob(self, y: Tensor, state: Tensor, v: Values) -> Tensor:
        count = widened(y, state)
        mean = widened(self.mean(state, v), state)
        return _log_power(mean, count) - mean - torch.lgamma(count + 1)

    def sample(self, state: Tensor, v: Values, noise: Noise) -> Tensor:
        return noise.poisson(self.mean(state, v))


@dataclass(frozen=True)
class NegativeBinomialCount(_Count):
    """A clumped count whose mean m is the state of the same name. Its variance is m + m^2 / dispersion."""

    dispersion: Setting

    def log_prob(self, y: Tensor, state: Tensor, v: Values) -> Tensor:
        count = widened(y, state)
        mean = widened(self.mean(state, v), state)
        k = self._shape(state, v)
        ways = torch.lgamma(count + k) - torch.lgamma(k) - torch.lgamma(count + 1)
        return ways + _log_power(mean / k, count) - (k + count) * torch.log1p(mean / k)

    def sample(self, state: Tensor, v: Values, noise: Noise) -> Tensor:
        k = torch.clamp(value_of(self.dispersion, v, state), max=LARGEST_SHAPE)
        return noise.poisson(self.mean(state, v) * noise.gamma(k) / k)

    def _shape(self, state: Tensor, v: Values) -> Tensor:
        return torch.clamp(widened(value_of(self.dispersion, v, state), state), max=LARGEST_SHAPE)
