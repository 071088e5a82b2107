"""Gaussians fitted to the posterior, and the proposals made from them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

#: One independent proposal in five comes from a Student t, so that no tail goes unvisited.
_HEAVY_SHARE, _DEGREES = 0.2, 4
_MOST_COMPONENTS, _MOST_POINTS = 12, 8000


def _like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device)


def normals(source: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    return _like(source.standard_normal(shape), like)


def log_uniforms(source: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    return _like(-source.standard_exponential(shape), like)


class Gaussian(NamedTuple):
    mean: Tensor
    covariance: Tensor

    @classmethod
    def fit(cls, points: Tensor, weights: Tensor | None = None) -> "Gaussian":
        weights = torch.ones_like(points[:, 0]) if weights is None else weights
        weights = weights / weights.sum()
        centred = points - weights @ points
        return cls(weights @ points, (centred.T * weights) @ centred)

    def blend(self, other: "Gaussian", share: float) -> "Gaussian":
        """The moments of a mixture in which `other` has this share. It is Haario's recursion, for a batch."""
        shift = other.mean - self.mean
        covariance = torch.lerp(self.covariance, other.covariance, share) + share * (1 - share) * shift.outer(
            shift
        )
        return Gaussian(self.mean + share * shift, covariance)

    @property
    def root(self) -> Tensor:
        ridge = torch.diag(self.covariance.diagonal() * 1e-10 + 1e-20)
        return torch.linalg.cholesky_ex(self.covariance + ridge)[0]

    def mixture(self) -> "Mixture":
        return Mixture(self.mean.new_ones(1), self.mean[None], self.root[None])


class Mixture(NamedTuple):
    """An independent proposal: Gaussians, each with a heavy-tailed share."""

    shares: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def fit(cls, points: Tensor, source: np.random.Generator) -> "Mixture":
        """By expectation-maximisation, with as many components as the distinct points can support."""
        whole, size = Gaussian.fit(points), points.shape[1]
        distinct = points.unique(dim=0)
        count = min(_MOST_COMPONENTS, len(distinct) // (6 * size * (size + 1) + 100))
        if count < 2:
            return whole.mixture()
        points = points[:: -(-len(points) // _MOST_POINTS)]
        means = distinct[_like(source.choice(len(distinct), count, replace=False), points)]
        mixture = cls(points.new_full([count], 1 / count), means, whole.root.expand(count, -1, -1))
        for _ in range(15):
            belonging = mixture._log_components(points).softmax(0) + 1e-12
            sizes = belonging.sum(1)
            means = belonging @ points / sizes[:, None]
            centred = points - means[:, None]
            # A few pseudo-points from the whole keep a component from shrinking onto a stuck chain.
            scatter = (centred.mT * belonging[:, None]) @ centred + size * whole.root @ whole.root.T
            roots = torch.linalg.cholesky_ex(scatter / (sizes + size)[:, None, None])[0]
            mixture = cls(sizes / sizes.sum(), means, roots)
        return mixture._replace(
            shares=0.8 * mixture.shares + 0.2 / count
        )  # more for the small ones in the tails

    def draw(self, source: np.random.Generator, count: int) -> Tensor:
        stretch = np.where(
            source.random(count) < _HEAVY_SHARE, np.sqrt(_DEGREES / source.chisquare(_DEGREES, count)), 1
        )
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], _like(source.random(count), self.means))
        z = _like(stretch, self.means)[:, None] * normals(source, self.means, count, self.means.shape[1])
        return self.means[chosen] + (self.roots[chosen] @ z[..., None])[..., 0]

    def _log_components(self, points: Tensor, heavy_too: bool = False) -> Tensor:
        size = points.shape[1]
        square = ((points - self.means[:, None]) @ torch.linalg.inv_ex(self.roots)[0].mT).square().sum(2)
        shape = -size / 2 * math.log(2 * math.pi) - square / 2
        if heavy_too:
            heavy = (
                math.lgamma((_DEGREES + size) / 2)
                - math.lgamma(_DEGREES / 2)
                - size / 2 * math.log(_DEGREES * math.pi)
            )
            tail = math.log(_HEAVY_SHARE) + heavy - (_DEGREES + size) / 2 * torch.log1p(square / _DEGREES)
            shape = torch.logaddexp(math.log(1 - _HEAVY_SHARE) + shape, tail)
        return shape + (self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1))[:, None]

    def log_density(self, points: Tensor) -> Tensor:
        """The density of `draw`."""
        return self._log_components(points, heavy_too=True).logsumexp(0)


def independent_steps(held: Tensor, offered: Tensor, log_uniform: Tensor) -> Tensor:
    """Several Metropolis steps with independent proposals. A NaN ratio is a rejection.

    `held` [chains] and `offered` [steps, chains] are log target less log proposal. Returns what each
    chain holds after each step: the step whose proposal it is, or -1 for its own point.
    """
    holding, after = torch.full_like(held, -1, dtype=torch.int64), []
    for step, (weight, bar) in enumerate(zip(offered, offered - log_uniform, strict=True)):
        accepted = held < bar
        held, holding = torch.where(accepted, weight, held), holding.masked_fill(accepted, step)
        after.append(holding)
    return torch.stack(after)


def held_entries(own: Tensor, offered: Tensor, holding: Tensor) -> Tensor:
    """For `holding` from `independent_steps`: the entries of `own` [chains, ...] or `offered` [steps *
    chains, ...].
    """
    return torch.cat([own, offered])[(holding + 1) * len(own) + torch.arange(len(own), device=own.device)]
