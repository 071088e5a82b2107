"""Bring forcing at any spacing to the model's step."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from torchbgc.data import calendar
from torchbgc.data.clock import Clock
from torchbgc.data.dates import to_days
from torchbgc.errors import InputError
from torchbgc.modelling.time_units import DAYS_IN

#: Times this close, in days, differ only by rounding. It is about a tenth of a second.
TIME_TOLERANCE = 1e-6
#: Rows are evenly spaced if their gaps differ by no more than this share, which allows for times
#: that were rounded.
_EVEN = 0.01
#: Even rows that are at least this share of a step apart count as one for each step.
_NEARLY_A_STEP = 0.75
#: Gaps within this share of a step are a step long.
_ROUNDING = 1e-6
_BY_MEDIAN_SPACING = ContextVar("by_median_spacing", default=False)


def step_ends(start: float, end: float, step: float) -> np.ndarray:
    """The start, and the end of every step that is needed to reach `end`."""
    return start + step * np.arange(int(np.ceil((end - start) / step - 1e-7)) + 1)


def end_of_whole_steps(start: float, limit: float, step: float) -> float:
    """The end of the last step that fits before `limit`, or that only rounding cuts short."""
    whole_steps = (limit - start + TIME_TOLERANCE) // step
    return start + whole_steps * step


def day_of_year(days: np.ndarray, clock: Clock) -> np.ndarray:
    """Days since 1 January. With no origin, day 0 is one, and years have 365 days."""
    if clock.origin is None:
        return days * {"month": 365 / 12, "year": 365}.get(clock.unit, DAYS_IN[clock.unit]) % 365
    dates = calendar.dates_at(days, clock.origin, clock.unit)
    return to_days(dates) - to_days(dates.astype("datetime64[Y]"))


def from_climatology(monthly: Sequence[float], grid: np.ndarray, clock: Clock) -> np.ndarray:
    """Monthly means, placed at mid-month and joined by straight lines."""
    return np.interp(day_of_year(grid, clock), (np.arange(12) + 0.5) * 365 / 12, monthly, period=365)


def check_coverage(times: np.ndarray, grid: np.ndarray, what: str, clock: Clock, max_gap: float | None) -> None:
    """The forcing must reach over the run, with no long gap inside it."""
    step = grid[1] - grid[0] if len(grid) > 1 else 1.0
    if not len(times) or times[0] > grid[0] + step + TIME_TOLERANCE or times[-1] < grid[-1] - TIME_TOLERANCE:
        covered = f"covers {clock.span(times[0], times[-1])}" if len(times) else "has no values"
        raise InputError(
            f"{what} {covered}, but the run needs {clock.span(grid[0], grid[-1])}. "
            "Give longer forcing, or shorten the run with --start and --end, or a forecast with --until."
        )
    gaps = np.diff(times)
    limit = max_gap or max(3 * np.median(gaps) if len(gaps) else 0, 7 * step)
    if (long := (gaps > limit) & (times[1:] > grid[0]) & (times[:-1] < grid[-1])).any():
        n = long.argmax()
        raise InputError(
            f"{what} has a gap of {gaps[n]:.4g} {clock.unit}s, from {clock.span(times[n], times[n + 1])}. "
            f"Fill it, or let a straight line bridge it with --max-gap {np.ceil(gaps[long].max()):g}."
        )


def to_grid(times: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """One value for each step. `times` is sorted and distinct.

    A value stamped t holds over the interval that ends at t, and each step takes the mean by that rule.
    Rows that are more than a step apart are joined by a straight line, which is read at the end of each step.
    """
    on_the_line = np.interp(grid, times, values)
    gaps = np.diff(times)
    if not len(gaps) or (np.ptp(gaps) <= _EVEN * gaps.min() and np.median(gaps) > _NEARLY_A_STEP * step):
        return on_the_line

    if _BY_MEDIAN_SPACING.get():
        means = _held_means(times, values, grid, step)
        return np.where(np.isfinite(means) & (np.median(gaps) <= _NEARLY_A_STEP * step), means, on_the_line)

    long = gaps > step * (1 + _ROUNDING)
    ends = np.r_[grid[0] - step, grid]
    within_long = np.r_[False, long, False][np.searchsorted(times, ends)]
    filled = np.union1d(times, ends[within_long])
    means = _held_means(filled, np.interp(filled, times, values), grid, step)

    short_so_far = np.r_[0, np.cumsum(gaps * (gaps < step * (1 - _ROUNDING)))]
    has_short = np.diff(np.interp(ends, times, short_so_far)) > 0
    return np.where(has_short & np.isfinite(means), means, on_the_line)


@contextmanager
def by_median_spacing() -> Iterator[None]:
    """Within it, a whole series is averaged or is read off its line, as it was for checkpoints of format 1."""
    token = _BY_MEDIAN_SPACING.set(True)
    try:
        yield
    finally:
        _BY_MEDIAN_SPACING.reset(token)


def _held_means(times: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """Over the part of each step that the rows cover. It is NaN where they cover none."""
    integral = np.concatenate([[0], np.cumsum(values[1:] * np.diff(times))])
    low, high = np.clip(grid - step, times[0], times[-1]), np.clip(grid, times[0], times[-1])
    covered = np.where(high - low > 1e-9, high - low, np.nan)
    return (np.interp(high, times, integral) - np.interp(low, times, integral)) / covered
