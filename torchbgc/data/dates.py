"""Dates written as text or packed into digits, as days since 1970 in UTC."""

import re
from collections.abc import Sequence
from typing import overload

import numpy as np
import pandas as pd

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.table import plain

EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt)?\s*(?:([-+])(\d{1,2}):?(\d\d)?)?"
_DATE = re.compile(rf"(\w+)[-/., ]+(\w+)[-/., ]+(\d+)(?:[t, ]+{_CLOCK})?")
# How the months begin in English, German, French and Spanish
_MONTHS = (
    "jan ene|feb fev|mar mrz mae|apr avr abr|may mai|jun juin|jul juil|aug aou ago|sep|oct okt|nov|dec dez dic"
)
_MONTH_NUMBERS = {start: n for n, names in enumerate(_MONTHS.split("|"), 1) for start in names.split()}


class DateError(ValueError):
    """What is wrong, and in which row."""

    def __init__(self, row: int | np.integer, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


def to_days(dates: np.ndarray | np.datetime64) -> np.ndarray:
    return (np.asarray(dates).astype("datetime64[us]") - EPOCH) / _DAY


@overload
def from_days(days: np.ndarray, origin: np.datetime64 = EPOCH) -> np.ndarray: ...
@overload
def from_days(days: float, origin: np.datetime64 = EPOCH) -> np.datetime64: ...
def from_days(days: np.ndarray | float, origin: np.datetime64 = EPOCH) -> np.ndarray | np.datetime64:
    """Dates to the millisecond."""
    offsets = np.round(np.asarray(days, dtype=float) * 86_400_000).astype("timedelta64[ms]")
    return origin.astype("datetime64[ms]") + offsets


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaN where a part is missing. Two-digit years run from 1950 to 2049."""
    known = np.isfinite(year + month + day)
    year = np.where(year < 50, year + 2000, np.where(year < 100, year + 1900, year))
    sensible = known & (year % 1 == 0) & (year >= 1000) & (year <= 3000) & np.isin(month, np.arange(1, 13))
    months = np.where(sensible, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    first, following = to_days(months), to_days(months + np.timedelta64(1, "M"))
    wrong = known & ~(sensible & (day >= 1) & (day < following - first + 1))
    if wrong.any():
        raise DateError(wrong.argmax(), "is not a date in the calendar")
    return np.where(known, first + day - 1, np.nan)


def _clock_days(parts: Sequence[str | None]) -> float:
    hour, minute, second, half, sign, zone_hours, zone_minutes = parts
    if hour is None or minute is None:
        return 0.0
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = float((second or "0").replace(",", "."))
    if hours > 24 or int(minute) > 59 or seconds >= 61:
        raise ValueError
    zone = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return (hours * 60 + int(minute) - zone + seconds / 60) / 1440


def _month(word: str) -> int:
    word = plain(word)
    return _MONTH_NUMBERS.get(word[:4]) or _MONTH_NUMBERS[word[:3]]


def _fields(cell: str) -> tuple[float, float, float, float, bool]:
    """Three numbers, the clock, and whether the numbers are known to be year, month and day."""
    match = _DATE.fullmatch(cell[:80].lower())
    if not match:
        raise ValueError
    (a, b, c), clock = match.groups()[:3], _clock_days(match.groups()[3:])
    if not a.isdigit():
        return int(c), _month(a), int(b), clock, True
    month = int(b) if b.isdigit() else _month(b)
    if len(a) == 4:
        return int(a), month, int(c), clock, True
    return (int(a), month, int(c), clock, False) if b.isdigit() else (int(c), month, int(a), clock, True)


def settle_order(a: np.ndarray, b: np.ndarray, order: str | None) -> str:
    """The order of day and month: as stated, or as the values force it. It is never guessed."""
    if order:
        return order
    if (a > 12).any() and (b > 12).any():
        raise DateError(
            max((a > 12).argmax(), (b > 12).argmax()),
            "disagrees with an earlier date on the order of day and month",
        )
    differ = np.isfinite(a) & (a != b)
    if differ.any() and not (a > 12).any() and not (b > 12).any():
        raise DateError(
            differ.argmax(), "could be day first or month first. Say which with --date-order dmy or mdy"
        )
    return "mdy" if (b > 12).any() else "dmy"


def arranged(a: np.ndarray, b: np.ndarray, c: np.ndarray, order: str) -> np.ndarray:
    return from_parts(*{"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}[order])


def parse_dates(text: np.ndarray, order: str | None = None) -> np.ndarray:
    codes, distinct = pd.factorize(text)
    present = np.array([cell.casefold() not in MISSING_MARKS for cell in distinct], dtype=bool)
    if all(cell[4:5] == "-" for cell in distinct[present]):
        dates = pd.to_datetime(pd.Series(distinct).where(present), format="ISO8601", utc=True, errors="coerce")
        if dates.notna().sum() == present.sum():
            return to_days(dates.dt.tz_localize(None).to_numpy())[codes]
    fields = np.full((len(distinct), 5), np.nan)
    for n in np.flatnonzero(present):
        try:
            fields[n] = _fields(distinct[n])
        except (ValueError, KeyError, OverflowError):
            cause = (
                "is not a date. Write it like 2019-03-27 14:05, with any time zone as an offset such as -08:00"
            )
            raise DateError((codes == n).argmax(), cause) from None
    a, b, c, clock, known = fields[codes].T
    open_a, open_b = (np.where(known == 0, part, np.nan) for part in (a, b))
    days = arranged(open_a, open_b, c, settle_order(open_a, open_b, order))
    return np.where(known == 0, days, from_parts(np.where(known == 1, a, np.nan), b, c)) + clock


def parse_clock(text: np.ndarray) -> np.ndarray:
    """Times of day such as '14:05', as fractions of a day. A missing one is midnight."""
    codes, distinct = pd.factorize(text)
    fractions = np.zeros(len(distinct))
    for n, cell in enumerate(distinct):
        if cell.casefold() not in MISSING_MARKS:
            try:
                match = re.fullmatch(_CLOCK, cell[:80].lower())
                if match is None:
                    raise ValueError
                fractions[n] = _clock_days(match.groups())
            except ValueError:
                raise DateError((codes == n).argmax(), "is not a time of day") from None
    return fractions[codes]
