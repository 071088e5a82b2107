"""Forcing and observations on one axis, cut into the segments that the solver takes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchbgc.data.clock import describe_time
from torchbgc.modelling.observation import ABOVE, BELOW, MEASURED

#: Flags of a segment: it opens a step, it closes a step.
OPENS, CLOSES = 1, 2
#: The kind of an empty entry in the table of observations.
MISSING = 0
#: Times this near the grid, in days, lie on it. A tenth of a second is rounding, and not worth a segment.
_SNAP = 1e-6


@dataclass
class Series:
    """The observations of one variable. A censored value is the limit that it lay below, or `above`."""

    times: np.ndarray
    values: np.ndarray
    censored: np.ndarray
    #: None if no value does.
    above: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.above is not None and not self.above.any():
            self.above = None

    @property
    def kinds(self) -> np.ndarray:
        kinds = np.where(self.censored, BELOW, MEASURED)
        return kinds if self.above is None else np.where(self.above, ABOVE, kinds)

    def select(self, keep: np.ndarray) -> "Series":
        above = None if self.above is None else self.above[keep]
        return Series(self.times[keep], self.values[keep], self.censored[keep], above)


@dataclass
class Timeline:
    """Times are in days, from `origin` if that is known.

    Segment 0 draws the initial state. Each later one is a step, or the part of a step up to or after an
    observation. A row holds at most one value of each variable, so replicates take rows of their own.
    """

    grid: np.ndarray
    #: Row n holds over the step that ends at grid[n].
    forcing: dict[str, np.ndarray]
    #: One series for each variable that the model observes, in its order. Some may be empty.
    observations: dict[str, Series]
    origin: np.datetime64 | None = None
    from_climatology: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        times = {name: self._snapped(series.times) for name, series in self.observations.items()}
        #: The time at the end of each segment.
        self.times = np.unique(np.concatenate([self.grid, *times.values()]))
        self.steps = np.searchsorted(self.grid, self.times)
        self.durations = np.diff(self.times, prepend=self.times[0])
        closes = self.grid[self.steps] == self.times
        self.flags = CLOSES * closes + OPENS * np.roll(closes, 1)
        #: The segment that ends at each time of the grid, and at each observation.
        self.grid_segments = np.flatnonzero(closes)
        self.segments = {name: np.searchsorted(self.times, at) for name, at in times.items()}
        self._tabulate()

    def _snapped(self, times: np.ndarray) -> np.ndarray:
        nearest = self.grid[np.clip(np.searchsorted(self.grid, times - _SNAP), 0, len(self.grid) - 1)]
        return np.where(np.abs(nearest - times) <= _SNAP, nearest, times)

    def _tabulate(self) -> None:
        depth = np.zeros(len(self.times), dtype=int)
        for segments in self.segments.values():
            depth = np.maximum(depth, np.bincount(segments, minlength=len(depth)))
        #: Row k is weighed once the segments before stops[k] have run.
        self.stops = np.repeat(np.arange(len(depth)), depth) + 1
        self.values = np.ones((len(self.stops), len(self.observations)))
        self.kinds = np.zeros(self.values.shape, dtype=int)
        #: The row of each observation.
        self.rows: dict[str, np.ndarray] = {}
        for column, (name, series) in enumerate(self.observations.items()):
            segments = self.segments[name]
            replicate = np.arange(len(segments)) - np.searchsorted(segments, segments)
            rows = self.rows[name] = (np.cumsum(depth) - depth)[segments] + replicate
            self.values[rows, column] = series.values
            self.kinds[rows, column] = series.kinds

    @cached_property
    def forcing_table(self) -> np.ndarray:
        """[steps + 1, forcing], with the time last."""
        return np.column_stack([*self.forcing.values(), self.grid])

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
        return describe_time(time, self.origin)
