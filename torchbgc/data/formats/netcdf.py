"""NetCDF files and xarray's objects as tables. A stored run is one of them."""

import json
import threading
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.cells import blank_fills, typed_column
from torchbgc.data.climatology import stored_place
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table
from torchbgc.data.times import decode_cf
from torchbgc.errors import InputError, remember

#: The most values to make tables of: 400 MB as float64, before coordinates are repeated for every row.
MAX_VALUES = 50_000_000
#: The most values to load. It is higher, since stored runs and a column's forcing are used as arrays.
MAX_FILE_VALUES = 10 * MAX_VALUES
#: LibBi's dimensions for samples and particles. With length 1 they say nothing.
_LIBBI_DIMENSIONS = ("ns", "np")
#: A variable whose name begins so says when or where, even if the file does not list it as a coordinate.
_COORDINATE_PREFIXES = ("time", "date", "depth", "lat", "lon")
#: The NetCDF library is not thread-safe, even on different files, and xarray locks only some of its calls.
_LIBRARY = threading.Lock()


def open_netcdf(path: Path, decode_times: bool) -> xr.DataTree:
    """The whole file in memory, unpacked and masked."""
    with (
        _LIBRARY,
        xr.open_datatree(path, engine="netcdf4", decode_times=decode_times, decode_timedelta=False) as tree,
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


def _holds_dates(values: np.ndarray, units: str | None) -> bool:
    """Whether these are CF times, either decoded by cftime or as numbers in units like 'days since 2000'."""
    if values.dtype == object and len(values) and hasattr(values[0], "calendar"):
        return True
    return units is not None and " since " in units


def column_from_variable(name: str, variable: xr.Variable, reading: Reading) -> Column:
    """The variable, flattened, and read by its CF attributes. Heights become depths."""
    attributes = variable.attrs
    values = variable.values.ravel()
    units = str(attributes.get("units", "")).strip() or None
    if _holds_dates(values, units):
        calendar = attributes.get("calendar", "standard")
        return Column(name, decode_cf(values, units, calendar))

    column = typed_column(name, pd.Series(values), reading)
    column.units = units or column.units
    if "standard_name" in attributes:
        column.labels += (str(attributes["standard_name"]),)
    if column.numeric and column.values is not None:
        if str(attributes.get("positive", "")).lower() == "up":
            column.values = -column.values
        blank_fills(column, declared=[])
    return column


def tables_from_dataset(dataset: xr.Dataset, source: str, reading: Reading) -> list[Table]:
    """One table for each set of dimensions. Coordinates on fewer of them are repeated.

    That covers LibBi's layout, where a variable belongs to the `time*` variable that shares its dimension.
    """
    if sum(variable.size for variable in dataset.variables.values()) > MAX_VALUES:
        raise InputError(
            f"{source} holds over {MAX_VALUES:,} values. Cut out the place and period that you need."
        )
    spare = [name for name, size in dataset.sizes.items() if size == 1 and name in _LIBBI_DIMENSIONS]
    dataset = dataset.squeeze(spare, drop=True)
    by_dimensions: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, variable in dataset.data_vars.items():
        by_dimensions[frozenset(variable.dims)].append(name)
    return [_table_of(dataset, names, source, reading) for names in by_dimensions.values()]


def _coordinates_of(dataset: xr.Dataset, names: list[Hashable]) -> list[Hashable]:
    """The other variables that say when and where the values of these were taken."""
    dimensions = set(dataset[names[0]].dims)
    coordinates = []
    for name, variable in dataset.variables.items():
        locates = name in dataset.coords or str(name).lower().startswith(_COORDINATE_PREFIXES)
        if locates and name not in names and set(variable.dims) <= dimensions:
            coordinates.append(name)
    return coordinates


def _table_of(dataset: xr.Dataset, names: list[Hashable], source: str, reading: Reading) -> Table:
    """Variables that share their dimensions, with their coordinates, as a row for each element."""
    sizes = dict(dataset[names[0]].sizes)
    shape = tuple(sizes.values())
    included = [*_coordinates_of(dataset, names), *names]
    columns = []
    for name in included:
        repeated = dataset.variables[name].set_dims(sizes).transpose(*sizes)
        columns.append(column_from_variable(str(name), repeated, reading))
    if len(sizes) > 1:
        # A dimension with no coordinate is numbered, so that --where can select along it.
        for dimension, index in zip(sizes, np.indices(shape), strict=True):
            if dimension not in included:
                columns.append(Column(str(dimension), index.ravel().astype(float), labels=("index",)))
    rows = np.arange(int(np.prod(shape)))
    return Table(source, columns, rows, "element")


def tables_from_tree(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    """The tables of every group. A stored run gives only its observations and its inputs."""
    if "observed_data" in tree.children:
        for message in json.loads(tree.attrs.get("warned_of_data", "[]")):
            remember(message, of_data=True)
        return _run_observations(tree, source, reading) + _run_inputs(tree, source, reading)
    tables = []
    for node in tree.subtree:
        tables += tables_from_dataset(node.to_dataset(), source, reading)
    return tables


def _run_observations(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    """A stored run marks its censored values in a variable of their own."""
    tables = tables_from_dataset(tree["observed_data"].to_dataset(), source, reading)
    for table in tables:
        for column in table.columns:
            marks = table.find([f"{column.name}_censored"])
            if marks is not None:
                column.censored = table.numbers(marks) == 1
    return tables


def _run_inputs(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    """The forcing that a run was stored with, marked so that it is not taken for observations."""
    if "constant_data" not in tree.children:
        return []
    inputs = tree["constant_data"]
    tables = tables_from_dataset(inputs.to_dataset(), source, reading)
    for table in tables:
        table.is_run_input = True
        table.from_climatology = bool(inputs.attrs.get("climatology"))
        table.place_of_climatology = stored_place(tree)
    return tables
