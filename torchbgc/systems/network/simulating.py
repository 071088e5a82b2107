"""An ensemble of blooms from the prior, with synthetic counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchbgc.data.options import Reading
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array
from torchbgc.systems.network.groups import input_groups, state_groups
from torchbgc.systems.network.system import NetworkSystem

#: The detection limit of simulated counts, unless one is given. A new bloom starts near it.
_LIMIT = 0.02


def simulate_network(
    system: NetworkSystem, values: Tensor, source: np.random.Generator, reading: Reading
) -> Findings:
    """The counts of a single member are stored as data, so that its run can serve as `obs`."""
    members = len(values)
    parameters = system.space.complete(values)
    paths = system.wide_solver.simulate(parameters, source)
    groups = state_groups(system.network, paths, DrawAxes.of(1, members))
    if members == 1:
        limit = reading.detection_limit.get("density", _LIMIT)
        sd = float(system.solver.named(parameters)["sigma_eps"])
        counts = _counted(system, as_array(paths.density[1:, 0]), sd, limit, source)
        groups |= input_groups(replace(system.network, counts=counts))
    return system.input_findings() + Findings(groups)


def _counted(
    system: NetworkSystem, density: np.ndarray, sd: float, limit: float, source: np.random.Generator
) -> pd.DataFrame:
    """Counts of [weeks - 1, polygons]: where the design's file has them, or else at random."""
    weeks, polygons = np.nonzero(source.random(density.shape) < system.model.sampled)
    design = system.network.counts
    if len(design):
        weeks = design["row"].to_numpy() - 1
        polygons = design["polygon"].to_numpy()
    errors = sd * source.standard_normal(len(weeks))
    y = density[weeks, polygons] * np.exp(errors)
    measured = {"value": y.clip(limit), "censored": y <= limit, "above": False}
    return pd.DataFrame({"row": weeks + 1, "polygon": polygons, **measured})
