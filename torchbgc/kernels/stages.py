"""Cut the body of a loop over blocks into stages, each of which then becomes a short loop of its own.

As one loop, a model's step is too long for a CPU's cache of decoded instructions, needs more registers than
there are, and waits on its own results. In a short loop the CPU overlaps one block with the next. The
arithmetic stays the same.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from torchbgc.kernels.cuts import ALIASES, Lives, cheapest_cuts
from torchbgc.kernels.graph import ACROSS_LANES, Node, Scope
from torchbgc.kernels.program import Buffer, Effect, Statement, Variable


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
    body = _storing_early(body, _Uses(body, live))
    lives = _lives(body, _Uses(body, live))
    cuts = cheapest_cuts(body, lives)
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
        self.of_buffers: dict[Buffer, list[int]] = defaultdict(list)
        for place, statement in enumerate(body):
            self._note(statement, place)
        for alias in reversed(body):
            if isinstance(alias, Node) and alias.op in ALIASES:
                original = alias.args[0].index
                self.last[original] = max(self.last[original], self.last[alias.index])

    def _note(self, statement: Statement, place: int) -> None:
        used: list[object] = [*statement.args]
        if isinstance(statement, Scope):
            for inner in _flattened(statement, self._live):
                self._note(inner, place)
        elif isinstance(statement, Node):
            used.append(statement.value)
        else:
            used.append(statement.target)
            if isinstance(statement.target, Buffer):
                self.first_write.setdefault(statement.target, place)
        for thing in used:
            if isinstance(thing, Node):
                self.last[thing.index] = place
            elif isinstance(thing, Variable):
                self.of_variables[thing].append(place)
            elif isinstance(thing, Buffer):
                self.of_buffers[thing].append(place)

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


def _storing_early(body: Sequence[Statement], uses: _Uses) -> list[Statement]:
    """Each write to a tile moves up to its value, which then need not wait in a slot.

    It passes no use of what was read from its buffer. One that follows another write there stays in its place.
    """

    def follows(place: int) -> int:
        write = body[place]
        if not (isinstance(write, Effect) and isinstance(write.target, Buffer) and write.target.is_local):
            return place
        earlier = [other for other in uses.of_buffers[write.target] if other < place]
        reads = [read for other in earlier if isinstance(read := body[other], Node)]
        if len(reads) < len(earlier):
            return place
        needed = [uses.last[read.index] for read in reads]
        needed += [uses.made.get(argument.index, 0) for argument in write.args]
        return min(place, max(needed))

    return [body[place] for place in sorted(range(len(body)), key=follows)]


def _lives(body: Sequence[Statement], uses: _Uses) -> Lives:
    lives = Lives({}, [range(places[0] + 1, places[-1] + 1) for places in uses.of_variables.values()])
    remade: set[int] = set()
    for place, node in enumerate(body):
        if not isinstance(node, Node):
            continue
        last = uses.last.get(node.index, place)
        is_cheap = node.op in (*ALIASES, "read") or not (node.wide or node.op in ACROSS_LANES)
        if is_cheap and uses.follows_from(node, remade) and uses.gives_the_same_again(node, until=last):
            remade.add(node.index)
        elif node.op in ALIASES:
            continue
        elif node.wide and node.dtype != "bool":
            lives.storable[node.index] = range(place + 1, last + 1)
        else:
            lives.whole.append(range(place + 1, last + 1))
    return lives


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
