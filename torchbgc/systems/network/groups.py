"""A network's inputs and blooms, as the groups of a result. Row 0 is before the run, and is left out."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from torchbgc.modelling.network import storable
from torchbgc.results.findings import Groups
from torchbgc.results.groups import Array, DrawAxes, as_array, time_axis
from torchbgc.systems.network.network import Network
from torchbgc.systems.network.solver import Blooms

_MEANINGS = {
    "favourable": "favourable epoch",
    "initiation": "initiation of a bloom",
    "density": "algal density, in the units of the counts",
    "exceedance": "density above the threshold",
    "count_exceedance": "a count above the threshold",
}


def input_groups(network: Network) -> Groups:
    """In a form that can be read as inputs again."""
    constant = _weekly(network)
    fields = {"residency": network.residency, "retention": network.retention, **network.covariates}
    for name, values in fields.items():
        constant[storable(name)] = (("time", "polygon"), values[1:])
    constant["in_season"] = ("time", network.in_season[1:].astype("int8"))
    groups = {"network": network.waterways.to_dataset(), "constant_data": constant}

    counts = network.counts
    if len(counts):
        variables = {
            "density": ("sample", counts["value"].to_numpy()),
            "density_censored": ("sample", network.limit_marks),
        }
        places = {
            "time_density": time_axis("sample", network.days[counts["row"]], network.origin),
            "site": ("sample", network.waterways.names[counts["polygon"]]),
        }
        groups["observed_data"] = xr.Dataset(variables, places)
    return groups


def state_groups(network: Network, paths: Blooms, axes: DrawAxes) -> Groups:
    """From paths as [weeks, members, ...]: themselves, and the probabilities of their discrete parts."""
    favourable = as_array(paths.favourable[1:, :, 0].T)
    initiation = as_array(paths.initiation[1:].transpose(0, 1))
    density = as_array(paths.density[1:].transpose(0, 1))

    states = _weekly(network).assign_coords(axes.coordinates)
    for name, values in (("favourable", favourable), ("density", density)):
        dims = ("chain", "draw", "time", "polygon")[: values.ndim + 1]
        states[name] = (dims, axes.split(values), {"units": "1", "long_name": _MEANINGS[name]})
    chances = {"favourable": np.nanmean(favourable, 0), "initiation": np.nanmean(initiation, 0)}
    return {"states": states, "probabilities": probability_group(network, chances)}


def probability_group(network: Network, chances: Mapping[str, Array]) -> xr.Dataset:
    """From [weeks - 1, polygons] or [weeks - 1]."""
    group = _weekly(network)
    for name, values in chances.items():
        attributes = {"units": "1", "long_name": f"probability of {_MEANINGS[name]}"}
        group[name] = (("time", "polygon")[: values.ndim], as_array(values), attributes)
    return group


def _weekly(network: Network) -> xr.Dataset:
    time = time_axis("time", network.days[1:], network.origin)
    return xr.Dataset(coords={"time": time, "polygon": network.waterways.names})
