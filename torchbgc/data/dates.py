"""Dates written as text or packed into digits, as days since 1970 in UTC."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, overload

import numpy as np
import pandas as pd

from torchbgc.data.cells import MISSING_MARKS, NUMBER
from torchbgc.data.table import plain

EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")
#: Excel's number for 1 January 1970, when it counts from 1900 and from 1904.
EXCEL_1970 = 25569
_EXCEL_1970_FROM_1904 = 24107
#: MATLAB's number for that day, and its numbers from about 1640 to 2190.
MATLAB_1970 = 719529
MATLAB_DATES = (6e5, 8e5)
_CLOCK = re.compile(
    r"(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt)?\s*(?:([-+])(\d{1,2}):?(\d\d)?)?"
)
_DATE = re.compile(r"(\w+)([-/., ]+)(\w+)[-/., ]+(\d+)\.?")
#: As SAS and the military write it: 05MAR2019.
_RUN_TOGETHER = re.compile(r"(\d\d?)([a-z]{3})(\d\d|\d{4})")
_BEFORE_CLOCK = re.compile(r"[Tt, ]{1,3}(?=\d\d?:\d\d)")
#: The patterns backtrack, so they see only this many characters of a cell.
_CELL_LENGTH = 80
#: Cells become Python objects this many at a time, which bounds their memory.
_BLOCK = 100_000
#: The months in English, German, French and Spanish. Any start of three letters or more stands for one.
_MONTHS = (
    "january januar janvier enero|february februar fevrier febrero|march marz maerz mrz mars marzo|"
    "april avril abril|may mai mayo|june juni juin junio|july juli juillet julio|august aout agosto|"
    "september septembre septiembre|october oktober octobre octubre|november novembre noviembre|"
    "december dezember decembre diciembre"
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS.split("|"), 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
#: One reading of some dates is far likelier than another if it spans this many times less.
_TIGHTER = 5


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


def month_number(word: str) -> int | None:
    return _MONTH_NUMBERS.get(plain(word[:_CELL_LENGTH]))


def _clock_days(cell: str) -> float:
    match = _CLOCK.fullmatch(cell[:_CELL_LENGTH].lower())
    if match is None:
        raise ValueError
    hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = float((second or "0").replace(",", "."))
    if hours > 24 or int(minute) > 59 or seconds >= 61:
        raise ValueError
    zone = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return (hours * 60 + int(minute) - zone + seconds / 60) / 1440


class _Fields(NamedTuple):
    """A date's three numbers, as written."""

    first: float
    second: float
    third: float
    #: What parts them, if their order is open. Otherwise they are year, month and day.
    separator: str = ""


def _fields(day: str, counts_from_1904: bool = False) -> _Fields:
    day = day[:_CELL_LENGTH].lower().replace("年", "-").replace("月", "-").removesuffix("日")
    if re.fullmatch(r"(1[6-9]|2[01])\d{6}", day):
        return _Fields(int(day[:4]), int(day[4:6]), int(day[6:]))
    if re.fullmatch(r"[2-5]\d{4}(\.\d+)?", day):  # a cell that Excel shows as its number
        days = float(day) - (_EXCEL_1970_FROM_1904 if counts_from_1904 else EXCEL_1970)
        year, month, date = map(int, str(from_days(np.floor(days)))[:10].split("-"))
        return _Fields(year, month, date + days % 1)
    if match := _RUN_TOGETHER.fullmatch(day):
        day = "-".join(match.groups())
    match = _DATE.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", day))
    if not match or max(map(len, match.groups())) > 10:
        raise ValueError
    a, separator, b, c = match.groups()
    if not a.isdigit():
        return _Fields(int(c), _MONTH_NUMBERS[plain(a)], int(b))
    month = int(b) if b.isdigit() else _MONTH_NUMBERS[plain(b)]
    if len(a) == 4:
        return _Fields(int(a), month, int(c))
    return _Fields(int(a), month, int(c), separator[0]) if b.isdigit() else _Fields(int(c), month, int(a))


def _split_clock(cell: str) -> tuple[str, str]:
    day, *clock = _BEFORE_CLOCK.split(cell, 1)
    return day, clock[0] if clock else ""


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell[:_CELL_LENGTH].lower()))


def is_date(cell: str) -> bool:
    """Whether the text is a date in some order. A bare number is not taken for one."""
    day = _split_clock(cell[:_CELL_LENGTH])[0]
    if re.fullmatch(r"(19|20)\d\d-(0\d|1[0-2])", day):
        return True
    try:
        a, b, c, separator = _fields(day)
    except (ValueError, KeyError):
        return False
    if separator:
        return 1 <= min(a, b) <= 12 and b <= 31 and a <= 99 and bool(re.search(r"\D(\d\d|\d{4})\.?$", day))
    return not NUMBER.fullmatch(day) and (a < 100 or 1600 < a < 2300) and 1 <= b <= 12 and 1 <= c <= 31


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


def _blocks(text: np.ndarray) -> Iterator[list[str]]:
    return (text[start : start + _BLOCK].tolist() for start in range(0, len(text), _BLOCK))


def _iso_dates(text: np.ndarray) -> np.ndarray | None:
    """The usual case, at the speed of pandas. None if any cell is neither ISO 8601 nor missing."""
    parts = [np.zeros(0)]
    for cells in _blocks(text):
        if any(cell.casefold() not in MISSING_MARKS for cell in cells if cell[4:5] != "-"):
            return None
        dates = pd.to_datetime(np.array(cells, dtype=object), format="ISO8601", utc=True, errors="coerce")
        if any(cells[row].casefold() not in MISSING_MARKS for row in np.flatnonzero(dates.isna())):
            return None
        parts.append(to_days(dates.tz_localize(None).to_numpy()))
    return np.concatenate(parts)


class _Coded(NamedTuple):
    """Distinct cells in the order that they appear, and which of them each row holds."""

    distinct: list[str]
    codes: np.ndarray

    def first_row(self, index: int) -> np.integer:
        return (self.codes == index).argmax()


def _coded(blocks: Iterable[list[str]]) -> _Coded:
    known: dict[str, int] = {}
    found = [np.zeros(0, dtype=int)]
    for cells in blocks:
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        found.append(np.array([known.setdefault(cell, len(known)) for cell in distinct])[codes])
    return _Coded(list(known), np.concatenate(found))


def _days_and_clocks(text: np.ndarray) -> tuple[_Coded, _Coded]:
    """Apart, they repeat, so that a long file has few of each to parse. Mostly the first space parts them."""
    days, clocks = (
        _coded([cell.partition(" ")[half] for cell in cells] for cells in _blocks(text)) for half in (0, 2)
    )
    if any(":" in day for day in days.distinct) or not all(is_clock(x) for x in clocks.distinct if x):
        days, clocks = (
            _coded([_split_clock(cell)[half] for cell in cells] for cells in _blocks(text)) for half in (0, 1)
        )
    return days, clocks


def _clock_fractions(clocks: _Coded, cause: str) -> np.ndarray:
    fractions = np.zeros(len(clocks.distinct))
    for index, cell in enumerate(clocks.distinct):
        try:
            fractions[index] = 0 if cell.casefold() in MISSING_MARKS else _clock_days(cell)
        except ValueError:
            raise DateError(clocks.first_row(index), cause) from None
    return fractions[clocks.codes]


def parse_clock(text: np.ndarray) -> np.ndarray:
    """Times of day such as '14:05', as fractions of a day. A missing one is midnight. A date is skipped."""
    days, clocks = _days_and_clocks(text)
    bare = _Coded(["" if is_date(cell) else cell for cell in days.distinct], days.codes)
    return sum((_clock_fractions(half, "is not a time of day") for half in (bare, clocks)), np.zeros(len(text)))


_NOT_A_DATE = "is not a date. Write it like 2019-03-27 14:05, with any time zone as an offset such as -08:00"


def parse_dates(text: np.ndarray, order: str | None = None, counts_from_1904: bool = False) -> np.ndarray:
    """Cells may each be written in a way of their own."""
    if (iso := _iso_dates(text)) is not None:
        return iso
    days, clocks = _days_and_clocks(text)
    fields = []
    for index, cell in enumerate(days.distinct):
        try:
            is_missing = cell.casefold() in MISSING_MARKS
            fields.append(_Fields(np.nan, np.nan, np.nan) if is_missing else _fields(cell, counts_from_1904))
        except (ValueError, KeyError):
            raise DateError(days.first_row(index), _NOT_A_DATE) from None
    try:
        dates = _settled(fields, order)
    except DateError as error:
        raise DateError(days.first_row(error.row), str(error)) from None
    return dates[days.codes] + _clock_fractions(clocks, _NOT_A_DATE)


def evident_order(cells: list[str]) -> str | None:
    """The order of day and month, if dates such as 27/03/2019 force one and all are written alike."""
    try:
        fields = [_fields(_split_clock(cell)[0]) for cell in cells if cell.casefold() not in MISSING_MARKS]
        _settled(fields, None)
    except (ValueError, KeyError):
        return None
    if len({entry.separator for entry in fields}) != 1 or not fields[0].separator:
        return None
    firsts, seconds = np.array([entry[:2] for entry in fields]).T
    return settle_order(firsts, seconds, None)


def _settled(fields: list[_Fields], order: str | None) -> np.ndarray:
    """Each way of writing has its order settled apart, since 05.03.2019 and 03/19/2019 can share a column."""
    a, b, c = np.array([entry[:3] for entry in fields], dtype=float).T
    separators = np.array([entry.separator for entry in fields])
    is_open = separators != ""
    days = from_parts(np.where(is_open, np.nan, a), b, c)
    for separator in np.unique(separators[is_open]):
        alike = separators == separator
        own_a, own_b = np.where(alike, a, np.nan), np.where(alike, b, np.nan)
        days[alike] = arranged(own_a, own_b, c, settle_order(own_a, own_b, order))[alike]
        if not order:
            _refuse_year_first(own_a, own_b, c, days)
    if not order and is_open.any():
        _refuse_swapped(np.where(is_open, np.nan, a), b, c, np.maximum(a, b)[is_open], days)
    return days


def _refuse_year_first(a: np.ndarray, b: np.ndarray, c: np.ndarray, days: np.ndarray) -> None:
    """19/03/05 and 19/03/27 are more likely three weeks apart than 22 years."""
    alike = np.isfinite(a)
    try:
        year_first = arranged(a, b, c, "ymd")[alike]
    except DateError:
        return
    if np.ptp(year_first) * _TIGHTER < np.ptp(days[alike]):
        raise DateError(
            alike.argmax(), "could begin with its year. Say which with --date-order ymd, dmy or mdy"
        )


def _refuse_swapped(
    year: np.ndarray, month: np.ndarray, day: np.ndarray, days_left_as_text: np.ndarray, days: np.ndarray
) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    converted = np.isfinite(year)
    if not converted.any() or (day[converted] >= 13).any() or (days_left_as_text <= 12).any():
        return
    swapped = np.where(converted, from_parts(year, np.floor(day), month), days)
    as_read, as_swapped = (np.abs(np.diff(order[np.isfinite(order)])).sum() for order in (days, swapped))
    if as_swapped < as_read:  # the rows are then more nearly in order
        raise DateError(
            (converted & (swapped != days)).argmax(),
            "may have had its day and month swapped by a spreadsheet, which left other dates as text. "
            "Type such dates again or, if they are right, give --date-order for the others",
        )
