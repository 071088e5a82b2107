"""Any system's states and outputs under given parameters and noise, as labelled arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.api.binding import AnySystem
from torchbgc.errors import InputError, unknown
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes
from torchbgc.results.vectors import scalars
from torchbgc.systems.base import Paths
from torchbgc.systems.box import groups as box_groups
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column import groups as column_groups
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.network import groups as network_groups
from torchbgc.systems.network.system import NetworkSystem

#: A longer run is looked at every few steps.
_MOST_TIMES = 400


@dataclass(frozen=True)
class FreeRuns:
    system: AnySystem
    #: The states and outputs that are kept. None keeps all.
    names: Sequence[str] | None = None

    def __call__(self, values: Tensor, seed: int) -> xr.Dataset:
        """At the free parameters' values, along `draw`. A member's noise comes from the seed and its place."""
        states = self._states(self.system.space.complete(values), random_source(seed, "free runs"))
        return looked_at(states, self.names)

    def _states(self, parameters: Tensor, source: np.random.Generator) -> xr.Dataset:
        system = self.system
        axes = DrawAxes.of(1, len(parameters))
        if isinstance(system, ColumnSystem):
            fields = system.daily_fields(parameters)
            return column_groups.state_group(system.solver, fields, system.trajectories, axes).mean(
                "trajectory"
            )
        if isinstance(system, NetworkSystem):
            blooms = system.wide_solver.simulate(parameters, source)
            return network_groups.state_groups(system.network, blooms, axes)["states"]

        def of_a_box(box: BoxSystem, own: Tensor) -> xr.Dataset:
            paths = Paths(box.simulate(own, draw_keys(source, len(own))), own, axes)
            return box_groups.state_group(box.equations, box.timeline, paths)

        if isinstance(system, BoxSystem):
            return of_a_box(system, parameters)
        findings = system.findings(
            lambda site: Findings({"states": of_a_box(site.box, site.parameters(parameters))})
        )
        return findings.groups["states"]


def looked_at(states: xr.Dataset, names: Sequence[str] | None) -> xr.Dataset:
    """The named states or elements, at times that end with the last. All members lie on a last axis."""
    stride = -(-states.sizes["time"] // _MOST_TIMES)
    states = states.isel(time=slice((states.sizes["time"] - 1) % stride, None, stride))
    if names is not None:
        known = states if set(names) <= set(states.data_vars) else states.assign(scalars(states))
        for name in names:
            if name not in known.data_vars:
                raise InputError(unknown("state or output", name, map(str, states.data_vars)))
        states = known[list(names)]
    chains = [states.isel(chain=chain, drop=True) for chain in range(states.sizes["chain"])]
    return xr.concat(chains, "draw").drop_vars("draw").transpose(..., "draw")
