"""Where the passes settle for the parameters near a posterior, so that the guide of a new set can start there.

From the filtered laws, the passes can take ten turns to find the hidden paths. But those paths are much the
same all over a posterior, and what differs is nearly linear in the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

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


def points_about(focus: Focus) -> Tensor:
    """The mean, then one SD along each axis, and then one SD against each."""
    return torch.cat([focus.mean[None], focus.mean + focus.root.T, focus.mean - focus.root.T])


class Sketch(NamedTuple):
    focus: Focus
    #: At the focus's mean, and the slopes of the vectors along its axes.
    middle: Stances
    slopes: Tensor

    @classmethod
    def through(cls, focus: Focus, stances: Tensor, layout: GuideLayout) -> "Sketch | None":
        """From the stances at `points_about(focus)`. There is none if the passes broke down at the mean."""
        if not stances.numel() or not stances[0].isfinite().all():
            return None
        vectors, matrices = stances.unflatten(1, (layout.segments - 1, -1)).split(list(stance_sizes(layout)), 2)
        along, against = vectors[1:].flatten(1).chunk(2)
        slopes = ((along - against) / 2).nan_to_num(0, 0, 0)
        return cls(focus, Stances(vectors[:1].flatten(1), matrices[0].flatten()), slopes)

    def at(self, u: Tensor) -> Stances:
        """A product of matrices would round by the batch's size, and a key must always give one path."""
        z = ((u - self.focus.mean)[:, None] * torch.linalg.inv(self.focus.root)).sum(2)
        vectors = self.middle.vectors.repeat(len(u), 1)
        for steps, slopes in zip(
            z.nan_to_num(0).clamp(-_REACH, _REACH).T.to(vectors), self.slopes, strict=True
        ):
            vectors.addcmul_(steps[:, None], slopes)
        return self.middle._replace(vectors=vectors)
