"""Look among the unused columns for a part of the date that was missed."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.times.parts import find_parts, holds_month_names, holds_whole_numbers
from torchbgc.data.times.record import Times

_LAST_MONTH, _LAST_DAY, _LAST_HOUR, _LAST_MINUTE = 12, 31, 24, 59
_YEARS = (1900, 2100)


class Leftover(NamedTuple):
    column: Column
    #: As --map calls it.
    part: str
    #: Whether the signs are strong enough to stop a run.
    likely: bool = True


def leftover_parts(table: Table, times: Times, spare: Sequence[Column], reading: Reading) -> Iterator[Leftover]:
    """`spare` are the columns that nothing is known of."""
    if not times.columns or table.is_stored:
        return
    if not times.dated:
        if "time" not in reading.map:
            yield from _beside_plain_days(table, times, spare, reading)
        return
    known = times.days[np.isfinite(times.days)]
    positions = [table.columns.index(column) for column in times.columns]
    for column in spare:
        position = table.columns.index(column)
        follows = position - 1 in positions
        beside = follows or position + 1 in positions
        if times.lacks in ("month", "day"):
            if holds_month_names(column) and times.lacks == "month":
                yield Leftover(column, "month")
            elif _could_complete(column, times) and (beside or _is_of_january(times) or _has_repeats(known)):
                is_month = times.lacks == "month" and column.known().max() <= _LAST_MONTH
                yield Leftover(column, "month" if is_month else "day")
        elif times.lacks and not (times.lacks == "hour" and (known % 1).any()) and _varies(column):
            yield from _time_of_day(column, times, follows)


def _has_repeats(days: np.ndarray) -> bool:
    return len(np.unique(days)) < len(days)


def _varies(column: Column) -> bool:
    return bool(len(column.known()) and np.ptp(column.known()))


def _is_of_january(times: Times) -> bool:
    """Whether a year and a day under 32 were read with no month."""
    return times.lacks == "month" and len(times.columns) > 1


def _could_complete(column: Column, times: Times) -> bool:
    most = _LAST_MONTH if _is_of_january(times) else _LAST_DAY if times.lacks == "day" else 366
    return holds_whole_numbers(column, 1, most) and column.known().max() > 1


def _time_of_day(column: Column, times: Times, follows: bool) -> Iterator[Leftover]:
    """Small whole numbers can be anything, so they must be padded with zeros, or stand where the part would."""
    cells = column.sample()
    is_padded = any(re.match(r"0\d", cell) for cell in cells)
    goes_on = follows and len(times.columns) > 1  # a date in parts is likely to have another
    known = column.known()
    if times.lacks == "minute":
        if follows and holds_whole_numbers(column, 0, _LAST_MINUTE):
            yield Leftover(column, "minute")
    elif holds_whole_numbers(column, 0, _LAST_HOUR):
        if goes_on or (follows and known.max() > _LAST_MONTH) or (is_padded and follows):
            yield Leftover(column, "hour", likely=goes_on or is_padded)
    elif holds_whole_numbers(column, 0, 2400) and (known % 100 < 60).all() and (known % 50).any():
        if (is_padded and {len(cell) for cell in cells} == {4}) or (follows and known.max() >= 100):
            yield Leftover(column, "clock", likely=goes_on or is_padded)


def _beside_plain_days(
    table: Table, times: Times, spare: Sequence[Column], reading: Reading
) -> Iterator[Leftover]:
    """Days that start again with each month or year were read as if they went on."""
    counter = times.columns[0]
    named = find_parts(table, reading)
    is_of_a_month = plain(counter.name) not in ("time", "t") and holds_whole_numbers(counter, 1, _LAST_DAY)
    position = table.columns.index(counter)
    for column in dict.fromkeys([*named.values(), *spare]):
        if column is counter:
            continue
        beside = abs(table.columns.index(column) - position) == 1
        if column is named.get("month") or holds_month_names(column):
            if is_of_a_month and len(column.levels.labels) > 1 or _starts_again(column, times):
                yield Leftover(column, "month")
        elif column is named.get("year") or holds_whole_numbers(column, *_YEARS):
            if _starts_again(column, times):
                yield Leftover(column, "year")
        elif column is named.get("hour"):
            if _varies(column) and not (counter.known() % 1).any():
                yield Leftover(column, "hour")
        elif is_of_a_month and beside and holds_whole_numbers(column, 1, _LAST_MONTH):
            in_order = (np.diff(column.known()) >= 0).mean() > 0.9 if len(column.known()) > 1 else False
            if in_order and _starts_again(column, times):
                yield Leftover(column, "month")


def _starts_again(column: Column, times: Times) -> bool:
    """Whether the days fall back where the column changes."""
    changes = np.diff(column.levels.codes) != 0
    falls = np.diff(times.days) <= 0
    return bool((changes & falls).any() and (np.diff(times.days) > 0).mean() >= 0.5)
