"""The order of a water column's day. The eager solver, the kernel and its adjoint all follow it.

Biology and transport alternate by Strang splitting. A day of n steps has n + 1 stages. Each stage moves the
tracers, and all but the last then take a step of biology. So transport covers half a step at either end of
the day, and a whole one between two steps of biology.

Transport goes in short moves, each of which sinks, diffuses and holds the nutrient. Strong mixing balances the
other two within minutes, and one implicit step after each keeps that balance where several would erase it.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple, Protocol

#: The moves in a whole step. They are only of first order, and this many keep their error near the biology's.
MOVES = 8


class Move(NamedTuple):
    """In a kernel, both fields are nodes."""

    stage: int
    #: Its place within the stage.
    number: int


class Processes(Protocol):
    """A back end's way to loop, to branch, and to apply each process to the profiles that it holds."""

    def repeat(self, count: int, body: Callable[[int], None]) -> None: ...

    def when(self, condition: bool, body: Callable[[], None]) -> None: ...

    def halves(self, stage: int) -> int:
        """The half steps that a stage's transport covers."""
        ...

    def dry_layers_still(self) -> AbstractContextManager[None]:
        """Whatever happens within, the layers under the sea bed end as they began."""
        ...

    def sink(self, move: Move) -> None: ...

    def diffuse(self) -> None:
        """One backward Euler step."""
        ...

    def hold_nutrient(self) -> None:
        """Make it as if the lowest wet layer's nutrient had kept its given value, if any, through that step."""
        ...

    def react(self, stage: int) -> None: ...


def take_day(column: Processes, steps: int, backward: bool = False) -> None:
    """An adjoint goes `backward`: through the same processes in the opposite order."""

    def in_order(processes: Sequence[Callable[[], None]]) -> None:
        for process in reversed(processes) if backward else processes:
            process()

    def take_stage(count: int) -> None:
        stage = steps - count if backward else count
        moves = column.halves(stage) * (MOVES // 2)

        def take_move(count: int) -> None:
            move = Move(stage, moves - 1 - count if backward else count)
            in_order([partial(column.sink, move), column.diffuse, column.hold_nutrient])

        transport = partial(column.repeat, moves, take_move)
        biology = partial(column.when, stage < steps, partial(column.react, stage))
        in_order([transport, biology])

    with column.dry_layers_still():
        column.repeat(steps + 1, take_stage)
