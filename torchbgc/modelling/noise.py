"""The randomness that equations may ask for."""

from abc import ABC, abstractmethod
from typing import Any

import torch


class Noise(ABC):
    """Each call gives a new, independent draw for every member."""

    @abstractmethod
    def normal(self) -> Any:
        """A standard normal draw."""

    @abstractmethod
    def uniform(self) -> Any:
        """A draw strictly between 0 and 1."""

    def gamma(self, shape: Any) -> Any:
        """A Gamma(shape, 1) draw, by Marsaglia and Tsang's (2000) method.

        Lanes cannot loop apart, so every member makes four tries. All four fail less than once in
        170,000 draws (once in 200 million at shape 4), and the draw is then near the mode.
        """
        boost = self.uniform()
        shape = shape + 0 * boost
        d = torch.where(shape < 1, shape + 1, shape) - 1 / 3
        draw = d
        for _ in range(4):
            z = self.normal()
            cube = (1 + z / torch.sqrt(9 * d)) ** 3
            accepted = torch.log(self.uniform()) < z * z / 2 + d * (1 - cube + torch.log(cube))
            draw = torch.where(accepted, d * cube, draw)
        return torch.where(shape < 1, draw * torch.exp(torch.log(boost) / shape), draw)


class CountedNoise(Noise):
    """Hands out given standard normals, or a filler once they run out, and counts what was asked for."""

    def __init__(self, normals: list[Any], filler: Any = None) -> None:
        self._normals, self._filler = normals, filler
        self.used = 0

    def normal(self) -> Any:
        self.used += 1
        return self._normals[self.used - 1] if self.used <= len(self._normals) else self._filler

    def uniform(self) -> Any:
        return torch.special.ndtr(self.normal())
