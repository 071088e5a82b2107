"""Fit a proposal again, to new weighted points and to what it knew before."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.pool import Pool
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, flattened

#: The last proposal is recalled by this many of its own draws for each point that it is worth, within these limits.
_RECALLED_FOR_A_POINT, _RECALLED = 40, (500, 20_000)
#: Once tilted, it is worth this many points for each number in a Gaussian's mean and covariance.
_POINTS_FOR_A_NUMBER = 2
#: A tilt is fitted on weights that leave this share of the points, and is held to leave this share of the recalled.
_SHARE_FOR_A_TILT, _LEFT_BY_A_TILT = 0.4, 0.05
#: The size that is expected of a tilt's slopes and of its curvatures, in the proposal's own SDs.
_USUAL_SLOPE, _USUAL_CURVATURE = 1.0, 0.1
#: A regression on every pair of more parameters than this would need more points than a pool has.
_MOST_FOR_CURVATURES = 40


def numbers_in_a_gaussian(size: int) -> int:
    return size * (size + 3) // 2


def refitted(last: Proposal, worth: float, u: Tensor, log_weights: Tensor, source: np.random.Generator) -> Proposal:
    """A fit to weighted points, in which the last proposal counts for as much as `worth` independent ones."""
    recalled = _recalled(last, worth, source)
    return _together(u, log_weights, recalled, torch.zeros_like(recalled[:, 0]), worth)


def improved(last: Proposal, pool: Pool, source: np.random.Generator) -> Proposal:
    """Likewise, but the last proposal is first tilted towards the pool's posterior.

    If it is off centre, or the likelihood is noisy, a few weights rule and say little. A regression on their
    logarithms still learns from every point.
    """
    size = pool.u.shape[1]
    usable = Pool(*(field[pool.log_posterior.isfinite()] for field in pool))
    if len(usable.u) <= size / _SHARE_FOR_A_TILT:
        return last
    worth = _POINTS_FOR_A_NUMBER * numbers_in_a_gaussian(size)
    recalled = _recalled(last, worth, source)
    tilt = flattened(_tilt(last, usable, recalled), _LEFT_BY_A_TILT * len(recalled))
    return _together(pool.u, _truncated(pool.log_weights), recalled, tilt, worth)


def _tilt(last: Proposal, pool: Pool, points: Tensor) -> Tensor:
    """The log of the posterior over the last fit at these points, by a ridge regression on a quadratic."""
    weights = flattened(pool.log_weights, _SHARE_FOR_A_TILT * len(pool.u)).softmax(0)
    log_ratios = pool.log_posterior - last.likely_log_density(pool.u)
    log_ratios = torch.where(weights > 0, log_ratios, 0.0)
    log_ratios = log_ratios - weights @ log_ratios
    spread = last.mixture.moments()
    terms = _terms(last.warp.forward(pool.u)[0], spread)
    terms = terms - weights @ terms

    products = (terms.T * weights) @ terms
    covariances = (terms.T * weights) @ log_ratios
    identity = torch.eye(len(products)).to(products)
    residuals = log_ratios
    for _ in range(2):  # the first fit shows how much is noise
        ridge = (weights @ residuals.square()) * weights.square().sum()
        coefficients = torch.linalg.solve_ex(products + ridge * identity, covariances)[0].nan_to_num(0, 0, 0)
        residuals = log_ratios - terms @ coefficients
    return _terms(last.warp.forward(points)[0], spread) @ coefficients


def _terms(points: Tensor, spread: Gaussian) -> Tensor:
    """Those of a quadratic. Each is scaled so that its coefficient is expected to be about 1."""
    size = points.shape[1]
    z = torch.linalg.solve_triangular(spread.root, (points - spread.mean).T, upper=False).T
    if size > _MOST_FOR_CURVATURES:
        return _USUAL_SLOPE * z
    rows, columns = torch.tril_indices(size, size, device=z.device)
    return torch.cat([_USUAL_SLOPE * z, _USUAL_CURVATURE * z[:, rows] * z[:, columns]], 1)


def _recalled(last: Proposal, worth: float, source: np.random.Generator) -> Tensor:
    return last.likely_draws(source, int(np.clip(_RECALLED_FOR_A_POINT * worth, *_RECALLED)))


def _truncated(log_weights: Tensor) -> Tensor:
    """None above the mean times a third of the root of their count, after Ionides (2008)."""
    return log_weights.clamp_max(log_weights.logsumexp(0) - math.log(3 * math.sqrt(len(log_weights))))


def _together(u: Tensor, log_weights: Tensor, recalled: Tensor, their_log_weights: Tensor, worth: float) -> Proposal:
    effective = effective_size(log_weights)
    weights = torch.cat([effective * log_weights.softmax(0), worth * their_log_weights.softmax(0)])
    return Proposal.fit(torch.cat([u, recalled]), weights, effective + worth)
