"""Tables from NetCDF, MATLAB, Excel, and objects in memory."""

import datetime
import io
import pickle
import subprocess
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.cells import blank_fills, split_header, typed_column
from torchbgc.data.layout import table_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table
from torchbgc.data.text import Sheet
from torchbgc.data.times import decode_cf
from torchbgc.errors import InputError, unknown

MAX_VALUES = 50_000_000
# One wrong byte can crash SciPy's reader, so it gets a process of its own.
_LOAD_MATLAB = """
import io, pickle, sys, scipy.io
pickle.dump(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True), sys.stdout.buffer)
"""


def table_from_frame(frame: pd.DataFrame, source: str, reading: Reading) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.rename_axis([name or "time" for name in frame.index.names]).reset_index()
    columns = [typed_column(label, series, reading) for label, series in frame.items()]
    for column in columns:
        blank_fills(column, [])
    return Table(source, columns, np.arange(len(frame)), "row")


def column_from_variable(name: str, variable: xr.Variable, reading: Reading) -> Column:
    attrs, values = variable.attrs, variable.values.ravel()
    units = str(attrs.get("units", "")).strip() or None
    if (
        values.dtype == object
        and len(values)
        and hasattr(values[0], "calendar")
        or units
        and " since " in units
    ):
        return Column(name, decode_cf(values, units, attrs.get("calendar", "standard")))
    column = typed_column(name, pd.Series(values), reading)
    column.units = units or column.units
    column.labels += tuple(str(attrs[key]) for key in ["standard_name"] if key in attrs)
    if column.numeric and column.values is not None:
        if str(attrs.get("positive", "")).lower() == "up":
            column.values = -column.values
        blank_fills(column, [])
    return column


def tables_from_dataset(dataset: xr.Dataset, source: str, reading: Reading) -> list[Table]:
    """One table for each set of dimensions. Variables on fewer of them, coordinates included, are repeated.

    That covers LibBi's layout, where a variable belongs to the `time*` variable that shares its dimension.
    """
    if sum(variable.size for variable in dataset.variables.values()) > MAX_VALUES:
        raise InputError(
            f"{source} holds over {MAX_VALUES:,} values. Cut out the place and period that you need."
        )
    spare = [dim for dim, size in dataset.sizes.items() if size == 1 and dim in ("ns", "np")]
    dataset = dataset.squeeze(spare, drop=True)
    groups: dict[frozenset[Any], list[Any]] = defaultdict(list)
    for name, variable in dataset.data_vars.items():
        groups[frozenset(variable.dims)].append(name)
    tables = []
    for dims, names in groups.items():
        sizes = dict(dataset[names[0]].sizes)
        shared = [
            name
            for name, variable in dataset.variables.items()
            if name not in names and set(variable.dims) <= dims and (name in dataset.coords or _locates(name))
        ]
        spread = {name: dataset.variables[name].set_dims(sizes).transpose(*sizes) for name in [*shared, *names]}
        columns = [column_from_variable(str(name), variable, reading) for name, variable in spread.items()]
        columns += [
            Column(str(dim), index.ravel().astype(float), labels=("index",))
            for dim, index in zip(sizes, np.indices(tuple(sizes.values())), strict=True)
            if dim not in spread and len(sizes) > 1
        ]
        tables.append(Table(source, columns, np.arange(int(np.prod(list(sizes.values())))), "element"))
    return tables


def _locates(name: Any) -> bool:
    return str(name).lower().startswith(("time", "date", "depth", "lat", "lon"))


def open_netcdf(path: Any, decode_times: bool) -> xr.DataTree:
    """The whole file in memory, unpacked and masked."""
    with xr.open_datatree(path, engine="netcdf4", decode_times=decode_times, decode_timedelta=False) as tree:
        variables = [variable for node in tree.subtree for variable in node.variables.values()]
        if sum(variable.size for variable in variables) > 10 * MAX_VALUES:
            raise InputError(f"{path} is too large. Cut out the place and period that you need.")
        # DataTree.load passes over a variable that is named like a group, such as elbo/elbo. That one would
        # open the file again later, and HDF5 can crash on a file that is open twice.
        for variable in variables:
            variable.load()
        return tree


def tables_from_tree(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    if "observed_data" not in tree.children:
        datasets = [node.to_dataset() for node in tree.subtree]
        return [table for dataset in datasets for table in tables_from_dataset(dataset, source, reading)]
    tables = tables_from_dataset(tree["observed_data"].to_dataset(), source, reading)
    for table in tables:  # a stored run marks its censored values in a variable of their own
        for column in table.columns:
            if marks := table.find([f"{column.name}_censored"]):
                column.censored = table.numbers(marks) == 1
    if "constant_data" in tree.children:
        for table in tables_from_dataset(tree["constant_data"].to_dataset(), source, reading):
            table.is_run_input, table.from_climatology = (
                True,
                bool(tree["constant_data"].attrs.get("climatology")),
            )
            tables.append(table)
    return tables


def _matlab_frames(fields: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
    """A matrix `xdata` takes its names from `xlabels`. Vectors of one length make one table."""
    vectors: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _matlab_frames(value)
        elif not name.startswith("__") and np.asarray(value).dtype.kind in "fiu":
            array = np.atleast_1d(value)
            if array.ndim == 1:
                vectors[len(array)][name] = array
            elif array.ndim == 2:
                labels = np.atleast_1d(
                    fields.get(name.removesuffix("data") + "labels", fields.get(f"{name}_labels", []))
                )
                numbered = [f"{name}{n + 1}" for n in range(array.shape[1])]
                yield pd.DataFrame(
                    array, columns=list(map(str, labels)) if len(labels) == len(numbered) else numbered
                )
    yield from map(pd.DataFrame, vectors.values())


def tables_from_matlab(raw: bytes, source: str, reading: Reading) -> list[Table]:
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a MATLAB 7.3 file. Save it again with the option '-v7'.")
    done = subprocess.run([sys.executable, "-P", "-c", _LOAD_MATLAB], input=raw, capture_output=True)
    if done.returncode:
        raise ValueError(
            done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed"
        )
    frames = _matlab_frames(pickle.loads(done.stdout))
    return [table_from_frame(frame, source, reading) for frame in frames]


def _excel_cell(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def tables_from_excel(raw: bytes, source: str, reading: Reading) -> list[Table]:
    """Every sheet that holds a table, or the one that `reading.sheet` names."""
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"):
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if reading.sheet and reading.sheet not in book.sheetnames:
        raise InputError(f"{source}: {unknown('sheet', reading.sheet, book.sheetnames)}")
    tables, problems = [], []
    for page in [book[reading.sheet]] if reading.sheet else book.worksheets:
        page.reset_dimensions()
        rows = [[_excel_cell(value) for value in row] for row in page.iter_rows(values_only=True)]
        kept = [n for n, row in enumerate(rows) if row and not row[0].startswith("#")]
        comments = {
            n + 1: [row[0].lstrip("#"), *row[1:]]
            for n, row in enumerate(rows)
            if row and row[0].startswith("#")
        }
        sheet = Sheet([rows[n] for n in kept], [n + 1 for n in kept], comments=comments)
        try:
            tables.append(table_from_sheet(sheet, f"{source} (sheet {page.title})", reading))
        except InputError as error:
            problems.append(str(error))
    if not tables:
        raise InputError(" ".join(problems) or f"{source} has no sheets; it may be damaged.")
    tables[0].notes += [f"skipped a sheet: {problem}" for problem in problems]
    return tables


def split_long(table: Table) -> list[Table]:
    """A long table, with columns `variable` and `value`, as one table for each variable and unit."""
    names, values = (
        table.find(["variable", "parameter", "var", "name", "analyte"]),
        table.find(["value", "result"]),
    )
    if names is None or values is None or names.text is None or names.numeric:
        return [table]
    units = table.find(["units", "unit"])
    stated = units.as_labels() if units is not None and not units.numeric else np.full(len(table.rows), "")
    parts = []
    for (label, unit), rows in pd.DataFrame({"a": names.text, "b": stated}).groupby(["a", "b"]).indices.items():
        part = table.select(rows)
        column = part.columns[[c is values for c in table.columns].index(True)]
        column.name, bracketed = split_header(label)
        column.labels, column.units = (label,), unit or bracketed or column.units
        column.notes = list(column.notes)
        part.columns = [
            c
            for c, old in zip(part.columns, table.columns, strict=True)
            if old is not names and old is not units
        ]
        parts.append(part)
    return parts
