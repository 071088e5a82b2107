"""One prior between its limits, as a density on the unconstrained line.

A vague prior such as Gamma(0.001, 0.001) has half of its mass nearer to 0 than any float. Its points `u` are
ordinary numbers all the same. So towards each limit the density of `u` is carried on by a parabola, which is
exact for power laws and for log-normal tails, and only the value stops short.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.modelling.distributions import landmarks
from torchbgc.modelling.quadrature import Tabulated, tabulate

#: No value is larger than this, or nearer to a limit than its inverse. Sums of such values stay finite.
LARGEST = 1e300
#: A formula is used for values up to this size, and down to its inverse, since their cubes are finite.
_FAR = 1e100
#: It is used up to this share of a limit's size from that limit, where a distance still has five digits.
_NEAR = 2.0**-36
#: A parabola goes through three distances, at this ratio: close to a limit, and at the ends of the floats.
_CLOSE_RATIO, _FAR_RATIO = 4.0, 1e10
#: A slope or a curvature below these is rounding.
_LEAST_SLOPE, _LEAST_CURVATURE = 1e-11, 1e-8
#: A density that is level at a limit has a slope of -1 there. One that heaps up has more than this.
_HEAPED = -0.9
#: The quadrature starts from points this far apart on the log scale, and reaches this far along a parabola.
_SPACING, _LAST_POINT = 0.25, 1e13
#: On the whole line, a density that leaves about this share beyond `_FAR` is taken not to fall off at all.
_ENDLESS_SHARE = 1e-3
#: The landmarks that are used, and the points in one call, are few enough for a mixture of many parts.
_MOST_LANDMARKS, _POINTS_IN_A_CALL = 2000, 4096
#: Above this, softplus is its argument to float64's last place.
_STRAIGHT = 40.0


def log_slope_of_sigmoid(u: Tensor) -> Tensor:
    """Torch's own `logsigmoid` warns under a batched second derivative."""
    return u - 2 * torch.nn.functional.softplus(u, threshold=_STRAIGHT)


class _Tail(NamedTuple):
    """At a distance d beyond the point `start`, the log density is height + slope d + curvature d²."""

    start: float
    height: float
    slope: float
    curvature: float

    def change(self, distance: Tensor) -> Tensor:
        return distance * (self.slope + self.curvature * distance)

    @property
    def endless(self) -> bool:
        return self.slope > -_LEAST_SLOPE and self.curvature == 0

    @property
    def log_mass(self) -> float:
        """Roughly."""
        return self.height - math.log(max(-self.slope, _LEAST_SLOPE))


class Unconstrained:
    """Its points are those of `ParameterSpace`. Its density is not divided by the mass within the limits."""

    def __init__(self, density: Distribution, lower: float, upper: float) -> None:
        self._density = density
        self._lower = lower
        self._upper = upper
        self._between = math.isfinite(lower) and math.isfinite(upper)
        self._whole_line = math.isinf(lower) and math.isinf(upper)
        self._edge, self._direction = (lower, 1.0) if math.isfinite(lower) else (upper, -1.0)
        self._tails = [] if self._whole_line else self._fitted_tails()

    def value(self, u: Tensor) -> Tensor:
        if self._whole_line:
            return u
        u = u.clamp(-math.log(LARGEST), math.log(LARGEST))
        if self._between:
            return self._lower + (self._upper - self._lower) * torch.sigmoid(u)
        return self._edge + self._direction * torch.exp(u)

    def point(self, value: Tensor) -> Tensor:
        if self._whole_line:
            return value
        u = (self._direction * (value - self._edge)).log()
        return u - (self._upper - value).log() if self._between else u

    def log_density(self, u: Tensor) -> Tensor:
        if self._whole_line:
            return self._log_prob(u)
        low, high = self._tails
        near = u.clamp(low.start, high.start)
        beyond = low.change((low.start - u).clamp_min(0)) + high.change((u - high.start).clamp_min(0))
        return self._log_prob(self.value(near)) + self._log_jacobian(near) + beyond

    def quantile(self, probability: Tensor) -> Tensor:
        """Of the values, which under an upper limit alone fall as the points rise."""
        levels = probability if self._whole_line or self._direction > 0 else 1 - probability
        return self.value(torch.as_tensor(self.table.quantile(levels.double().numpy())))

    @property
    def log_mass_of_tails(self) -> float:
        """Roughly, that which is heaped up where the distribution's own formula cannot be used."""
        return max((tail.log_mass for tail in self._tails if tail.slope > _HEAPED), default=-math.inf)

    @property
    def integrable(self) -> bool:
        if not self._whole_line:
            return not any(tail.endless for tail in self._tails)
        far_out = self.table.log_densities[[0, -1]].max() + math.log(_FAR)
        return not far_out > self.table.log_mass + math.log(_ENDLESS_SHARE)

    @cached_property
    def table(self) -> Tabulated:
        def log_density(u: np.ndarray) -> np.ndarray:
            parts = [self.log_density(part) for part in torch.from_numpy(u).split(_POINTS_IN_A_CALL)]
            return torch.cat(parts).detach().nan_to_num(-math.inf, -math.inf, -math.inf).numpy()

        return tabulate(log_density, self._first_points())

    def _log_prob(self, values: Tensor) -> Tensor:
        return self._density.log_prob(values.cpu()[..., None]).reshape(values.shape).to(values)

    def _log_jacobian(self, u: Tensor) -> Tensor:
        if not self._between:
            return u
        return math.log(self._upper - self._lower) + log_slope_of_sigmoid(u)

    def _fitted_tails(self) -> list[_Tail]:
        span = self._upper - self._lower
        first = self._edge + self._direction * _distances(abs(self._edge), span)
        if self._between:
            last = self._upper - _distances(max(abs(self._upper), span), span)
        else:
            last = self._edge + self._direction * _FAR / _FAR_RATIO ** np.arange(3)
        return [self._tail_through(torch.from_numpy(values)) for values in (first, last)]

    def _tail_through(self, values: Tensor) -> _Tail:
        """The outermost of the three values comes first."""
        u = self.point(values)
        start = float(u[0])
        heights = (self._log_prob(values) + self._log_jacobian(u)).detach()
        inwards = (u - start).abs()
        slopes = -heights.diff() / inwards.diff()
        if not slopes.isfinite().all():
            return _Tail(start, -math.inf, -1.0, 0.0)
        curvature = float((slopes[0] - slopes[1]) / inwards[2])
        if curvature > -_LEAST_CURVATURE:
            curvature = 0.0
        return _Tail(start, float(heights[0]), float(slopes[0]) + curvature * float(inwards[1]), curvature)

    def _first_points(self) -> np.ndarray:
        if self._whole_line:
            sizes = np.exp(np.arange(-math.log(_FAR), math.log(_FAR), _SPACING))
            grid = np.r_[-sizes, 0, sizes]
        else:
            low, high = (tail.start for tail in self._tails)
            beyond = np.exp(np.arange(0, math.log(_LAST_POINT), _SPACING))
            grid = np.r_[low - beyond, np.arange(low, high, _SPACING), high, high + beyond]
        marks = torch.cat([torch.zeros(1, dtype=torch.float64), *landmarks(self._density)]).unique()
        marks = marks[:: math.ceil(len(marks) / _MOST_LANDMARKS)]
        points = self.point(torch.cat([marks, (marks[:-1] + marks[1:]) / 2])).detach().numpy()
        return np.r_[grid, points[np.abs(points) < grid.max()]]


def _distances(size: float, span: float) -> np.ndarray:
    """Three from a limit of this size, within the span. The first is the least that suits a formula."""
    ratio = _CLOSE_RATIO if size * _NEAR > 1 / _FAR else _FAR_RATIO
    least = min(max(size * _NEAR, 1 / _FAR), span / ratio**3)
    return least * ratio ** np.arange(3)
