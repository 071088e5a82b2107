"""Unused columns that may be a part of the date."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbgc.data.doubts.scrutiny import Doubt, Scrutiny, option
from torchbgc.data.names import is_circumstance
from torchbgc.data.table import Column, plain
from torchbgc.data.times.parts import DAYS_OF_YEAR, find_parts, holds_month_names, holds_whole_numbers

_MONTHS, _DAYS, _DAYS_OF_YEAR = (1, 12), (1, 31), (1, 366)
_YEARS, _HOURS, _MINUTES, _CLOCKS = (1900, 2100), (0, 24), (0, 59), (0, 2400)
#: Months follow each other in a file, where other small numbers go up and down.
_IN_ORDER = 0.9


def parts_of_dates(scrutiny: Scrutiny) -> Iterator[Doubt]:
    times = scrutiny.times
    spare = [column for column in scrutiny.unmeasured if not column.implied and not is_circumstance(column)]
    if not times.columns:
        return
    if not times.dated and "time" not in scrutiny.reading.map:
        yield from _beside_plain_days(scrutiny, spare)
    elif times.lacks in ("month", "day"):
        yield from _months_and_days(scrutiny, spare)
    elif times.lacks == "minute" or (times.lacks == "hour" and not (times.days % 1 > 0).any()):
        yield from _times_of_day(scrutiny, spare)


def _doubt(scrutiny: Scrutiny, column: Column, part: str, likely: bool = True) -> Doubt:
    mapping = option("map", f"{part}={column.title}")
    if not scrutiny.times.dated and plain(scrutiny.times.columns[0].name) not in DAYS_OF_YEAR:
        mapping += ", with a column for each of year, month and day"
    message = (
        f"'{column.title}' could be the {'time of day' if part == 'clock' else part}, and was not used. "
        f"Give {mapping}, or {option('ignore', column.title)}."
    )
    if not scrutiny.times.dated:  # --ignore is no use if the model needs the column
        days = scrutiny.times.columns[0].title
        message += f" If '{days}' alone is the time, {option('map', f'time={days}')} says so."
    return Doubt(column, "time", message, "stop" if likely else "warn")


def _follows_time(scrutiny: Scrutiny, column: Column) -> bool:
    return any(other in scrutiny.times.columns for other in scrutiny.table.before(column))


def _is_beside_time(scrutiny: Scrutiny, column: Column) -> bool:
    precedes = any(column in scrutiny.table.before(other) for other in scrutiny.times.columns)
    return precedes or _follows_time(scrutiny, column)


def _varies(column: Column) -> bool:
    return bool(len(column.known()) and np.ptp(column.known()))


def _months_and_days(scrutiny: Scrutiny, spare: list[Column]) -> Iterator[Doubt]:
    """Beside a year alone, a year and a month, or a year and days that would all fall in January."""
    times = scrutiny.times
    is_all_january = times.lacks == "month" and len(times.columns) > 1
    possible = _MONTHS if is_all_january else _DAYS if times.lacks == "day" else _DAYS_OF_YEAR
    known = times.days[scrutiny.keep]
    has_repeats = len(np.unique(known)) < len(known)
    for column in spare:
        if times.lacks == "month" and holds_month_names(column):
            yield _doubt(scrutiny, column, "month")
        fits = holds_whole_numbers(column, *possible) and column.known().max() > 1
        if fits and (is_all_january or has_repeats or _is_beside_time(scrutiny, column)):
            is_month = times.lacks == "month" and holds_whole_numbers(column, *_MONTHS)
            yield _doubt(scrutiny, column, "month" if is_month else "day")


def _times_of_day(scrutiny: Scrutiny, spare: list[Column]) -> Iterator[Doubt]:
    """Small whole numbers can be anything, so they must be padded with zeros, or stand where the part would."""
    for column in filter(_varies, spare):
        known, cells = column.known(), column.sample()
        follows = _follows_time(scrutiny, column)
        is_padded = any(re.match(r"0\d", cell) for cell in cells)
        # A date in parts is likely to have another.
        likely = is_padded or (follows and len(scrutiny.times.columns) > 1)
        if scrutiny.times.lacks == "minute":
            if follows and holds_whole_numbers(column, *_MINUTES):
                yield _doubt(scrutiny, column, "minute")
        elif holds_whole_numbers(column, *_HOURS):
            if follows and (likely or known.max() > 12):
                yield _doubt(scrutiny, column, "hour", likely)
        elif holds_whole_numbers(column, *_CLOCKS) and (known % 100 < 60).all() and known.max() > 100:
            is_round = not (known % 50).any()  # as volumes are
            has_four_digits = is_padded and {len(cell) for cell in cells} == {4}
            if has_four_digits or (follows and (likely or not is_round)):
                yield _doubt(scrutiny, column, "clock", likely)


def _beside_plain_days(scrutiny: Scrutiny, spare: list[Column]) -> Iterator[Doubt]:
    """Days that start again with each month or year were read as if they went on."""
    counter = scrutiny.times.columns[0]
    named = {column: part for part, column in find_parts(scrutiny.table, scrutiny.reading).items()}
    is_day_of_month = plain(counter.name) not in ("time", "t") and holds_whole_numbers(counter, *_DAYS)
    for column in dict.fromkeys([*named, *spare]):
        if column is counter or column in scrutiny.selected and len(scrutiny.cells(column)) == 1:
            continue
        part = named.get(column)
        if part == "month" or holds_month_names(column):
            if (is_day_of_month and len(scrutiny.cells(column)) > 1) or _starts_again(scrutiny, column):
                yield _doubt(scrutiny, column, "month")
        elif part == "year" or holds_whole_numbers(column, *_YEARS):
            completes = is_day_of_month and ("month" in named.values() or _is_beside_time(scrutiny, column))
            if completes or _starts_again(scrutiny, column):
                yield _doubt(scrutiny, column, "year")
            elif plain(counter.name) in DAYS_OF_YEAR:
                yield _doubt(scrutiny, column, "year", likely=_varies(column))
        elif part == "hour":
            if _varies(column) and not (counter.known() % 1).any():
                yield _doubt(scrutiny, column, "hour")
        elif is_day_of_month and _is_beside_time(scrutiny, column) and _could_be_months(scrutiny, column):
            yield _doubt(scrutiny, column, "month")


def _could_be_months(scrutiny: Scrutiny, column: Column) -> bool:
    if not holds_whole_numbers(column, *_MONTHS) or not _varies(column):
        return False
    steps = np.diff(column.known())
    with_a_year = any(holds_whole_numbers(other, *_YEARS) for other in scrutiny.table.columns)
    return with_a_year or ((steps >= 0).mean() > _IN_ORDER and _starts_again(scrutiny, column))


def _starts_again(scrutiny: Scrutiny, column: Column) -> bool:
    """Whether the days that go with the column's different cells overlap."""
    days, codes = scrutiny.times.days[scrutiny.keep], column.levels.codes[scrutiny.keep]
    spans = pd.Series(days).groupby(codes).agg(["min", "max"]).sort_values("min")
    return bool(
        (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any() or spans["min"].duplicated().any()
    )
