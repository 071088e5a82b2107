"""Arrays as the labelled groups of a result, with units and real times."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from torchbgc.data.dates import from_days
from torchbgc.modelling.priors import Parameter, describe_prior
from torchbgc.systems.box.timeline import Timeline


def as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else np.asarray(values)


def labels(declared: Any) -> dict[str, str]:
    return {"units": declared.units, "long_name": declared.description}


def time_axis(
    dim: str, days: np.ndarray, origin: np.datetime64 | None
) -> tuple[str, np.ndarray, dict[str, str]]:
    if origin is None:
        return dim, np.asarray(days, dtype=float), {"units": "d", "long_name": "time"}
    return dim, from_days(days, origin).astype("datetime64[ns]"), {"long_name": "time"}


def draw_axes(chains: int, draws: Any) -> dict[str, Any]:
    return {"chain": np.arange(chains), "draw": np.arange(draws) if isinstance(draws, int) else draws}


def parameter_group(parameters: Mapping[str, Parameter], values: Any, proper_only: bool = False) -> xr.Dataset:
    """From [chains, draws, parameters]."""
    values, variables = as_array(values), {}
    for column, (name, parameter) in enumerate(parameters.items()):
        attrs: dict[str, Any] = labels(parameter)
        if parameter.prior is not None:
            attrs["prior"] = describe_prior(parameter.prior)
        if not parameter.proper:
            attrs["improper_start"] = parameter.value
        if parameter.proper or not proper_only:
            variables[name] = (("chain", "draw"), values[..., column], attrs)
    return xr.Dataset(variables, draw_axes(*values.shape[:2]) if variables else {})


def path_group(
    declared: Mapping[str, Any], paths: Mapping[str, Any], timeline: Timeline, axes: Mapping[str, Any]
) -> xr.Dataset:
    """From [segments, members] for each name, on the grid of steps."""
    shape, variables = (len(axes["chain"]), len(axes["draw"]), -1), {}
    for name, path in paths.items():
        values = as_array(path)[timeline.grid_segments].T.reshape(shape)
        variables[name] = (("chain", "draw", "time"), values, labels(declared[name]))
    return xr.Dataset(variables, {**axes, "time": time_axis("time", timeline.grid, timeline.origin)})


def observation_group(
    declared: Mapping[str, Any],
    values: Mapping[str, Any],
    timeline: Timeline,
    axes: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Each variable on its own times. With `axes`, the values are [observations, members]."""
    variables, coordinates = {}, dict(axes or {})
    for name, series in timeline.observations.items():
        if len(series.times):
            array, dim = as_array(values[name]), f"time_{name}"
            array = array.T.reshape(len(axes["chain"]), len(axes["draw"]), -1) if axes else array
            variables[name] = ((*(axes or ()), dim), array, labels(declared[name]))
            coordinates[dim] = time_axis(dim, series.times, timeline.origin)
    return xr.Dataset(variables, coordinates if variables else {})


def input_groups(
    declared: Mapping[str, Any], forcing: Mapping[str, Any], timeline: Timeline
) -> dict[str, xr.Dataset]:
    """The observations and the forcing, as the run used them."""
    observed = observation_group(
        declared, {name: s.values for name, s in timeline.observations.items()}, timeline
    )
    for name, series in timeline.observations.items():
        if series.censored.any():
            observed[f"{name}_censored"] = (f"time_{name}", series.censored.astype("int8"))
    variables = {name: ("time", values, labels(forcing[name])) for name, values in timeline.forcing.items()}
    variables = variables or {"step": ("time", np.arange(len(timeline.grid)), {"units": "1"})}
    constant = xr.Dataset(variables, {"time": time_axis("time", timeline.grid, timeline.origin)})
    constant.attrs["climatology"] = int(timeline.from_climatology)
    return {"observed_data": observed, "constant_data": constant}


def score_group(rows: Mapping[str, Mapping[str, float]]) -> xr.Dataset:
    """A table of scores, with one row for each variable or method."""
    columns = dict.fromkeys(column for row in rows.values() for column in row)
    variables = {c: ("scored", [float(row.get(c, np.nan)) for row in rows.values()]) for c in columns}
    return xr.Dataset(variables, {"scored": list(rows)} if rows else {})


def quantiles(draws: xr.DataArray, levels: Sequence[float]) -> xr.DataArray:
    """Over chains and draws, leaving out members that failed."""
    with warnings.catch_warnings(action="ignore"):
        return draws.quantile(levels, ("chain", "draw"), skipna=bool(draws.isnull().any()))
