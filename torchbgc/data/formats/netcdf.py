"""NetCDF files and xarray's objects as tables."""

import threading
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.cells import typed_column
from torchbgc.data.dates import from_days, to_days
from torchbgc.data.fills import blank_fills
from torchbgc.data.formats import argo, cf
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, Use
from torchbgc.data.times.calendars import days_per_unit, decode_cf, holds_cf_times
from torchbgc.errors import InputError

#: The most values to make tables of: 400 MB as float64, before coordinates are repeated for every row.
MAX_VALUES = 50_000_000
#: The most values to load. It is higher, since stored runs and a column's forcing are used as arrays.
MAX_FILE_VALUES = 10 * MAX_VALUES
#: LibBi's dimensions for samples and particles. With length 1 they say nothing.
_LIBBI_DIMENSIONS = ("ns", "np")
#: A variable whose name begins so says when or where, even if the file does not list it as a coordinate.
_COORDINATE_PREFIXES = ("time", "date", "depth", "lat", "lon", "station", "site", "year", "month", "day")
#: An element that was never written holds about 1e37.
_UNWRITTEN = 1e30
#: The NetCDF library is not thread-safe, even on different files, and xarray locks only some of its calls.
_LIBRARY = threading.Lock()
#: xarray 2026.12 gives one handle to all who open a path with the same options, even if the file has been
#: replaced since. `clobber` does nothing in reading, but keeps us from a stale handle that the user holds.
_OWN_HANDLE: dict[str, Any] = {"engine": "netcdf4", "clobber": False}


def open_netcdf(path: Path, decode_times: bool) -> xr.DataTree:
    """The whole file in memory, unpacked and masked."""
    with (
        _LIBRARY,
        xr.open_datatree(path, decode_times=decode_times, decode_timedelta=False, **_OWN_HANDLE) as tree,
    ):
        variables = [variable for node in tree.subtree for variable in node.variables.values()]
        if sum(variable.size for variable in variables) > MAX_FILE_VALUES:
            raise InputError(f"{path} is too large. Cut out the place and period that you need.")
        # DataTree.load passes over a variable that is named like a group, such as elbo/elbo. That one would
        # open the file again later, and HDF5 can crash on a file that is open twice.
        for variable in variables:
            variable.load()
        return tree


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    with _LIBRARY:
        tree.to_netcdf(path, engine="netcdf4")


def column_from_variable(name: str, variable: xr.Variable, reading: Reading) -> Column:
    """The variable, flattened, and read by its CF attributes. Heights become depths."""
    attributes = variable.attrs
    values = variable.values.ravel()
    units = str(attributes.get("units", "")).strip() or None
    if holds_cf_times(values, units):
        return _dates(name, values, units, str(attributes.get("calendar", "standard")))

    column = typed_column(name, pd.Series(values), reading)
    column.units = units or column.units
    if column.numeric and column.values is not None:
        cf.blank_invalid(column, attributes, variable.encoding)
        if str(attributes.get("positive", "")).lower() == "up":
            column.values = -column.values
        blank_fills(column, declared=[])
    return column


def _dates(name: str, values: np.ndarray, units: str | None, calendar: str) -> Column:
    """Times that cannot be decoded stay numbers, and are an error only if they are used."""
    if values.dtype.kind == "f":
        values = np.where(np.abs(values) < _UNWRITTEN, values, np.nan)
    try:
        column = Column(name, decode_cf(values, units, calendar), labels=(name,))
    except (ValueError, OverflowError, TypeError):
        return Column(name, values.astype(float), f"{units} in the calendar {calendar}", labels=(name,))
    if values.dtype == np.float32 and np.isfinite(values).any():
        column.resolution = float(np.spacing(np.nanmax(np.abs(values)))) * days_per_unit(str(units))
    return column


def tables_from_tree(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    return [table for node in tree.subtree for table in tables_from_dataset(node.to_dataset(), source, reading)]


def tables_from_dataset(dataset: xr.Dataset, source: str, reading: Reading) -> list[Table]:
    """One table for each set of dimensions. Coordinates on fewer of them are repeated.

    That covers LibBi's layout, where a variable belongs to the `time*` variable that shares its dimension.
    """
    if sum(variable.size for variable in dataset.variables.values()) > MAX_VALUES:
        raise InputError(
            f"{source} holds over {MAX_VALUES:,} values. Cut out the place and period that you need."
        )
    spare = [name for name, size in dataset.sizes.items() if size == 1 and name in _LIBBI_DIMENSIONS]
    dataset = _unragged(dataset.squeeze(spare, drop=True), source)
    bounds = {_bounds_of(variable) for variable in dataset.variables.values()}
    by_dimensions: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, variable in dataset.data_vars.items():
        if name not in bounds:
            by_dimensions[frozenset(variable.dims)].append(name)
    tables = [_table_of(dataset, names, source, reading) for names in by_dimensions.values()]
    for name in sorted(bounds & dataset.variables.keys()) if tables else ():
        tables[0].set_aside.append(Column(name, None, use=Use("unused", "the bounds of a coordinate's cells")))
    return tables


def _bounds_of(variable: xr.Variable) -> str:
    return str(variable.attrs.get("bounds", variable.encoding.get("bounds", "")))


def _unragged(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """CF's ragged arrays list each station once. Its variables are repeated here for each of its samples."""
    for name in list(dataset.variables):
        variable = dataset.variables[name]
        samples, stations = (
            str(variable.attrs.get(key, "")) for key in ("sample_dimension", "instance_dimension")
        )
        if variable.ndim != 1 or (samples or stations) not in dataset.sizes.keys() - set(variable.dims):
            continue
        numbers = variable.values if variable.dtype.kind in "fiu" else np.array([-1])
        is_whole = bool(((numbers >= 0) & (numbers <= MAX_VALUES)).all())
        if not is_whole or (
            numbers.sum() != dataset.sizes[samples] if samples else (numbers >= dataset.sizes[stations]).any()
        ):
            raise InputError(f"{source}: '{name}' does not fit the length of '{samples or stations}'.")
        if samples:
            stations, index = str(variable.dims[0]), np.repeat(np.arange(len(numbers)), numbers.astype(int))
        else:
            samples, index = str(variable.dims[0]), numbers.astype(int)
        numbered = (
            dataset if stations in dataset.coords else dataset.assign_coords({stations: dataset[stations]})
        )
        repeated = numbered.drop_vars([name]).isel({stations: xr.Variable(samples, index)})
        return _unragged(repeated, source)
    return dataset


def _coordinates_of(dataset: xr.Dataset, names: list[Hashable]) -> list[Hashable]:
    """The other variables that say when and where the values of these were taken, or judge them."""
    dimensions = set(dataset[names[0]].dims)
    ancillary = " ".join(str(dataset[name].attrs.get("ancillary_variables", "")) for name in names).split()
    coordinates = []
    for name, variable in dataset.variables.items():
        is_named = str(name).lower().startswith(_COORDINATE_PREFIXES) or name in (*ancillary, *argo.LOCATING)
        is_label = variable.ndim > 0 and variable.dtype.kind in "OSUM"
        is_declared = cf.stands_for(variable.attrs) or " since " in str(variable.attrs.get("units", ""))
        locates = name in dataset.coords or is_named or is_label or is_declared
        if locates and name not in names and set(variable.dims) <= dimensions:
            coordinates.append(name)
    return coordinates


def _table_of(dataset: xr.Dataset, names: list[Hashable], source: str, reading: Reading) -> Table:
    """Variables that share their dimensions, with their coordinates, as a row for each element."""
    sizes = dict(dataset[names[0]].sizes)
    included = [*_coordinates_of(dataset, names), *names]
    columns = []
    for name in included:
        variable = dataset.variables[name]
        column = centred(column_from_variable(str(name), variable, reading), variable, dataset, reading)
        if variable.dims != tuple(sizes):
            elements = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
            column = column.select(elements.set_dims(sizes).transpose(*sizes).values.ravel())
            column.implied = name in dataset.data_vars and name not in names  # it has a table of its own
        column.is_dimension = name in sizes and len(sizes) > 1
        columns.append(column)
    if len(sizes) > 1:
        # A dimension with no coordinate is numbered, so that --where can select along it.
        for dimension, index in zip(sizes, np.indices(tuple(sizes.values())), strict=True):
            if dimension not in included:
                columns.append(Column(str(dimension), index.ravel().astype(float), is_dimension=True))
    table = Table(source, columns, np.arange(dataset[names[0]].size), "element")
    cf.declare(columns, {str(name): dataset.variables[name].attrs for name in included})
    if argo.is_argo(dataset):
        argo.declare(table, dataset)
    return table


def centred(column: Column, variable: xr.Variable, dataset: xr.Dataset, reading: Reading) -> Column:
    """A mean over an interval is often stamped at one end of it. Its time is then put in the middle."""
    bounds = dataset.variables.get(_bounds_of(variable))
    is_mean = not any(
        "time: point" in str(other.attrs.get("cell_methods")) for other in dataset.variables.values()
    )
    if bounds is None or column.values is None or not column.dated or not is_mean:
        return column
    inherited = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    edges = column_from_variable(column.name, xr.Variable(bounds.dims, bounds.values, inherited), reading)
    if edges.values is None or not edges.dated or bounds.shape != (*variable.shape, 2):
        return column
    days, (starts, ends) = to_days(column.values), np.sort(to_days(edges.values).reshape(-1, 2)).T
    if not np.isfinite(days + starts + ends).all():
        return column
    column.interval_ends = from_days(ends)
    if ((days == starts) | (days == ends)).all() and (starts < ends).any():
        column.values = from_days((starts + ends) / 2)
        column.notes.append("the middles of their bounds")
    return column
