"""The columns that --ignore sets aside, and the rows that --where keeps."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from torchbgc.data.cells import MISSING_MARKS, NUMBER
from torchbgc.data.options import Reading
from torchbgc.data.places import PLACES, place_column
from torchbgc.data.table import Column, Table, Use, plain
from torchbgc.data.times.finding import find_times
from torchbgc.errors import InputError, remember, unknown, warn

#: A coordinate in single precision equals the number that was typed only to this share.
_PRECISION = 2e-7
#: From a table, a column and the rows that meet its condition, to the rows that are kept.
Chooser = Callable[[Table, Column, np.ndarray], np.ndarray]


def column_names(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(column.name for table in tables for column in table.columns))


def set_ignored_aside(table: Table, reading: Reading) -> None:
    for name in reading.ignore:
        exact = [column for column in table.columns if name == column.title]
        for column in exact or [column for column in table.columns if column.is_called(name)]:
            column.use = Use("unused", "by --ignore")
            table.columns.remove(column)
            table.set_aside.append(column)


def selecting_column(table: Table, name: str, reading: Reading) -> Column | None:
    """`depth` and `station` mean the sample's, unless a column is spelt exactly so."""
    exact = next((column for column in table.columns if name == column.title), None)
    if exact or name == "depth" and (exact := place_column(table, "depth", reading)):
        return exact
    place = next((place for place, names in PLACES.items() if plain(name) in names), None)
    return table.find([name]) or (place_column(table, place, reading) if place else None)


def selected_on(table: Table, reading: Reading) -> list[Column]:
    return [column for name in reading.where if (column := selecting_column(table, name, reading))]


def check_selection(tables: Sequence[Table], reading: Reading, elsewhere: Collection[str] = ()) -> None:
    """An option must name a column of these tables, or something `elsewhere`, or it would do nothing."""
    others = set(map(plain, elsewhere))
    for name in reading.where:
        if plain(name) not in others and not any(selecting_column(table, name, reading) for table in tables):
            raise InputError(f"--where: {unknown('column', name, column_names(tables))}")
    ignored = [column for table in tables for column in table.set_aside]
    for name in reading.ignore:
        if plain(name) not in others and not any(column.is_called(name) for column in ignored):
            warn(f"--ignore: {unknown('column', name, column_names(tables))}")


def rows_that_meet(table: Table, column: Column, condition: str) -> np.ndarray:
    """A condition is a value, a range such as 0:20, or several parted by commas. NA stands for a blank."""
    if not column.numeric or (column.text is not None and not NUMBER.match(condition)):
        labels, codes = column.levels
        matching = _labels_that_meet(labels, condition)
        if matching.any() or not column.numeric:
            return matching[codes]
    keep = np.zeros(len(table.rows), dtype=bool)
    for one in condition.split(","):
        keep |= _numbers_that_meet(table, column, one.strip())
    return keep


def _labels_that_meet(labels: np.ndarray, condition: str) -> np.ndarray:
    """As they are spelt if any is, and otherwise whatever their case and punctuation."""

    def key(label: str) -> str:
        return "" if label.casefold() in MISSING_MARKS else plain(label) or label

    if (labels == condition).any():
        return labels == condition
    keys = [key(label) for label in labels]
    wanted = {key(condition)} if key(condition) in keys else {key(one.strip()) for one in condition.split(",")}
    return np.array([own in wanted for own in keys], dtype=bool)


def _numbers_that_meet(table: Table, column: Column, condition: str) -> np.ndarray:
    assert column.values is not None
    if condition.casefold() in MISSING_MARKS:
        return np.isnan(column.values)
    try:
        ends = [float(end) for end in condition.split(":")]
    except ValueError:
        raise InputError(
            f"--where {column.name}={condition}: give a number, or a range such as 0:20."
        ) from None
    # Sites may be numbers and words alike, but a range needs every cell to be a number.
    values = table.numbers(column) if len(ends) > 1 else column.values
    slack = _PRECISION * np.abs(values) if column.resolution else 0
    return (values + slack >= ends[0]) & (values - slack <= ends[-1])


def restricted(tables: Sequence[Table], reading: Reading, choose: Chooser | None = None) -> list[Table]:
    """The rows that --where keeps, in the tables that have its column."""
    tables = list(tables)
    for name, condition in reading.where.items():
        tried: list[Column] = []
        any_kept = False
        for index, table in enumerate(tables):
            column = selecting_column(table, name, reading)
            if column is None:
                continue
            keep = rows_that_meet(table, column, str(condition))
            keep = choose(table, column, keep) if choose else keep
            tried.append(column)
            any_kept |= bool(keep.any())
            tables[index] = _without(table, keep)
        if tried and not any_kept:
            raise InputError(
                f"{tables[0].source}: --where keeps no row. {_what_there_is(name, condition, tried)}"
            )
    return tables


def _what_there_is(name: str, condition: str, columns: Sequence[Column]) -> str:
    numbers = np.concatenate([column.known() for column in columns])
    if ":" in condition and len(numbers):
        return f"In the file's own units, '{columns[0].name}' runs from {numbers.min():g} to {numbers.max():g}."
    return unknown(name, condition, sorted({label for column in columns for label in column.levels.labels}))


def restricted_forcing(tables: Sequence[Table], reading: Reading, beside_observations: bool) -> list[Table]:
    """Forcing must cover the run, so --where chooses among its series, and does not thin one that is alone."""

    def choose(table: Table, column: Column, keep: np.ndarray) -> np.ndarray:
        times = find_times(table, reading)
        every_row = np.ones(len(keep), dtype=bool)
        if times is None or column in times.columns or (column.use and column.use.role == "value"):
            return every_row
        if beside_observations and column.use and column.use.role == "flag" and column.judges:
            return every_row  # flags that can be read have been applied to their own values
        labels, codes = column.levels
        is_blank = np.array([label.casefold() in MISSING_MARKS for label in labels], dtype=bool)[codes]
        known = times.days[np.isfinite(times.days) & ~is_blank]
        has_several_series = len(np.unique(known)) < len(known) and len(np.unique(codes[~is_blank])) > 1
        if not keep.any() and not has_several_series:
            remember(f"{table.source}: --where matches no '{column.name}' here, so all rows are forcing.", True)
            return every_row
        is_site = column is place_column(table, "site", reading)
        return keep | is_blank if is_site or has_several_series or not beside_observations else every_row

    return restricted(tables, reading, choose)


def _without(table: Table, keep: np.ndarray) -> Table:
    reason = "left out by --where"
    count = table.skipped.get(reason, 0) + int((~keep).sum())
    return replace(table.select(keep), skipped=table.skipped | ({reason: count} if count else {}))
