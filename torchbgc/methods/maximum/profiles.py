"""Trace the profile of one parameter outwards from the peak, and read an interval from it.

Along a profile, the *root* is that of twice the drop from the peak, with the sign of the side. It is near to
linear in the parameter, and is 1.96 at the end of a 95% interval.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.maximum.surface import Peak, Terrain
from torchbgc.results.misfit import Z_95

#: Each step aims to add this much to the root, and is at most so many times as long or as short as the last.
_AIM, _MOST_CHANGE = 0.7, 3.0
#: A step that adds more is halved, since an interval's end could not be read from it.
_WIDEST_GAP = 1.2
#: A branch that has not ended by then meets a cliff, which this many climbs have placed well.
_MOST_CLIMBS = 24
#: A branch that passes this far above the peak has found a better one, and ends.
HIGHER = 0.1
#: The root of a point of zero likelihood.
_HIGHEST_ROOT = 1e3
#: The roots at which a bent profile is looked at. Their middle is exactly 0.
_ROOTS = np.arange(-1750, 1751) / 500


class Branch(NamedTuple):
    """One side of one parameter's profile."""

    column: int
    side: int
    #: Outwards, from the peak itself.
    points: tuple[Peak, ...]
    climbs: int = 0

    @property
    def places(self) -> np.ndarray:
        return np.array([float(point.u[self.column]) for point in self.points])

    @property
    def roots(self) -> np.ndarray:
        """Without their sign."""
        drops = self.points[0].height - np.array([point.height for point in self.points])
        return np.sqrt(2 * drops.clip(0)).clip(max=_HIGHEST_ROOT)

    def next_start(self, terrain: Terrain, last_root: float) -> Tensor | None:
        """Where to climb from next, with this parameter held. It is None once the branch has ended."""
        roots = self.roots
        if self.climbs >= _MOST_CLIMBS or any(
            one.height > self.points[0].height + HIGHER for one in self.points
        ):
            return None
        for n in np.flatnonzero((np.diff(roots) > _WIDEST_GAP) & (roots[:-1] < last_root)):
            inner, outer = self.points[n].u, self.points[n + 1].u
            if self.climbs % 3:
                return (inner + outer) / 2
            # The outer point may be low only because its climb began badly.
            return torch.where(torch.arange(len(inner)) == self.column, outer, inner)
        last = self.points[-1].u
        room = float(((terrain.high if self.side > 0 else terrain.low) - last)[self.column]) * self.side
        if roots.max() >= last_root or room <= 0:
            return None
        if len(roots) == 1:
            along = terrain.rough.covariance[self.column]
            step = self.side * _AIM * along / along[self.column].sqrt()
        else:
            gain = max(roots[-1] - roots[-2], _AIM / _MOST_CHANGE)
            step = (last - self.points[-2].u) * max(_AIM / gain, 1 / _MOST_CHANGE)
        step = step * min(1, (1 + 1e-9) * room / abs(float(step[self.column])))  # so that it meets the edge
        return (last + step).clamp(terrain.low, terrain.high)

    def with_point(self, point: Peak) -> "Branch":
        """Of two at one place, the higher stays. One that only the terrain's edge holds down leaves it open."""
        if point.is_hemmed_in and point.height < self.points[0].height:
            return self._replace(climbs=_MOST_CLIMBS)
        rising = sorted([*self.points[1:], point], key=lambda one: one.height)
        by_place = {self.side * float(one.u[self.column]): one for one in rising}
        outwards = (by_place[place] for place in sorted(by_place))
        return self._replace(points=(self.points[0], *outwards), climbs=self.climbs + 1)


class Bend(NamedTuple):
    """What the exact filter adds to a profile: the coefficients of the root, its square and its cube."""

    slope: float = 0.0
    curvature: float = 0.0
    skew: float = 0.0

    @property
    def centre(self) -> float:
        """The root at which the bent profile is highest."""
        return float(_ROOTS[self._heights(_ROOTS).argmax()])

    def root_at(self, standard_errors: float) -> float:
        """Where the bent profile has first dropped as a Gaussian would. It is infinite if it does not."""
        side = 1 if standard_errors > 0 else -1
        roots = _ROOTS[side * (_ROOTS - self.centre) >= 0][::side]
        reached = np.maximum.accumulate(np.sqrt(2 * self.drops(roots)))
        return float(np.interp(abs(standard_errors), reached, roots, right=side * math.inf))

    def drops(self, roots: np.ndarray) -> np.ndarray:
        return (self._heights(_ROOTS).max() - self._heights(roots)).clip(0)

    def _heights(self, roots: np.ndarray) -> np.ndarray:
        """Beyond the roots that it was fitted to, a bend adds no more."""
        near = roots.clip(_ROOTS[0], _ROOTS[-1])
        return self.slope * near + self.curvature * near**2 + self.skew * near**3 - roots**2 / 2


class Profile(NamedTuple):
    below: Branch
    above: Branch

    @property
    def column(self) -> int:
        return self.above.column

    @property
    def points(self) -> list[Peak]:
        """In the order of the parameter."""
        return [*self.below.points[:0:-1], *self.above.points]

    @property
    def roots(self) -> np.ndarray:
        return np.concatenate([-self.below.roots[:0:-1], self.above.roots])

    @property
    def places(self) -> Tensor:
        return torch.stack([point.u for point in self.points])

    def place_at(self, root: float) -> float:
        """The unconstrained value where the profile first has this root. It is infinite if it has none."""
        from scipy.interpolate import PchipInterpolator

        branch = self.above if root > 0 else self.below
        roots = np.maximum.accumulate(branch.roots)
        if root == 0:
            return float(branch.places[0])
        if roots[-1] < abs(root):
            return branch.side * math.inf
        # Of the points that share a root, the outermost counts.
        distinct = np.append(np.diff(roots) > 0, True)
        return float(PchipInterpolator(roots[distinct], branch.places[distinct])(abs(root)))

    def interval(self, bend: Bend, standard_errors: float = Z_95) -> list[float]:
        return [self.place_at(bend.root_at(side * standard_errors)) for side in (-1, 1)]
