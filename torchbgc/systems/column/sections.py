"""One field of a water column's forcing, on its own times and depths, read from a Dataset."""

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.files import Source, is_netcdf, load_netcdf, locate
from torchbgc.data.formats.cf import stands_for
from torchbgc.data.formats.netcdf import centred, column_from_variable
from torchbgc.data.matching import Wanted
from torchbgc.data.options import Reading
from torchbgc.data.places import PLACES
from torchbgc.data.selecting import rows_that_meet
from torchbgc.data.table import Table, plain
from torchbgc.data.times.finding import require_times
from torchbgc.data.variables import Variable, in_model_units
from torchbgc.errors import InputError, unknown, warn

Role = Literal["time", "trajectory", "depth"]
#: What a dimension can stand for, in the order of a section's axes.
_AXES: tuple[Role, ...] = ("time", "trajectory", "depth")
#: How the names of vertical dimensions begin.
_DEPTH_PREFIXES = ("depth", "z", "lev", "height", "pres")
_DEPTH = Wanted("depth", "m")


@dataclass
class Section:
    """One field as [times, trajectories, depths]. An axis that it lacks has length 1."""

    values: np.ndarray
    #: Both are sorted, or None if the field does not vary along them.
    times: Variable | None = None
    depths: np.ndarray | None = None
    #: The field's name and how its units were read, for the user.
    note: str = ""

    @property
    def trajectories(self) -> int:
        return self.values.shape[1]


class _Converted(NamedTuple):
    """Flat values in the model's units, and what was done to get them so."""

    values: np.ndarray
    how: str


def open_forcing(source: Source) -> xr.Dataset:
    """The Dataset in a NetCDF file or in memory. A stored run gives the forcing that it ran on."""
    opened: object = source
    if isinstance(source, str | os.PathLike):
        path = locate(source, "forcing")
        if not is_netcdf(path):
            raise InputError(f"{source} is not NetCDF, which the forcing of a water column must be.")
        opened = load_netcdf(path)
    if isinstance(opened, xr.Dataset):
        return opened
    opened = getattr(opened, "tree", opened)
    if isinstance(opened, xr.DataTree):
        group = opened["constant_data"] if "constant_data" in opened.children else opened
        opened = group.to_dataset()
    if not isinstance(opened, xr.Dataset):
        raise InputError("The forcing of a water column must be a NetCDF file or an xarray Dataset.")
    return opened


def selected(dataset: xr.Dataset, source: str, reading: Reading) -> xr.Dataset:
    """The stations or trajectories that --where keeps. A column needs all its times and depths."""
    for name, condition in reading.where.items():
        key = next((key for key in (*dataset.variables, *dataset.dims) if plain(str(key)) == plain(name)), None)
        if key is None or dataset[key].ndim != 1 or dataset[key].size == 1:
            continue
        (dimension,) = dataset[key].dims
        if _role(dataset, dimension, reading) == "depth" or _is_time(dataset, dimension, reading):
            continue
        column = column_from_variable(str(key), dataset[key].variable, reading)
        keep = rows_that_meet(
            Table(source, [column], np.arange(dataset[key].size), "element"), column, condition
        )
        if not keep.any():
            raise InputError(
                f"{source}: --where keeps no row. {unknown(name, condition, column.levels.labels)}"
            )
        dataset = dataset.isel({dimension: keep})
    return dataset


def _is_time(dataset: xr.Dataset, dimension: Hashable, reading: Reading) -> bool:
    coordinate = dataset[dimension]
    is_named = (
        bool(re.search(r"time|date|day|month|^t$", plain(str(dimension))))
        or reading.map.get("time") == dimension
    )
    return is_named or coordinate.dtype.kind == "M" or " since " in str(coordinate.attrs.get("units", ""))


def read_section(dataset: xr.Dataset, name: Hashable, wanted: Wanted, source: str, reading: Reading) -> Section:
    """The variable of this name, in the model's units, sorted by time and depth, with no value missing."""
    array = dataset[name]
    single = [dimension for dimension in array.dims if array.sizes[dimension] == 1]
    array = array.squeeze(single, drop=True)
    dimensions = _dimensions_by_role(dataset, array, source, reading)
    array = array.transpose(*(dimensions[role] for role in _AXES if role in dimensions))
    shape = [array.sizes[dimensions[role]] if role in dimensions else 1 for role in _AXES]

    converted = _convert(str(name), array.variable, wanted, source, reading)
    note = f"{wanted.name} ({converted.how})" if converted.how else wanted.name
    section = Section(converted.values.reshape(shape), note=note)
    if "depth" in dimensions:
        section = _with_depths(section, dataset[dimensions["depth"]].variable, source, reading)
    if "time" in dimensions:
        section = _with_times(section, dataset, dimensions["time"], source, reading)
    if not len(section.values) or np.isnan(section.values).any():
        raise InputError(f"{source}: '{name}' is missing for a whole trajectory or profile at every time.")
    return section


def _role(dataset: xr.Dataset, dimension: Hashable, reading: Reading) -> Role:
    """What a dimension stands for: by --map, by its name, or by CF's `positive`. Any other is time."""
    mappable: tuple[Role, ...] = ("trajectory", "depth", "time")
    for role in mappable:
        if reading.map.get(role) == dimension:
            return role
    name = plain(str(dimension))
    if name.startswith(PLACES["trajectory"]):
        return "trajectory"
    attributes = dataset[dimension].attrs
    if "positive" in attributes or stands_for(attributes) == "depth" or name.startswith(_DEPTH_PREFIXES):
        return "depth"
    return "time"


def _dimensions_by_role(
    dataset: xr.Dataset, array: xr.DataArray, source: str, reading: Reading
) -> dict[Role, Hashable]:
    """Each dimension must have a role of its own, and only trajectories can do without coordinates."""
    dimensions = {_role(dataset, dimension, reading): dimension for dimension in array.dims}
    distinct = len(dimensions) == array.ndim
    located = all(dimension in dataset.coords for role, dimension in dimensions.items() if role != "trajectory")
    if not (distinct and located):
        listed = ", ".join(map(str, array.dims))
        raise InputError(
            f"{source}: '{array.name}' lies on {listed}, but needs at most a trajectory, a time and a depth, "
            "the last two with coordinates. Name them with --map trajectory=DIM, time=DIM or depth=DIM."
        )
    return dimensions


def _convert(name: str, variable: xr.Variable, wanted: Wanted, source: str, reading: Reading) -> _Converted:
    """Read a variable as a table's column would be, with the same fill values, units and options."""
    column = column_from_variable(name, variable, reading)
    table = Table(source, [column], np.zeros(0), "element")
    values, how = in_model_units(table.numbers(column), table, column, wanted, reading)
    return _Converted(values, how)


def _with_depths(section: Section, coordinate: xr.Variable, source: str, reading: Reading) -> Section:
    """Sort from the surface down. A gap, as under the sea bed, takes the value above it, or else below."""
    depths = np.abs(_convert("depth", coordinate, _DEPTH, source, reading).values)
    order = np.argsort(depths)
    profiles = pd.DataFrame(section.values[..., order].reshape(-1, len(order)))
    filled = profiles.ffill(axis=1).bfill(axis=1)
    return replace(section, values=filled.to_numpy().reshape(section.values.shape), depths=depths[order])


def _with_times(
    section: Section, dataset: xr.Dataset, dimension: Hashable, source: str, reading: Reading
) -> Section:
    """Sort by time, and drop the times at which any value is missing."""
    coordinate = dataset[dimension].variable
    column = centred(column_from_variable("time", coordinate, reading), coordinate, dataset, reading)
    table = Table(source, [column], np.arange(len(section.values)), "element")
    times = require_times(table, replace(reading, map={}))  # the column is called time, whatever --map says
    for caution in times.cautions:
        warn(caution, of_data=True)
    order = np.argsort(times.days)
    complete = np.isfinite(section.values[order]).all(axis=(1, 2))
    kept = order[complete]
    kept_times = Variable(pd.DataFrame({"time": times.days[kept]}), times.dated, source, note="")
    return replace(section, values=section.values[kept], times=kept_times)
