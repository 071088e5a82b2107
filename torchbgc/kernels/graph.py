"""The graph that both emitters compile.

A node is placed in the outermost scope in which its arguments exist, so invariants leave loops as
the graph is built. Equal nodes are shared. A node is `wide` if it differs between lanes.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchbgc.modelling.switches import Switch

if TYPE_CHECKING:
    from torchbgc.kernels.program import Buffer, Effect, Variable

    #: What a node holds beside its arguments: a constant's number, an integer argument's name, the variable
    #: or buffer that it reads, or the serial number that keeps a copy apart.
    Payload = float | str | Variable | Buffer | None

    _StandIn = Any  # torch's functions take a node wherever they take a tensor
else:
    _StandIn = object

FLOATS = ("f32", "f64")
COMPARISONS = ("lt", "le", "eq", "ne")
#: These take a value from each lane. All but the last give one value for all lanes.
ACROSS_LANES = ("any", "sum", "max", "running_sum")
_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


class UntraceableError(Exception):
    """The equations use an operation that the kernels lack."""


@dataclass(eq=False)
class Scope:
    """A block of statements: the kernel, a loop, a condition, or one that only stands apart."""

    kind: str
    depth: int
    #: The node that a condition tests, or the variable that a loop tests.
    args: tuple[Node | Variable, ...] = ()
    body: list[Node | Effect | Scope] = field(default_factory=list)
    #: Whether it seldom runs, so that the code around it should get the registers.
    rare: bool = False


def _binary(op: str, swap: bool = False) -> Callable[[Node, Operand], Any]:
    """An operator. Its result is a node, but mypy would take `1 / (a + b)` for a float if it were told so."""

    def method(self: Node, other: Operand) -> Node:
        return self.graph.binary(op, *((other, self) if swap else (self, other)))

    return method


class Node(_StandIn):
    """One value in a kernel. It stands in for a tensor while equations are traced."""

    #: What `torch.name(node)` and `node.name()` do. `torchbgc.kernels.functions` fills it.
    functions: dict[str, Callable[..., Any]] = {}
    __array_ufunc__ = None

    def __init__(
        self,
        graph: Graph,
        op: str,
        args: tuple[Node, ...],
        dtype: str,
        wide: bool,
        scope: Scope,
        value: Payload,
    ) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.dtype = dtype
        self.wide = wide
        self.scope = scope
        self.value = value
        self.index = graph.size
        graph.size += 1
        #: For a smooth function that is built from bit tricks or branches: each argument, with a maker of the
        #: derivative with respect to it.
        self.rule: Sequence[tuple[Node, Callable[[], Operand]]] | None = None

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __and__, __rand__ = _binary("and"), _binary("and", True)
    __or__, __ror__ = _binary("or"), _binary("or", True)
    __xor__, __rxor__ = _binary("xor"), _binary("xor", True)
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    __eq__, __ne__ = _binary("eq"), _binary("ne")  # type: ignore[assignment]

    def __hash__(self) -> int:
        return self.index

    def __floordiv__(self, other: Operand) -> Node:
        if self.dtype == "i64":
            return self.graph.binary("div", self, other)
        return (self / other).floor()

    def __mod__(self, other: Operand) -> Node:
        return self - (self // other) * other

    def __neg__(self) -> Node:
        return self.graph.make("neg", self) if self.dtype in FLOATS else self.graph.binary("sub", 0, self)

    def __pos__(self) -> Node:
        return self

    def __invert__(self) -> Node:
        return self ^ True

    def __abs__(self) -> Node:
        return self.graph.make("abs", self)

    def __pow__(self, other: Operand) -> Node:
        return self.functions["pow"](self, other)

    def __rpow__(self, other: Operand) -> Node:
        return self.functions["pow"](other, self)

    def __bool__(self) -> bool:
        raise UntraceableError("a Python condition on a value")

    def __float__(self) -> float:
        raise UntraceableError("float()")

    def __getitem__(self, _: object) -> Node:
        raise UntraceableError("indexing")

    def __getattr__(self, name: str) -> Callable[..., Node]:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self.functions:
            raise UntraceableError(f"Tensor.{name}")
        return lambda *args, **kwargs: self.functions[name](self, *args, **kwargs)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., object],
        _: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> Operand:
        name = func.__name__.strip("_").removeprefix("special_")
        if name not in cls.functions:
            raise UntraceableError(f"torch.{name}")
        try:
            return cls.functions[name](*args, **(kwargs or {}))
        except TypeError as error:
            raise UntraceableError(f"torch.{name} with these arguments") from error

    def cast(self, dtype: str) -> Node:
        if dtype == self.dtype:
            return self
        if self.dtype == "bool":
            return self.graph.where(self, self.graph.constant(1, dtype), 0)
        return self.graph.make("cast", self, dtype=dtype)

    def bitcast(self, dtype: str) -> Node:
        return self.graph.make("bitcast", self, dtype=dtype)

    @property
    def number(self) -> float:
        """The value of a constant."""
        assert isinstance(self.value, float | int)
        return self.value

    def equals(self, number: float) -> bool:
        return self.op == "const" and self.value == number

    def is_product(self) -> bool:
        return self.op == "mul" and self.rule is None


#: A traced value, or a constant. Equations call their nodes tensors; a true tensor must have one element.
Operand = Node | Tensor | float


class Graph:
    """Makes nodes, and simplifies them on the way."""

    def __init__(self, real: str, natives: Collection[str] = ()) -> None:
        self.real = real
        #: The operations that this target has beyond those that all have, such as "exp2".
        self.natives = natives
        self.size = 0
        self.root = Scope("kernel", 0)
        self._known: dict[tuple[Payload, ...], Node] = {}
        self._switches: list[Switch] | None = None

    @contextmanager
    def recording(self, found: list[Switch] | None) -> Iterator[None]:
        """Within it, each switch is added to `found` as it is met. None keeps them from an outer list."""
        outer, self._switches = self._switches, found
        try:
            yield
        finally:
            self._switches = outer

    def _record(self, op: str, result: Node, args: Sequence[Node]) -> None:
        if self._switches is None or args[0].dtype not in FLOATS:
            return
        if op in ("lt", "le"):
            self._switches.append(Switch(result, args[0] - args[1]))
        elif op == "floor":
            self._switches.append(Switch(result, args[0]))
        elif op == "abs":
            self.binary("lt", 0, args[0])  # which records itself

    def constant(self, value: Operand, dtype: str | None = None) -> Node:
        if isinstance(value, Node):
            return value
        if hasattr(value, "numel") and value.numel() != 1:
            raise UntraceableError("a tensor constant with several elements")
        dtype = dtype or self.real
        number = float(value) if dtype in FLOATS else int(value)
        key = (dtype, repr(number))
        if key not in self._known:
            self._known[key] = Node(self, "const", (), dtype, False, self.root, number)
            self.root.body.append(self._known[key])
        return self._known[key]

    def make(
        self, op: str, *args: Node, dtype: str | None = None, wide: bool | None = None, value: Payload = None
    ) -> Node:
        dtype = dtype or args[-1].dtype
        if op in _FOLDED and dtype in FLOATS and all(arg.op == "const" for arg in args):
            return self.constant(_FOLDED[op](*(arg.number for arg in args)), dtype)
        key = (op, dtype, value, *(arg.index for arg in args))
        if key not in self._known:
            scope = max((arg.scope for arg in args), key=lambda s: s.depth)
            wide = any(arg.wide for arg in args) if wide is None else wide
            self._known[key] = Node(self, op, args, dtype, wide, scope, value)
            scope.body.append(self._known[key])
        self._record(op, self._known[key], args)
        return self._known[key]

    def copy(self, value: Operand) -> Node:
        """A node of its own that no rewrite looks through, to differentiate with respect to."""
        return self.make("copy", self.constant(value), value=self.size)

    def _alike(self, a: Operand, b: Operand, numeric: bool) -> tuple[Node, Node]:
        dtypes = [x.dtype for x in (a, b) if isinstance(x, Node) and not (numeric and x.dtype == "bool")]
        dtype = dtypes[0] if dtypes else self.real
        if set(dtypes) == set(FLOATS):  # as in torch, so that a time in float64 keeps its digits
            dtype = "f64"
        a, b = self.constant(a, dtype), self.constant(b, dtype)
        return (a if a.dtype == dtype else a.cast(dtype)), (b if b.dtype == dtype else b.cast(dtype))

    def where(self, condition: Operand, a: Operand, b: Operand) -> Node:
        a, b = self._alike(a, b, numeric=False)
        return a if a is b else self.make("where", self.constant(condition, "bool"), a, b)

    def binary(self, op: str, a: Operand, b: Operand) -> Node:
        a, b = self._alike(a, b, numeric=op not in ("and", "or", "xor"))
        if op in COMPARISONS:
            return self.make(op, a, b, dtype="bool")
        if op in ("add", "sub", "xor") and b.equals(0) or op in ("mul", "div") and b.equals(1):
            return a
        if op == "add" and a.equals(0) or op == "mul" and a.equals(1):
            return b
        return self._arithmetic(op, a, b) if a.dtype in FLOATS else self.make(op, a, b)

    def _arithmetic(self, op: str, a: Node, b: Node) -> Node:
        """Turn division by an invariant into a product, gather invariant factors, fuse multiply-adds."""
        if op == "div" and b.scope.depth < a.scope.depth:
            return a * (1 / b.number if b.op == "const" and b.number else 1 / b)
        if op == "mul":
            outer, inner = sorted((a, b), key=lambda node: node.scope.depth)
            if inner.is_product() and outer.scope.depth < inner.scope.depth:
                factor, rest = sorted(inner.args, key=lambda node: node.scope.depth)
                if factor.scope.depth < rest.scope.depth:
                    return self.make("mul", factor * outer, rest)
        if op in ("add", "sub"):
            depth = max(a.scope.depth, b.scope.depth)
            products = [one for one in (a, b) if one.is_product() and one.scope.depth == depth]
            # An older one is more often needed elsewhere too, and is ready sooner.
            newest = max(products, key=lambda product: product.index, default=None)
            if newest is b:
                return self.make("fma", b.args[0] if op == "add" else -b.args[0], b.args[1], a)
            if newest is a:
                return self.make("fma", *a.args, b if op == "add" else -b)
        return self.make(op, a, b)
