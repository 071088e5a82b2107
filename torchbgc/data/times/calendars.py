"""CF's times, such as 'days since 2000-01-01', in any of its calendars."""

import numpy as np

from torchbgc.data.dates import from_days, from_parts

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
#: From this year on, those calendars are NumPy's.
_FIRST_GREGORIAN_YEAR = 1583
#: A date that is further off, in days, is no date. It is about 3,000 years.
_FURTHEST = 1.1e6


def holds_cf_times(values: np.ndarray, units: str | None) -> bool:
    """Whether these are dates that cftime has decoded, or numbers in units like 'days since 2000'."""
    if values.dtype == object and len(values) and hasattr(values[0], "calendar"):
        return True
    return units is not None and " since " in units and values.dtype.kind in "fiu"


def days_per_unit(units: str) -> float:
    import cftime

    start, one_later = cftime.num2date([0, 1], units.partition(" since ")[0] + " since 2000-01-01", "360_day")
    return float((one_later - start).total_seconds() / 86400)


def decode_cf(values: np.ndarray, units: str | None, calendar: str) -> np.ndarray:
    """CF times as real dates.

    Model calendars keep their dates; a 360-day year is stretched over the real one.
    """
    import cftime

    known = np.isfinite(values) if values.dtype != object else np.ones(len(values), dtype=bool)
    dates = np.full(len(values), np.datetime64("NaT", "us"))
    if not known.any():
        return dates
    calendar = calendar.lower()
    if values.dtype != object and calendar in _REAL_CALENDARS:
        numbers = values[known].astype(float)
        first = cftime.num2date([numbers.min()], str(units), calendar)
        if first[0].year >= _FIRST_GREGORIAN_YEAR:  # then one date is enough, which saves seconds
            later = (numbers - numbers.min()) * days_per_unit(str(units))
            if later.max() > _FURTHEST:
                raise ValueError("they span thousands of years")
            dates[known] = from_days(_real_days(first)[0] + later)
            return dates
    distinct, codes = np.unique(values[known], return_inverse=True)
    moments = distinct if values.dtype == object else cftime.num2date(distinct, str(units), calendar)
    dates[known] = from_days(_real_days(moments))[codes]
    return dates


def _real_days(moments: np.ndarray) -> np.ndarray:
    """From cftime's dates to days since 1970."""
    year, month, day = (
        np.array([getattr(m, part) for m in moments], dtype=float) for part in ("year", "month", "day")
    )
    clock = np.array(
        [(m.hour * 3600 + m.minute * 60 + m.second + m.microsecond / 1e6) / 86400 for m in moments]
    )
    year = np.where(year < 1000, year + 2000, year)  # model years often count from 1
    one = np.ones_like(year)
    if moments[0].calendar != "360_day":
        return from_parts(year, month, one) + day - 1 + clock
    first = from_parts(year, one, one)
    return first + (from_parts(year + 1, one, one) - first) * ((month - 1) * 30 + day - 1 + clock) / 360
