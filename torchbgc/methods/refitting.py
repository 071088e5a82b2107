"""Fit a proposal again, to new weighted points and to what it knew before."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.pool import Pool
from torchbgc.methods.tilting import tilted
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened

#: The last proposal is recalled by this many of its own draws for each point that it is worth, within these
#: limits.
_RECALLED_FOR_A_POINT, _RECALLED = 20, (500, 20_000)
#: Once tilted, it is worth this many points for each number in a Gaussian's mean and covariance.
_POINTS_FOR_A_NUMBER = 4
#: The pool's weights are evened out until they have this share of that worth. They show the skew that a tilt
#: cannot.
_LEAST_SHARE = 0.2


def numbers_in_a_gaussian(size: int) -> int:
    return size * (size + 3) // 2


def refitted(
    last: Proposal, worth: float, u: Tensor, log_weights: Tensor, source: np.random.Generator
) -> Proposal:
    """A fit to weighted points, in which the last proposal counts for as much as `worth` independent ones."""
    recalled = last.likely_draws(source, int(np.clip(_RECALLED_FOR_A_POINT * worth, *_RECALLED)))
    effective = effective_size(log_weights)
    weights = torch.cat(
        [effective * log_weights.softmax(0), torch.full_like(recalled[:, 0], worth / len(recalled))]
    )
    return Proposal.fit(torch.cat([u, recalled]), weights, effective + worth)


def improved(last: Proposal, pool: Pool, source: np.random.Generator) -> Proposal:
    """Likewise, but the last proposal is first tilted towards the pool's posterior."""
    if not pool.log_weights.isfinite().any():
        return last
    worth = _POINTS_FOR_A_NUMBER * numbers_in_a_gaussian(pool.u.shape[1])
    log_weights = flattened(_truncated(pool.log_weights), _LEAST_SHARE * worth)
    return refitted(tilted(last, pool), worth, pool.u, log_weights, source)


def _truncated(log_weights: Tensor) -> Tensor:
    """None above the mean times a third of the root of their count, after Ionides (2008)."""
    return log_weights.clamp_max(log_weights.logsumexp(0) - math.log(3 * math.sqrt(len(log_weights))))
