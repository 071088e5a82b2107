"""An observation, as a user would write it: an error with heavier tails than a Gaussian's."""

from dataclasses import dataclass

import torch
from torch.nn.functional import softplus

import torchbgc


@dataclass(frozen=True)
class LogisticError(torchbgc.Observation):
    #: The name of the parameter that holds its scale.
    scale: str

    def log_prob(self, y, state, v):
        z = (y - state) / v[self.scale]
        return -softplus(z) - softplus(-z) - torch.log(v[self.scale])

    def log_cdf(self, limit, state, v):
        return -softplus((state - limit) / v[self.scale])

    def sample(self, state, v, noise):
        return state + v[self.scale] * torch.logit(noise.uniform())
