"""Interpolate a section from its own times and depths to a run's days and a model's layers."""

from dataclasses import dataclass

import numpy as np

from torchbgc.data.clock import Clock
from torchbgc.data.forcing import check_coverage, to_grid
from torchbgc.systems.column.sections import Section

#: A column's forcing holds for a day at a time, however many steps the solver takes within it.
FORCING_STEP = 1.0


@dataclass(frozen=True)
class Regridder:
    """What all the fields of one run share."""

    clock: Clock
    trajectories: int
    #: The days after which the forcing repeats, or 0 if it does not.
    period: int
    max_gap: float | None

    def regrid(self, section: Section, grid: np.ndarray, depths: np.ndarray, what: str) -> np.ndarray:
        """A new array of [grid, trajectories, depths]. `what` names the field if it does not cover the grid."""
        values = section.values
        if section.depths is not None:
            values = values @ _interpolation_weights(section.depths, depths)
        if section.times is not None:
            values = self._on_days(values, self.clock.days(section.times), grid, what)
        return np.broadcast_to(values, (len(grid), self.trajectories, len(depths))).copy()

    def _on_days(self, values: np.ndarray, times: np.ndarray, grid: np.ndarray, what: str) -> np.ndarray:
        if self.period:
            # One period, with a copy on each side, so that interpolation runs across its ends.
            phases, distinct_rows = np.unique(times % self.period, return_index=True)
            cycle = values[distinct_rows]
            times = np.concatenate([phases - self.period, phases, phases + self.period])
            values = np.concatenate([cycle, cycle, cycle])
        check_coverage(times, grid, what, self.clock, self.max_gap)
        return np.apply_along_axis(lambda series: to_grid(times, series, grid, FORCING_STEP), 0, values)


def _interpolation_weights(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix of [given, wanted] depths that interpolates linearly, and holds the end values beyond."""
    return np.stack([np.interp(wanted, given, unit) for unit in np.eye(len(given))])
