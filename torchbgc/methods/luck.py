"""Lucky estimates: those far above the true likelihood, which hold a chain for many draws."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check, Context
from torchbgc.methods.chains import Draw
from torchbgc.methods.tuning import NOISE_POINTS, Noise

#: An estimate is lucky if it holds this share of all draws, and this many, and lies this far above new ones.
_HELD_SHARE, _HELD_DRAWS, LUCK = 0.03, 10, 2.5
#: The advice multiplies the particles by this, which halves the noise.
_MORE = 4


def luck_of(estimate: float, u: Tensor, likelihood: Likelihood, context: Context) -> float:
    """How far it lies above new estimates of the log-likelihood at its point."""
    return estimate - float(Noise.at(likelihood, u.expand(NOISE_POINTS, -1), context).means.mean())


def lucky_estimates(likelihood: Likelihood, draws: Draw, context: Context) -> Check:
    """It looks at the estimate that was held longest."""
    space = likelihood.system.space
    estimates, places, counts = np.unique(draws.log_likelihood, return_index=True, return_counts=True)
    longest = counts.argmax()
    luck = 0.0
    if counts[longest] >= max(_HELD_DRAWS, _HELD_SHARE * counts.sum()):
        values = torch.from_numpy(draws.values.reshape(-1, len(space))[places[longest]]).to(space.device)
        luck = luck_of(float(estimates[longest]), space.unconstrain(values), likelihood, context)
    remedy = "Make the likelihood less noisy."
    if isinstance(likelihood, UsesParticles):
        remedy = f"Use --particles {_MORE * likelihood.particles}."
    problem = (
        f"One lucky estimate, {luck:.1f} above the usual log-likelihood at its point, holds "
        f"{counts[longest] / counts.sum():.0%} of the draws. {remedy}"
    )
    return Check("lucky estimates", luck < LUCK, problem)


def proposals_to_outweigh(log_weights: Tensor) -> float:
    """How many more it would take, until the heaviest of these held too few of the draws to matter."""
    ordered = log_weights.sort().values
    usual = ordered[:-1].logsumexp(0) - math.log(len(ordered) - 1)
    return float((ordered[-1] - usual).exp().nan_to_num(0) / _HELD_SHARE) - len(ordered)
