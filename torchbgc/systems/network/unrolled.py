"""A small network written out as an ordinary state-space model, for the particle filter and PMMH."""

from typing import Any

import numpy as np
import torch

from torchbgc.errors import InputError
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.checks import Values
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import LogNormalError
from torchbgc.systems.box.timeline import Series, Timeline
from torchbgc.systems.network.network import Network

MOST_POLYGONS = 12


class Unrolled(Model):
    """The states are `favourable`, and `initiation at X` and `density at X` for each polygon X."""

    step = 7.0

    def __init__(self, model: NetworkModel, network: Network) -> None:
        self.model, self.network, self.each = model, network, range(len(network.waterways.names))
        if len(self.each) > MOST_POLYGONS:
            raise InputError(
                f"The particle filter suits at most {MOST_POLYGONS} polygons, and this network has "
                f"{len(self.each)}. Use `fit`."
            )
        self.source, self.parameters = model.name, model.parameters
        self.initiation, self.density = (
            [f"{state} at {name}" for name in network.waterways.names] for state in ("initiation", "density")
        )
        self.states = dict.fromkeys(["favourable", *self.initiation, *self.density], State())
        self.observed = {self.density[n]: LogNormalError("sigma_eps") for n in self.each}
        self.table = {"in season": network.in_season.astype(float)}
        self.table |= {f"share {n}": share for n, share in enumerate(network.shares.T)}
        self.table |= {
            f"{name} in {n}": values[:, n] for name, values in network.drivers.items() for n in self.each
        }
        self.forcing = dict.fromkeys(self.table, Forcing())

    def timeline(self) -> Timeline:
        network, series = self.network, {}
        for n in self.each:
            own = network.counts[network.counts["polygon"] == n]
            series[self.density[n]] = Series(
                network.days[own["row"]], own["value"].to_numpy(), own["censored"].to_numpy()
            )
        return Timeline(network.days, self.table, series, network.origin)

    def initial(self, v: Any, noise: Noise) -> dict[str, Any]:
        return dict.fromkeys(self.states, 0.0) | {"favourable": (noise.uniform() < 0.5) * torch.ones_like(v.a)}

    def after_step(self, v: Any, noise: Noise) -> dict[str, Any]:
        model, waterways, volumes = self.model, self.network.waterways, self.network.waterways.volumes.tolist()
        p = {name: v[name] for name in self.parameters}
        local = [Values(p | {name: v[f"{name} in {n}"] for name in self.network.drivers}) for n in self.each]
        E = (noise.uniform() < v["in season"] * model.favourable(v, v.favourable)) * torch.ones_like(v.a)
        leaving = [
            torch.exp(model.growth_before(local[n], E)) * v[self.density[n]] * volumes[n] for n in self.each
        ]
        changed = {"favourable": E}
        for n in self.each:
            arrived = sum(
                v[f"share {link}"] * leaving[waterways.sources[link]]
                for link in np.flatnonzero(waterways.targets == n)
            )
            I = E * (noise.uniform() < torch.sigmoid(model.initiation(local[n])))
            mass = I * noise.gamma(v.a) / v.b + torch.exp(model.growth_after(local[n], E)) * arrived
            changed |= {
                self.initiation[n]: I,
                self.density[n]: torch.exp(v.sigma_eta * noise.normal()) * mass / volumes[n],
            }
        return changed
