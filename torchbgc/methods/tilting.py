"""Tilt a proposal towards a posterior, by a regression on the logarithms of its weights.

If the proposal is off centre, or the likelihood is noisy, a few weights rule and say little. Their logarithms
still learn from every point. The regression is on a quadratic, which takes each Gaussian to another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.methods.mixture import Gaussian, Mixture, root_of
from torchbgc.methods.regression import Evaluated, ridge, trust_in
from torchbgc.methods.warping import Proposal

#: A filter's noise has a long lower tail. So a point counts half at so many median residuals, in so many
#: refits.
_OUTLYING, _REFITS = 2.0, 4
#: The size that is expected of the slopes and of the curvatures, in the proposal's own SDs.
_USUAL_SLOPE, _USUAL_CURVATURE = 1.0, 0.3
#: A regression on every pair of more parameters than this would need more points than a pool has.
_MOST_FOR_CURVATURES = 40
#: One tilt moves the mean by at most so many SDs, and multiplies a precision by a factor within these limits.
_LONGEST_MOVE, _PRECISIONS = 3.0, (0.6, 10.0)


class _Quadratic(NamedTuple):
    """slopes z - z curvatures z / 2"""

    slopes: Tensor
    curvatures: Tensor


def tilted(proposal: Proposal, points: Evaluated) -> Proposal:
    if points.effective <= 2 * points.u.shape[1]:
        return proposal
    spread = proposal.mixture.moments()
    whitening = torch.linalg.inv(spread.root)
    z = (proposal.warp.forward(points.u)[0] - spread.mean) @ whitening.T
    tilt = _bounded(_regression(z, points.heights_over(proposal), points.weights))
    mixture = _times(proposal.unstretched, spread, whitening, tilt)
    return proposal.with_fit(mixture) if all(field.isfinite().all() for field in mixture) else proposal


def _regression(z: Tensor, heights: Tensor, weights: Tensor) -> _Quadratic:
    """A robust ridge regression. Each term is scaled so that its coefficient is expected to be about 1."""
    size = z.shape[1]
    rows, columns = torch.tril_indices(size * (size <= _MOST_FOR_CURVATURES), size)
    terms = torch.cat(
        [torch.ones_like(z[:, :1]), _USUAL_SLOPE * z, _USUAL_CURVATURE * z[:, rows] * z[:, columns]], 1
    )
    is_penalised = torch.ones_like(terms[0])
    is_penalised[0] = 0  # the constant is free
    residuals = heights - heights.median()
    for _ in range(_REFITS):
        trust = trust_in(residuals, weights, _OUTLYING)
        trust = trust / trust.sum()
        noise = (trust @ residuals.square()) * trust.square().sum()
        coefficients = ridge(terms, heights, trust, noise * is_penalised)
        residuals = heights - terms @ coefficients
    coefficients = coefficients.nan_to_num(0, 0, 0)
    lower = z.new_zeros(size, size)
    lower[rows, columns] = -_USUAL_CURVATURE * coefficients[1 + size :]
    return _Quadratic(_USUAL_SLOPE * coefficients[1 : 1 + size], lower + lower.T)


def _bounded(tilt: _Quadratic) -> _Quadratic:
    """A regression says little of what lies far from its points."""
    curvatures, axes = torch.linalg.eigh(tilt.curvatures)
    precisions = (1 + curvatures).clamp(*_PRECISIONS)
    move = ((tilt.slopes @ axes) / precisions).norm()
    return _Quadratic(tilt.slopes * (_LONGEST_MOVE / move).clamp_max(1), (axes * (precisions - 1)) @ axes.T)


def _times(mixture: Mixture, spread: Gaussian, whitening: Tensor, tilt: _Quadratic) -> Mixture:
    """The mixture times the exponential of the quadratic, whose z is whitened by `spread`."""
    means = (mixture.means - spread.mean) @ whitening.T
    roots = whitening @ mixture.roots
    gradients = tilt.slopes - means @ tilt.curvatures
    # In each component's own standard normals:
    precisions = torch.eye(means.shape[1]).to(means) + roots.mT @ tilt.curvatures @ roots
    pulls = roots.mT @ gradients[..., None]
    covariances = torch.linalg.inv_ex(precisions)[0]
    moves = covariances @ pulls
    log_gains = (
        (means * (tilt.slopes + gradients)).sum(1) / 2
        + (pulls * moves).sum((1, 2)) / 2
        - precisions.logdet() / 2
    )
    return Mixture(
        (mixture.shares.log() + log_gains).softmax(0),
        mixture.means + (mixture.roots @ moves)[..., 0],
        root_of(mixture.roots @ covariances @ mixture.roots.mT),
    )
