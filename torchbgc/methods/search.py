"""Find the posterior from the prior, by tempered importance sampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.methods.proposals import Gaussian
from torchbgc.modelling.space import ParameterSpace

#: The log-likelihood of each point, which may be noisy.
Likelihood = Callable[[Tensor], Tensor]


class NoStartError(InputError):
    """No point that was tried has a positive likelihood."""


class Found(NamedTuple):
    fit: Gaussian
    #: The last round's points and their tempered weights.
    points: Tensor
    weights: Tensor

    def starts(self, source: np.random.Generator, chains: int) -> Tensor:
        """Distinct points while they last, drawn by weight."""
        noise = torch.from_numpy(source.gumbel(size=len(self.weights))).to(self.weights.device)
        order = (self.weights.log() + noise).argsort(descending=True)[: int((self.weights > 0).sum())]
        return self.points[order[torch.arange(chains, device=order.device) % len(order)]]


def effective_size(weights: Tensor) -> float:
    return float(weights.sum() ** 2 / weights.square().sum())


def _tempered(log_weights: Tensor, wanted: float) -> tuple[Tensor, float]:
    """The weights to the highest power, up to 1, that leaves the wanted effective size."""
    shifted, low, high = log_weights - log_weights.max(), -40.0, 0.0
    if effective_size(shifted.exp()) >= wanted:
        return shifted.exp(), 1.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_size((shifted * math.exp(middle)).exp()) >= wanted else (low, middle)
        )
    return (shifted * math.exp(low)).exp(), math.exp(low)


def search(
    space: ParameterSpace,
    likelihood: Likelihood,
    source: np.random.Generator,
    count: int,
    rounds: int,
    fit: Gaussian | None = None,
) -> Found:
    """Each round draws from the last fit, or at first from the prior, and moves the fit as far as its
    weights allow.
    """
    best, stalled = -math.inf, 0
    for _ in range(rounds):
        points = (
            space.unconstrain(space.draw(source, count)) if fit is None else fit.mixture().draw(source, count)
        )
        fit = fit or Gaussian.fit(points)
        log_posterior = (likelihood(points) + space.log_prior(points)).nan_to_num(-math.inf, neginf=-math.inf)
        if not log_posterior.isfinite().any():
            raise NoStartError(f"None of {count} starting points gives the data a positive likelihood.")
        wanted = max(count / 8, 3 * len(space))
        weights, power = _tempered(log_posterior - fit.mixture().log_density(points), wanted)
        new, size = Gaussian.fit(points, weights), effective_size(weights)
        # Keep part of the old spread, and more of it when the new one rests on few points.
        kept = max(0.0 if power == 1 else 0.2, len(space) / (len(space) + size))
        fit = Gaussian(new.mean, torch.lerp(new.covariance, fit.covariance, kept))
        level = float(weights @ log_posterior.clamp_min(-1e300) / weights.sum())
        best, stalled = max(best, level), 0 if level > best + 0.5 else stalled + 1
        if power == 1 or stalled == 2:
            break
    assert fit is not None
    return Found(fit, points, weights)
