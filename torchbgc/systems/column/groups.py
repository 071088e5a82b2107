"""A water column's forcing, bottles and profiles, as the groups of a result."""

from collections.abc import Mapping

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.data.formats.stored_run import limit_marks
from torchbgc.modelling.column import ColumnModel
from torchbgc.results.groups import DrawAxes, as_array, labels, time_axis
from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.forcing import FIELDS, ColumnForcing
from torchbgc.systems.column.solver import ColumnSolver

_DEPTH = {"units": "m", "positive": "down"}
_SECONDS_IN_A_DAY = 86400


def forcing_group(model: ColumnModel, forcing: ColumnForcing) -> xr.Dataset:
    """In a form that can be read as forcing again."""
    group = xr.Dataset(
        coords={
            "depth": ("depth", model.midpoints, _DEPTH),
            "depth_between": ("depth_between", model.widths.cumsum()[:-1], _DEPTH),
            "time": time_axis("time", forcing.grid, forcing.origin),
        }
    )

    def add(name: str, values: np.ndarray, *dims: str) -> None:
        group[name] = (dims, values.astype("float32"), {"units": FIELDS[name].units})

    add("temperature", forcing.temperature, "time", "trajectory", "depth")
    add("par", forcing.par, "time", "trajectory")
    add("diffusivity", forcing.diffusivity / _SECONDS_IN_A_DAY, "time", "trajectory", "depth_between")
    if forcing.bottom_nitrate is None:
        add("nitrate", forcing.nitrate, "trajectory", "depth")
    else:
        nitrate = np.tile(forcing.nitrate, (len(forcing.grid), 1, 1))
        nitrate[..., -1] = forcing.bottom_nitrate
        add("nitrate", nitrate, "time", "trajectory", "depth")
    add("phytoplankton", forcing.phytoplankton, "trajectory", "depth")
    for name in ("sea_bed", "latitude", "longitude"):
        if np.isfinite(getattr(forcing, name)).all():
            add(name, getattr(forcing, name), "time", "trajectory")
    return group


def bottle_group(model: ColumnModel, bottles: Matched, origin: np.datetime64 | None) -> xr.Dataset:
    """Each variable along bottles of its own. A censored value is its limit."""
    group = xr.Dataset()
    table = bottles.table.assign(value=bottles.values_or_limits)
    for name, rows in table.groupby("variable", sort=False):
        dim = f"bottle_{name}"
        group[name] = (dim, rows["value"].to_numpy(), labels(model.observed[name]))
        if rows["censored"].any():
            group[f"{name}_censored"] = (
                dim,
                limit_marks(rows["censored"].to_numpy(), rows["above"].to_numpy()),
            )
        group.coords[f"time_{name}"] = time_axis(dim, rows["time"].to_numpy(), origin)
        group.coords[f"depth_{name}"] = (dim, rows["depth"].to_numpy(), _DEPTH)
        for column in ("event", "latitude", "longitude"):
            if rows[column].notna().all():
                group.coords[f"{column}_{name}"] = (dim, rows[column].to_numpy())
    return group


def state_group(
    solver: ColumnSolver, fields: Mapping[str, Tensor], trajectories: np.ndarray, axes: DrawAxes
) -> xr.Dataset:
    """From [days, members, trajectories, layers] for each name. Layers under the sea bed hold NaN."""
    model = solver.model
    forcing = solver.forcing
    wet = solver.wet_on_the_host[forcing.row(np.arange(len(forcing.grid)))][:, None]
    dims = ("chain", "draw", "trajectory", "time", "depth")
    variables = {}
    for name, field in fields.items():
        values = as_array(torch.where(wet, field, torch.nan).permute(1, 2, 0, 3))
        declared = model.tracers[name] if name in model.tracers else model.observed[name]
        variables[name] = (dims, axes.split(values), labels(declared))
    coordinates = {
        **axes.coordinates,
        "trajectory": trajectories,
        "time": time_axis("time", forcing.grid, forcing.origin),
        "depth": ("depth", model.midpoints, _DEPTH),
    }
    return xr.Dataset(variables, coordinates)
