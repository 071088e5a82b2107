"""Gaussians fitted to the posterior, and the proposals made from them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

#: One independent proposal in five comes from a Student t with these degrees, so that no tail goes unvisited.
_HEAVY_SHARE, _DEGREES = 0.2, 4
#: More components or points than these would make fitting a mixture cost more than sampling from it.
_MOST_COMPONENTS, _MOST_POINTS = 12, 8000
#: A component needs this many distinct points for each entry of its covariance, and this many more.
_POINTS_FOR_AN_ENTRY, _POINTS_FOR_A_COMPONENT = 12, 100
#: A proposal need only be near the posterior, so expectation-maximisation stops after this many rounds.
_ROUNDS = 15
#: This much of a mixture's weight is shared out equally, to favour the small components in the tails.
_EVEN_SHARE = 0.2
#: Ridges, relative and absolute, that let a singular covariance be factored.
_RIDGE, _LEAST_VARIANCE = 1e-10, 1e-20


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
        mean = weights @ points
        centred = points - mean
        return cls(mean, (centred.T * weights) @ centred)

    def blend(self, other: "Gaussian", share: float) -> "Gaussian":
        """The moments of a mixture in which `other` has this share. It is Haario's recursion, for a batch."""
        shift = other.mean - self.mean
        within = torch.lerp(self.covariance, other.covariance, share)
        between = share * (1 - share) * shift.outer(shift)
        return Gaussian(self.mean + share * shift, within + between)

    @property
    def root(self) -> Tensor:
        ridge = torch.diag(self.covariance.diagonal() * _RIDGE + _LEAST_VARIANCE)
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
        whole = Gaussian.fit(points)
        size = points.shape[1]
        distinct = points.unique(dim=0)
        needed = _POINTS_FOR_AN_ENTRY * size * (size + 1) // 2 + _POINTS_FOR_A_COMPONENT
        count = min(_MOST_COMPONENTS, len(distinct) // needed)
        if count < 2:
            return whole.mixture()
        points = points[:: math.ceil(len(points) / _MOST_POINTS)]
        means = distinct[_like(source.choice(len(distinct), count, replace=False), points)]
        mixture = cls(points.new_full([count], 1 / count), means, whole.root.expand(count, -1, -1))
        for _ in range(_ROUNDS):
            mixture = mixture._refitted(points, whole)
        return mixture._replace(shares=(1 - _EVEN_SHARE) * mixture.shares + _EVEN_SHARE / count)

    def _refitted(self, points: Tensor, whole: Gaussian) -> "Mixture":
        size = points.shape[1]
        belonging = self._log_components(points).softmax(0) + 1e-12  # no component may end with no weight
        sizes = belonging.sum(1)
        means = belonging @ points / sizes[:, None]
        centred = points - means[:, None]
        # A few pseudo-points from the whole keep a component from shrinking onto a stuck chain.
        scatter = (centred.mT * belonging[:, None]) @ centred + size * whole.root @ whole.root.T
        roots = torch.linalg.cholesky_ex(scatter / (sizes + size)[:, None, None])[0]
        return Mixture(sizes / sizes.sum(), means, roots)

    def draw(self, source: np.random.Generator, count: int) -> Tensor:
        heavy = source.random(count) < _HEAVY_SHARE
        stretch = np.where(heavy, np.sqrt(_DEGREES / source.chisquare(_DEGREES, count)), 1)
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], _like(source.random(count), self.means))
        z = _like(stretch, self.means)[:, None] * normals(source, self.means, count, self.means.shape[1])
        return self.means[chosen] + (self.roots[chosen] @ z[..., None])[..., 0]

    def log_density(self, points: Tensor) -> Tensor:
        """The density of `draw`."""
        return self._log_components(points, heavy_too=True).logsumexp(0)

    def _log_components(self, points: Tensor, heavy_too: bool = False) -> Tensor:
        """Each component's share times its density, as [components, points]."""
        size = points.shape[1]
        whitened = (points - self.means[:, None]) @ torch.linalg.inv_ex(self.roots)[0].mT
        square = whitened.square().sum(2)
        shape = -size / 2 * math.log(2 * math.pi) - square / 2
        if heavy_too:
            constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
            constant -= size / 2 * math.log(_DEGREES * math.pi)
            tail = math.log(_HEAVY_SHARE) + constant - (_DEGREES + size) / 2 * torch.log1p(square / _DEGREES)
            shape = torch.logaddexp(math.log(1 - _HEAVY_SHARE) + shape, tail)
        log_determinants = self.roots.diagonal(dim1=1, dim2=2).log().sum(1)
        return shape + (self.shares.log() - log_determinants)[:, None]


def independent_steps(held: Tensor, offered: Tensor, log_uniform: Tensor) -> Tensor:
    """Several Metropolis steps with independent proposals. A NaN ratio is a rejection.

    `held` [chains] and `offered` [steps, chains] are log target less log proposal. Returns what each
    chain holds after each step: the step whose proposal it is, or -1 for its own point.
    """
    holding = torch.full_like(held, -1, dtype=torch.int64)
    after = []
    for step, (weight, bar) in enumerate(zip(offered, offered - log_uniform, strict=True)):
        accepted = held < bar
        held = torch.where(accepted, weight, held)
        holding = holding.masked_fill(accepted, step)
        after.append(holding)
    return torch.stack(after)


def held_entries(own: Tensor, offered: Tensor, holding: Tensor) -> Tensor:
    """The entries that `holding` names, among `own` [chains, ...] and `offered` [steps * chains, ...]."""
    return torch.cat([own, offered])[(holding + 1) * len(own) + torch.arange(len(own), device=own.device)]
