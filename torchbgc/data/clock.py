"""Put times from several files, and from options, on one axis."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard

import numpy as np

from torchbgc.data.cells import NUMBER, as_text
from torchbgc.data.dates import MATLAB_1970, MATLAB_DATES, DateError, from_days, parse_dates, to_days
from torchbgc.data.options import Reading
from torchbgc.data.variables import Variable
from torchbgc.errors import InputError

#: A number of days on the run's axis, or a date. Either may be text. None leaves the choice to the data.
Moment: TypeAlias = float | str | datetime.date | np.datetime64 | None


def _is_number(moment: Moment) -> TypeGuard[float | str]:
    return bool(NUMBER.fullmatch(str(moment).strip()))


def _is_datenum(moment: Moment) -> bool:
    return _is_number(moment) and MATLAB_DATES[0] < float(moment) < MATLAB_DATES[1]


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
    """Days from `origin`. With no origin, the files' own day numbers."""

    origin: np.datetime64 | None
    date_order: str | None = None

    def days(self, variable: Variable) -> np.ndarray:
        times = variable.frame["time"].to_numpy()
        if not variable.dated:
            return times
        if self.origin is None and variable.could_be_days:
            return times + MATLAB_1970
        if self.origin is None:
            raise InputError(
                f"{variable.source} has dates, but this run counts plain days. Give --origin DATE."
            )
        return np.round(times - to_days(self.origin), 9)

    def moment(self, moment: Moment, option: str) -> float:
        if _is_number(moment) and (self.origin is None or not _is_datenum(moment)):
            return float(moment)
        days = float(moment) - MATLAB_1970 if _is_number(moment) else _date(moment, option, self.date_order)
        if self.origin is None:
            raise InputError(f"--{option} is a date, but the files count plain days. Give --origin DATE.")
        return days - float(to_days(self.origin))

    def span(self, first: float, last: float) -> str:
        return f"{describe_time(first, self.origin)} to {describe_time(last, self.origin)}"


def common_clock(variables: Iterable[Variable], reading: Reading, start: Moment = None) -> Clock:
    """Day 0 is --origin if given; otherwise the midnight before the first date in the files or of --start."""
    if reading.origin is not None:
        return Clock(from_days(_date(reading.origin, "origin", reading.date_order)), reading.date_order)
    variables = [variable for variable in variables if len(variable.frame)]
    if _is_datenum(start) and all(variable.could_be_days or not variable.dated for variable in variables):
        return Clock(None, reading.date_order)  # a start on their own axis says that they are plain days
    dated, plain = ([v for v in variables if v.dated == wanted] for wanted in (True, False))
    if dated and plain:
        raise InputError(
            f"{dated[0].source} has dates, but {plain[0].source} counts plain days. "
            "Give the date of day 0 with --origin."
        )
    firsts = [variable.frame["time"].iloc[0] for variable in dated]
    if not variables and start is not None and not _is_number(start):
        firsts = [_date(start, "start", reading.date_order)]
    return Clock(from_days(np.floor(min(firsts) + 1e-8)) if firsts else None, reading.date_order)


def describe_time(time: float, origin: np.datetime64 | None) -> str:
    if origin is None:
        return f"day {time:.10g}"
    moment = origin.astype("datetime64[s]") + np.timedelta64(round(time * 86400), "s")
    return str(moment).removesuffix("T00:00:00")
