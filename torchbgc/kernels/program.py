"""Statements around the graph: arguments, variables, loads, stores and loops."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchbgc.kernels import functions  # noqa: F401  (fills Node.functions)
from torchbgc.kernels.graph import Graph, Node, Operand, Scope

if TYPE_CHECKING:
    from torchbgc.kernels.graph import Payload

#: An operand that is a whole number: a place in a buffer, a count, or a loop's bound.
Index = Node | Tensor | int
#: What a compiled program is called with: a tensor for each buffer and a number for each integer, by name.
Arguments = Mapping[str, Tensor | int]


@dataclass(eq=False)
class Effect:
    """A statement with no value."""

    op: str
    target: Variable | Buffer | None
    args: tuple[Node, ...] = ()


Statement = Node | Effect | Scope


class Variable:
    """A value that loops and conditions may change."""

    def __init__(self, program: Program, first: Node, wide: bool, in_memory: bool = False) -> None:
        self.program = program
        #: On a CPU it then keeps one place. Among hundreds, LLVM would copy each at every turn of a loop.
        self.in_memory = in_memory
        self.dtype = first.dtype
        self.wide = wide
        #: That of the scope in which it was made.
        self.depth = program.scope.depth
        self.name = f"v{len(program.variables)}"
        program.variables.append(self)
        self.set(first)

    def get(self) -> Node:
        return self.program.pin("get", (), self.dtype, self.wide, self)

    def set(self, value: Operand) -> None:
        self.program.effect("set", self, self.program.constant(value, self.dtype).cast(self.dtype))


@dataclass(eq=False)
class Buffer:
    """A flat tensor that the caller passes by name."""

    program: Program
    name: str
    dtype: str

    @property
    def is_local(self) -> bool:
        """Then no other buffer shares its memory."""
        return self in self.program.locals

    def _index(self, index: Index) -> Node:
        return self.program.constant(index, "i64")

    def __getitem__(self, index: Index) -> Node:
        """One element, or one for each lane if the index is wide."""
        index = self._index(index)
        return self.program.pin("load", (index,), self.dtype, index.wide, self)

    def __setitem__(self, index: Index, value: Operand) -> None:
        self.program.effect("store", self, self._index(index), self.program.constant(value, self.dtype))

    def read(self, start: Index, count: Index) -> Node:
        """Consecutive elements, one for each of the first `count` lanes. Other lanes hold 0."""
        return self.program.pin("read", (self._index(start), self._index(count)), self.dtype, True, self)

    def write(self, start: Index, count: Index, value: Operand) -> None:
        value = self.program.constant(value, self.dtype)
        self.program.effect("write", self, self._index(start), self._index(count), value)

    def scatter(self, index: Node, count: Index, value: Operand) -> None:
        """Each of the first `count` lanes stores its value at its own index."""
        value = self.program.constant(value, self.dtype)
        self.program.effect("scatter", self, index, self._index(count), value)

    def atomic_add(self, index: Index, amount: int) -> Node:
        """Add, in order with every other thread, and return the earlier value. CPU only."""
        args = (self._index(index), self._index(amount))
        return self.program.pin("atomic_add", args, self.dtype, False, self)


def _acting(scope: Scope) -> list[Statement]:
    """The statements that must run even if nothing uses their value."""
    return [s for s in scope.body if not isinstance(s, Node) or s.op == "atomic_add"]


class Program(Graph):
    """One kernel, over blocks of `lanes` members. A `Tile` holds up to `tile` of them."""

    def __init__(self, real: str, lanes: int, tile: int = 0, natives: Collection[str] = ()) -> None:
        super().__init__(real, natives)
        self.lanes = lanes
        self.tile = tile or lanes
        self.scope = self.root
        self.buffers: dict[str, Buffer] = {}
        self.locals: list[Buffer] = []
        self.integers: dict[str, Node] = {}
        self.variables: list[Variable] = []
        self.lane = self.pin("lane", (), "i64", True)
        #: A number that no two tasks have at once, by which they can share out a work area.
        self.worker = self.pin("worker", (), "i64", False)

    def pin(self, op: str, args: tuple[Node, ...], dtype: str, wide: bool, value: Payload = None) -> Node:
        """A node that must be evaluated here and now."""
        node = Node(self, op, args, dtype, wide, self.scope, value)
        self.scope.body.append(node)
        return node

    def here(self, value: Operand) -> Node:
        """The same value, as a node of this scope. Work on it is then not hoisted out of a rare branch."""
        node = self.constant(value)
        return self.pin("copy", (node,), node.dtype, node.wide)

    def effect(self, op: str, target: Variable | Buffer | None = None, *args: Node) -> None:
        self.scope.body.append(Effect(op, target, args))

    def buffer(self, name: str, dtype: str | None = None) -> Buffer:
        return self.buffers.setdefault(name, Buffer(self, name, dtype or self.real))

    def local(self, dtype: str | None = None) -> Buffer:
        """A buffer of the thread's own, with an element for each member of a tile. CPU only."""
        self.locals.append(Buffer(self, f"local{len(self.locals)}", dtype or self.real))
        return self.locals[-1]

    def integer(self, name: str) -> Node:
        if name not in self.integers:
            self.integers[name] = Node(self, "argument", (), "i64", False, self.root, name)
            self.root.body.append(self.integers[name])
        return self.integers[name]

    def variable(
        self, first: Operand, dtype: str | None = None, wide: bool = True, in_memory: bool = False
    ) -> Variable:
        return Variable(self, self.constant(first, dtype), wide, in_memory)

    def across(self, op: str, value: Operand) -> Node:
        """The `any`, `sum` or `max` over all lanes."""
        return self.make(op, self.constant(value), wide=False)

    def running_sum(self, value: Operand) -> Node:
        """For each lane, the sum up to and with its own. The order of the sums differs between targets."""
        return self.make("running_sum", self.constant(value), wide=True)

    def barrier(self) -> None:
        """After it, each lane sees what the others have stored."""
        self.effect("barrier")

    @contextmanager
    def _block(self, kind: str, *args: Node | Variable, rare: bool = False) -> Iterator[None]:
        outer = self.scope
        self.scope = Scope(kind, outer.depth + 1, args, rare=rare)
        yield
        outer.body.append(self.scope)  # after whatever was hoisted out of it
        self.scope = outer

    @contextmanager
    def back_in(self, outer: Scope) -> Iterator[None]:
        """Statements within it go to an enclosing scope, ahead of the block that is being written."""
        inner, self.scope = self.scope, outer
        yield
        self.scope = inner

    def when(self, condition: Node, rare: bool = False) -> AbstractContextManager[None]:
        return self._block("when", condition, rare=rare)

    def repeat(self, flag: Variable, rare: bool = False) -> AbstractContextManager[None]:
        """Run the block for as long as the flag holds."""
        return self._block("repeat", flag, rare=rare)

    def apart(self) -> AbstractContextManager[None]:
        """Run the block once. As in a loop, what comes from outside it counts as invariant."""
        return self._block("apart")

    def routine(self) -> AbstractContextManager[None]:
        """Run the block once. Nothing comes out of it but what it stores, so it may become a function."""
        return self._block("routine")

    @contextmanager
    def blocks(self, members: Node) -> Iterator[Node]:
        """The offset of each block in a tile, which has at least one. It is run in `stages`. CPU only."""
        with self._block("blocks", members, rare=self.scope.rare):
            yield self.pin("offset", (), "i64", False)

    @contextmanager
    def range(self, start: Index, stop: Index, stride: int = 1) -> Iterator[Node]:
        counter = self.variable(start, "i64", wide=False)
        flag = self.variable(counter.get() < stop, wide=False)
        with self.repeat(flag):
            index = counter.get()
            yield index
            counter.set(index + stride)
            flag.set(index + stride < stop)

    @contextmanager
    def tasks(self) -> Iterator[Node]:
        """The index of each task of a launch. Tasks start in order, on whichever thread is free."""
        with self._block("tasks"):
            yield self.pin("task", (), "i64", False)

    def live(self, calls: Mapping[Scope, Sequence[Node]] | None = None) -> set[int]:
        """The indices of the nodes that some statement needs. `calls` are scopes that need only those nodes."""
        pending: list[Node | Variable | Effect | Scope] = [self.root]
        needed: set[int] = set()
        while pending:
            item = pending.pop()
            if isinstance(item, Scope):
                pending += calls[item] if calls and item in calls else _acting(item)
            elif isinstance(item, Node):
                if item.index in needed:
                    continue
                needed.add(item.index)
            pending += getattr(item, "args", ())
        return needed
