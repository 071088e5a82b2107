"""A date that is split over columns, such as year, month and day."""

from typing import NamedTuple

import numpy as np

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.dates import DateError, from_parts, month_number
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain, words
from torchbgc.data.times.record import Times


class _Part(NamedTuple):
    #: Names that mean nothing else, and names that count only if the values fit: Mo is also molybdenum.
    sure: str
    possible: str
    least: int
    most: int


_PARTS = {
    "year": _Part("year yr yyyy jahr annee ano anno jaar", "yy y ar an", 0, 2200),
    "month": _Part("month mon monat mois mes mese maand", "mo mm mth mnth m", 1, 12),
    "day": _Part("day dd tag jour dia giorno dag dayofmonth", "dy dom date d", 1, 31),
    "day of year": _Part(
        "dayofyear doy yearday yday julianday jday sdy", "julian jd yd ordinal dayofyr", 0, 366
    ),
    "week": _Part("", "week isoweek wk kw woche semaine semana weekofyear", 1, 53),
    "hour": _Part("", "hour hr hours hh h stunde heure hora", 0, 24),
    "minute": _Part("", "minute minutes min mn mm mi", 0, 59),
    "second": _Part("", "second seconds sec ss", 0, 60),
}
DAYS_OF_YEAR = tuple(_PARTS["day of year"].sure.split())
#: What --map can name.
MAPPABLE = ("year", "month", "day", "hour", "minute", "second", "clock")
#: Words around a part's name, as in 'sample_year' or 'hour (UTC)'.
_QUALIFIERS = {
    "sample",
    "sampling",
    "sampled",
    "collected",
    "collection",
    "obs",
    "start",
    "utc",
    "gmt",
    "local",
}
_QUALIFIERS |= {"no", "nr", "num", "number"}
#: A monthly value is placed on this day.
_MID_MONTH = 15


def _bare_name(column: Column) -> str:
    return "".join(word for word in words(column.name) if word not in _QUALIFIERS)


def holds_whole_numbers(column: Column, least: float, most: float) -> bool:
    known = column.known()
    return bool(len(known) and least <= known.min() and known.max() <= most and not (known % 1).any())


def holds_month_names(column: Column) -> bool:
    cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
    return not column.numeric and bool(cells) and all(month_number(cell) for cell in cells)


def _fits(column: Column, part: str) -> bool:
    name, (sure, possible, least, most) = _bare_name(column), _PARTS[part]
    if name in sure.split():
        return column.numeric or (part == "month" and holds_month_names(column))
    if name not in possible.split():
        return False
    if part in ("hour", "second", "day of year"):  # these may have fractions
        known = column.known()
        return bool(len(known) and least <= known.min() and known.max() < most + 1)
    return holds_whole_numbers(column, least, most)


def find_parts(table: Table, reading: Reading) -> dict[str, Column]:
    """The column for each part that has one: by --map, by its name, or because it holds names of months."""
    parts = {
        part: column
        for part in MAPPABLE
        if part in reading.map and (column := table.find([reading.map[part]])) is not None
    }
    free = [column for column in table.undecided() if column not in parts.values()]
    for column in sorted(free, key=lambda column: plain(column.name) != _bare_name(column)):
        fitting = [part for part in _PARTS if part not in parts and _fits(column, part)]
        if _bare_name(column) == "mm":
            follows_hour = any(
                other is parts.get("hour") or _fits(other, "hour") for other in table.before(column)
            )
            fitting = [part for part in fitting if (part == "minute") == follows_hour]
        if fitting:
            parts[fitting[0]] = column
    if "year" in parts and "month" not in parts:
        named = [column for column in free if holds_month_names(column)]
        parts |= {"month": named[0]} if len(named) == 1 else {}

    # Single letters name too much else, unless they make a whole date.
    letters = [part for part in ("year", "month", "day") if part in parts and len(parts[part].name) == 1]
    if not {"year", "month", "day"} <= parts.keys():
        parts = {part: column for part, column in parts.items() if part not in letters or part in reading.map}
    if "hour" in parts and len(parts["hour"].name) == 1 and not letters and "hour" not in reading.map:
        del parts["hour"]
    for part, larger in (("minute", "hour"), ("second", "minute")):
        if larger not in parts:
            parts.pop(part, None)
    return parts


def _months(table: Table, column: Column) -> np.ndarray:
    if column.numeric:
        return table.numbers(column)
    labels, codes = column.levels
    numbers = np.array([month_number(label) or np.nan for label in labels])[codes]
    unknown = np.isnan(numbers) & np.array([label.casefold() not in MISSING_MARKS for label in labels])[codes]
    if unknown.any():
        raise DateError(unknown.argmax(), f"has no month in '{column.name}'")
    return numbers


def date_from_parts(table: Table, parts: dict[str, Column]) -> Times | None:
    """None if the parts make no date. With no month, a `day` counts from the start of the year."""
    year, month, day = (parts.get(part) for part in ("year", "month", "day"))
    ordinal, week = parts.get("day of year"), parts.get("week")
    if year is None:
        return None
    years = table.numbers(year)
    one = np.ones_like(years)
    if month and day:
        days = table.numbers(day)
        if not (days > 31).any():
            return Times(from_parts(years, _months(table, month), days), True, (year, month, day), lacks="hour")
    if ordinal := ordinal or day:
        numbers = table.numbers(ordinal)
        if ((numbers < 0) | (numbers >= 367)).any():
            return None  # it counts the days of the whole record
        of_a_month = ordinal is day and not (numbers > 31).any()
        days = from_parts(years, one, one) + numbers - 1
        return Times(days, True, (year, ordinal), lacks="month" if of_a_month else "hour")
    if week:
        fourth = from_parts(years, one, 4 * one)  # which ISO 8601 puts in week 1
        first_monday = fourth - (fourth + 3) % 7  # day 0 was a Thursday
        return Times(
            first_monday + 7 * (table.numbers(week) - 1), True, (year, week), "the Monday of each week"
        )
    if month:
        days = from_parts(years, _months(table, month), _MID_MONTH * one)
        return Times(days, True, (year, month), "the 15th of each month", "day")
    return None
