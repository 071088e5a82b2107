"""Bring forcing at any spacing to the model's step."""

from collections.abc import Sequence

import numpy as np

from torchbgc.data.clock import Clock
from torchbgc.data.dates import from_days, to_days
from torchbgc.errors import InputError


def step_ends(start: float, end: float, step: float) -> np.ndarray:
    """The start, and the end of every step that is needed to reach `end`."""
    return start + step * np.arange(int(np.ceil((end - start) / step - 1e-7)) + 1)


def day_of_year(days: np.ndarray, clock: Clock) -> np.ndarray:
    """Days since 1 January. With no origin, day 0 is one, and years have 365 days."""
    if clock.origin is None:
        return days % 365
    dates = from_days(days, clock.origin)
    return to_days(dates) - to_days(dates.astype("datetime64[Y]"))


def from_climatology(monthly: Sequence[float], grid: np.ndarray, clock: Clock) -> np.ndarray:
    """Monthly means, placed at mid-month and joined by straight lines."""
    return np.interp(day_of_year(grid, clock), (np.arange(12) + 0.5) * 365 / 12, monthly, period=365)


def check_coverage(times: np.ndarray, grid: np.ndarray, what: str, clock: Clock, max_gap: float | None) -> None:
    """The forcing must reach over the run, with no long gap inside it."""
    step = grid[1] - grid[0] if len(grid) > 1 else 1.0
    if not len(times) or times[0] > grid[0] + step + 1e-6 or times[-1] < grid[-1] - 1e-6:
        covered = f"covers {clock.span(times[0], times[-1])}" if len(times) else "has no values"
        raise InputError(
            f"{what} {covered}, but the run needs {clock.span(grid[0], grid[-1])}. "
            "Give longer forcing, or shorten the run with --start and --end."
        )
    gaps = np.diff(times)
    limit = max_gap or max(3 * np.median(gaps) if len(gaps) else 0, 7 * step)
    if (long := (gaps > limit) & (times[1:] > grid[0]) & (times[:-1] < grid[-1])).any():
        n = long.argmax()
        raise InputError(
            f"{what} has a gap of {gaps[n]:.4g} days, from {clock.span(times[n], times[n + 1])}. "
            f"Fill it, or let a straight line bridge it with --max-gap {np.ceil(gaps[long].max()):g}."
        )


def to_grid(times: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """One value for each step. `times` is sorted and distinct.

    A value stamped t holds over the interval that ends at t. Finer data are averaged over each step
    by that rule. Coarser data are interpolated linearly to the end of the step.
    """
    if len(times) < 2 or np.median(np.diff(times)) > 0.75 * step:
        return np.interp(grid, times, values)
    integral = np.concatenate([[0], np.cumsum(values[1:] * np.diff(times))])
    low, high = np.clip(grid - step, times[0], times[-1]), np.clip(grid, times[0], times[-1])
    covered = high - low > 1e-9
    means = (np.interp(high, times, integral) - np.interp(low, times, integral)) / np.where(
        covered, high - low, 1
    )
    return np.where(covered, means, np.interp(grid, times, values))
