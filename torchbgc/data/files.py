"""The one way in: anything that a user can give, as a list of tables."""

import gzip
import io
import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.cells import NUMBER
from torchbgc.data.dates import evident_order, is_date
from torchbgc.data.fills import blank_fills
from torchbgc.data.flags import apply_flags
from torchbgc.data.formats.dataframe import table_from_frame
from torchbgc.data.formats.excel import tables_from_excel
from torchbgc.data.formats.matlab import tables_from_matlab
from torchbgc.data.formats.netcdf import open_netcdf, tables_from_dataset, tables_from_tree
from torchbgc.data.formats.stored_run import is_stored_run, tables_from_run
from torchbgc.data.formats.text import tables_from_text
from torchbgc.data.long import split_long, stack_months
from torchbgc.data.named import NAMED, fetch
from torchbgc.data.options import Reading
from torchbgc.data.selecting import set_ignored_aside
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.unit_columns import attach_units
from torchbgc.errors import InputError


class StoredRun(Protocol):
    """A run, as far as reading it goes."""

    @property
    def tree(self) -> xr.DataTree: ...


class AlreadyRead(NamedTuple):
    name: str
    tables: list[Table]


#: A path, a data set's name, a DataFrame, a Dataset, a stored run, or a dict of arrays or tensors.
#: None stands for a source that was not given.
Source: TypeAlias = (
    str
    | os.PathLike[str]
    | pd.DataFrame
    | pd.Series
    | xr.Dataset
    | xr.DataArray
    | xr.DataTree
    | StoredRun
    | AlreadyRead
    | Mapping[str, object]
    | None
)
MAX_TEXT_BYTES = 500 * 2**20


def describe_source(source: Source) -> str:
    if isinstance(source, AlreadyRead):
        return source.name
    return str(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


def locate(source: str | os.PathLike[str], role: str) -> Path:
    """The file at this path or, failing that, the named data set's file for this role."""
    path = Path(source).expanduser()
    if str(source) in NAMED and not path.is_file():
        return fetch(str(source), role)
    if not path.is_file():
        raise InputError(f"{source} {'is not a regular file' if path.exists() else 'does not exist'}.")
    return path


@contextmanager
def damage_reported(name: str, kind: str) -> Iterator[None]:
    """Parsers of binary formats raise whatever they happen to meet in a damaged file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{name} cannot be read: permission denied.") from None
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as {kind}; it may be damaged or cut short ({error})."
        ) from error


def is_netcdf(path: Path) -> bool:
    with damage_reported(str(path), "a file"), path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def load_netcdf(path: Path, decode_times: bool = False) -> xr.DataTree:
    with damage_reported(str(path), "NetCDF"):
        with path.open("rb") as file:
            classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
        if classic:  # the NetCDF library reads a cut-off classic file as zeros; SciPy's reader refuses it
            from scipy.io import netcdf_file

            netcdf_file(path, mmap=False).close()
        return open_netcdf(path, decode_times)


def _from_tree(tree: xr.DataTree, name: str, reading: Reading) -> list[Table]:
    read = tables_from_run if is_stored_run(tree) else tables_from_tree
    return read(tree, name, reading)


def _from_path(path: Path, name: str, reading: Reading) -> list[Table]:
    if is_netcdf(path):
        tree = load_netcdf(path)
        with damage_reported(name, "NetCDF"):
            return _from_tree(tree, name, reading)
    raw = path.read_bytes() if path.stat().st_size <= MAX_TEXT_BYTES else None
    if raw is not None and raw.startswith(b"\x1f\x8b"):
        with damage_reported(name, "gzip"), gzip.open(io.BytesIO(raw)) as unpacked:
            raw = unpacked.read(MAX_TEXT_BYTES + 1)
    if raw is None or len(raw) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} is over the limit of {MAX_TEXT_BYTES >> 20} MB for a table. Cut out what you need."
        )
    if not raw.strip():
        raise InputError(f"{name} is empty.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is in Excel's old .xls format. Save it as .xlsx or CSV.")
    for magic, kind, read in (
        (b"PK\x03\x04", "xlsx", tables_from_excel),
        (b"MATLAB ", "MATLAB", tables_from_matlab),
    ):
        if raw.startswith(magic):
            with damage_reported(name, kind):
                return read(raw, name, reading)
    return tables_from_text(raw, name, reading)


def _from_memory(source: Source, name: str, reading: Reading) -> list[Table]:
    source = (
        source
        if isinstance(source, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray)
        else getattr(source, "tree", source)
    )
    if isinstance(source, xr.DataTree):
        return _from_tree(source, name, reading)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return tables_from_dataset(
            source if isinstance(source, xr.Dataset) else source.to_dataset(), name, reading
        )
    if isinstance(source, Mapping):
        columns = {
            key: np.asarray(v.detach().cpu() if hasattr(v, "detach") else v) for key, v in source.items()
        }
        if len({column.shape for column in columns.values()}) != 1 or any(
            c.ndim != 1 for c in columns.values()
        ):
            raise InputError("A dict of data needs one-dimensional arrays of one length, `time` among them.")
        source = pd.DataFrame(columns)
    if not isinstance(source, pd.DataFrame | pd.Series):
        raise InputError(f"Cannot read {name}. Give a path, a DataFrame, a Dataset, or a dict of named arrays.")
    return [table_from_frame(pd.DataFrame(source), name, reading)]


def read_tables(
    source: Source, reading: Reading, role: str = "obs", names: Collection[str] = ()
) -> list[Table]:
    """`names` are the model's own. A column that is called as one is not guessed to hold flags."""
    if isinstance(source, AlreadyRead):
        return source.tables
    name = describe_source(source)
    if isinstance(source, str | os.PathLike):
        tables = _from_path(locate(source, role), name, reading)
    else:
        tables = _from_memory(source, name, reading)
    return [part for table in tables for part in _interpreted(table, reading, names)]


def _interpreted(table: Table, reading: Reading, names: Collection[str]) -> list[Table]:
    """Apply what any format's columns may say of each other, and give each variable a column."""
    _title_apart(table)
    set_ignored_aside(table, reading)
    marks = [float(mark) for mark in reading.missing if NUMBER.fullmatch(mark)]
    for column in table.columns:
        if marks:
            blank_fills(column, marks)
        # Settled now, since the rows that show the order may later be split off or left out.
        if not column.numeric and any(map(is_date, column.sample()[:1])):
            column.date_order = column.date_order or evident_order(column.sample())
    if table.is_stored:
        return [table]
    apply_flags(table, _variables(table, reading, names))
    attach_units(table)
    return split_long(stack_months(table))


def _variables(table: Table, reading: Reading, names: Collection[str]) -> set[Column]:
    """The columns of numbers that are called as one of the model's names, or that --map chooses."""
    called = {*map(plain, names), *map(plain, reading.map.values())} - {""}
    named = [c for c in table.columns if not called.isdisjoint(map(plain, (c.name, *c.labels)))]
    return {column for column in named if len(column.known())}


def _title_apart(table: Table) -> None:
    """Columns with one header are numbered, as 'flag #2', so that an option can name each."""
    sharing = Counter(column.title for column in table.columns)
    seen: Counter[str] = Counter()
    for column in table.columns:
        title = column.title
        seen[title] += 1
        if sharing[title] > 1:
            column.labels = (f"{title} #{seen[title]}", *column.labels)
