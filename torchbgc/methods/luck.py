"""Lucky estimates: those far above the true likelihood, which hold a chain for many draws."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Check, Context
from torchbgc.methods.chains import Draw
from torchbgc.methods.pool import Pool
from torchbgc.methods.tuning import NOISE_POINTS, Noise
from torchbgc.results.checks import remedy_for_noise

#: An estimate is lucky if it holds this share of all draws, and this many, and lies this far above new ones.
_HELD_SHARE, _HELD_DRAWS, _LUCK = 0.03, 10, 2.5


def _luck_of(estimate: float, u: Tensor, likelihood: Likelihood, context: Context) -> float:
    """How far it lies above new estimates of the log-likelihood at its point."""
    return estimate - float(Noise.at(likelihood, u.expand(NOISE_POINTS, -1), context).means.mean())


def heaviest_is_lucky(pool: Pool, likelihood: Likelihood, context: Context) -> bool:
    heaviest = pool.log_weights.argmax()
    u = pool.u[heaviest]
    estimate = float(pool.log_posterior[heaviest] - likelihood.system.space.log_prior(u))
    return _luck_of(estimate, u, likelihood, context) >= _LUCK


def lucky_estimates(likelihood: Likelihood, draws: Draw, context: Context) -> Check:
    """It looks at the estimate that was held longest."""
    space = likelihood.system.space
    estimates, places, counts = np.unique(draws.log_likelihood, return_index=True, return_counts=True)
    longest = counts.argmax()
    luck = 0.0
    if counts[longest] >= max(_HELD_DRAWS, _HELD_SHARE * counts.sum()):
        values = torch.from_numpy(draws.values.reshape(-1, len(space))[places[longest]])
        luck = _luck_of(float(estimates[longest]), space.unconstrain(values), likelihood, context)
    remedy = remedy_for_noise(likelihood.particles if isinstance(likelihood, UsesParticles) else None)
    problem = (
        f"One lucky estimate, {luck:.1f} above the usual log-likelihood at its point, holds "
        f"{counts[longest] / counts.sum():.0%} of the draws. {remedy}"
    )
    return Check("lucky estimates", luck < _LUCK, problem)


def proposals_to_outweigh(log_weights: Tensor) -> float:
    """How many more it would take, until the heaviest of these held too few of the draws to matter."""
    count = len(log_weights)
    heaviest, place = log_weights.max(0)
    usual = log_weights.index_fill(0, place, -math.inf).logsumexp(0) - math.log(count - 1)
    return float((heaviest - usual).exp().nan_to_num(0) / _HELD_SHARE) - count
