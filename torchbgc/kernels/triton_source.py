"""Emit a program as the text of a Triton kernel, and of the functions that it calls."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchbgc.kernels.graph import ACROSS_LANES, COMPARISONS, FLOATS, Node, Scope
from torchbgc.kernels.outlining import Routine, find_routines
from torchbgc.kernels.program import Buffer, Effect, Program, Statement, Variable

_TYPES = {"f32": "tl.float32", "f64": "tl.float64", "u32": "tl.uint32", "i64": "tl.int64", "bool": "tl.int1"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"shl": "<<", "shr": ">>", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {op: f"{{0}} {sign} {{1}}" for op, sign in _INFIX.items()}
_FORMS |= {op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "floor", "sin", "cos", "exp2")}
_FORMS |= {
    "neg": "-{0}",
    "copy": "{0}",
    "fma": "tl.fma({0}, {1}, {2})",
    "where": "tl.where({0}, {1}, {2})",
    "mulhi": "tl.umulhi({0}, {1})",
    "cast": "{0}.to({type})",
    "bitcast": "{0}.to({type}, bitcast=True)",
    "any": "tl.max({0}.to(tl.int32), 0) > 0",
    "sum": "tl.sum({0}, 0)",
    "max": "tl.max({0}, 0)",
    "running_sum": "tl.cumsum({0}, 0)",
    "greater_word": "tl.maximum({0}, {1})",
    "lane": "tl.arange(0, {lanes}).to(tl.int64)",
    "task": "tl.program_id(0).to(tl.int64)",
    "worker": "tl.program_id(0).to(tl.int64)",
    "argument": "{value}.to(tl.int64)",
    "get": "{value.name}",
    "load": "tl.load({value.name} + {0}).to({type})",
    "read": "tl.load({value.name} + {0} + lanes, mask=lanes < {1}, other=0).to({type})",
}
#: A whole number in a function's text. Functions that differ only in those share their code.
_NUMBER = re.compile(r"\{(-?\d+)\}")


def source_of(program: Program) -> str:
    live = program.live()
    routines = find_routines(program.root, live)
    functions, calls = _functions(routines, program.lanes, live)
    taken = {scope: routine.taken for scope, routine in routines.items()}
    kernel = _Writer(program.lanes, program.live(taken), calls)
    kernel.body(program.root.body)
    arguments = [*program.buffers, *(f"{name}: tl.int64" for name in program.integers)]
    return "\n".join([*functions, f"def kernel({', '.join(arguments)}):", *kernel.lines, ""])


class _Use(NamedTuple):
    """Of a function's text."""

    scope: Scope
    #: In the caller's names.
    arguments: list[str]
    #: What fills its blanks.
    numbers: list[int]


def _functions(
    routines: Mapping[Scope, Routine], lanes: int, live: set[int]
) -> tuple[list[str], dict[Scope, str]]:
    """Their definitions, and the call that stands for each routine."""
    uses_by_text: dict[str, list[_Use]] = defaultdict(list)
    for scope, routine in routines.items():
        writer = _FunctionWriter(lanes, live, {})
        writer.body([*routine.remade, *scope.body])
        arguments = [buffer.name for buffer in routine.buffers]
        arguments += [f"n{node.index}" for node in routine.taken]
        text = "\n".join([f"{', '.join(arguments)}):", *writer.lines])
        numbers = [int(number) for number in _NUMBER.findall(text)]
        uses_by_text[_renumbered(_NUMBER.sub("{}", text))].append(_Use(scope, arguments, numbers))

    functions: list[str] = []
    calls = {}
    for text, uses in uses_by_text.items():
        name = f"routine{len(functions)}"
        blanks = list(zip(*(use.numbers for use in uses), strict=True))
        # Each blank that varies is an argument. Those that vary alike share one.
        varying = {numbers: f"c{n}" for n, numbers in enumerate(dict.fromkeys(blanks)) if len(set(numbers)) > 1}
        filled = text.format(*(varying.get(one) or _whole(one[0]) for one in blanks))
        first_arguments = "".join(f"{argument}, " for argument in varying.values())
        functions.append(f"@triton.jit(noinline=True)\ndef {name}({first_arguments}{filled}")
        for n, use in enumerate(uses):
            calls[use.scope] = f"{name}({', '.join([*(_whole(one[n]) for one in varying), *use.arguments])})"
    return functions, calls


def _whole(number: int) -> str:
    return f"tl.full([], {number}, tl.int64)"


def _renumbered(text: str) -> str:
    """With its nodes and variables named in the order of their first use."""
    names: dict[str, str] = {}
    return re.sub(r"\b[nv]\d+\b", lambda old: names.setdefault(old[0], f"{old[0][0]}{len(names)}"), text)


class _Writer:
    """It gathers the lines of one function's body."""

    def __init__(self, lanes: int, live: set[int], calls: Mapping[Scope, str]) -> None:
        self.lanes = lanes
        self.live = live
        self.calls = calls
        self.lines = [f"    lanes = tl.arange(0, {lanes})"]

    def name(self, node: Node) -> str:
        return f"n{node.index}"

    def value(self, node: Node, wide: bool = False) -> str:
        name = self.name(node)
        return f"tl.broadcast_to({name}, [{self.lanes}])" if wide and not node.wide else name

    def body(self, statements: Sequence[Statement], indent: str = "    ") -> None:
        for statement in statements:
            if isinstance(statement, Scope):
                self.nested(statement, indent)
            elif isinstance(statement, Effect):
                self.lines.append(indent + self.effect(statement))
            elif statement.index in self.live:
                self.lines.append(f"{indent}n{statement.index} = {self.define(statement)}")

    def nested(self, scope: Scope, indent: str) -> None:
        if scope in self.calls:
            self.lines.append(indent + self.calls[scope])
        elif scope.kind in ("tasks", "apart", "routine"):
            self.body(scope.body, indent)
        else:
            test = scope.args[0]
            head = f"while {test.name}:" if isinstance(test, Variable) else f"if {self.value(test)}:"
            self.lines += [indent + head, indent + "    pass"]
            self.body(scope.body, indent + "    ")

    def effect(self, effect: Effect) -> str:
        target = effect.target
        args = effect.args
        if effect.op == "set":
            assert isinstance(target, Variable)
            return f"{target.name} = {self.value(args[0], target.wide)}"
        if effect.op == "barrier":
            return "tl.debug_barrier()"
        assert isinstance(target, Buffer)
        if effect.op == "store":
            return f"tl.store({target.name} + {self.value(args[0])}, {self.value(args[1])})"
        place = f"{self.value(args[0])}" if effect.op == "scatter" else f"{self.value(args[0])} + lanes"
        mask = "" if args[1].equals(self.lanes) else f", mask=lanes < {self.value(args[1])}"
        return f"tl.store({target.name} + {place}, {self.value(args[2], True)}{mask})"

    def define(self, node: Node) -> str:
        kind = _TYPES[node.dtype]
        if node.op == "const":
            if node.dtype in FLOATS and not math.isfinite(node.number):
                integer = "int32" if node.dtype == "f32" else "int64"
                bits = np.array(node.number, kind.removeprefix("tl.")).view(integer)
                return f"tl.full([], {bits}, tl.{integer}).to({kind}, bitcast=True)"
            return f"tl.full([], {node.number!r}, {kind})"
        form = "{0} // {1}" if node.op == "div" and node.dtype not in FLOATS else _FORMS[node.op]
        if node.op == "read" and node.args[1].equals(self.lanes):
            form = "tl.load({value.name} + {0} + lanes).to({type})"
        if node.op in COMPARISONS and not node.wide:  # the interpreter would spread it in its operands' type
            form = f"({form}).to(tl.int32) != 0"
        spread = node.op in ACROSS_LANES or node.wide and node.op in ("fma", "mulhi", "where", "greater_word")
        arguments = [self.value(arg, spread) for arg in node.args]
        return form.format(*arguments, type=kind, lanes=self.lanes, value=node.value)


class _FunctionWriter(_Writer):
    """It writes each whole number where it is used, between brackets that `_NUMBER` finds."""

    def body(self, statements: Sequence[Statement], indent: str = "    ") -> None:
        super().body([one for one in statements if not _is_whole(one)], indent)

    def name(self, node: Node) -> str:
        if not _is_whole(node):
            return super().name(node)
        return f"{{{int(node.number)}}}"


def _is_whole(statement: Statement) -> bool:
    return isinstance(statement, Node) and statement.op == "const" and statement.dtype == "i64"
