"""A model's methods at a batch of parameter sets, as the numbers that the kernels take."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.blooms.innovations import Leniency
from torchbgc.modelling.network import Epoch
from torchbgc.modelling.values import Values, WatchedValues
from torchbgc.systems.network import dynamics
from torchbgc.systems.network.system import NetworkSystem

SIGMAS = ("sigma_eta", "sigma_eps")
#: A chance of 0 counts as this, so that a chain that starts in an impossible epoch can leave it.
_LEAST_CHANCE = 1e-300


class Readers(NamedTuple):
    """The names that each part of a model reads."""

    growth: set[str]
    epochs: set[str]
    initiation: set[str]


class Fields:
    """`parameters` is [sets, all parameters]. A field is [sets, weeks, polygons], or spreads to it."""

    def __init__(self, system: NetworkSystem, parameters: Tensor) -> None:
        self._model = system.model
        self._solver = system.solver
        self.shape = (len(parameters), *system.network.residency.shape)
        self.named = dict(zip(system.model.parameters, parameters.T, strict=True))
        self._all = {name: column[:, None, None] for name, column in self.named.items()} | system.solver.drivers
        self._v = Values(self._all)

    @cached_property
    def before(self) -> Tensor:
        """The log growth before transport, as [sets, each epoch, weeks, polygons]."""
        return self._in_each_epoch(self._model.growth_before)

    @cached_property
    def after(self) -> Tensor:
        return self._in_each_epoch(self._model.growth_after)

    @cached_property
    def moves(self) -> Tensor:
        """The log chances of the epochs, as [sets, weeks, each E before, each E after].

        Row 0 has no epoch of its own, so week 1 has the mean over both.
        """
        in_season = self._solver.in_season[:, None]
        chance = dynamics.favourable_chance(self._model, self._v, self._solver.tensor([0, 1]), in_season)
        chance = chance.expand(*self.shape[:2], 2)
        chance = torch.where(torch.arange(len(in_season))[:, None] == 1, chance.mean(2, keepdim=True), chance)
        return torch.stack([1 - chance, chance], -1).clamp_min(_LEAST_CHANCE).log()

    def initiation(self, shared: Tensor | None) -> Tensor:
        """The logits, given the standard normals that a spatial model's neighbours share."""
        effect = None if shared is None else self._solver.blended(shared)
        return self._spread(dynamics.initiation(self._model, self._v, effect))

    def sigmas(self, leniency: Leniency) -> list[Tensor]:
        """sigma_eta and sigma_eps, for each set."""
        own = [self.named[name] for name in SIGMAS]
        return own if leniency.sigmas is None else [torch.full_like(own[0], sigma) for sigma in leniency.sigmas]

    def readers(self) -> Readers:
        found = Readers(set(), set(), {"sigma_shared"} if self._model.spatial else set())
        self._model.initiation(WatchedValues(self._all, found.initiation))
        self._model.favourable(WatchedValues(self._all, found.epochs), self._solver.tensor([0, 1]))
        for E in (0.0, 1.0):
            self._model.growth_before(WatchedValues(self._all, found.growth), E)
            self._model.growth_after(WatchedValues(self._all, found.growth), E)
        return found

    def _in_each_epoch(self, growth: Callable[[Values, Epoch], Tensor]) -> Tensor:
        return torch.stack([self._spread(growth(self._v, E)) for E in (0.0, 1.0)], 1)

    def _spread(self, field: Tensor | float) -> Tensor:
        return torch.as_tensor(field, dtype=torch.float64).expand(self.shape)
