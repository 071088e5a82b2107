"""The graph's arithmetic as LLVM instructions, on vectors of explicit width."""

import struct
from collections.abc import Sequence

import numpy as np

from torchbgc.kernels.graph import COMPARISONS, FLOATS, Node

TYPES = {"f32": "float", "f64": "double", "u32": "i32", "i64": "i64", "bool": "i1"}
_SUFFIXES = {"f32": "f32", "f64": "f64", "u32": "i32", "i64": "i64", "bool": "i1"}
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_ON_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_ON_INTEGERS = {"div": "udiv", "shr": "lshr", "lt": "icmp slt", "le": "icmp sle"}
_ON_INTEGERS |= {"eq": "icmp eq", "ne": "icmp ne"}
_INTRINSICS = {"fma": "fmuladd", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "sin": "sin", "cos": "cos"}
_INTRINSICS["greater_word"] = "umax"
_REDUCTIONS = {"sum": "fadd", "max": "fmax"}
_CASTS = {("f32", "f64"): "fpext", ("f64", "f32"): "fptrunc", ("u32", "i64"): "zext", ("i64", "u32"): "trunc"}
#: The float32 numbers in a register of AVX-512.
_REGISTER = 16


def literal(node: Node) -> str:
    if node.dtype not in FLOATS:
        return str(node.number)
    with np.errstate(over="ignore"):
        rounded = float(np.float32(node.number)) if node.dtype == "f32" else node.number
    return "0x" + struct.pack(">d", rounded).hex()


def _swapped(order: Sequence[int]) -> list[int]:
    """The middle two of every four change places."""
    return [order[first + n] for first in range(0, len(order), 4) for n in (0, 2, 1, 3)]


class Instructions:
    """It gathers the lines of a function, and the declarations that they need."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        self.declared: set[str] = set()
        #: By a node's index.
        self.names: dict[int, str] = {}
        #: Those of the scalars that are at hand as vectors too.
        self.spread: dict[int, str] = {}
        self._count = 0

    def name(self, node: Node) -> str:
        return self.names[node.index]

    def fresh(self) -> str:
        self._count += 1
        return f"t{self._count}"

    def let(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, dtype: str, wide: bool) -> str:
        return f"<{self.lanes} x {TYPES[dtype]}>" if wide else TYPES[dtype]

    def suffix(self, dtype: str, wide: bool = True) -> str:
        return (f"v{self.lanes}" if wide else "") + _SUFFIXES[dtype]

    def value(self, node: Node, wide: bool = False) -> str:
        if node.wide or not wide:
            return self.name(node)
        return self.spread.get(node.index) or self.in_every_lane(self.name(node), node.dtype)

    def in_every_lane(self, name: str, dtype: str) -> str:
        scalar, vector = TYPES[dtype], self.type(dtype, True)
        first = self.let(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        return self.let(
            f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def typed(self, node: Node, wide: bool = False) -> str:
        return f"{self.type(node.dtype, wide or node.wide)} {self.value(node, wide)}"

    def call(self, result: str, name: str, *arguments: tuple[str, str], flags: str = "") -> str:
        self.declared.add(f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in arguments)})")
        return f"call {flags} {result} @llvm.{name}({', '.join(' '.join(pair) for pair in arguments)})"

    def lane_numbers(self, kind: str, numbers: Sequence[float] | None = None) -> str:
        return "<" + ", ".join(f"{kind} {n}" for n in (numbers or range(self.lanes))) + ">"

    def pure(self, node: Node) -> str:
        op, wide, source = node.op, node.wide, node.args[0]
        result = self.type(node.dtype, wide)
        if op == "any":
            return self.any_lane(source)
        if op in _REDUCTIONS:
            operand = self.type(source.dtype, True), self.value(source, True)
            start = [(result, "0.0")] if op == "sum" else []
            name = f"vector.reduce.{_REDUCTIONS[op]}.{self.suffix(source.dtype)}"
            return self.call(result, name, *start, operand, flags="reassoc nnan")
        if op in _INTRINSICS:
            arguments = [(result, self.value(arg, wide)) for arg in node.args]
            return self.call(result, f"{_INTRINSICS[op]}.{self.suffix(node.dtype, wide)}", *arguments)
        if op == "where":
            return f"select {self.typed(source)}, " + ", ".join(self.typed(arg, wide) for arg in node.args[1:])
        if op == "running_sum":
            return self.running_sum(source)
        if op in ("fraction", "scale"):
            return self.with_avx512(node)
        if op == "swapped":
            order = self.lane_numbers("i32", _swapped(range(self.lanes)))
            return f"shufflevector {self.typed(source)}, {result} poison, {self.type('u32', True)} {order}"
        if op in ("mulhi", "swapped_mulhi"):
            return self.high_product(node)
        if op == "cast":  # integers that become floats are below 2**31, and the signed form is the fast one
            op = _CASTS.get((source.dtype, node.dtype), "sitofp" if node.dtype in FLOATS else "fptosi")
            if op == "sitofp" and source.dtype == "i64":
                narrow = self.type("u32", wide)
                return f"sitofp {narrow} {self.let(f'trunc {self.typed(source)} to {narrow}')} to {result}"
        if node.op in ("cast", "bitcast"):
            return f"{op} {self.typed(source)} to {result}"
        name = _ON_FLOATS[op] if source.dtype in FLOATS else _ON_INTEGERS.get(op, op)
        kind = self.type(source.dtype, wide) if op in COMPARISONS else result
        return f"{name} {kind} " + ", ".join(self.value(arg, wide) for arg in node.args)

    def any_lane(self, condition: Node) -> str:
        """By way of whole words, since LLVM would otherwise pack the condition into bytes first."""
        words = self.type("u32", True)
        masks = self.let(f"sext {self.typed(condition, True)} to {words}")
        joined = self.let(self.call("i32", f"vector.reduce.or.{self.suffix('u32')}", (words, masks)))
        return f"icmp ne i32 {joined}, 0"

    def high_product(self, node: Node) -> str:
        """The top word of a 32 by 32 bit product. Even and odd lanes go apart, which needs no unpacking."""
        word = node.args[0]
        multiplier = node.args[1].number
        if not node.wide:
            product = self.let(f"mul i64 {self.let(f'zext {self.typed(word)} to i64')}, {multiplier}")
            return f"trunc i64 {self.let(f'lshr i64 {product}, 32')} to i32"
        half, words = self.lanes // 2, self.type("u32", True)
        pairs = f"<{half} x i64>"
        packed = self.let(f"bitcast {self.typed(word)} to {pairs}")
        products = []
        for op, operand in (("and", 0xFFFFFFFF), ("lshr", 32)):
            part = self.let(f"{op} {pairs} {packed}, {self.lane_numbers('i64', [operand] * half)}")
            product = self.let(f"mul {pairs} {part}, {self.lane_numbers('i64', [multiplier] * half)}")
            products.append(f"{words} {self.let(f'bitcast {pairs} {product} to {words}')}")
        order = [self.lanes + n if n % 2 else n + 1 for n in range(self.lanes)]
        if node.op == "swapped_mulhi":
            order = _swapped(order)
        return f"shufflevector {', '.join(products)}, {words} {self.lane_numbers('i32', order)}"

    def running_sum(self, values: Node) -> str:
        """Each round adds the sums from twice as far back."""
        vector = self.type(values.dtype, True)
        sums = self.value(values, True)
        for power in range(self.lanes.bit_length() - 1):
            order = [n - 2**power if n >= 2**power else self.lanes for n in range(self.lanes)]
            behind = self.shuffled(f"{vector} {sums}", f"{vector} zeroinitializer", order)
            sums = self.let(f"fadd {vector} {sums}, {behind}")
        return f"bitcast {vector} {sums} to {vector}"

    def with_avx512(self, node: Node) -> str:
        """`fraction` is what rounding to the nearest whole number takes off, and `scale(a, n)` is a 2**n.

        LLVM has them only for a register at a time. A scalar takes the same way, so that it rounds alike.
        """
        register = f"<{_REGISTER} x float>"
        vector = self.type(node.dtype, True)
        operands = [self.typed(argument, True) for argument in node.args]
        name, mode = ("reduce", [("i32", "8")]) if node.op == "fraction" else ("scalef", [])
        unmasked = (register, "poison"), ("i16", "-1"), ("i32", "4")
        results = []
        for first in range(0, self.lanes if node.wide else 1, _REGISTER):
            lanes = range(first, first + _REGISTER)
            parts = [(register, self.shuffled(whole, f"{vector} poison", lanes)) for whole in operands]
            call = self.call(register, f"x86.avx512.mask.{name}.ps.512", *parts, *mode, *unmasked)
            results.append(f"{register} {self.let(call)}")
        if not node.wide:
            return f"extractelement {results[0]}, i32 0"
        return f"bitcast {vector} {self.shuffled(results[0], results[-1], range(self.lanes))} to {vector}"

    def shuffled(self, first: str, second: str, order: Sequence[int]) -> str:
        return self.let(
            f"shufflevector {first}, {second}, <{len(order)} x i32> {self.lane_numbers('i32', order)}"
        )
