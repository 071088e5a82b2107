"""The columns that --ignore sets aside, and the rows that --where keeps."""

from collections.abc import Collection, Sequence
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
#: A message lists the cells of this many rows.
_ROWS_LISTED = 10_000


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


def restricted(tables: Sequence[Table], reading: Reading, forcing: bool = False) -> list[Table]:
    """The rows that --where keeps, in the tables that have its column."""
    tables = list(tables)
    for name, condition in reading.where.items():
        seen: set[str] = set()
        kept = []
        for index, table in enumerate(tables):
            column = selecting_column(table, name, reading)
            if column is None:
                continue
            keep = rows_that_meet(table, column, str(condition))
            if forcing and _serves_all(table, column, keep, reading):
                continue
            seen.update(column.select(np.arange(min(len(keep), _ROWS_LISTED))).as_labels())
            kept.append(keep.any())
            tables[index] = _without(table, keep)
        if kept and not any(kept):
            raise InputError(
                f"{tables[0].source}: --where keeps no row. {unknown(name, condition, sorted(seen))}"
            )
    return tables


def _serves_all(table: Table, column: Column, keep: np.ndarray, reading: Reading) -> bool:
    """Forcing must cover the run, so it is not cut by its times or values, nor if it is for one place."""
    if column.use is not None and column.use.role == "value":
        return True
    times = find_times(table, reading)
    if times is not None and column in times.columns:
        return True
    if keep.any() or len(column.levels.labels) != 1:
        return False
    remember(
        f"{table.source}: its one '{column.name}', {column.levels.labels[0]}, serves as the forcing.", True
    )
    return True


def _without(table: Table, keep: np.ndarray) -> Table:
    reason = "left out by --where"
    count = table.skipped.get(reason, 0) + int((~keep).sum())
    return replace(table.select(keep), skipped=table.skipped | ({reason: count} if count else {}))
