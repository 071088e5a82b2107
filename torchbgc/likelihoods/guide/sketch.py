"""Where the passes settle for the parameters near a posterior, so that the guide of a new set can start there.

From the filtered laws, the passes can take ten turns to find the hidden paths. But those paths are much the
same all over a posterior, and what differs is nearly linear in the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.devices import sent
from torchbgc.kernels.matrices import Bench, Matrix
from torchbgc.likelihoods.abilities import Focus
from torchbgc.likelihoods.guide.algebra import Law, Shift, root_of
from torchbgc.systems.box.steering import GuideLayout

#: A line is followed for at most so many SDs of the posterior.
_REACH = 3.0


class Stance(NamedTuple):
    """How one segment was linearised: about this law of its coordinates and draws, and with this push."""

    mean: Matrix
    mean_draws: Matrix
    push: Matrix
    root: Matrix
    gain: Matrix
    sharpness: Matrix

    @classmethod
    def of(cls, around: Law, shift: Shift, push: Matrix) -> "Stance":
        mean_draws = shift.mean + shift.gain @ around.mean
        return cls(around.mean, mean_draws, push, root_of(around.covariance), shift.gain, shift.sharpness)

    @classmethod
    def empty(cls, bench: Bench, layout: GuideLayout) -> "Stance":
        return cls(*(bench.matrix(*shape) for shape in _shapes(layout)))

    @property
    def vectors(self) -> Sequence[Matrix]:
        """They follow the parameters. The matrices do not, since a line could make them singular."""
        return self[:3]

    @property
    def matrices(self) -> Sequence[Matrix]:
        return self[3:]

    def law(self) -> Law:
        return Law(self.mean, self.root.outer_square())

    def shift(self) -> Shift:
        return Shift(
            self.mean_draws - self.gain @ self.mean, self.gain, self.sharpness, self.sharpness.inverse().T
        )


def _shapes(layout: GuideLayout) -> list[tuple[int, int]]:
    live, draws = layout.coordinates.live, layout.later_draws.guided
    return [(live, 1), (draws, 1), (live, 1), (live, live), (draws, live), (draws, draws)]


def stance_sizes(layout: GuideLayout) -> tuple[int, int]:
    """The numbers in its vectors, and in its matrices."""
    sizes = [rows * columns for rows, columns in _shapes(layout)]
    return sum(sizes[:3]), sum(sizes[3:])


class Stances(NamedTuple):
    """Those of all segments but the first."""

    vectors: Tensor  # [sets, segments * numbers]
    matrices: Tensor  # [segments * numbers], for all sets

    @classmethod
    def of(cls, exported: Tensor, layout: GuideLayout) -> "Stances":
        """From those that the sweeps gave. The matrices are the first set's."""
        by_segment = exported.unflatten(1, (layout.segments - 1, -1))
        vectors, matrices = by_segment.split(list(stance_sizes(layout)), 2)
        return cls(vectors.flatten(1), matrices[0].flatten())

    def repeated(self, sets: int) -> "Stances":
        return self._replace(vectors=self.vectors.repeat(sets, 1))


def points_about(focus: Focus) -> Tensor:
    """The mean, then one SD along each axis, and then one SD against each."""
    return torch.cat([focus.mean[None], focus.mean + focus.root.T, focus.mean - focus.root.T])


class Sketch(NamedTuple):
    mean: Tensor
    #: It takes a point's departure from the mean to SDs along the axes.
    whitening: Tensor
    #: At the mean, and the slopes of the vectors along the axes.
    middle: Stances
    slopes: Tensor

    @classmethod
    def through(cls, focus: Focus, stances: Stances) -> "Sketch":
        """From the stances at `points_about(focus)`.

        Each slope is the gentler of those on its two sides, or 0 if they disagree. Where the paths on one side
        have jumped to another mode, a line through them would lead far from both.
        """
        middle = stances.vectors[:1]
        along, against = stances.vectors[1:].chunk(2)
        ahead, behind = along - middle, middle - against
        gentler = torch.where(ahead.abs() < behind.abs(), ahead, behind)
        slopes = torch.where((ahead * behind > 0) & gentler.isfinite(), gentler, 0.0)
        return cls(focus.mean, torch.linalg.inv(focus.root), stances._replace(vectors=middle), slopes)

    def at(self, u: Tensor) -> Stances:
        """A product of matrices would round by the batch's size, and a key must always give one path."""
        z = ((u - self.mean)[:, None] * self.whitening).sum(2).nan_to_num(0).clamp(-_REACH, _REACH)
        stances = self.middle.repeated(len(u))
        for steps, slopes in zip(sent(z.T, self.slopes.device, self.slopes.dtype), self.slopes, strict=True):
            stances.vectors.addcmul_(steps[:, None], slopes)
        return stances
