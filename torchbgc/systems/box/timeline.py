"""Forcing and observations on one axis, cut into the segments that the solver takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from torchbgc.data.clock import describe_time
from torchbgc.modelling.gauges import kept_of, shown_of, sum_of
from torchbgc.modelling.observation import ABOVE, BELOW, MEASURED
from torchbgc.results.groups import time_axis
from torchbgc.systems.box.windows import RunningSum, running_sums

#: Flags of a segment: it opens a step, it closes a step.
OPENS, CLOSES = 1, 2
#: The kind of an empty entry in the table of observations.
MISSING = 0
#: Times this near the grid lie on it. In days that is a tenth of a second, which is only rounding.
_SNAP = 1e-6


@dataclass
class Series:
    """The observations of one variable. A censored value is the limit that it lay below, or `above`."""

    times: np.ndarray
    values: np.ndarray
    censored: np.ndarray
    #: None if no value does.
    above: np.ndarray | None = None
    #: [values, columns]: what its observation reads from the data, if anything.
    details: np.ndarray | None = None
    #: The length of the window that ends at each value, if they have one. They are means, or else totals.
    windows: np.ndarray | None = None
    is_total: bool = False

    def __post_init__(self) -> None:
        if self.above is not None and not self.above.any():
            self.above = None

    @property
    def kinds(self) -> np.ndarray:
        kinds = np.where(self.censored, BELOW, MEASURED)
        return kinds if self.above is None else np.where(self.above, ABOVE, kinds)

    def select(self, keep: np.ndarray) -> "Series":
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def details_like(self, like: Tensor) -> list[Tensor]:
        """Each as [values, 1]."""
        return [] if self.details is None else list(like.new_tensor(self.details).T[..., None])


@dataclass
class Timeline:
    """Times are in `unit`, from `origin` if that is known.

    Segment 0 draws the initial state. Each later one is a step, or the part of a step up to or after an
    observation or the start of its window. A row holds at most one value of each variable, so replicates
    take rows of their own.
    """

    grid: np.ndarray
    #: Row n holds over the step that ends at grid[n].
    forcing: dict[str, np.ndarray]
    #: One series for each variable that the model observes, in its order. Some may be empty.
    observations: dict[str, Series]
    origin: np.datetime64 | None = None
    from_climatology: bool = False
    notes: list[str] = field(default_factory=list)
    unit: str = "day"

    def __post_init__(self) -> None:
        times = {name: _snapped(series.times, self.grid) for name, series in self.observations.items()}
        #: The time at the end of each segment.
        self.times = np.unique(np.concatenate([self.grid, *times.values()]))
        opening = {}
        for name, series in self.observations.items():
            if series.windows is not None and len(series.times):
                opening[name] = _snapped(times[name] - series.windows, self.times)
                self.times = np.union1d(self.times, opening[name])
        self.steps = np.searchsorted(self.grid, self.times)
        self.durations = np.diff(self.times, prepend=self.times[0])
        closes = self.grid[self.steps] == self.times
        self.flags = CLOSES * closes + OPENS * np.roll(closes, 1)
        #: The segment that ends at each time of the grid, and at each observation.
        self.grid_segments = np.flatnonzero(closes)
        self.segments = {name: np.searchsorted(self.times, at) for name, at in times.items()}
        self.sums: dict[str, list[RunningSum]] = {}
        for name, at in opening.items():
            opens = np.searchsorted(self.times, at)
            is_total = self.observations[name].is_total
            self.sums[name] = running_sums(name, self.times, opens, self.segments[name], is_total)
        self._tabulate()

    def _tabulate(self) -> None:
        depth = np.zeros(len(self.times), dtype=int)
        for segments in self.segments.values():
            depth = np.maximum(depth, np.bincount(segments, minlength=len(depth)))
        #: Row k is weighed once the segments before stops[k] have run.
        self.stops = np.repeat(np.arange(len(depth)), depth) + 1
        self.values = np.ones((len(self.stops), len(self.observations)))
        self.kinds = np.zeros(self.values.shape, dtype=int)
        widths = [
            series.details.shape[1] for series in self.observations.values() if series.details is not None
        ]
        self.details = np.ones((*self.values.shape, max(widths, default=0)))
        #: The row of each observation.
        self.rows: dict[str, np.ndarray] = {}
        for column, (name, series) in enumerate(self.observations.items()):
            segments = self.segments[name]
            replicate = np.arange(len(segments)) - np.searchsorted(segments, segments)
            rows = self.rows[name] = (np.cumsum(depth) - depth)[segments] + replicate
            self.values[rows, column] = series.values
            self.kinds[rows, column] = series.kinds
            if series.details is not None:
                self.details[rows, column, : series.details.shape[1]] = series.details

    @cached_property
    def forcing_table(self) -> np.ndarray:
        """[steps + 1, forcing], with the time last."""
        return np.column_stack([*self.forcing.values(), self.grid])

    @cached_property
    def held(self) -> dict[str, np.ndarray]:
        """Each forcing in each segment, with those that work the running sums."""
        held = {name: values[self.steps] for name, values in self.forcing.items()}
        for name, sums in self.sums.items():
            for number, (shown, kept) in enumerate(sums):
                held |= {shown_of(sum_of(name, number)): shown, kept_of(sum_of(name, number)): kept}
        return held

    def first_segment(self, row: int) -> int:
        """The first segment that runs between the row before and this one."""
        return int(self.stops[row - 1]) if row else 0

    def rows_after(self, segment: int) -> range:
        """The rows that are weighed when this segment has run."""
        return range(*np.searchsorted(self.stops, [segment + 1, segment + 2]))

    @property
    def row_times(self) -> np.ndarray:
        return self.times[self.stops - 1]

    def describe(self, time: float) -> str:
        return describe_time(time, self.origin, self.unit)

    def axis(self, dim: str, times: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]]:
        return time_axis(dim, times, self.origin, self.unit)


def _snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    nearest = known[np.clip(np.searchsorted(known, times - _SNAP), 0, len(known) - 1)]
    return np.where(np.abs(nearest - times) <= _SNAP, nearest, times)
