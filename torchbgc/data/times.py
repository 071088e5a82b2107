"""Find the time of each row of a table."""

import re
from typing import NamedTuple

import numpy as np

from torchbgc.data.dates import (
    DateError,
    arranged,
    from_days,
    from_parts,
    parse_clock,
    parse_dates,
    settle_order,
    to_days,
)
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.errors import InputError, unknown

_DATES = (
    "datetime",
    "timestamp",
    "date",
    "datum",
    "fecha",
    "sampledate",
    "isodatetimeutc",
    "dateutc",
    "datetimeutc",
)
_CLOCKS = ("time", "timeutc", "zeit", "uhrzeit", "hhmm")
_DAYS_OF_YEAR = ("dayofyear", "doy", "yearday", "yday", "julianday", "jday", "sdy")
_DAYS_IN = {"d": 1, "day": 1, "h": 1 / 24, "hr": 1 / 24, "hour": 1 / 24, "min": 1 / 1440, "minute": 1 / 1440}
_DAYS_IN |= {"s": 1 / 86400, "sec": 1 / 86400, "second": 1 / 86400, "week": 7, "tage": 1}
_EXCEL_1970 = 25569


class Times(NamedTuple):
    """Days since 1970 if `dated`, otherwise the file's own day numbers. NaN where a row has no time."""

    days: np.ndarray
    dated: bool
    columns: tuple[Column, ...]
    how: str = ""


def decode_cf(values: np.ndarray, units: str | None, calendar: str) -> np.ndarray:
    """CF times as real dates.

    Model calendars keep their dates; a 360-day year is stretched over the real one.
    """
    import cftime

    known = np.isfinite(values) if values.dtype != object else np.ones(len(values), dtype=bool)
    distinct, codes = np.unique(values[known], return_inverse=True)
    moments = distinct if values.dtype == object else cftime.num2date(distinct, str(units), calendar.lower())
    year, month, day = (
        np.array([getattr(m, part) for m in moments], dtype=float) for part in ("year", "month", "day")
    )
    clock = np.array(
        [(m.hour * 3600 + m.minute * 60 + m.second + m.microsecond / 1e6) / 86400 for m in moments]
    )
    year, one = np.where(year < 1000, year + 2000, year), np.ones_like(year)  # model years often count from 1
    if len(moments) and moments[0].calendar == "360_day":
        first = from_parts(year, one, one)
        days = first + (from_parts(year + 1, one, one) - first) * ((month - 1) * 30 + day - 1 + clock) / 360
    else:
        days = from_parts(year, month, one) + day - 1 + clock
    dates = np.full(len(values), np.datetime64("NaT", "us"))
    dates[known] = from_days(days)[codes]
    return dates


def _stated_order(column: Column) -> str | None:
    letters = re.sub(r"(.)\1*", r"\1", re.sub(r"[-/. ]", "", (column.units or "").lower().split(" ")[0]))
    return letters if letters in ("dmy", "mdy", "ymd") else None


def _packed(values: np.ndarray, column: Column, order: str | None) -> np.ndarray:
    """Dates such as 20190327, or 32719 for mmddyy with its leading zero lost."""
    whole = np.floor(values)
    long_year = order in ("dmy", "mdy") and np.nanmax(whole) > 999_999
    c = whole % (10_000 if long_year else 100)
    a, b = np.divmod(whole // (10_000 if long_year else 100), 100)
    return arranged(a, b, c, settle_order(a, b, order)) + values % 1


def _numeric(table: Table, column: Column, reading: Reading) -> Times:
    values, units, name = table.numbers(column), (column.units or "").lower(), plain(column.name)
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    if " since " in units:
        try:
            return Times(to_days(decode_cf(values, column.units, "standard")), True, (column,))
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"{table.source}: cannot read the time units '{column.units}' ({error})."
            ) from None
    scale = 7 if name == "week" else _DAYS_IN.get(units) or _DAYS_IN.get(units.removesuffix("s"))
    if scale:
        return Times(values * scale, False, (column,))
    order = _stated_order(column) or ("ymd" if 1.6e7 < low <= high < 2.3e7 else None)
    if order:
        return Times(_packed(values, column, order), True, (column,))
    if name in ("year", "decimalyear") or units in ("year", "years", "yr"):
        first, following = (from_parts(np.floor(values) + n, values * 0 + 1, values * 0 + 1) for n in (0, 1))
        return Times(first + (following - first) * (values % 1), True, (column,), "decimal years")
    if name in _DATES and reading.date_order:
        return Times(_packed(values, column, reading.date_order), True, (column,))
    if (
        name in (*_DATES, "datenum")
        and 6e5 < low <= high < 8e5
        and (name == "datenum" or (known % 100 > 31).any())
    ):
        return Times(values - 719529, True, (column,), "MATLAB dates")
    if name in _DATES and 1e4 < low <= high < 6e4 or units == "excel":
        return Times(values - _EXCEL_1970, True, (column,), "Excel dates")
    if name in _DATES and high > 1e4 or high > 1e6 or units not in ("", "1", "utc", "doy"):
        raise InputError(
            f"{table.source}: cannot tell what the numbers in '{column.name}' count. Say so with --units, "
            "as in time=hours, time=yyyymmdd, time=excel or 'time=seconds since 1970-01-01'."
        )
    return Times(values, False, (column,))


def _single(table: Table, column: Column, reading: Reading) -> Times:
    if column.values is not None and column.values.dtype.kind == "M":
        return Times(to_days(column.values), True, (column,))
    if column.text is not None and not column.numeric:
        return Times(parse_dates(column.text, reading.date_order or _stated_order(column)), True, (column,))
    return _numeric(table, column, reading)


def _clock(table: Table, column: Column) -> np.ndarray:
    if column.text is not None and not column.numeric:
        return parse_clock(column.text)
    values, units = np.nan_to_num(table.numbers(column)), plain(column.units or "")
    if units in ("h", "hour", "hours") or not units and (values % 1).any() and values.max() > 1:
        return values / 24
    if not units and values.max() < 1:
        return values
    values = values if units == "hhmmss" or values.max() > 2400 else values * 100
    return (values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100) / 86400


def _zone(column: Column) -> float:
    """The offset in days of a header such as 'time (UTC+2)'."""
    match = re.search(r"(?:utc|gmt)\s*([-+])(\d{1,2})(?::?(\d\d))?", (column.units or "").lower())
    return int(match[1] + "1") * (int(match[2]) + int(match[3] or 0) / 60) / 24 if match else 0.0


def _from_several(table: Table) -> Times | None:
    year, month = table.find(["year", "yr", "yyyy", "jahr"]), table.find(["month", "mon", "monat"])
    day, ordinal = table.find(["day", "dd", "tag"]), table.find(_DAYS_OF_YEAR)
    if year is None or not (month or ordinal or day):
        return None
    y = table.numbers(year)
    if month and (day or not ordinal):
        days = from_parts(y, table.numbers(month), table.numbers(day) if day else y * 0 + 15)
    else:
        days = from_parts(y, y * 0 + 1, y * 0 + 1) + table.numbers(ordinal or day) - 1  # type: ignore[arg-type]
    used = [year, month, day, ordinal]
    for names, size in ((["hour", "hr"], 24), (["minute"], 1440), (["second"], 86400)):
        if part := table.find(names):
            days, used = days + np.nan_to_num(table.numbers(part)) / size, [*used, part]
    return Times(days, True, tuple(filter(None, used)), "" if day or ordinal else "the 15th of each month")


def _time_column(table: Table, reading: Reading) -> Column | None:
    if "time" in reading.map and (column := table.find([reading.map["time"]])):
        return column
    column = table.find(_DATES) or table.find(["time", "zeit"])
    dated = (c for c in table.columns if c.values is not None and c.values.dtype.kind == "M")
    prefixed = (c for c in table.columns if re.match(r"(time|date)[_ ]", c.name.lower()))
    return column or next(dated, None) or next(prefixed, None)


def find_times(table: Table, reading: Reading) -> Times | None:
    """The times of the rows, or None if no column holds any."""
    column, clock = _time_column(table, reading), table.find(_CLOCKS)
    culprit = column
    try:
        times = None if column is not None and column is not clock else _from_several(table)
        if times is not None and column is not None and column.values is not None and not column.numeric:
            times = None
        if times is None:
            first = table.columns[0] if table.columns else None
            column = column or table.find(
                ["day", "days", *_DAYS_OF_YEAR, "decimalyear", "datenum", "week", "year"]
            )
            column = column or next((c for c in table.columns if c.name == "t"), None)
            if (
                column is None
                and first
                and first.text is not None
                and re.match(r"\d+[-/.]\w+[-/.]\d+", first.text[0])
            ):
                column = first
            if column is None:
                return None
            column.units, culprit = reading.units.get("time", column.units), column
            times = _single(table, column, reading)
        if clock is not None and times.dated and all(clock is not used for used in times.columns):
            culprit = clock
            if _is_clock(clock) and not (np.nan_to_num(times.days) % 1).any():
                times = Times(times.days + _clock(table, clock), True, (*times.columns, clock), times.how)
    except DateError as error:
        cell = f"'{culprit.as_labels()[error.row]}'" if culprit else "this row's date"
        raise InputError(f"{table.place(error.row, culprit)}: {cell} {error}.") from None
    return times._replace(days=times.days - _zone(times.columns[-1]))


def _is_clock(column: Column) -> bool:
    """Beside a date, `time` is the time of day, unless it is a date or a day count itself."""
    if column.numeric:
        return plain(column.units or "") not in ("d", "day", "days")
    return column.text is not None and not re.match(r"\d+[-/.]\w+[-/.]", column.text[0])


def require_times(table: Table, reading: Reading) -> Times:
    names = [column.name for column in table.columns]
    if (times := find_times(table, reading)) is None:
        if "time" in reading.map:
            raise InputError(f"{table.source}: {unknown('column', reading.map['time'], names)}")
        raise InputError(
            f"{table.source}: found no time among {', '.join(names[:30])}. Name it with --map time=COLUMN."
        )
    return times
