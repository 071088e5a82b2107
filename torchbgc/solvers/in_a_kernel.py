"""The solver's loop inside a kernel: attempt steps until every lane has crossed the interval."""

from collections.abc import Callable

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.modelling.values import Row
from torchbgc.solvers.stepping import Attempt, Position, Stepper


def integrate(
    k: Program, stepper: Stepper, y: Row, alive: Callable[[], Node], segment: Node, first_apart: bool
) -> list[Node]:
    """The states at the interval's end.

    With `first_apart`, the first attempt stands before the loop as straight code, and all members share its
    step. That is faster on a CPU, and gives the same numbers.
    """
    if not first_apart:
        loop = _Loop(k, stepper, stepper.start(y, alive()))
    else:
        with k.apart():
            at = stepper.start(y, k.constant(True, "bool"))
            at = at._replace(y=[k.here(one) for one in y], elapsed=k.here(0.0))
            tried = stepper.attempt(at, segment + 1)
            is_alive = alive()  # only now, since no stage can end while a condition is held
            start = tried.start._replace(elapsed=stepper.start(y, is_alive).elapsed)
            loop = _Loop(k, stepper, start)
            loop.follow(tried._replace(start=start, accepted=tried.accepted & is_alive))
    with k.repeat(loop.unsettled, rare=first_apart):
        loop.follow(stepper.attempt(loop.position(), segment + loop.attempts.get()))
    return loop.states()


class _Loop:
    """What passes from one attempt to the next."""

    def __init__(self, k: Program, stepper: Stepper, first: Position) -> None:
        self.k = k
        self.stepper = stepper
        self._y = [k.variable(value) for value in first.y]
        self._elapsed = k.variable(first.elapsed)
        self._h = k.variable(first.h)
        self._switch_by = k.variable(first.switch_by)
        self.attempts = k.variable(1, "i64", wide=False)
        self.unsettled = k.variable(True, "bool", wide=False)

    def states(self) -> list[Node]:
        return [y.get() for y in self._y]

    def position(self) -> Position:
        return Position([*self.states()], self._elapsed.get(), self._h.get(), self._switch_by.get())

    def follow(self, tried: Attempt) -> None:
        """Take the attempt's outcome, and choose the next step if any lane needs one."""
        k = self.k
        stepper = self.stepper
        self._keep(*tried.outcome())
        self.unsettled.set(k.across("any", stepper.unsettled(tried)))
        with k.when(self.unsettled.get(), rare=True):
            tried = tree_map_only(Node, k.here, tried)
            out_of_attempts = self.attempts.get() >= stepper.solver.max_attempts
            with k.when(k.across("any", stepper.cornered(tried, out_of_attempts)), rare=True):
                self._keep(*stepper.rescue(tree_map_only(Node, k.here, tried), out_of_attempts))
            steered = stepper.steer(tried, [*self.states()], self._elapsed.get())
            self._keep(steered.y, steered.elapsed)
            self._h.set(steered.h)
            self._switch_by.set(steered.switch_by)
            self.attempts.set(self.attempts.get() + 1)

    def _keep(self, y: Row, elapsed: Tensor) -> None:
        for variable, value in zip([*self._y, self._elapsed], [*y, elapsed], strict=True):
            variable.set(value)
