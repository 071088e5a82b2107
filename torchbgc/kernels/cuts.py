"""Where to cut straight code into stages, by an estimate of the cycles that a CPU takes for each.

A long stage fills the CPU's queue with operations that wait for one another, and runs out of registers. A short
one spends its time on loads, stores and its own loop. The numbers were fitted to `npzd` on a Zen 3.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchbgc.kernels.graph import FLOATS, Node, Scope
from torchbgc.kernels.program import Statement

#: These make no instruction, so they stand for their argument.
ALIASES = ("copy", "bitcast")
#: Nor do these, as a rule: they join the instruction that uses them.
_FREE = (*ALIASES, "read", "get", "set", "neg", "lt")
#: The cycles until a result is ready. Other operations take one, as do sums of integers.
_LATENCIES = {"add": 3, "sub": 3, "mul": 3, "cast": 3, "fma": 4, "div": 11, "sqrt": 14}
_LATENCIES |= {"mulhi": 6, "swapped_mulhi": 5}
#: The instructions of the operations that take several.
_INSTRUCTIONS = {"mulhi": 4, "swapped_mulhi": 4}
_INSTRUCTIONS_A_CYCLE = 4.2
#: The share of loads that are instructions of their own.
_LONE_LOADS = 0.6
#: How many operations can wait at once before the CPU stalls.
_QUEUE = 40
#: What a loop itself costs for each block, in cycles.
_FOR_A_LOOP = 1.3
#: A stage of n operations loses n^2 over this many cycles, for want of registers.
_LENIENCY = 250
#: The limits on a stage's speed are joined by this norm, since one that is nearly met also slows it.
_NORM = 4
#: A stage's start is sought among so many of the places before its end, which bounds the time to plan.
_STARTS_TRIED = 80


class Lives(NamedTuple):
    """Each is the range of the places before which a cut would part a value from a use of it."""

    #: Of those that can wait in memory, by their indices.
    storable: dict[int, range]
    #: Of variables, conditions and reductions, which cannot.
    whole: list[range]


def cheapest_cuts(body: Sequence[Statement], lives: Lives) -> list[int]:
    """By dynamic programming over where the last stage starts."""
    barred = {place for life in lives.whole for place in life}
    # For each place, the first place past the making of each value that a cut would part, in order.
    parted: dict[int, list[int]] = defaultdict(list)
    for life in lives.storable.values():
        for place in life:
            parted[place].append(life.start)

    candidates = _Candidates()
    start_before: dict[int, int] = {}
    for end, statement in enumerate(body, 1):
        candidates.extend(statement, end - 1)
        if end not in barred:
            start_before[end], cycles = candidates.cheapest(parted[end])
            candidates.begin_another(end, cycles)

    cuts = [len(body)]
    while cuts[-1]:
        cuts.append(start_before[cuts[-1]])
    return cuts[-2:0:-1]


class _Candidates:
    """Stages that start at different places, and all end at the statement in hand. Arrays go by candidate."""

    def __init__(self) -> None:
        self._count = 1
        self._starts = np.zeros(_STARTS_TRIED, dtype=int)
        self._cycles_before = np.zeros(_STARTS_TRIED)
        self._operations = np.zeros(_STARTS_TRIED)
        self._loads = np.zeros(_STARTS_TRIED)
        #: The cycles that its operations wait for their arguments, summed.
        self._waits = np.zeros(_STARTS_TRIED)
        #: By a node's index: its place with the cycle at which it is ready, and when it was last in a register.
        self._ready: dict[int, tuple[int, np.ndarray]] = {}
        self._touched: dict[int, int] = {}

    def begin_another(self, start: int, cycles_before: float) -> None:
        """It takes the place of the oldest."""
        oldest = self._count % _STARTS_TRIED
        self._count += 1
        self._starts[oldest] = start
        self._cycles_before[oldest] = cycles_before
        for tally in (self._operations, self._loads, self._waits):
            tally[oldest] = 0

    def extend(self, statement: Statement, place: int) -> None:
        if isinstance(statement, Scope) or statement.op == "read":
            return
        operands = [node.index for node in statement.args if node.wide]
        if not operands:
            return
        ready = self._when_all_are_ready(operands)
        if statement.op not in _FREE:
            instructions = _INSTRUCTIONS.get(statement.op, 1)
            self._operations += instructions
            self._waits += instructions * ready
            for index in operands:
                self._loads += _LONE_LOADS * (self._starts > self._touched.get(index, -1))
                self._touched[index] = place
        if isinstance(statement, Node):
            self._ready[statement.index] = (place, ready + _latency(statement))
            self._touched[statement.index] = place

    def _when_all_are_ready(self, indices: Iterable[int]) -> np.ndarray:
        """What an earlier stage has made is ready at once."""
        latest = np.zeros(_STARTS_TRIED)
        for place, ready in (self._ready[index] for index in indices if index in self._ready):
            latest = np.maximum(latest, ready * (self._starts <= place))
        return latest

    def cheapest(self, parted: Sequence[int]) -> tuple[int, float]:
        """The start of the one with which all stages so far take the fewest cycles, and that number."""
        stores = len(parted) - np.searchsorted(parted, self._starts, side="right")
        to_issue = (self._operations + self._loads + stores) / _INSTRUCTIONS_A_CYCLE
        # By Little's law. On average an operation joins the queue halfway through the stage, and waits less.
        to_wait = self._waits / (_QUEUE + self._operations / 2)
        cycles = (to_issue**_NORM + to_wait**_NORM) ** (1 / _NORM) + self._operations**2 / _LENIENCY
        totals = self._cycles_before + cycles + _FOR_A_LOOP
        best = totals.argmin()
        return int(self._starts[best]), float(totals[best])


def _latency(node: Node) -> int:
    if node.op in _FREE:
        return 0
    is_a_sum_of_integers = node.op in ("add", "sub") and node.dtype not in FLOATS
    return 1 if is_a_sum_of_integers else _LATENCIES.get(node.op, 1)
