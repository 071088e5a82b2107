"""An error with heavy tails."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchbgc.modelling.from_data import Setting, value_of
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import Declared
from torchbgc.modelling.special import LARGEST_SHAPE, beta_tails, narrowed, widened
from torchbgc.modelling.values import Values


@dataclass(frozen=True)
class StudentTError(Declared):
    """Student's t about the state of the same name, with `df` degrees of freedom.

    `sd` is its scale, which is the SD of the Gaussian error that it becomes as `df` grows.
    """

    sd: Setting
    df: Setting
    _: KW_ONLY
    aliases: tuple[str, ...] = ()

    powers_of_units = {"sd": 1}

    def log_prob(self, y: Tensor, state: Tensor, v: Values) -> Tensor:
        sd = value_of(self.sd, v, state)
        df = self._df(state, v)
        wide = widened(df, state)
        log_peak = torch.lgamma((wide + 1) / 2) - torch.lgamma(wide / 2) - torch.log(math.pi * wide) / 2
        z = (y - state) / sd
        return narrowed(log_peak, state) - torch.log(sd) - (df + 1) / 2 * torch.log1p(z * z / df)

    def log_cdf(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        return self._log_below((limit - state) / value_of(self.sd, v, state), self._df(state, v))

    def log_survival(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        return self._log_below((state - limit) / value_of(self.sd, v, state), self._df(state, v))

    def sample(self, state: Tensor, v: Values, noise: Noise) -> Tensor:
        half = self._df(state, v) / 2
        return state + value_of(self.sd, v, state) * noise.normal() * torch.sqrt(half / noise.gamma(half))

    def _df(self, state: Tensor, v: Values) -> Tensor:
        return torch.clamp(value_of(self.df, v, state), max=LARGEST_SHAPE)

    def _log_below(self, z: Tensor, df: Tensor) -> Tensor:
        z = widened(z, z)
        z = torch.where(z == 0, z + 1e-100, z)  # whose slope would be 0 times infinity
        df = widened(df, z)
        both_tails = beta_tails(df / 2, widened(0.5, z), df / (df + z * z), z * z / (df + z * z)).lower
        one_tail = both_tails - math.log(2)
        return torch.where(z < 0, one_tail, torch.log1p(-torch.exp(one_tail)))
