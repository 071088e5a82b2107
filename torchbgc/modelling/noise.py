"""The randomness that equations may ask for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.count_noise import binomial_quantile, poisson_quantile, unrounded_count

#: Lanes cannot loop apart, so every member makes this many tries for a Gamma draw. All four fail less than
#: once in 170,000 draws (once in 200 million at shape 4), and the draw is then near the mode.
_GAMMA_TRIES = 4
#: The normal and uniform draws that one Gamma draw takes.
DRAWS_FOR_GAMMA = 1 + 2 * _GAMMA_TRIES


class Noise(ABC):
    """Each call gives a new, independent draw for every member."""

    @abstractmethod
    def normal(self) -> Tensor:
        """A standard normal draw."""

    @abstractmethod
    def uniform(self) -> Tensor:
        """A draw strictly between 0 and 1."""

    def gamma(self, shape: Tensor | float) -> Tensor:
        """A Gamma(shape, 1) draw, by Marsaglia and Tsang's (2000) method."""
        boost = self.uniform()
        a = shape + 0 * boost
        d = torch.where(a < 1, a + 1, a) - 1 / 3
        draw = d
        for _ in range(_GAMMA_TRIES):
            z = self.normal()
            cube = (1 + z / torch.sqrt(9 * d)) ** 3
            accepted = torch.log(self.uniform()) < z * z / 2 + d * (1 - cube + torch.log(cube))
            draw = torch.where(accepted, d * cube, draw)
        return torch.where(a < 1, draw * torch.exp(torch.log(boost) / a), draw)

    def poisson(self, mean: Tensor | float) -> Tensor:
        """A Poisson count."""
        return poisson_quantile(self.normal(), mean)

    def binomial(self, count: Tensor | float, p: Tensor | float) -> Tensor:
        """The successes among `count` trials, each with the probability p."""
        return binomial_quantile(self.normal(), count, p)


class GivenNoise(Noise):
    """Hands out the given standard normals in turn. A uniform draw is made from one of them."""

    def __init__(self, normals: Sequence[Tensor]) -> None:
        self._normals = iter(normals)

    def normal(self) -> Tensor:
        return next(self._normals)

    def uniform(self) -> Tensor:
        return torch.special.ndtr(self.normal())


class CountedNoise(GivenNoise):
    """Gives the same normal every time, and counts the draws. It serves to examine equations."""

    def __init__(self, filler: Tensor) -> None:
        self._filler = filler
        self.used = 0

    def normal(self) -> Tensor:
        self.used += 1
        return self._filler


class SplitNoise(Noise):
    """Takes plain normal draws from one source, and all others from a second."""

    def __init__(self, normals: Noise, others: Noise) -> None:
        self._normals = normals
        self._others = others

    def normal(self) -> Tensor:
        return self._normals.normal()

    def uniform(self) -> Tensor:
        return self._others.uniform()

    def gamma(self, shape: Tensor | float) -> Tensor:
        return self._others.gamma(shape)


class UnroundedNoise(SplitNoise):
    """For sigma points. Whole counts would make the Gaussian filter's likelihood a staircase."""

    def poisson(self, mean: Tensor | float) -> Tensor:
        return unrounded_count(self.normal(), mean)

    def binomial(self, count: Tensor | float, p: Tensor | float) -> Tensor:
        return unrounded_count(self.normal(), count, p)


class SourceNoise(Noise):
    """Draws from a NumPy generator, in the shape, precision and device of the tensor `like`."""

    def __init__(self, source: np.random.Generator, like: Tensor) -> None:
        self._source = source
        self._like = like

    def normal(self) -> Tensor:
        return torch.from_numpy(self._source.standard_normal(self._like.shape)).to(self._like)

    def uniform(self) -> Tensor:
        draws = torch.from_numpy(self._source.random(self._like.shape)).to(self._like)
        precision = torch.finfo(draws.dtype)
        return draws.clamp(precision.tiny, 1 - precision.eps / 2)  # rounding must not reach 0 or 1

    def gamma(self, shape: Tensor | float) -> Tensor:
        shapes = torch.as_tensor(shape, dtype=torch.float64).cpu().numpy()
        shapes = np.where(shapes >= 0, shapes, np.nan)  # NumPy refuses a negative one, and passes NaN on
        return torch.from_numpy(self._source.gamma(shapes, size=self._like.shape)).to(self._like)
