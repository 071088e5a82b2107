"""A network's inputs, and its groups in a result."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from torchbgc.api.job import Job
from torchbgc.data.clock import Clock, common_clock
from torchbgc.data.files import Source, is_netcdf, load_netcdf, locate
from torchbgc.data.variables import check_names
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.results.groups import as_array, time_axis
from torchbgc.results.run import Run
from torchbgc.systems.network.connectivity import read_waterways
from torchbgc.systems.network.counts import (
    NO_COUNTS,
    read_counts,
    read_covariates,
    with_counts,
    with_covariates,
)
from torchbgc.systems.network.fjord import fjord
from torchbgc.systems.network.network import Network, Waterways, week_of

MOST_WEEKS = 20_000
_MEANINGS = {
    "favourable": "favourable epoch",
    "initiation": "initiation of a bloom",
    "density": "algal density, in the units of the counts",
    "exceedance": "density above the threshold",
    "count_exceedance": "a count above the threshold",
}


def _stored_waterways(source: Source) -> Waterways | None:
    if isinstance(source, str | os.PathLike) and is_netcdf(path := locate(source, "obs")):
        source = Run(load_netcdf(path))
    return (
        Waterways.from_dataset(source["network"]) if isinstance(source, Run) and "network" in source else None
    )


def _made_up_covariates(network: Network, names: Any) -> Network:
    source, shape = random_source(0, "covariates"), (len(network.weeks), len(network.waterways.names))
    years = network.days[:, None] / 365.25
    return with_covariates(
        network,
        {
            name: np.cos(2 * np.pi * (years + source.random())) + 0.3 * source.standard_normal(shape)
            for name in names
        },
    )


def network_inputs(job: Job, earlier: Run | None = None) -> Network:
    """For a forecast, `earlier` is the run that it goes on from."""
    model, reading = job.model, job.reading
    check_names(reading, ["density", *model.covariates])
    if job.forcing is not None and not model.covariates:
        raise InputError(
            "--forcing holds covariates. Name those to use, as in --option covariates=temperature."
        )
    counts, note = (None, "") if job.obs is None else read_counts(job.obs, reading)
    start = "2018-01-08" if job.start is None and counts is None else job.start
    clock, fallback, scales = (
        common_clock([counts] if counts else [], reading, start),
        _stored_waterways(job.obs),
        {},
    )
    if earlier:
        origin, fallback = earlier.settings["origin"], _stored_waterways(earlier)
        clock, scales = Clock(origin and np.datetime64(origin), reading.date_order), earlier.settings["scales"]
        first = earlier.settings["last_week"] + 1
    else:
        first = week_of(
            clock.days(counts)[0] if counts and start is None else np.array(clock.moment(start, "start")), clock
        )
    if job.end is not None:
        last = week_of(np.array(clock.moment(job.end, "end")), clock)
    else:
        last = week_of(clock.days(counts)[-1], clock) if counts else first + model.weeks - 1
    if not 0 <= last - first < MOST_WEEKS:
        raise InputError(
            f"The run would last {last - first + 1} weeks, and must last from 1 to {MOST_WEEKS:,}. Check its "
            "start and end."
        )
    if fallback is None and counts is None:
        fallback = fjord(model.polygons)
    waterways = read_waterways(
        job.polygons, counts.frame["site"] if counts else [], fallback, reading, clock.origin is not None
    )
    network = Network(
        waterways,
        np.arange(first - 1, last + 1),
        clock.origin is not None,
        tuple(model.season),
        NO_COUNTS,
        scales=scales,
    )
    if counts:
        network = with_counts(network, counts, clock)
    if model.covariates and job.forcing is None and job.obs is None and not earlier:
        network = _made_up_covariates(network, model.covariates)
    elif model.covariates:
        network = read_covariates(
            network, model.covariates, job.obs if job.forcing is None else job.forcing, clock, reading
        )
    shape = (
        f"{len(waterways.names)} polygons, {network.shares.shape[1]} links"
        + ", by week of the year" * waterways.yearly
    )
    span = f"run: {Clock(network.origin).span(network.days[1], network.days[-1] + 6)}"
    left = (
        f", which leaves out {len(counts.frame) - len(network.counts):,} counts"
        if counts and len(counts.frame) > len(network.counts)
        else ""
    )
    job.report_reading([note] * bool(note) + [shape, span + left], clock.origin)
    job.found |= {"last_week": int(last), "scales": network.scales}
    return network


def weekly_group(
    network: Network, arrays: Mapping[str, Any], axes: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """From [weeks - 1, polygons] or [weeks - 1]. With `axes`, members come first."""
    variables, leading = {}, [len(axis) for axis in (axes or {}).values()]
    for name, values in arrays.items():
        values = as_array(values)
        values = values.reshape(*leading, *values.shape[1:]) if axes else values
        meaning = "probability of " * (axes is None) + _MEANINGS[name]
        variables[name] = (
            (*(axes or ()), "time", "polygon")[: values.ndim],
            values,
            {"units": "1", "long_name": meaning},
        )
    return xr.Dataset(
        variables,
        {
            **(axes or {}),
            "time": time_axis("time", network.days[1:], network.origin),
            "polygon": network.waterways.names,
        },
    )


def network_groups(network: Network) -> dict[str, xr.Dataset]:
    """The inputs, in a form that can be read as inputs again."""
    counts, names = network.counts, network.waterways.names
    fields = {"residency": network.residency, "retention": network.retention, **network.covariates}
    constant = {name: (("time", "polygon"), values[1:]) for name, values in fields.items()} | {
        "in_season": ("time", network.in_season[1:].astype("int8"))
    }
    groups = {
        "network": network.waterways.to_dataset(),
        "constant_data": weekly_group(network, {}).assign(constant),
    }
    if len(counts):
        variables = {
            "density": ("sample", counts["value"].to_numpy()),
            "density_censored": ("sample", counts["censored"].to_numpy("int8")),
        }
        places = {
            "time_density": time_axis("sample", network.days[counts["row"]], network.origin),
            "site": ("sample", names[counts["polygon"]]),
        }
        groups["observed_data"] = xr.Dataset(variables, places)
    return groups


def state_groups(network: Network, states: Mapping[str, Any], axes: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """From [members, weeks - 1, ...]."""
    chances = {name: np.nanmean(as_array(states[name]), 0) for name in ("favourable", "initiation")}
    return {
        "states": weekly_group(network, {name: states[name] for name in ("favourable", "density")}, axes),
        "probabilities": weekly_group(network, chances),
    }


def regrouped(network: Network, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups of an unrolled network's run, by polygon as `fit` gives them."""
    dropped = ("observable_states", "posterior_predictive", "prior_states", "one_step_ahead", "scores")
    kept = {name: group for name, group in groups.items() if name not in dropped} | network_groups(network)
    if "states" not in groups:
        return kept
    flat = groups["states"].stack(member=("chain", "draw")).transpose("member", "time")
    states = {
        name: np.stack([flat[f"{name} at {site}"].values[:, 1:] for site in network.waterways.names], -1)
        for name in ("initiation", "density")
    }
    axes = {name: groups["states"][name].values for name in ("chain", "draw")}
    return kept | state_groups(network, states | {"favourable": flat["favourable"].values[:, 1:]}, axes)
