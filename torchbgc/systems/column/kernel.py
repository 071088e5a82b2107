"""A water column's whole run as one kernel: its values, their tangent, or their adjoint.

The buffer `rows` gives each day's row of the forcing. `places` gives its entry among the days that are wanted,
or -1.
"""

from collections.abc import Callable

from torchbgc.kernels.graph import Node
from torchbgc.kernels.program import Program
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.day import take_day
from torchbgc.systems.column.kernel_day import AdjointDay, ForwardDay
from torchbgc.systems.column.workspace import CHANGE, STATE, Variant, Workspace


def write_kernel(k: Program, biology: Biology, variant: Variant) -> None:
    with k.tasks() as task:
        work = Workspace(k, biology, variant, task)
        if variant.mode == "reverse":
            _backward(work)
        else:
            p_change = work.by_set("table_change") if variant.mode == "tangent" else None
            run_forward(work, lambda row: take_day(ForwardDay(work, row, p_change), work.steps))


def run_forward(work: Workspace, take: Callable[[Node], None]) -> None:
    """`take` a day with each row of the forcing.

    `out` gets the wanted days' profiles and `doubts` their doubts. In tangent mode, `out` gets their change.
    """
    k = work.k
    tangent = work.variant.mode == "tangent"
    with work.each_layer() as layer:
        for row in work.carried_rows:
            work.put(STATE, row, layer, work.read_profile("start", 0, row, layer))
            change = work.read_profile("start_change", 0, row, layer) if tangent else 0.0
            work.put(CHANGE, row, layer, change)
    with k.range(0, k.integer("days")) as day:
        place = k.buffer("places", "i64")[day]
        take(k.buffer("rows", "i64")[day])
        with k.when(place >= 0):
            work.export("out", CHANGE if tangent else STATE, place)
            if not tangent:
                work.export("doubts", CHANGE, place)


def _backward(work: Workspace) -> None:
    """`start` holds the start of every day, and `start_change` the adjoints of the wanted days' ends.

    Each day runs again from its start, keeping its stages, and then backward. `out` gets the adjoint of the
    first start, and `table_change` the gradient.
    """
    k = work.k
    gradients = [k.variable(0.0) for _ in work.p]
    with work.each_layer() as layer:
        for row in work.carried_rows:
            work.put(CHANGE, row, layer, 0.0)
    with k.range(0, k.integer("days")) as count:
        day = k.integer("days") - 1 - count
        forcing_row = k.buffer("rows", "i64")[day]
        place = k.buffer("places", "i64")[day]
        with work.each_layer() as layer:
            for row in work.carried_rows:
                work.put(STATE, row, layer, work.read_profile("start", day, row, layer))
            with k.when(place >= 0):
                for row in work.carried_rows:
                    arriving = work.read_profile("start_change", place, row, layer)
                    work.put(CHANGE, row, layer, work.get(CHANGE, row, layer) + arriving)
        take_day(ForwardDay(work, forcing_row), work.steps)
        take_day(AdjointDay(work, forcing_row, gradients), work.steps, backward=True)
    work.export("out", CHANGE, 0)
    for n, gradient in enumerate(gradients):
        work.write("table_change", n, gradient.get())
