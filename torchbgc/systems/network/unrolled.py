"""A small network written out as a box model, so that the particle filter's kernels can run it."""

from functools import partial
from typing import cast

import numpy as np
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import LogNormalError
from torchbgc.modelling.values import Changes, Values
from torchbgc.systems.box.timeline import Series, Timeline
from torchbgc.systems.network import dynamics
from torchbgc.systems.network.network import Network

#: A bootstrap filter must guess every polygon's new blooms at once, which gets hopeless in a larger network.
MOST_POLYGONS = 12


class Unrolled(Model):
    """The states are `favourable`, then `initiation at X` and then `density at X` for each polygon X.

    The season, each link's share and each polygon's covariates are its forcing.
    """

    step = 7.0

    def __init__(self, model: NetworkModel, network: Network) -> None:
        names = network.waterways.names
        if len(names) > MOST_POLYGONS:
            raise InputError(
                f"This method suits at most {MOST_POLYGONS} polygons, and this network has {len(names)}. "
                "Leave out --method and --likelihood."
            )
        self._model = model
        self._network = network
        self._polygons = range(len(names))
        self._initiations = [f"initiation at {name}" for name in names]
        self._densities = [f"density at {name}" for name in names]
        self._table = {"in season": network.in_season.astype(float)}
        for link, shares in enumerate(network.shares.T):
            self._table[f"share {link}"] = shares
        for name, values in network.drivers.items():
            for n in self._polygons:
                self._table[f"{name} in {n}"] = values[:, n]

        self.source = model.name
        self.parameters = model.parameters
        self.states = dict.fromkeys(["favourable", *self._initiations, *self._densities], State())
        self.observed = dict.fromkeys(self._densities, LogNormalError("sigma_eps"))
        self.forcing = dict.fromkeys(self._table, Forcing())

    def timeline(self) -> Timeline:
        network = self._network
        series = {}
        for n, name in enumerate(self._densities):
            own = network.counts[network.counts["polygon"] == n]
            fields = (own[field].to_numpy() for field in ("value", "censored", "above"))
            series[name] = Series(network.days[own["row"]], *fields)
        return Timeline(network.days, self._table, series, network.origin)

    def initial(self, v: Values, noise: Noise) -> Changes:
        return {**dict.fromkeys(self.states, 0.0), "favourable": dynamics.first_epoch(v, noise)}

    def after_step(self, v: Values, noise: Noise) -> Changes:
        volumes = self._network.waterways.volumes.tolist()
        places = [self._place(v, n) for n in self._polygons]
        masses = [v[name] * volume for name, volume in zip(self._densities, volumes, strict=True)]

        E = dynamics.next_epoch(self._model, v, v.favourable, v["in season"], noise)
        after = dynamics.next_masses(
            self._model, places, E, masses, partial(self._transport, v), self._blend, noise
        )

        changes = {"favourable": E}
        for n, local in enumerate(after):
            changes[self._initiations[n]] = local.I
            changes[self._densities[n]] = local.mass / volumes[n]
        return changes

    def _place(self, v: Values, polygon: int) -> Values:
        parameters = {name: v[name] for name in self.parameters}
        return Values(parameters | {name: v[f"{name} in {polygon}"] for name in self._network.drivers})

    def _blend(self, normals: list[Tensor]) -> list[Tensor]:
        own, other = self._network.waterways.neighbours
        near = [other[own == n] for n in self._polygons]
        return [sum(normals[n] for n in each) / len(each) ** 0.5 for each in near]

    def _transport(self, v: Values, leaving: list[Tensor]) -> list[Tensor]:
        waterways = self._network.waterways
        arriving = []
        for n in self._polygons:
            links = np.flatnonzero(waterways.targets == n)
            arriving.append(sum(v[f"share {link}"] * leaving[waterways.sources[link]] for link in links))
        return cast(list[Tensor], arriving)  # where no link ends, the sum is the number 0
