"""The solver's loop inside a kernel: attempt steps until every lane has crossed the interval."""

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbgc.kernels.graph import Node
from torchbgc.kernels.members import Cell, Members
from torchbgc.kernels.program import Program
from torchbgc.modelling.values import Row
from torchbgc.solvers.stepping import Attempt, Position, Stepper


def integrate(members: Members, stepper: Stepper, y: Row, failure: Cell, segment: Node) -> list[Node]:
    """The states at the interval's end.

    Among staged members the first attempt is straight code, and all share its step. The loop then runs only for
    a block that needs more. That is faster on a CPU, and gives the same numbers.
    """
    k = members.k
    if not members.is_staged or stepper.equations.order:  # derivatives may jump even in an accurate step
        return _Loop(k, stepper, stepper.start(y, failure.get() == 0)).finish(segment)
    with k.apart():
        at = stepper.start(y, k.constant(True, "bool"))
        tried = stepper.attempt(at._replace(y=[k.here(one) for one in y], elapsed=k.here(0.0)), segment + 1)
        is_rejected = k.across("any", ~stepper.is_accurate(tried.y, tried.errors) & (failure.get() == 0))
        falls_short = (tried.elapsed < stepper.dt) | (stepper.dt == 0)
        ends = [k.variable(one) for one in tried.y]  # a member that has failed holds NaN either way
        with k.when(is_rejected | falls_short, rare=True):
            tried = tree_map_only(Node, k.here, tried)
            start = tried.start._replace(elapsed=stepper.start(y, failure.get() == 0).elapsed)
            accepted = stepper.accepts(start, tried.y, tried.errors)  # to keep it would cost every block
            loop = _Loop(k, stepper, start)
            loop.follow(tried._replace(start=start, accepted=accepted))
            for end, state in zip(ends, loop.finish(segment), strict=True):
                end.set(state)
    return [end.get() for end in ends]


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

    def finish(self, segment: Node) -> list[Node]:
        with self.k.repeat(self.unsettled):
            at = Position([*self.states()], self._elapsed.get(), self._h.get(), self._switch_by.get())
            self.follow(self.stepper.attempt(at, segment + self.attempts.get()))
        return self.states()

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
