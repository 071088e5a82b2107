"""Between dates, and a count of some unit of time from an origin.

Whole months and years lead to the same day of a later month, or from the end of one month to that of another.
"""

import numpy as np

from torchbgc.data.dates import from_days, to_days
from torchbgc.modelling.time_units import DAYS_IN

_EPOCH = np.datetime64("1970-01-01")
_MONTHS_IN = {"month": 1, "year": 12}
#: A series whose dates all lie within this many days of whole months or years is monthly or yearly. Dates at
#: mid-month, and years with decimals, stray by up to three.
_STRAYING = 3.1


def counted(days: np.ndarray, origin: np.datetime64, unit: str) -> np.ndarray:
    """From days since 1970."""
    counts = _counted_exactly(days, origin, unit)
    if unit not in _MONTHS_IN or np.size(days) < 2:
        return counts
    is_regular = np.abs(counts - np.round(counts)).max() * DAYS_IN[unit] <= _STRAYING
    return np.round(counts) if is_regular else counts


def _counted_exactly(days: np.ndarray, origin: np.datetime64, unit: str) -> np.ndarray:
    roughly = (days - to_days(origin)) / DAYS_IN[unit]
    if unit not in _MONTHS_IN or not np.size(days):
        return roughly
    wholes = _wholes_around(roughly)
    return np.interp(days, _days_at(wholes, origin, unit), wholes)


def between(first: np.ndarray, last: np.ndarray, unit: str) -> np.ndarray:
    """The time from some days since 1970 to others, so that January's 31 are one month."""
    return _counted_exactly(last, _EPOCH, unit) - _counted_exactly(first, _EPOCH, unit)


def dates_at(counts: np.ndarray, origin: np.datetime64, unit: str) -> np.ndarray:
    if unit not in _MONTHS_IN or not np.size(counts):
        return from_days(np.asarray(counts) * DAYS_IN[unit], origin)
    wholes = _wholes_around(counts)
    return from_days(np.asarray(np.interp(counts, wholes, _days_at(wholes, origin, unit))))


def moved_back(origin: np.datetime64, earlier: np.datetime64, unit: str) -> np.datetime64:
    """To an earlier origin. Months and years move by whole ones, so that a series keeps to its steps."""
    if unit not in _MONTHS_IN:
        return earlier
    period = "datetime64[M]" if unit == "month" else "datetime64[Y]"
    wholes = (earlier.astype(period) - origin.astype(period)).astype(int)
    return from_days(float(_days_at(np.array(wholes), origin, unit)))


def year_at(days: np.ndarray) -> np.ndarray:
    """With decimals, from days since 1970."""
    return 1970 + counted(days, _EPOCH, "year")


def days_at(years: np.ndarray) -> np.ndarray:
    """The reverse of `year_at`."""
    return to_days(dates_at(years - 1970, _EPOCH, "year"))


def _wholes_around(counts: np.ndarray) -> np.ndarray:
    return np.arange(int(np.nanmin(counts)) - 2, int(np.nanmax(counts)) + 3)


def _days_at(wholes: np.ndarray, origin: np.datetime64, unit: str) -> np.ndarray:
    own_month = origin.astype("datetime64[M]")
    whole_days, time_of_day = divmod(float(to_days(origin) - to_days(own_month)), 1)
    months = own_month + wholes * _MONTHS_IN[unit]
    last_days = _lengths(months) - 1
    is_at_the_end = whole_days == _lengths(own_month) - 1
    return to_days(months) + (last_days if is_at_the_end else np.minimum(whole_days, last_days)) + time_of_day


def _lengths(months: np.ndarray | np.datetime64) -> np.ndarray:
    return to_days(months + np.timedelta64(1, "M")) - to_days(months)
