"""What a solver integrates: the rates over one stretch of time, with all but their own states held."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbgc.kernels.graph import Node
from torchbgc.modelling.equations import Equations, Point
from torchbgc.modelling.special import widened
from torchbgc.modelling.switches import Switch
from torchbgc.modelling.values import Row


def in_precision_of(like: Tensor, value: Tensor | float) -> Tensor:
    """Equations may give a plain number, or a float64 that came from the time."""
    if isinstance(like, Node):
        return like.graph.constant(value, like.dtype).cast(like.dtype)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


@dataclass(frozen=True)
class Interval:
    """`y` holds the integrated states. `elapsed` counts from the interval's start, in the run's precision."""

    equations: Equations
    x: Row
    p: Row
    #: The forcing and `time`, without `now`.
    held: Row
    #: These two are in float64, since float32 cannot tell the hours apart on a long axis.
    begins: Tensor
    ends: Tensor
    duration: Tensor

    @property
    def tick(self) -> Tensor:
        """A few last places of `now`. On a Julian axis that is under a thousandth of a second."""
        return in_precision_of(self.duration, 4 * torch.finfo(torch.float64).eps * abs(self.ends))

    def in_float64(self) -> "Interval":
        x, p, held = ([widened(one, self.duration) for one in row] for row in (self.x, self.p, self.held))
        return replace(self, x=x, p=p, held=held, duration=widened(self.duration, self.duration))

    def rates(self, y: Row, elapsed: Tensor, switches: list[Switch] | None = None) -> list[Tensor]:
        x, f = self._point(y, elapsed)
        return [in_precision_of(self.duration, rate) for rate in self.equations.rates(x, self.p, f, switches)]

    def switches(self, y: Row, elapsed: Tensor) -> list[Switch]:
        x, f = self._point(y, elapsed)
        return self.equations.switches(x, self.p, f)

    def carried_across(self, y_before: Row, time_before: Tensor, y: Row, time: Tensor) -> list[Tensor]:
        """`y`, with the jump that its derivatives make at any switch since the instant before."""
        x = self.equations.carried_across(self._point(y_before, time_before), self._point(y, time), self.p)
        return [in_precision_of(self.duration, x[n]) for n in self.equations.integrated]

    def states(self, y: Row) -> list[Tensor]:
        moved = dict(zip(self.equations.integrated, y, strict=True))
        return [moved.get(n, held) for n, held in enumerate(self.x)]

    def _point(self, y: Row, elapsed: Tensor) -> Point:
        now = self.ends
        if self.equations.timed:  # the end is exact, so that a switch there is met once
            now = torch.where(elapsed < self.duration, self.begins + elapsed, self.ends)
        return Point(self.states(y), [*self.held, now])
