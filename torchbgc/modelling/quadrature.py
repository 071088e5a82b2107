"""The mass and the quantiles of a density on the line, from its logarithm alone.

The logarithm is taken to be straight between points, and points are added where that is not yet true. All
is on the log scale, so a density far out in a tail is as good as any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` only when it is first used

#: A cell is split while it may be wrong by this share of the whole. That leaves 10⁻⁷ in probability.
_TOLERANCE = 1e-11
#: A peak is closed in on until the log density falls by less than this to the next point.
_PEAK_DROP = 1.0
#: Halving reaches the last bit in fewer rounds than this. Only a noisy density asks for more points than this.
_MOST_ROUNDS, _MOST_POINTS = 100, 300_000


class Tabulated(NamedTuple):
    points: np.ndarray
    log_densities: np.ndarray
    #: The share of the mass below each point.
    below: np.ndarray
    log_mass: float

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        probability = probability.clip(np.finfo(float).tiny, 1)
        cell = np.searchsorted(self.below, probability) - 1
        share = (probability - self.below[cell]) / (self.below[cell + 1] - self.below[cell])
        rise = self.log_densities[cell + 1] - self.log_densities[cell]
        # Within a cell the density is exponential. It is inverted from the higher end, which cannot overflow.
        fall = -np.maximum(np.abs(rise), np.finfo(float).eps)
        with np.errstate(divide="ignore"):
            way = (np.log1p(np.where(rise > 0, 1 - share, share) * np.expm1(fall)) / fall).clip(0, 1)
        width = self.points[cell + 1] - self.points[cell]
        return np.where(rise > 0, self.points[cell + 1] - way * width, self.points[cell] + way * width)


def tabulate(log_density: Callable[[np.ndarray], np.ndarray], first_points: np.ndarray) -> Tabulated:
    """Between the least and the greatest of the first points. `log_density` gives no NaN."""
    points = np.unique(first_points)
    values = log_density(points)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            middles = (points[:-1] + points[1:]) / 2
            has_room = (points[:-1] < middles) & (middles < points[1:])
            cells = np.flatnonzero(has_room & (_rough(points, values) | _beside_a_peak(values)))
            if not len(cells) or len(points) > _MOST_POINTS:
                break
            points = np.insert(points, cells + 1, middles[cells])
            values = np.insert(values, cells + 1, log_density(middles[cells]))
        log_masses = _log_masses(points, values)
        below = np.r_[0, np.exp(log_masses - log_masses.max()).cumsum()]
        return Tabulated(points, values, below / below[-1], float(scipy.special.logsumexp(log_masses)))


def _log_masses(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    higher = np.maximum(values[:-1], values[1:])
    masses = higher + np.log(np.diff(points) * scipy.special.exprel(-np.abs(np.diff(values))))
    return np.where(np.isnan(masses), -np.inf, masses)


def _rough(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The cells whose mass is in doubt, judged by the curvature at their ends."""
    widths = np.diff(points)
    curvature = np.abs(np.diff(np.diff(values) / widths)) / (widths[:-1] + widths[1:])
    curvature = np.pad(np.where(np.isnan(curvature), np.inf, curvature), 1)
    bulge = np.minimum(np.maximum(curvature[:-1], curvature[1:]) * widths**2 / 4, 1)
    log_errors = np.maximum(values[:-1], values[1:]) + np.log(widths * bulge)
    return log_errors > np.log(_TOLERANCE) + scipy.special.logsumexp(_log_masses(points, values))


def _beside_a_peak(values: np.ndarray) -> np.ndarray:
    """However low such a point is, the true peak beside it may be the highest of all."""
    over_left = values[1:-1] - values[:-2]
    over_right = values[1:-1] - values[2:]
    peaks = np.pad((over_left >= 0) & (over_right >= 0) & (over_left + over_right > _PEAK_DROP), 1)
    return peaks[:-1] | peaks[1:]
