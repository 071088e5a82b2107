"""One column of numbers as times: counts of days or hours, packed dates, and Excel's and MATLAB's."""

import re

import numpy as np

from torchbgc.data.dates import (
    EXCEL_1970,
    MATLAB_1970,
    MATLAB_DATES,
    DateError,
    arranged,
    from_parts,
    settle_order,
    to_days,
)
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.times.calendars import days_per_unit, decode_cf
from torchbgc.data.times.parts import DAYS_OF_YEAR
from torchbgc.data.times.record import Times
from torchbgc.errors import InputError
from torchbgc.modelling.time_units import DAYS_IN, unit_named

DATE_NAMES = (
    *("datetime", "timestamp", "date", "datum", "fecha", "sampledate"),
    *("isodatetimeutc", "dateutc", "datetimeutc"),
)
_DAYS_IN = {"d": 1, "day": 1, "h": 1 / 24, "hr": 1 / 24, "hour": 1 / 24, "min": 1 / 1440, "minute": 1 / 1440}
_DAYS_IN |= {
    "s": 1 / 86400,
    "sec": 1 / 86400,
    "second": 1 / 86400,
    "week": 7,
    "tage": 1,
    "month": DAYS_IN["month"],
}
#: Excel's number for 1 January 1904.
_EXCEL_1904 = 1462
#: The numbers of dates from about 1600 to 2200 as yyyymmdd, and from 1927 to 2064 in Excel.
_PACKED_DATES = (1.6e7, 2.3e7)
_EXCEL_DATES = (1e4, 6e4)
#: Excel's number for 1960. R counts days from 1970, so its dates lie below this until 2030.
_EXCEL_1960 = 21916
#: Plain days that all lie in one of these ranges are more likely to be something else.
_SUSPECT_DAYS = {"excel": (3e4, 5.5e4), "years": (1900, 2100)}
#: One reading of some dates is far likelier than another if it spans this many times less.
_TIGHTER = 5


def stated_order(column: Column) -> str | None:
    """From units or a name such as 'mm/dd/yyyy'."""
    for text in (column.units or "", column.name):
        pattern = re.search(r"(?<![a-z])(yy+|mm|dd)[-/._]?(mm+|dd)[-/._]?(yy+|dd)", text.lower())
        letters = "".join(part[0] for part in pattern.groups()) if pattern else plain(text)
        if letters in ("dmy", "mdy", "ymd"):
            return letters
    return None


def _within(known: np.ndarray, ends: tuple[float, float]) -> bool:
    return bool(len(known) and ends[0] < known.min() and known.max() < ends[1])


def holds_packed_dates(column: Column) -> bool:
    """Whether every number is a date such as 20190327."""
    known = column.known()
    return _within(known, _PACKED_DATES) and _unpacked_or_none(known, "ymd") is not None


def _unpacked(values: np.ndarray, order: str | None) -> np.ndarray:
    """Dates such as 20190327, or 32719 for mmddyy with its leading zero lost."""
    whole = np.floor(values)
    last_field = 10_000 if order in ("dmy", "mdy") and (whole > 999_999).any() else 100
    a, b = np.divmod(whole // last_field, 100)
    return arranged(a, b, whole % last_field, settle_order(a, b, order)) + values % 1


def _unpacked_or_none(values: np.ndarray, order: str) -> np.ndarray | None:
    try:
        return _unpacked(values, order)
    except DateError:
        return None


def _could_be_packed(known: np.ndarray) -> bool:
    """Whether numbers in Excel's range make much more sense as dates such as 30519."""
    if len(np.unique(known)) < 3 or (known % 1).any():
        return False
    readings = (_unpacked_or_none(known, order) for order in ("dmy", "mdy"))
    return any(days is not None and np.ptp(days) * _TIGHTER < np.ptp(known) for days in readings)


def _with_clock_digits(values: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Times such as 201903270930, with or without the minutes and seconds."""
    for digits in (2, 4, 6):
        if _within(known / 10**digits, _PACKED_DATES):
            date, clock = np.divmod(values, 10**digits)
            hours, rest = np.divmod(clock * 10 ** (6 - digits), 10_000)
            days = _unpacked_or_none(date, "ymd")
            if days is not None and not (hours > 24).any() and not (rest >= 6000).any():
                return days + (hours * 3600 + rest // 100 * 60 + rest % 100) / 86400
    return None


def numeric_times(table: Table, column: Column, reading: Reading, is_date: bool) -> Times:
    """`is_date` says that the column's name promises dates, and not a count of days."""
    values, known = table.numbers(column), column.known()
    stated = reading.units.get("time", column.units) or ""
    units, name = stated.lower(), plain(column.name)

    def dates(days: np.ndarray, how: str = "") -> Times:
        return Times(days, True, (column,), how)

    if " since " in units:
        try:
            times = dates(to_days(decode_cf(values, stated, "standard")))
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(f"{table.source}: cannot read the time units '{stated}' ({error}).") from None
        return with_precision(times, column.resolution * days_per_unit(stated), table)
    if units in ("datenum", "matlab"):
        return _matlab(table, column)
    if (pattern := units or name) in ("yyyymm", "yyyyddd"):
        year, rest = np.divmod(values, 10 ** (len(pattern) - 4))
        one = np.ones_like(year)
        monthly = pattern == "yyyymm"
        return dates(from_parts(year, rest, 15 * one) if monthly else from_parts(year, one, one) + rest - 1)
    if units == "excel":
        return _excel(table, column)
    scale = 7 if name == "week" else _DAYS_IN.get(units) or _DAYS_IN.get(units.removesuffix("s"))
    if scale:
        unit = "week" if name == "week" else unit_named(units)
        times = Times(
            values * scale, False, (column,), counts=values if unit else values * scale, unit=unit or "day"
        )
        return with_precision(times, column.resolution * scale, table)
    order = stated_order(Column(column.name, None, stated)) or (
        "ymd" if _within(known, _PACKED_DATES) else None
    )
    if (
        order in ("ymd", None)
        and (is_date or order)
        and (days := _with_clock_digits(values, known)) is not None
    ):
        return dates(days)
    if order:
        return dates(_unpacked(values, order))
    if name in ("year", "decimalyear", "yeardecimal", "decyear") or units in ("year", "years", "yr"):
        return _years(column, values)._replace(counts=values, unit="year")
    if is_date and reading.date_order:
        return dates(_unpacked(values, reading.date_order))
    if _within(known, MATLAB_DATES) and (not is_date or _unpacked_or_none(known, "ymd") is None):
        return _matlab(table, column)._replace(could_be_days=not is_date and name != "datenum")
    if is_date and _within(known, _EXCEL_DATES) and not _could_be_packed(known):
        return _excel(table, column, guessed=True)
    largest = known.max(initial=0)
    if (is_date and largest > _EXCEL_DATES[0]) or largest > 1e6 or units not in ("", "1", "utc", "doy"):
        raise InputError(
            f"{table.source}: cannot tell what the numbers in '{column.name}' count. Say so with --units, "
            "as in time=hours, time=yyyymmdd, time=yyyymm, time=yyyyddd, "
            "time=excel, time=datenum or 'time=seconds since 1970-01-01'."
        )
    return with_precision(_plain_days(table, column, values), column.resolution, table)


def _matlab(table: Table, column: Column) -> Times:
    times = Times(_sensible(table.numbers(column) - MATLAB_1970), True, (column,), "MATLAB dates")
    return with_precision(times, column.resolution, table)


def _excel(table: Table, column: Column, guessed: bool = False) -> Times:
    serials = table.numbers(column) + (_EXCEL_1904 if table.counts_from_1904 else 0)
    times = Times(_sensible(serials - EXCEL_1970), True, (column,), "Excel dates")
    if not guessed or column.known().max() >= _EXCEL_1960:
        return times
    caution = (
        f"{table.source}: '{column.name}' was read as Excel's dates, which puts it before 1960. If it counts "
        "days as R does, give --units 'time=days since 1970-01-01'."
    )
    return times._replace(cautions=(caution,))


def _sensible(days: np.ndarray) -> np.ndarray:
    wrong = np.abs(days) > 365 * 1000
    if wrong.any():
        raise DateError(wrong.argmax(), "is not a date in the calendar")
    return days


def _years(column: Column, values: np.ndarray) -> Times:
    """Those of the calendar, unless they run from near 0 to beyond what two digits hold."""
    known = column.known()
    if len(known) and known.min() < 1000 and (known.max() >= 100 or known.min() < 0) and known.max() < 1900:
        return Times(values * DAYS_IN["year"], False, (column,), "years")
    one = np.ones_like(values)
    first, following = (from_parts(np.floor(values) + later, one, one) for later in (0, 1))
    days = first + (following - first) * (values % 1)
    return Times(days, True, (column,), "decimal years", "" if (column.known() % 1).any() else "month")


def _plain_days(table: Table, column: Column, values: np.ndarray) -> Times:
    cautions = tuple(
        f"{table.source}: '{column.name}' was read as plain days, but its numbers look like dates. "
        f"If they are, give --units time={units}, and otherwise --units time=days."
        for units, ends in _SUSPECT_DAYS.items()
        if _within(column.known(), ends)
        and not table.is_stored
        and (units == "excel" or (values % 1 > 0).any())
    )
    name = plain(column.name)
    unit = "day" if name in DAYS_OF_YEAR else unit_named(name)
    return Times(values, False, (column,), cautions=cautions, counts=values, unit=unit)


def with_precision(times: Times, resolution: float, table: Table) -> Times:
    """Warn if times in single precision, which resolves this many days, may have been moved or merged."""
    minutes = resolution * 1440
    if minutes < 1:
        return times
    gaps = np.diff(np.unique(times.days[np.isfinite(times.days)]))
    # Even gaps of several steps were not rounded, and a rounding far below the gaps does no harm.
    if (
        not len(gaps)
        or np.median(gaps) > 10 * resolution
        or (np.ptp(gaps) < 1e-6 and gaps[0] > 1.5 * resolution)
    ):
        return times
    caution = (
        f"{table.source}: '{times.columns[0].name}' is float32, and resolves only {minutes:.3g} minutes, so "
        "its times may have moved or merged. Store it as float64, or count it from a nearer date."
    )
    return times._replace(cautions=(*times.cautions, caution))
