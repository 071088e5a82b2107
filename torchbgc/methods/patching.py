"""Patch a proposal's holes, with a second mixture that is fitted to the mass that it leaves uncovered.

The tip of a thin ridge has too little mass to earn a component in a fit to the whole posterior. Yet a chain
that lands there stays for thousands of draws. Each patch draws points further out, and so the next one grows.
"""

import math

import torch

from torchbgc.methods.clustering import fit_mixture
from torchbgc.methods.pool import Pool
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened, log_mean

#: A hole is where the posterior's density is over this many times the proposal's, by more than so many SDs of a
#: noisy estimate's logarithm.
_HOLE, _SDS_OF_NOISE = 5.0, 2.0
#: Its points are weighed by their mass and by this power of their depth, since the deepest do the most harm.
_STRESS = 0.3
#: A patch needs so many points for each parameter. Its weights are evened out until half of them count, or this
#: many if that is fewer.
_POINTS_FOR_A_PARAMETER, _EFFECTIVE = 3, 200
#: Each of its SDs is stretched by this much, to reach beyond the points that have been seen.
_STRETCH = 1.3


def patched(proposal: Proposal, pool: Pool, variance: float = 0.0) -> Proposal:
    """With a patch for the holes that the pool shows, under a log-likelihood of this variance."""
    depths = pool.log_posterior - log_mean(pool.log_weights) - proposal.log_density(pool.u)
    depths = depths - math.log(_HOLE) - _SDS_OF_NOISE * math.sqrt(variance)
    in_a_hole = depths > 0
    u, depths = pool.u[in_a_hole], depths[in_a_hole]
    if len(u) < _POINTS_FOR_A_PARAMETER * u.shape[1]:
        return proposal
    log_uncovered = pool.log_weights[in_a_hole] + torch.log(-torch.expm1(-depths))
    log_weights = flattened(log_uncovered + _STRESS * depths, min(len(u) / 2, _EFFECTIVE))
    # They count double, since a needless component costs a patch less than a missing one.
    patch = fit_mixture(proposal.warp.forward(u)[0], log_weights.softmax(0), 2 * effective_size(log_weights))
    return proposal._replace(patch=patch.stretched(_STRETCH))
