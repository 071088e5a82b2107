"""Put times from several files, and from options, on one axis."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeGuard

import numpy as np

from torchbgc.data import calendar
from torchbgc.data.cells import NUMBER, as_text
from torchbgc.data.dates import MATLAB_1970, MATLAB_DATES, DateError, from_days, parse_dates
from torchbgc.data.options import Reading
from torchbgc.data.variables import Variable
from torchbgc.errors import InputError

#: Under a yearly model, a plain number in this range is a year of the calendar.
_YEARS = (1000, 3000)
#: A number on the run's axis, or a date. Either may be text. None leaves the choice to the data.
Moment: TypeAlias = float | str | datetime.date | np.datetime64 | None


def _is_number(moment: Moment) -> TypeGuard[float | str]:
    return bool(NUMBER.fullmatch(str(moment).strip()))


def _is_datenum(moment: Moment) -> bool:
    return _is_number(moment) and MATLAB_DATES[0] < float(moment) < MATLAB_DATES[1]


def _is_year(moment: Moment) -> bool:
    return _is_number(moment) and _YEARS[0] <= float(moment) <= _YEARS[1]


def _holds_years(variable: Variable) -> bool:
    return not variable.dated and variable.counted_in == "year" and _is_year(variable.frame["time"].min())


def _date(moment: Moment, option: str, order: str | None) -> float:
    try:
        days = float(parse_dates(as_text([str(moment)]), order)[0])
    except DateError as error:
        raise InputError(f"--{option}: '{moment}' {error}.") from None
    if not np.isfinite(days):
        raise InputError(f"--{option}: '{moment}' is neither a number of days nor a date.")
    return days


@dataclass(frozen=True)
class Clock:
    """It counts its `unit` from `origin`. With no origin, it has the files' own numbers."""

    origin: np.datetime64 | None
    date_order: str | None = None
    unit: str = "day"
    #: Whether those numbers are years of the calendar.
    counts_years: bool = False

    def days(self, variable: Variable) -> np.ndarray:
        """Its times on this clock, which are days unless the model has another unit."""
        times = variable.frame["time"].to_numpy()
        if self.origin is not None and self.unit == "year" and _holds_years(variable):
            return calendar.counted(calendar.days_at(times), self.origin, self.unit)
        if not variable.dated:
            return times
        if self.counts_years:
            return calendar.year_at(times)
        if self.origin is None and variable.could_be_days:
            return times + MATLAB_1970
        if self.origin is None:
            raise InputError(
                f"{variable.source} has dates, but this run counts plain {self.unit}s. Give --origin DATE."
            )
        return np.round(calendar.counted(times, self.origin, self.unit), 9)

    def moment(self, moment: Moment, option: str) -> float:
        is_year = self.unit == "year" and _is_year(moment)
        if _is_number(moment) and (self.origin is None or not (is_year or _is_datenum(moment))):
            return float(moment)
        if _is_number(moment):
            days = (
                calendar.days_at(np.array(float(moment))) if is_year else np.array(float(moment) - MATLAB_1970)
            )
        else:
            days = np.array(_date(moment, option, self.date_order))
        if self.counts_years:
            return float(calendar.year_at(days))
        if self.origin is None:
            raise InputError(
                f"--{option} is a date, but the files count plain {self.unit}s. Give --origin DATE."
            )
        return float(calendar.counted(days, self.origin, self.unit))

    def span(self, first: float, last: float) -> str:
        return (
            f"{describe_time(first, self.origin, self.unit)} to {describe_time(last, self.origin, self.unit)}"
        )


def common_clock(
    variables: Iterable[Variable], reading: Reading, start: Moment = None, unit: str = "day"
) -> Clock:
    """Time 0 is --origin if given; otherwise the midnight before the first date in the files or of --start."""
    plain_clock = Clock(None, reading.date_order, unit)
    if reading.origin is not None:
        return replace(plain_clock, origin=from_days(_date(reading.origin, "origin", reading.date_order)))
    variables = [variable for variable in variables if len(variable.frame)]
    if _is_datenum(start) and all(variable.could_be_days or not variable.dated for variable in variables):
        return plain_clock  # a start on their own axis says that they are plain days
    dated, plain = ([v for v in variables if v.dated == wanted] for wanted in (True, False))
    in_years = all(_is_year(v.frame["time"].min()) for v in plain) if plain else not dated and _is_year(start)
    if unit == "year" and in_years:
        return replace(plain_clock, counts_years=True)
    if dated and plain:
        raise InputError(
            f"{dated[0].source} has dates, but {plain[0].source} counts plain {unit}s. "
            f"Give the date of {unit} 0 with --origin."
        )
    firsts = [variable.frame["time"].iloc[0] for variable in dated]
    if not variables and start is not None and not _is_number(start):
        firsts = [_date(start, "start", reading.date_order)]
    return replace(plain_clock, origin=from_days(np.floor(min(firsts) + 1e-8)) if firsts else None)


def describe_time(time: float, origin: np.datetime64 | None, unit: str = "day") -> str:
    if origin is None:
        return f"{unit} {time:.10g}"
    to_the_nearest = np.timedelta64(500, "ms")
    moment = (calendar.dates_at(np.array(time), origin, unit) + to_the_nearest).astype("datetime64[s]")
    return str(moment).removesuffix("T00:00:00")
