"""Poisson and binomial counts, each as the quantile of one standard normal draw.

A count then rises with its draw. So a guide can shift it.
Small means add up their probabilities. Large ones take Giles's (2016) guess, and test it against the tail.
"""

import math

import torch
from torch import Tensor

from torchbgc.modelling.special import narrowed, normal_score, widened

#: From this mean on, the tail's formula is within 0.00001 of the true distribution function.
_LARGE_MEAN = 16
#: Below that mean, a larger count than this is rarer than any draw.
_TERMS = 48
#: A Poisson count is a binomial one of so many trials.
_COUNTLESS = 1e30


def poisson_quantile(z: Tensor, mean: Tensor | float) -> Tensor:
    """It is NaN for a negative mean."""
    draw = widened(z, z)
    mean = widened(mean, z)
    small = _by_summing(draw, torch.exp(-mean), mean, fall=0.0)
    large = _by_the_tail(draw, mean, widened(0.0, z), widened(_COUNTLESS, z))
    count = torch.where(mean < _LARGE_MEAN, small, large)
    return narrowed(torch.where(mean >= 0, count, math.nan), z)


def binomial_quantile(z: Tensor, trials: Tensor | float, p: Tensor | float) -> Tensor:
    """The trials are rounded down. It is NaN if they are negative, or if p is no probability."""
    trials = torch.floor(widened(trials, z))
    p = widened(p, z)
    counts_failures = p > 0.5
    rarer = torch.where(counts_failures, 1 - p, p)
    draw = widened(torch.where(counts_failures, -z, z), z)

    mean = trials * rarer
    odds = rarer / (1 - rarer)
    small = _by_summing(draw, torch.exp(trials * torch.log1p(-rarer)), trials * odds, fall=odds)
    count = torch.where(mean < _LARGE_MEAN, small, _by_the_tail(draw, mean, rarer, trials))
    count = torch.minimum(count, trials)
    count = torch.where(counts_failures, trials - count, count)
    return narrowed(torch.where((trials >= 0) & (rarer >= 0), count, math.nan), z)


def unrounded_count(z: Tensor, trials: Tensor | float, p: Tensor | float | None = None) -> Tensor:
    """A binomial count's smooth likeness, by Cornish and Fisher. With no p, a Poisson count of that mean."""
    trials = trials + 0 * z
    mean = trials if p is None else trials * p
    q = 1.0 if p is None else 1 - p
    variance = mean * q
    skewing = (2 * q - 1) * (z * z - 1) / 6 * variance / (1 + variance)  # it fades where it would rule
    count = (mean + torch.sqrt(variance) * z + skewing).clamp(min=0)
    return torch.where(variance >= 0, count if p is None else torch.minimum(count, trials), math.nan)


def _by_summing(z: Tensor, of_none: Tensor, rise: Tensor, fall: Tensor | float) -> Tensor:
    """The probability of k + 1 is that of k, times (rise - fall k) / (k + 1)."""
    left = torch.special.ndtr(z) * (1 - 1e-12)  # the sum may round to just under 1
    probability = of_none
    count = torch.zeros_like(z)
    for k in range(_TERMS):
        left = left - probability
        count = torch.where(left > 0, k + 1.0, count)
        probability = probability * ((rise - fall * k) * (1 / (k + 1)))
    return count


def _by_the_tail(z: Tensor, mean: Tensor, p: Tensor, trials: Tensor) -> Tensor:
    """The count is the guess, or one less."""
    pq = p * (1 - p)
    sd = torch.sqrt(mean * (1 - p))
    skewing = (2 + 2 * p + (1 - 2 * p) * z * z) / 6
    flattening = z * ((14 * pq - 2) - (1 + 2 * pq) * z * z) / (72 * sd)
    guess = torch.minimum(torch.floor(mean + sd * z + skewing + flattening + 0.5).clamp(min=1), trials)
    score = normal_score(guess, trials - guess + 1, guess - mean - p)
    return torch.where(z <= score, guess - 1, guess)
