"""A proposal: a mixture, seen through a warp of each coordinate that gives it skew and long tails.

A mixture would need many components for those, and so many more points to fit them. The warp is the
sinh-arcsinh of Jones and Pewsey (2009).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import Focus
from torchbgc.methods.clustering import fit_mixture, thinned
from torchbgc.methods.mixture import Gaussian, Mixture, root_of
from torchbgc.modelling.space import ParameterSpace

#: The skews and the tails that are tried. A tail of 1 is a Gaussian's, and one of 0.5 an exponential's.
_SHAPES = tuple(product([n * 0.15 for n in range(-5, 6)], (1.0, 0.8, 0.6)))
#: A coordinate is warped only if that raises the log-likelihood by this much, which chance seldom does.
_PRICE = 4.0
#: So many points are plenty for the few numbers of a warp.
_MOST_POINTS = 1500
#: Each SD is stretched by this much. A proposal that is too narrow loses far more than one as much too wide.
_STRETCH = 1.04
#: The share of the draws that come from a patch. Holes have far less mass, but they are fitted less well.
_PATCH_SHARE = 0.25
#: How far the log prior must lie below that at the components' centres, for a point to be all but hopeless. A
#: draw from a Gaussian prior lies about 0.5 lower for each parameter.
_HOPELESS, _HOPELESS_FOR_A_PARAMETER = 15.0, 1.0


class Warp(NamedTuple):
    """From u to sinh(tail * asinh((u - centre) / scale) - skew), in each coordinate."""

    centre: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Warp":
        return cls(torch.zeros_like(like), torch.ones_like(like), torch.zeros_like(like), torch.ones_like(like))

    @classmethod
    def fit(cls, points: Tensor, weights: Tensor, effective: float) -> "Warp":
        """Warp the coordinate that makes the whole most Gaussian, and go on for as long as that pays.

        It goes by the whole, since a warp that suited one coordinate alone could bend a straight ridge.
        """
        points, weights = thinned(points, weights, effective, _MOST_POINTS)
        weights = weights / weights.sum()
        fit = Gaussian.fit(points, weights)
        warp = cls.none(fit.mean)._replace(centre=fit.mean, scale=fit.root.norm(dim=1))
        now = (points - warp.centre) / warp.scale
        shapes = points.new_tensor(_SHAPES)
        tried, log_slopes = _sinh_arcsinh(now, shapes[:, :1, None], shapes[:, 1:, None])
        tried = tried - (weights @ tried)[:, None]  # [shapes, points, coordinates]
        variances = weights @ tried.square()
        stretches = weights @ log_slopes

        stretch = torch.zeros_like(fit.mean)
        for _ in range(2 * len(stretch)):
            gains = stretches - stretch - _left_to_explain(now, tried, variances, weights).log() / 2
            shape, coordinate = divmod(int(gains.nan_to_num(0, 0, 0).argmax()), len(stretch))
            if not min(effective, _MOST_POINTS) * gains[shape, coordinate] > _PRICE:
                break
            warp.skew[coordinate], warp.tail[coordinate] = shapes[shape]
            now[:, coordinate] = tried[shape, :, coordinate]
            stretch[coordinate] = stretches[shape, coordinate]
        return warp

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The warped points, and the log of the Jacobian."""
        z = (u - self.centre) / self.scale
        bent = self._bent()
        z[:, bent], log_slopes = _sinh_arcsinh(z[:, bent], self.skew[bent], self.tail[bent])
        return z, log_slopes.sum(1) - self.scale.log().sum()

    def backward(self, warped: Tensor) -> Tensor:
        z = warped.clone()
        bent = self._bent()
        z[:, bent] = _sinh_arcsinh(z[:, bent], -self.skew[bent] / self.tail[bent], 1 / self.tail[bent])[0]
        return self.centre + self.scale * z

    def _bent(self) -> Tensor:
        return ((self.skew != 0) | (self.tail != 1)).nonzero()[:, 0]


def _sinh_arcsinh(z: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """With the log of its slope. Torch's own hyperbolic functions would take many times as long."""
    hypotenuse = torch.sqrt(1 + z * z)
    rising = torch.exp(tail * torch.log(z.abs() + hypotenuse).copysign(z) - skew)
    falling = 1 / rising
    return (rising - falling) / 2, torch.log((rising + falling) * (tail / 2) / hypotenuse)


def _left_to_explain(now: Tensor, tried: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
    """The variance of each tried column given the others of `now`, over that of the column it replaces."""
    weighted = now * weights[:, None]
    precision = torch.cholesky_inverse(root_of(weighted.T @ now))
    covariances = tried.mT @ weighted  # [shapes, tried coordinate, present coordinate]
    slopes = covariances @ precision
    given_all = variances - (slopes * covariances).sum(2)
    return given_all * precision.diagonal() + slopes.diagonal(dim1=1, dim2=2).square()


class Proposal(NamedTuple):
    warp: Warp
    mixture: Mixture
    #: It covers the mixture's holes, and is no part of the fit.
    patch: Mixture | None = None

    @classmethod
    def plain(cls, mixture: Mixture) -> "Proposal":
        return cls(Warp.none(mixture.means[0]), mixture)

    @classmethod
    def fit(cls, points: Tensor, weights: Tensor, effective: float) -> "Proposal":
        """The points are worth so many independent ones."""
        warp = Warp.fit(points, weights, effective)
        mixture = fit_mixture(warp.forward(points)[0], weights, effective)
        return cls(warp, mixture.stretched(_STRETCH))

    @property
    def unstretched(self) -> Mixture:
        return self.mixture.stretched(1 / _STRETCH)

    @property
    def _whole(self) -> Mixture:
        if self.patch is None:
            return self.mixture
        return Mixture.joining([self.mixture, self.patch], [1 - _PATCH_SHARE, _PATCH_SHARE])

    def with_fit(self, unstretched: Mixture) -> "Proposal":
        return Proposal(self.warp, unstretched.stretched(_STRETCH))

    def draw(self, source: np.random.Generator, count: int) -> Tensor:
        return self.warp.backward(self._whole.draw(source, count))

    def likely_draws(self, source: np.random.Generator, count: int) -> Tensor:
        """From the fit itself, without the stretch and the tails that guard it as a proposal."""
        return self.warp.backward(self.unstretched.draw(source, count, heavy_too=False))

    def log_density(self, points: Tensor) -> Tensor:
        warped, log_jacobian = self.warp.forward(points)
        return self._whole.log_density(warped) + log_jacobian

    def focus(self, source: np.random.Generator) -> Focus:
        fit = Gaussian.fit(self.likely_draws(source, _MOST_POINTS))
        return Focus(fit.mean, fit.root)

    def components(self, source: np.random.Generator) -> list[Gaussian]:
        """A Gaussian on the plain scale for each, from the largest share down."""
        fits = []
        for n in self.mixture.shares.argsort(descending=True):
            shares, means, roots = (field[n][None] for field in self.mixture)
            alone = Proposal(self.warp, Mixture(torch.ones_like(shares), means, roots))
            fits.append(Gaussian.fit(alone.likely_draws(source, _MOST_POINTS)))
        return fits

    def likely_log_density(self, points: Tensor) -> Tensor:
        """The density of `likely_draws`, the best guess at the posterior. Weights need `log_density`."""
        warped, log_jacobian = self.warp.forward(points)
        return self.unstretched.log_gaussians(warped).logsumexp(0) + log_jacobian

    def least_log_prior(self, space: ParameterSpace) -> Tensor:
        """Where the prior is lower still, a point is all but hopeless, and can be very slow to solve."""
        centres = space.log_prior(self.warp.backward(self.mixture.means))
        return centres.min() - (_HOPELESS + _HOPELESS_FOR_A_PARAMETER * len(space))
