"""Gaussians, and mixtures of them with heavy tails, which serve as proposals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.proposals import uniforms

#: This share of the proposals comes from a Student t with these degrees, so that no tail goes unvisited.
_HEAVY_SHARE, _DEGREES = 0.08, 4
#: This share gets a kick in one coordinate, with so many times the variance that it has given the others. A
#: parameter that has stopped mattering to the data has just such a tail, which a t in many dimensions would
#: miss.
_KICKED_SHARE, _KICK = 0.1, 20.0
#: A posterior that needs many components has ragged edges. So both shares grow as the root of their count, up
#: to this.
_LARGEST_SHARE = 0.25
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
    return torch.linalg.cholesky_ex(covariances + ridge)[0].contiguous()  # as it comes back from a checkpoint


class Mixture(NamedTuple):
    """Gaussians, each with a heavy-tailed share."""

    shares: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def joining(cls, mixtures: Sequence["Mixture"], sizes: Sequence[float]) -> "Mixture":
        """One in which each has a share by its size."""
        shares = torch.cat([one.shares * size / sum(sizes) for one, size in zip(mixtures, sizes, strict=True)])
        return cls(
            shares, torch.cat([one.means for one in mixtures]), torch.cat([one.roots for one in mixtures])
        )

    def moments(self) -> Gaussian:
        """Those of the Gaussians alone."""
        between = Gaussian.fit(self.means, self.shares)
        within = (self.shares[:, None, None] * (self.roots @ self.roots.mT)).sum(0)
        return Gaussian(between.mean, between.covariance + within)

    def stretched(self, factor: float) -> "Mixture":
        return self._replace(roots=factor * self.roots)

    @property
    def _tail_shares(self) -> tuple[float, float]:
        growth = math.sqrt(len(self.shares))
        return min(growth * _HEAVY_SHARE, _LARGEST_SHARE), min(growth * _KICKED_SHARE, _LARGEST_SHARE)

    def draw(self, source: np.random.Generator, count: int, heavy_too: bool = True) -> Tensor:
        size = self.means.shape[1]
        z = source.standard_normal((count, size))
        kicks = np.zeros((count, size))
        if heavy_too:
            heavy_share, kicked_share = self._tail_shares
            kinds = source.random(count)
            heavy = np.flatnonzero(kinds < heavy_share)
            z[heavy] *= np.sqrt(_DEGREES / source.chisquare(_DEGREES, (len(heavy), 1)))
            kicked = np.flatnonzero(kinds > 1 - kicked_share)
            kicks[kicked, source.integers(size, size=len(kicked))] = source.normal(
                0, math.sqrt(_KICK), len(kicked)
            )
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], uniforms(source, self.means, count))
        conditional_sds = 1 / self._inverses().norm(dim=1)
        points = self.means[chosen] + conditional_sds[chosen] * self.means.new_tensor(kicks)
        whitened = self.means.new_tensor(z)
        for component, root in enumerate(self.roots):
            own = (chosen == component).nonzero()[:, 0]
            points.index_add_(0, own, whitened[own] @ root.T)
        return points

    def log_density(self, points: Tensor) -> Tensor:
        """The density of `draw`."""
        batches = points.split(max(1, _NUMBERS_AT_ONCE // self.means.numel()))
        inverses = self._inverses()
        return torch.cat([self._log_density(batch, inverses) for batch in batches])

    def log_gaussians(self, points: Tensor) -> Tensor:
        """Each Gaussian's share times its density, as [components, points]."""
        z = self._inverses() @ (points.T - self.means[..., None])
        return self._log_heights() - z.square().sum(1) / 2

    def _inverses(self) -> Tensor:
        identity = torch.eye(self.means.shape[1]).to(self.roots)
        return torch.linalg.solve_triangular(self.roots, identity, upper=False)

    def _log_heights(self) -> Tensor:
        """Each Gaussian's share times its density at its mean, as a column."""
        log_determinants = self.roots.diagonal(dim1=1, dim2=2).log().sum(1)
        return (self.shares.log() - log_determinants)[:, None] - self.means.shape[1] / 2 * math.log(2 * math.pi)

    def _log_density(self, points: Tensor, inverses: Tensor) -> Tensor:
        size = points.shape[1]
        z = inverses @ (points.T - self.means[..., None])
        square = z.square().sum(1)
        # Each kind of draw has its density here as a multiple of the Gaussian's height.
        heavy_share, kicked_share = self._tail_shares
        gaussian = math.log(1 - heavy_share - kicked_share) - square / 2
        constant = (
            math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2) - size / 2 * math.log(_DEGREES / 2)
        )
        heavy = math.log(heavy_share) + constant - (_DEGREES + size) / 2 * torch.log(1 + square / _DEGREES)
        given_the_others = (inverses / inverses.norm(dim=1, keepdim=True)).mT @ z
        forgiven = given_the_others.square_().mul_(_KICK / (1 + _KICK) / 2).logsumexp(1)
        kicked = math.log(kicked_share / size / math.sqrt(1 + _KICK)) + forgiven - square / 2
        return (torch.stack([gaussian, heavy, kicked]) + self._log_heights()).logsumexp((0, 1))
