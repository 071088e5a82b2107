"""Fit a proposal again, to new weighted points and to what it knew before."""

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.leaning import log_leans
from torchbgc.methods.patching import patched
from torchbgc.methods.pool import Pool
from torchbgc.methods.regression import Evaluated
from torchbgc.methods.tilting import tilted
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened, truncated

#: The last proposal is recalled by this many of its own draws for each point that it is worth, within these
#: limits.
_RECALLED_FOR_A_POINT, _RECALLED = 20, (500, 20_000)
#: A tilted proposal is worth so many effective points, for each number in a Gaussian's mean and covariance.
_WORTH_OF_A_TILT = 4.0
#: Beside it the weights are evened out to so many for each number, since they show a skew that no tilt can.
_FEWEST = 0.8
#: With so many for each number, they do without it.
_ENOUGH = 1.5
#: The regressions of a lean need so many points for each number.
_POINTS_FOR_A_LEAN = 8
#: A leaning proposal is worth one effective point for every three that taught it, and at most 3,000.
_POINTS_FOR_A_WORTH, _MOST_WORTH = 3, 3000
#: It is fitted to so many draws for each point that it is worth.
_DRAWS_FOR_A_WORTH = 6
#: Above the first variance of the log-likelihood, regressions do most of the learning. Above the second, the
#: logarithms show a filter's failures more than the posterior, and mislead a lean.
NOISY, _TOO_NOISY_TO_LEAN = 0.1, 4.0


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


def polished(last: Proposal, pool: Pool, source: np.random.Generator, variance: float = 0.0) -> Proposal:
    """The best proposal that the pool can give, under a log-likelihood of this variance."""
    improve = improved_through_noise if NOISY < variance < _TOO_NOISY_TO_LEAN else improved
    return patched(improve(last, pool, source), pool, variance)


def improved(last: Proposal, pool: Pool, source: np.random.Generator) -> Proposal:
    """A fit to the pool. While few of its weights count, the last proposal is first tilted towards it.

    A tilt seeks the mode, and can leave a shoulder uncovered. So the weights take over once they are able to.
    """
    if not pool.log_weights.isfinite().any():
        return last
    numbers = numbers_in_a_gaussian(pool.u.shape[1])
    log_weights = truncated(pool.log_weights)
    if effective_size(log_weights) >= _ENOUGH * numbers:
        return refitted(last, _ENOUGH * numbers, pool.u, log_weights, source)
    log_weights = flattened(log_weights, _FEWEST * numbers)
    tilt = tilted(last, Evaluated.of(pool))
    return refitted(tilt, _WORTH_OF_A_TILT * numbers, pool.u, log_weights, source)


def improved_through_noise(last: Proposal, pool: Pool, source: np.random.Generator) -> Proposal:
    """A fit to the pool of a noisy likelihood, whose log-weights teach far more than its weights do."""
    numbers = numbers_in_a_gaussian(pool.u.shape[1])
    possible = int(pool.log_weights.isfinite().sum())
    if possible < _POINTS_FOR_A_LEAN * numbers:
        return improved(last, pool, source)
    points = Evaluated.of(pool)
    proposal = tilted(last, points)
    worth = min(possible / _POINTS_FOR_A_WORTH, _MOST_WORTH)
    u = proposal.draw(source, max(_RECALLED[0], round(_DRAWS_FOR_A_WORTH * worth)))
    leaning = log_leans(proposal, points, u) + proposal.likely_log_density(u) - proposal.log_density(u)
    worth = min(worth, effective_size(leaning))
    # The weights themselves keep their say, since they alone show what no regression has a term for.
    own = flattened(truncated(pool.log_weights), _FEWEST * numbers)
    effective = effective_size(own)
    weights = torch.cat([worth * leaning.softmax(0), effective * own.softmax(0)])
    return Proposal.fit(torch.cat([u, pool.u]), weights, worth + effective)
