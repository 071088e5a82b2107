"""The order of a water column's day. The eager solver, the kernel and its adjoint all follow it.

Biology and transport alternate by Strang splitting. A day of n steps has n + 1 stages. Each stage moves the
tracers, and all but the last then take a step of biology. So transport covers half a step at either end of
the day, and a whole one between two steps of biology.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple, Protocol


class Stage(NamedTuple):
    """In a kernel, both fields are nodes."""

    number: int
    #: Whether its transport covers a whole step, and not half of one.
    whole: bool


class Processes(Protocol):
    """A back end's way to loop, to branch, and to apply each process to the profiles that it holds."""

    def repeat(self, count: int, body: Callable[[int], None]) -> None: ...

    def when(self, condition: bool, body: Callable[[], None]) -> None: ...

    def dry_layers_still(self) -> AbstractContextManager[None]:
        """Whatever happens within, the layers under the sea bed end as they began."""
        ...

    def sink(self, stage: Stage) -> None: ...

    def diffuse(self, stage: Stage) -> None: ...

    def hold_nutrient(self) -> None:
        """Set the lowest wet layer's nutrient to its given value, if there is one."""
        ...

    def react(self, stage: Stage) -> None: ...


def take_day(column: Processes, steps: int, backward: bool = False) -> None:
    """An adjoint goes `backward`: through the same processes in the opposite order."""

    def take_stage(count: int) -> None:
        number = steps - count if backward else count
        stage = Stage(number, whole=(number > 0) & (number < steps))
        processes: list[Callable[[], None]] = [
            partial(column.sink, stage),
            partial(column.diffuse, stage),
            column.hold_nutrient,
            partial(column.when, number < steps, partial(column.react, stage)),
        ]
        for process in reversed(processes) if backward else processes:
            process()

    with column.dry_layers_still():
        column.repeat(steps + 1, take_stage)
