"""The time of day and its zone, where they stand apart from the date."""

import re

import numpy as np

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.dates import DateError, is_clock, parse_clock, to_days
from torchbgc.data.table import Column, Table, plain, words
from torchbgc.data.times.record import Times

CLOCK_NAMES = ("time", "timeutc", "zeit", "uhrzeit", "hhmm", "hhmmss", "timegmt", "sampletime", "hour")
#: Columns that look like a time of day, and are not the sample's.
_OTHER_CLOCKS = re.compile(r"dur|elapsed|sun|length|incub|tide|analy|filt|zone|offset|^tz$")
_ZONE_NAMES = ("tz", "timezone", "zone", "utcoffset", "gmtoffset", "tz_cd")
_OFFSET = re.compile(r"(?:utc|gmt|z)?\s*(?:([-+]?)(\d{1,2})(?::?(\d\d))?)?")


def holds_clocks(column: Column) -> bool:
    cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
    return not column.numeric and sum(map(is_clock, cells)) > len(cells) / 2


def written_clock(table: Table) -> Column | None:
    """The column of text such as '14:05', whatever its name."""
    clocks = [c for c in table.undecided() if holds_clocks(c) and not _OTHER_CLOCKS.search(plain(c.name))]
    named = table.find(CLOCK_NAMES, clocks, "clock")
    preferred = [column for column in clocks if {"utc", "gmt", "start", "sample"} & set(words(column.title))]
    if named is None and len(preferred or clocks) > 1:
        raise table.choice("each hold a time of day", "clock", clocks)
    return named or next(iter(preferred or clocks), None)


def counts_elapsed_time(column: Column, days: np.ndarray) -> bool:
    """Whether the numbers rise in step with the dates, in days or in any other unit."""
    assert column.values is not None
    known = np.isfinite(column.values + days)
    numbers, days = column.values[known], days[known]
    if not len(days) or np.ptp(days) < 2:
        return False
    if np.ptp(numbers - days) <= 1:
        return True
    if len(np.unique(days)) < 3 or not np.ptp(numbers):
        return False
    in_days = (numbers - numbers.min()) / np.ptp(numbers) * np.ptp(days)
    return bool(np.ptp(in_days - days) <= min(1, np.ptp(days) / 100))


def numeric_clock(table: Table, column: Column) -> np.ndarray:
    """Fractions of a day from numbers such as 930, 93000, 9.5 or 0.396. A missing one is midnight."""
    values = np.nan_to_num(table.numbers(column))
    units = plain(column.units or "") or (plain(column.name) if plain(column.name).startswith("hhmm") else "")
    digits = max(map(len, column.sample()), default=0)
    largest = values.max(initial=0)
    has_fractions = (values % 1).any()
    is_packed = units.startswith("hhmm") or (not has_fractions and (largest > 24 or digits in (4, 6)))
    if units in ("h", "hr", "hour", "hours") and largest <= 24:
        fractions = values / 24
    elif units in ("s", "seconds", "min", "minutes"):
        fractions = values / (86400 if units.startswith("s") else 1440)
    elif is_packed:
        has_seconds = units == "hhmmss" or largest > 2400 or (digits == 6 and not has_fractions)
        hours, rest = np.divmod(values if has_seconds else values * 100, 10_000)
        minutes, seconds = np.divmod(rest, 100)
        fractions = np.where(
            (minutes < 60) & (seconds < 61), (hours * 3600 + minutes * 60 + seconds) / 86400, -1
        )
    elif _are_hours_and_minutes(column):
        fractions = (np.floor(values) + np.round(values % 1 * 100) / 60) / 24
    else:
        fractions = values if largest < 1 else values / 24
    wrong = (fractions < 0) | (fractions > 1)
    if wrong.any():
        raise DateError(
            wrong.argmax(), f"is not a time of day. To use the date alone, give --ignore '{column.title}'"
        )
    return fractions


def _are_hours_and_minutes(column: Column) -> bool:
    """As 9.30 and 10.45 are. 9.25 and 10.50 may be quarters of an hour."""
    minutes = {cell[-2:] if re.fullmatch(r"\d\d?[.,][0-5]\d", cell) else None for cell in column.sample()}
    return None not in minutes and not minutes <= {"00", "25", "50"} and column.known().max(initial=0) >= 1


def clock_days(table: Table, column: Column) -> np.ndarray:
    if column.values is not None and column.dated:
        return np.nan_to_num(to_days(column.values) % 1)
    if column.text is not None and not column.numeric:
        return parse_clock(column.text)
    return numeric_clock(table, column)


def with_half_of_day(times: Times, table: Table) -> Times:
    """A column of AM and PM completes a clock of twelve hours."""
    for column in table.undecided():
        if column.numeric or not column.sample() or not set(map(plain, column.sample())) <= {"am", "pm"}:
            continue
        midnight, clock = np.divmod(times.days + 1e-9, 1)
        if (clock >= 13 / 24).any():
            continue
        labels, codes = column.levels
        after_noon = np.array([plain(label) == "pm" for label in labels])[codes]
        days = midnight + clock % 0.5 + after_noon / 2 - 1e-9
        return times._replace(days=days, columns=(*times.columns, column))
    return times


def _offset(text: str) -> float | None:
    """In days, from such as '+02:00' or 'UTC-8'."""
    match = _OFFSET.fullmatch(text.lower())
    if match is None:
        return None
    hours = int(match[2] or 0) + int(match[3] or 0) / 60
    return (-hours if match[1] == "-" else hours) / 24


def in_utc(times: Times, table: Table) -> Times:
    """By a header such as 'time (UTC+2)', or by a column of offsets."""
    for column in reversed(times.columns):
        if stated := re.search(r"(?:utc|gmt)\s*[-+]\d{1,2}(:?\d\d)?", f"{column.name} {column.units}".lower()):
            return times._replace(days=times.days - (_offset(stated[0]) or 0))
    zone = table.find(_ZONE_NAMES, among=table.undecided())
    says_utc = any({"utc", "gmt"} & set(words(f"{column.title} {column.units}")) for column in times.columns)
    if zone is None or says_utc or not times.dated or not (times.days % 1 > 0).any():
        return times
    labels, codes = zone.levels
    offsets = [_offset(label) for label in labels]
    is_signed = any(label.startswith(("+", "-")) for label in labels)
    if plain(zone.name) == "zone" and not is_signed:
        return times  # a zone of the sea
    if None in offsets:
        return times._replace(how=f"as written, since the zones in '{zone.title}' are not offsets")
    return times._replace(days=times.days - np.array(offsets)[codes], columns=(*times.columns, zone))
