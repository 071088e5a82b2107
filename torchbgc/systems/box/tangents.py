"""Equations that carry their own derivative in one direction. Those of such equations carry the second."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbgc.kernels.tangents import with_tangents
from torchbgc.modelling.equations import Equations, Point
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.switches import Switch
from torchbgc.modelling.values import Row


def _halves(row: Row) -> tuple[Row, Row]:
    return row[: len(row) // 2], row[len(row) // 2 :]


class WithTangents(Equations):
    """States and parameters are doubled: the values, then their derivatives."""

    def __init__(self, equations: Equations) -> None:
        vars(self).update(vars(equations))
        size = len(equations.states)
        moving = len(equations.integrated)
        self.inner = equations
        self.order = equations.order + 1
        self.observations = {}
        self.states = [*equations.states, *(f"d {name}" for name in equations.states)]
        self.parameters = [*equations.parameters, *(f"d {name}" for name in equations.parameters)]
        self.positive = equations.positive + [False] * size
        self.integrated = equations.integrated + [size + n for n in equations.integrated]
        self.controlled = equations.controlled + [moving + n for n in equations.controlled]
        self.value_of = equations.value_of * 2

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda _, p: self.inner.initial(p, f, noise), [], p)

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.before_step(x, p, f, noise), x, p)

    def rates(self, x: Row, p: Row, f: Row, switches: list[Switch] | None = None) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.rates(x, p, f, switches), x, p)

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.after_step(x, p, f, noise), x, p)

    def diagnose(self, x: Row, p: Row, f: Row) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.diagnose(x, p, f), x, p)

    def switches(self, x: Row, p: Row, f: Row) -> list[Switch]:
        return self.inner.switches(_halves(x)[0], _halves(p)[0], f)

    def carried_across(self, before: Point, after: Point, p: Row) -> list[Tensor]:
        """A neighbouring path meets the switch later by some delay, and keeps the earlier rates for that long.

        So the derivative is taken up to the delayed switch, across it, and back by the later rates. That is the
        saltation matrix of Aizerman and Gantmakher (1958).
        """
        p, dp = _halves(p)
        x_after, dx = _halves(after.x)
        before = Point(_halves(before.x)[0], before.f)
        after = Point(x_after, after.f)
        earlier = self._motion(before, p)
        delay = self._delay(before, after, p, [*dx, *dp], earlier)
        at_the_switch = [change + rate * delay for change, rate in zip(dx, earlier, strict=True)]

        def across(x_before: Row, x_after: Row, p: Row, now: Row) -> Row:
            one = Point(x_before, [*before.f[:-1], now[0]])
            other = Point(x_after, [*after.f[:-1], now[1]])
            return self.inner.carried_across(one, other, p)

        values = [before.x, after.x, p, [before.f[-1], after.f[-1]]]
        x, dx = with_tangents(across, values, [at_the_switch, at_the_switch, dp, [delay, delay]])
        later = self._motion(Point(x, after.f), p)
        return [*x, *(change - rate * delay for change, rate in zip(dx, later, strict=True))]

    def _both(self, function: Callable[[Row, Row], Row], x: Row, p: Row) -> list[Tensor]:
        """The function's outputs, and then their derivatives."""
        (x, dx), (p, dp) = _halves(x), _halves(p)
        outputs, changes = with_tangents(function, [x, p], [dx, dp])
        return [*outputs, *changes]

    def _motion(self, point: Point, p: Row) -> list[Tensor]:
        """The rate of every state, which is 0 for one that is held."""
        rates = dict(zip(self.inner.integrated, self.inner.rates(point.x, p, point.f), strict=True))
        return [rates.get(n, 0.0) + torch.zeros_like(state) for n, state in enumerate(point.x)]

    def _delay(self, before: Point, after: Point, p: Row, changes: Row, motion: Row) -> Tensor:
        """The derivative of the time of the switch between two points. It is 0 if there is none."""
        now = before.f[-1]
        dx, dp = changes[: len(motion)], changes[len(motion) :]

        def slopes_of_levels(dx: Row, dp: Sequence[Tensor | float], d_now: float) -> list[Tensor]:
            def levels(x: Row, p: Row, now: Row) -> Row:
                return [switch.level for switch in self.inner.switches(x, p, [*before.f[:-1], *now])]

            return with_tangents(levels, [before.x, p, [now]], [dx, dp, [d_now]])[1]

        shifts = slopes_of_levels(dx, dp, 0.0)
        speeds = slopes_of_levels(motion, [0.0] * len(p), 1.0)
        sides = zip(*(self.inner.switches(point.x, p, point.f) for point in (before, after)), strict=True)
        delay = torch.zeros_like(dx[0])
        # The first switch that changes has the last word, since it may be what moved the later ones.
        for (one, other), shift, speed in reversed(list(zip(sides, shifts, speeds, strict=True))):
            if one.branch is not other.branch:
                crossed = (one.branch != other.branch) & (speed != 0)
                delay = torch.where(crossed, -shift / torch.where(crossed, speed, 1.0), delay)
        return delay
