"""Read the tables that describe a network: the links between its polygons, and their volumes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.dates import EPOCH
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.matching import Wanted
from torchbgc.data.options import Reading
from torchbgc.data.selecting import column_names
from torchbgc.data.table import Column, Table
from torchbgc.data.times.finding import find_times
from torchbgc.data.variables import in_model_units
from torchbgc.errors import InputError
from torchbgc.systems.network.names import SITE_HEADERS, distinct_sites, listed, positions
from torchbgc.systems.network.network import Waterways, week_of

#: What files call the columns. A message asks for the first of each.
_FROM_HEADERS = ("from", "source", "origin", "from_polygon")
_TO_HEADERS = ("to", "target", "destination", "to_polygon")
_SHARE_HEADERS = ("share", "proportion", "fraction", "connectivity", "P", "value")
_VOLUME_HEADERS = ("volume", "V")
#: The shares from one polygon may sum to a little over 1, since files round them.
_LARGEST_TOTAL_SHARE = 1 + 1e-4
#: ISO 8601 gives some years a week 53.
_LAST_WEEK_OF_YEAR = 53


class _Found(NamedTuple):
    table: Table
    columns: list[Column]


class _Weeks(NamedTuple):
    #: The week of each row.
    numbers: np.ndarray
    #: Whether those are weeks of the year.
    yearly: bool


def read_links(source: Source, reading: Reading, dated: bool) -> Waterways:
    """The network that a table of links describes, with volumes of 1. `dated` says if the counts have dates."""
    table, columns = _find_columns(source, reading, [_FROM_HEADERS, _TO_HEADERS, _SHARE_HEADERS])
    from_column, to_column, share_column = columns
    shares = table.numbers(share_column)
    weeks = _read_weeks(table, reading, dated)
    _refuse_rows(table, ~(shares >= 0), "a share is missing or negative.", share_column)
    from_sites = from_column.as_labels()
    to_sites = to_column.as_labels()
    _refuse_rows(table, (from_sites == "") | (to_sites == ""), "a site is missing.")

    names = distinct_sites([*from_sites, *to_sites])
    links = pd.DataFrame(
        {
            "from": positions(from_sites, names, table.source),
            "to": positions(to_sites, names, table.source),
            "week": 0 if weeks is None else weeks.numbers,
            "share": shares,
        }
    )
    repeated = links.duplicated(["from", "to", "week"]).to_numpy()
    _refuse_rows(table, repeated, "this link is given twice in one week.")
    _refuse_gains(links, names, table.source)

    by_week = _shares_by_week(links)
    return Waterways(
        names=names,
        volumes=np.ones(len(names)),
        sources=by_week.columns.get_level_values("from").to_numpy(),
        targets=by_week.columns.get_level_values("to").to_numpy(),
        shares=by_week.to_numpy(),
        weeks=by_week.index.to_numpy(),
        yearly=weeks is not None and weeks.yearly,
        extend="mean" if weeks is None else "",  # constant links are one week, whose mean serves for all
    )


def read_volumes(source: Source, reading: Reading, names: np.ndarray) -> np.ndarray:
    """The volume of each of these polygons, in km3."""
    table, columns = _find_columns(source, reading, [SITE_HEADERS, _VOLUME_HEADERS])
    site_column, volume_column = columns
    given = table.numbers(volume_column)
    converted, _ = in_model_units(given, table, volume_column, Wanted("volume", "km3"), reading)
    polygons = positions(site_column.as_labels(), names, table.source)
    volumes = np.full(len(names), np.nan)
    volumes[polygons] = converted
    given_once = np.bincount(polygons, minlength=len(names)) == 1
    valid = given_once & (volumes > 0)
    if not valid.all():
        raise InputError(f"{table.source} needs one positive volume for each of {listed(names[~valid])}.")
    return volumes


def _find_columns(source: Source, reading: Reading, wanted: Sequence[Sequence[str]]) -> _Found:
    """The first table that has rows, and a column for each group of headers."""
    tables = read_tables(source, reading)
    for table in tables:
        candidates = [table.find(headers) for headers in wanted]
        columns = [column for column in candidates if column is not None]
        if len(columns) == len(wanted) and len(table.rows):
            return _Found(table, columns)
    needed = ", ".join(f"'{headers[0]}'" for headers in wanted)
    raise InputError(f"{describe_source(source)} needs {needed}, but has {listed(column_names(tables))}.")


def _refuse_rows(table: Table, wrong: np.ndarray, cause: str, column: Column | None = None) -> None:
    """Raise for the first wrong row, naming its place in the file."""
    if wrong.any():
        raise InputError(f"{table.place(int(wrong.argmax()), column)}: {cause}")


def _read_weeks(table: Table, reading: Reading, dated: bool) -> _Weeks | None:
    """From a column of week numbers, or else from the rows' times. None if the links are constant."""
    column = table.find(["week"])
    if column is not None and column.numeric:
        numbers = table.numbers(column)
        yearly = bool(dated and numbers.max() <= _LAST_WEEK_OF_YEAR)
        return _Weeks(_whole_weeks(table, numbers), yearly)

    if column is not None:
        column.name = "date"  # a `week` that holds no numbers holds dates
    times = find_times(table, reading)
    if times is None:
        return None
    if times.dated != dated:
        raise InputError(f"{table.source} and the counts must both have dates, or neither.")
    clock = Clock(EPOCH if dated else None)
    numbers = np.where(np.isfinite(times.days), week_of(np.nan_to_num(times.days), clock), np.nan)
    return _Weeks(_whole_weeks(table, numbers), yearly=False)


def _whole_weeks(table: Table, numbers: np.ndarray) -> np.ndarray:
    _refuse_rows(table, numbers % 1 != 0, "the week is missing, or is not a whole number.")
    return numbers.astype(int)


def _refuse_gains(links: pd.DataFrame, names: np.ndarray, source: str) -> None:
    """A polygon cannot pass on more mass than it has."""
    leaving = links.groupby(["week", "from"])["share"].sum()
    if leaving.max() <= _LARGEST_TOTAL_SHARE:
        return
    week, polygon = leaving.idxmax()
    message = (
        f"{source}: the shares from '{names[polygon]}' in week {week} sum to {leaving.max():.4g}, "
        "which is over 1."
    )
    arriving = links.groupby(["week", "to"])["share"].sum()
    if arriving.max() <= _LARGEST_TOTAL_SHARE:
        message += " Its transpose would be valid, so 'from' and 'to' may be swapped."
    raise InputError(message)


def _shares_by_week(links: pd.DataFrame) -> pd.DataFrame:
    """A row for each week and a column for each link. Links between polygons that are always 0 are dropped."""
    used = links[(links["share"] > 0) | (links["from"] == links["to"])]
    shares = used.pivot(index="week", columns=["from", "to"], values="share").sort_index(axis=1)
    return shares.reindex(np.unique(links["week"])).fillna(0)
