"""Keep evenly spaced paths of chains whose length is not known beforehand.

They are far larger than the draws.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.blooms.sweeping import Swept
from torchbgc.results.groups import DrawAxes
from torchbgc.systems.base import Paths
from torchbgc.systems.network.solver import Blooms
from torchbgc.systems.network.system import NetworkSystem


class _Path(NamedTuple):
    """Of every chain."""

    draw: int
    u: Tensor
    is_favourable: Tensor
    has_started: Tensor
    mass: Tensor


class Kept(NamedTuple):
    paths: tuple[_Path, ...] = ()
    #: The draws that have been offered. One in every `spacing` is kept.
    draws: int = 0
    spacing: int = 1

    def offered(self, swept: Swept, most: int) -> "Kept":
        """When there are more than `most` in all the chains, every other one is dropped."""
        paths, spacing = self.paths, self.spacing
        history = swept.sweeper.history
        if self.draws % spacing == 0:
            paths = (*paths, _Path(self.draws, history.u, history.E > 0, history.A > 0, swept.mass.float()))
        if len(paths) > max(1, most // len(history.u)):
            paths, spacing = paths[::2], 2 * spacing
        return Kept(paths, self.draws + 1, spacing)

    def of_the_first(self, draws: int) -> "Kept":
        return self._replace(paths=tuple(path for path in self.paths if path.draw < draws))

    def as_paths(self, system: NetworkSystem) -> Paths:
        draws, *parts = zip(*self.paths, strict=True)
        u, is_favourable, has_started, mass = (torch.stack(part, 1).flatten(0, 1) for part in parts)
        density = mass / system.solver.volumes.float()
        blooms = Blooms(
            *(part.float().transpose(0, 1) for part in (is_favourable[..., None], has_started, density))
        )
        axes = DrawAxes(len(u) // len(draws), np.array(draws))
        return Paths(system.flattened(blooms), system.space.parameters_at(u), axes)
