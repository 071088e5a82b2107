"""Cut the body of a loop over blocks into stages, each of which then becomes a short loop of its own.

As one loop, a model's step is too long for a CPU's cache of decoded instructions, needs more registers than
there are, and waits on its own results. In a short loop the CPU overlaps one block with the next. The
arithmetic stays the same.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from torchbgc.kernels.graph import ACROSS_LANES, Node, Scope
from torchbgc.kernels.program import Buffer, Statement, Variable

#: These make no instruction, so they stand for their argument.
_ALIASES = ("copy", "bitcast")
_FREE = (*_ALIASES, "read", "get", "neg")
#: A stage of n operations is taken to lose n^2 over this many cycles, where a value that passes between stages
#: loses one. Stages then have 20 to 40 operations, which was fastest with AVX2 and with AVX-512.
_LENIENCY = 80
#: What a loop itself costs, on that scale.
_FOR_A_LOOP = 6
#: A stage's start is sought among so many of the places before its end, which bounds the time to plan.
_STARTS_TRIED = 80


class Plan(NamedTuple):
    #: What is the same for all blocks.
    prelude: list[Node]
    stages: list[Sequence[Statement]]
    #: By its index, the slot in which a node waits for later stages. Any other that they need is made again.
    slots: dict[int, int]


def plan_stages(scope: Scope, live: set[int]) -> Plan:
    """One that seldom runs is left whole."""
    if scope.rare:
        return Plan([], [scope.body], {})
    whole = list(_flattened(scope, live))
    uses = _Uses(whole, live)
    prelude = _same_for_all_blocks(whole, uses)
    hoisted = {node.index for node in prelude}
    body = [one for one in whole if not (isinstance(one, Node) and one.index in hoisted)]
    lives = _lives(body, _Uses(body, live))
    cuts = _cheapest_cuts(body, lives)
    stages: list[Sequence[Statement]] = [body[a:b] for a, b in pairwise([0, *cuts, len(body)])]
    return Plan(prelude, stages, _slots(lives.storable, cuts))


def _flattened(scope: Scope, live: set[int]) -> Iterator[Statement]:
    for statement in scope.body:
        if isinstance(statement, Scope) and statement.kind == "apart":
            yield from _flattened(statement, live)
        elif not isinstance(statement, Node) or statement.index in live:
            yield statement


class _Uses:
    """The places in a body at which each thing is used. A nested scope counts as one place."""

    def __init__(self, body: Sequence[Statement], live: set[int]) -> None:
        self._live = live
        #: Both by a node's index.
        self.made = {one.index: place for place, one in enumerate(body) if isinstance(one, Node)}
        self.last: dict[int, int] = {}
        self.first_write: dict[Buffer, int] = {}
        self.of_variables: dict[Variable, list[int]] = defaultdict(list)
        for place, statement in enumerate(body):
            self._note(statement, place)
        for alias in reversed(body):
            if isinstance(alias, Node) and alias.op in _ALIASES:
                original = alias.args[0].index
                self.last[original] = max(self.last[original], self.last[alias.index])

    def _note(self, statement: Statement, place: int) -> None:
        used: list[object] = [*statement.args]
        if isinstance(statement, Scope):
            for inner in _flattened(statement, self._live):
                self._note(inner, place)
        elif isinstance(statement, Node):
            used.append(statement.value)
        elif isinstance(statement.target, Buffer):
            self.first_write.setdefault(statement.target, place)
        else:
            used.append(statement.target)
        for thing in used:
            if isinstance(thing, Node):
                self.last[thing.index] = place
            elif isinstance(thing, Variable):
                self.of_variables[thing].append(place)

    def follows_from(self, node: Node, known: set[int]) -> bool:
        """Whether its arguments are all known, or come from outside the body."""
        return all(argument.index in known or argument.index not in self.made for argument in node.args)

    def gives_the_same_again(self, node: Node, until: int) -> bool:
        """Whether it would, from the same arguments, at any place up to that one."""
        if node.op in ("load", "read"):
            assert isinstance(node.value, Buffer)
            return until <= self.first_write.get(node.value, until)
        return node.op not in ("get", "atomic_add")


def _same_for_all_blocks(body: Sequence[Statement], uses: _Uses) -> list[Node]:
    found: list[Node] = []
    known: set[int] = set()
    for node in body:
        if not isinstance(node, Node) or node.wide or node.op == "offset":
            continue
        if uses.follows_from(node, known) and uses.gives_the_same_again(node, until=len(body)):
            found.append(node)
            known.add(node.index)
    return found


class _Lives(NamedTuple):
    """Each is the range of the places before which a cut would part a value from a use of it."""

    #: Of those that can wait in memory, by their indices.
    storable: dict[int, range]
    #: Of variables, conditions and reductions, which cannot.
    whole: list[range]


def _lives(body: Sequence[Statement], uses: _Uses) -> _Lives:
    lives = _Lives({}, [range(places[0] + 1, places[-1] + 1) for places in uses.of_variables.values()])
    remade: set[int] = set()
    for place, node in enumerate(body):
        if not isinstance(node, Node):
            continue
        last = uses.last.get(node.index, place)
        is_cheap = node.op in (*_ALIASES, "read") or not (node.wide or node.op in ACROSS_LANES)
        if is_cheap and uses.follows_from(node, remade) and uses.gives_the_same_again(node, until=last):
            remade.add(node.index)
        elif node.op in _ALIASES:
            continue
        elif node.wide and node.dtype != "bool":
            lives.storable[node.index] = range(place + 1, last + 1)
        else:
            lives.whole.append(range(place + 1, last + 1))
    return lives


def _cheapest_cuts(body: Sequence[Statement], lives: _Lives) -> list[int]:
    """By dynamic programming over where the last stage starts."""
    work = [0, *accumulate(isinstance(one, Node) and one.wide and one.op not in _FREE for one in body)]
    barred = {place for life in lives.whole for place in life}
    # For each place, where the values that a cut would part were made, in order.
    parted: dict[int, list[int]] = defaultdict(list)
    for life in lives.storable.values():
        for place in life:
            parted[place].append(life.start)

    places = [0]
    least = {0: 0.0}
    start_before: dict[int, int] = {}
    for end in range(1, len(body) + 1):
        if end in barred:
            continue
        made = parted[end]
        starts = places[-_STARTS_TRIED:]
        costs = [
            least[start] + len(made) - bisect_right(made, start) + (work[end] - work[start]) ** 2 / _LENIENCY
            for start in starts
        ]
        least[end] = min(costs) + _FOR_A_LOOP
        start_before[end] = starts[costs.index(min(costs))]
        places.append(end)

    cuts = [len(body)]
    while cuts[-1]:
        cuts.append(start_before[cuts[-1]])
    return cuts[-2:0:-1]


def _slots(storable: dict[int, range], cuts: list[int]) -> dict[int, int]:
    """A slot is used again once the last stage that needs it is over."""
    slots = {}
    needed_until: list[int] = []
    for index, life in storable.items():
        first_stage, last_stage = (bisect_right(cuts, place - 1) for place in (life.start, life.stop))
        if first_stage < last_stage:
            free = (slot for slot, stage in enumerate(needed_until) if stage < first_stage)
            slot = slots[index] = next(free, len(needed_until))
            needed_until[slot : slot + 1] = [last_stage]
    return slots
