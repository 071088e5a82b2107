"""Find the posterior from the prior, by tempered importance sampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.methods.proposals import Gaussian
from torchbgc.modelling.space import ParameterSpace

#: For a likelihood that takes one solve, and so is cheap: the points in a round, and the most rounds.
CHEAP_POINTS, CHEAP_ROUNDS = 4096, 40
#: A round's weights are tempered until this share of its points counts, and this many for each parameter.
_EFFECTIVE_SHARE, _EFFECTIVE_FOR_A_PARAMETER = 1 / 8, 3
#: While the weights are tempered, the fit keeps at least this much of its old spread, lest it close
#: in too soon.
_LEAST_KEPT = 0.2
#: The search has stalled when the mean log posterior has not risen by this much in this many rounds.
_PROGRESS, _PATIENCE = 0.5, 2
#: The power is found by this many bisections of its logarithm, from this far below 0.
_BISECTIONS, _LOWEST_LOG_POWER = 20, -40.0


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
        order = (self.weights.log() + noise).argsort(descending=True)
        usable = order[: int((self.weights > 0).sum())]
        return self.points[usable[torch.arange(chains, device=order.device) % len(usable)]]


def search(
    space: ParameterSpace,
    log_likelihood: Callable[[Tensor], Tensor],
    source: np.random.Generator,
    count: int,
    rounds: int,
    fit: Gaussian | None = None,
) -> Found:
    """Each round draws from the last fit, or from the prior, and moves the fit as far as its weights allow.

    `log_likelihood` takes `count` unconstrained points, and may be noisy.
    """
    wanted = max(count * _EFFECTIVE_SHARE, _EFFECTIVE_FOR_A_PARAMETER * len(space))
    best = -math.inf
    stalled = 0
    for _ in range(rounds):
        if fit is None:
            points = space.starting_points(source, count)
            fit = Gaussian.fit(points)
        else:
            points = fit.mixture().draw(source, count)
        log_posterior = impossible_if_nan(log_likelihood(points) + space.log_prior(points))
        if not log_posterior.isfinite().any():
            raise NoStartError(f"None of {count} starting points gives the data a positive likelihood.")
        weights, power = _tempered(log_posterior - fit.mixture().log_density(points), wanted)

        new = Gaussian.fit(points, weights)
        kept = len(space) / (len(space) + effective_size(weights))  # more, if the new one rests on few points
        if power < 1:
            kept = max(kept, _LEAST_KEPT)
        fit = Gaussian(new.mean, torch.lerp(new.covariance, fit.covariance, kept))

        level = float(weights @ log_posterior.clamp_min(-1e300) / weights.sum())
        stalled = 0 if level > best + _PROGRESS else stalled + 1
        best = max(best, level)
        if power == 1 or stalled == _PATIENCE:
            break
    assert fit is not None
    return Found(fit, points, weights)


def effective_size(weights: Tensor) -> float:
    return float(weights.sum() ** 2 / weights.square().sum())


def _tempered(log_weights: Tensor, wanted: float) -> tuple[Tensor, float]:
    """The weights to the highest power, up to 1, that leaves the wanted effective size; and that power."""
    shifted = log_weights - log_weights.max()
    if effective_size(shifted.exp()) >= wanted:
        return shifted.exp(), 1.0
    low = _LOWEST_LOG_POWER
    high = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if effective_size((shifted * math.exp(middle)).exp()) >= wanted:
            low = middle
        else:
            high = middle
    return (shifted * math.exp(low)).exp(), math.exp(low)
