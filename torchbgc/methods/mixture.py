"""Gaussians, and mixtures of them with heavy tails, which serve as proposals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.proposals import normals, uniforms

#: This share of the proposals comes from a Student t with these degrees, so that no tail goes unvisited.
_HEAVY_SHARE, _DEGREES = 0.2, 4
#: Ridges, relative and absolute, that let a singular covariance be factored.
_RIDGE, _LEAST_VARIANCE = 1e-10, 1e-20
#: Densities are found for this many numbers at a time, which stay in a processor's cache.
_NUMBERS_AT_ONCE = 2**17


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
        return root_of(self.covariance)

    def mixture(self) -> "Mixture":
        return Mixture(self.mean.new_ones(1), self.mean[None], self.root[None])


def root_of(covariances: Tensor) -> Tensor:
    ridge = torch.diag_embed(covariances.diagonal(dim1=-2, dim2=-1) * _RIDGE + _LEAST_VARIANCE)
    return torch.linalg.cholesky_ex(covariances + ridge)[0]


class Mixture(NamedTuple):
    """Gaussians, each with a heavy-tailed share."""

    shares: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def joining(cls, mixtures: Sequence["Mixture"], sizes: Sequence[float]) -> "Mixture":
        """One in which each has a share by its size."""
        shares = torch.cat([one.shares * size / sum(sizes) for one, size in zip(mixtures, sizes, strict=True)])
        return cls(shares, torch.cat([one.means for one in mixtures]), torch.cat([one.roots for one in mixtures]))

    def moments(self) -> Gaussian:
        """Those of the Gaussians alone."""
        between = Gaussian.fit(self.means, self.shares)
        within = (self.shares[:, None, None] * (self.roots @ self.roots.mT)).sum(0)
        return Gaussian(between.mean, between.covariance + within)

    def draw(self, source: np.random.Generator, count: int, heavy_too: bool = True) -> Tensor:
        z = normals(source, self.means, count, self.means.shape[1])
        if heavy_too:
            heavy = source.random(count) < _HEAVY_SHARE
            stretch = np.where(heavy, np.sqrt(_DEGREES / source.chisquare(_DEGREES, count)), 1)
            z = z * z.new_tensor(stretch)[:, None]
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], uniforms(source, self.means, count))
        return self.means[chosen] + (self.roots[chosen] @ z[..., None])[..., 0]

    def log_density(self, points: Tensor) -> Tensor:
        """The density of `draw`."""
        batches = points.split(max(1, _NUMBERS_AT_ONCE // self.means.numel()))
        inverses = self._inverses()
        return torch.cat([self._log_components(batch, inverses, True).logsumexp(0) for batch in batches])

    def log_gaussians(self, points: Tensor) -> Tensor:
        """Each Gaussian's share times its density, as [components, points]."""
        return self._log_components(points, self._inverses(), heavy_too=False)

    def _inverses(self) -> Tensor:
        identity = torch.eye(self.means.shape[1]).to(self.roots)
        return torch.linalg.solve_triangular(self.roots, identity, upper=False)

    def _log_components(self, points: Tensor, inverses: Tensor, heavy_too: bool) -> Tensor:
        size = points.shape[1]
        square = (inverses @ (points.T - self.means[..., None])).square().sum(1)
        shape = -size / 2 * math.log(2 * math.pi) - square / 2
        if heavy_too:
            constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
            constant -= size / 2 * math.log(_DEGREES * math.pi)
            tail = math.log(_HEAVY_SHARE) + constant - (_DEGREES + size) / 2 * torch.log(1 + square / _DEGREES)
            shape = torch.logaddexp(math.log(1 - _HEAVY_SHARE) + shape, tail)
        log_determinants = self.roots.diagonal(dim1=1, dim2=2).log().sum(1)
        return shape + (self.shares.log() - log_determinants)[:, None]
