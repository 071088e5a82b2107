"""Find what a routine needs from outside, so that it can be compiled as a function of its own.

Triton's time to compile grows much faster than a function's length, and doubles with each level of loops.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torchbgc.kernels.graph import Node, Scope
from torchbgc.kernels.program import Buffer, Effect, Statement, Variable


class Routine(NamedTuple):
    #: The nodes from outside that it makes again, in order.
    remade: list[Node]
    #: Those that it is given. They are all scalars, as Triton requires.
    taken: list[Node]
    buffers: list[Buffer]


def find_routines(kernel: Scope, live: set[int]) -> dict[Scope, Routine]:
    """The outermost of those that can be functions. The others stay in place."""
    written = {_subject(one) for one in _within(kernel, live) if isinstance(one, Effect)}
    found = {}
    pending = [kernel]
    while pending:
        scope = pending.pop()
        if scope.kind == "routine" and scope.body and (routine := _routine(scope, live, written)):
            found[scope] = routine
        else:
            pending += [inner for inner in scope.body if isinstance(inner, Scope)]
    return found


def _within(scope: Scope, live: set[int]) -> Iterator[Statement]:
    for statement in scope.body:
        if not isinstance(statement, Node) or statement.index in live:
            yield statement
        if isinstance(statement, Scope):
            yield from _within(statement, live)


def _subject(statement: Statement) -> object:
    """The buffer or variable that it reads or writes, if any."""
    if isinstance(statement, Scope):
        return None
    return statement.target if isinstance(statement, Effect) else statement.value


def _can_be_made_again(node: Node, written: set[object]) -> bool:
    return node.op not in ("get", "load", "read") or node.value not in written


def _routine(scope: Scope, live: set[int], written: set[object]) -> Routine | None:
    statements = list(_within(scope, live))
    known = {node.index for node in statements if isinstance(node, Node)}
    routine = Routine([], [], [])

    def fetch(node: Node) -> None:
        if node.index not in known:
            known.add(node.index)
            if not (node.op == "const" or node.wide and _can_be_made_again(node, written)):
                return routine.taken.append(node)
            use(node.value)
            for argument in node.args:
                fetch(argument)
            routine.remade.append(node)

    def use(thing: object) -> None:
        if isinstance(thing, Node):
            fetch(thing)
        elif isinstance(thing, Buffer) and thing not in routine.buffers:
            routine.buffers.append(thing)

    for statement in statements:
        for thing in (*statement.args, _subject(statement)):
            if isinstance(thing, Variable) and thing.depth < scope.depth:
                return None
            use(thing)
    return None if any(node.wide for node in routine.taken) else routine
