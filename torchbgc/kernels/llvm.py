"""Emit a program as LLVM IR, with vectors of explicit width."""

import struct
from collections.abc import Sequence

import numpy as np

from torchbgc.kernels.graph import COMPARISONS, FLOATS, Node, Scope
from torchbgc.kernels.program import Buffer, Effect, Program, Variable

_TYPES = {"f32": "float", "f64": "double", "u32": "i32", "i64": "i64", "bool": "i1"}
_SUFFIXES = {"f32": "f32", "f64": "f64", "u32": "i32", "i64": "i64", "bool": "i1"}
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_ON_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_ON_INTEGERS = {"div": "udiv", "shr": "lshr", "lt": "icmp slt", "le": "icmp sle"}
_ON_INTEGERS |= {"eq": "icmp eq", "ne": "icmp ne"}
_INTRINSICS = {"fma": "fmuladd", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "sin": "sin", "cos": "cos"}
_CASTS = {("f32", "f64"): "fpext", ("f64", "f32"): "fptrunc", ("u32", "i64"): "zext", ("i64", "u32"): "trunc"}
#: The odds that LLVM is given for a rare branch.
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 30}'

#: The places of a kernel's own arguments, and of the first of the program's.
_NEXT_TASK, _TASK_COUNT, _NEXT_WORKER, FIRST_ARGUMENT = range(4)


class LLVMEmitter:
    """`void kernel(i64* arguments)`. The arguments are: three of its own, the buffers, the integers."""

    def __init__(self, program: Program, triple: str) -> None:
        self.x86 = triple.startswith("x86")
        self.program, self.lanes, self.live = program, program.lanes, program.live()
        self.lines: list[str] = []
        self.declared = {"declare i32 @torchbgc_yield()"}
        self.names: dict[int, str] = {}
        self.slots = {name: n + FIRST_ARGUMENT for n, name in enumerate([*program.buffers, *program.integers])}
        self.count = 0
        self.task = ""

    def source(self) -> str:
        for variable in self.program.variables:
            self.lines.append(f"%{variable.name} = alloca {self.type(variable.dtype, variable.wide)}")
        for name in self.program.buffers:
            self.lines.append(f"%buffer.{name} = inttoptr i64 {self.argument(self.slots[name])} to ptr")
        if self.x86:  # a dying population reaches subnormal numbers, which are slow there, so flush them
            self.lines.append("%before = alloca i32\n%during = alloca i32")
            self.lines.append(self.call("void", "x86.sse.stmxcsr", ("ptr", "%before")))
            flushing = self.let(f"or i32 {self.let('load i32, ptr %before')}, 32768")
            self.lines.append(f"store i32 {flushing}, ptr %during")
            self.lines.append(self.call("void", "x86.sse.ldmxcsr", ("ptr", "%during")))
        self.body(self.program.root)
        if self.x86:
            self.lines.append(self.call("void", "x86.sse.ldmxcsr", ("ptr", "%before")))
        # Without this, every spilled vector straddles two cache lines.
        aligned = 'alignstack(64) "stackrealign"' * self.x86
        head = [*sorted(self.declared), f"define void @kernel(ptr %arguments) nounwind {aligned} {{"]
        return "\n".join([*head, *self.lines, "ret void", "}"])

    def fresh(self) -> str:
        self.count += 1
        return f"t{self.count}"

    def let(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return name

    def argument(self, slot: int) -> str:
        return self.let(f"load i64, ptr {self.place_of(slot)}")

    def place_of(self, slot: int) -> str:
        return self.let(f"getelementptr i64, ptr %arguments, i64 {slot}")

    def next_of(self, slot: int) -> str:
        """Take a number from a counter that all threads share."""
        return self.let(f"atomicrmw add ptr {self.place_of(slot)}, i64 1 seq_cst")

    def type(self, dtype: str, wide: bool) -> str:
        return f"<{self.lanes} x {_TYPES[dtype]}>" if wide else _TYPES[dtype]

    def suffix(self, dtype: str, wide: bool = True) -> str:
        return (f"v{self.lanes}" if wide else "") + _SUFFIXES[dtype]

    def value(self, node: Node, wide: bool = False) -> str:
        name, scalar, vector = self.names[node.index], _TYPES[node.dtype], self.type(node.dtype, True)
        if node.wide or not wide:
            return name
        first = self.let(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        return self.let(
            f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def typed(self, node: Node, wide: bool = False) -> str:
        return f"{self.type(node.dtype, wide or node.wide)} {self.value(node, wide)}"

    def call(self, result: str, name: str, *arguments: tuple[str, str], flags: str = "") -> str:
        self.declared.add(f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in arguments)})")
        return f"call {flags} {result} @llvm.{name}({', '.join(' '.join(pair) for pair in arguments)})"

    def address(self, buffer: Buffer, index: Node) -> str:
        return self.let(f"getelementptr {_TYPES[buffer.dtype]}, ptr %buffer.{buffer.name}, {self.typed(index)}")

    def lane_numbers(self, kind: str, numbers: Sequence[float] | None = None) -> str:
        return "<" + ", ".join(f"{kind} {n}" for n in (numbers or range(self.lanes))) + ">"

    def mask(self, count: Node) -> tuple[str, str]:
        lanes = f"{self.type('i64', True)} {self.lane_numbers('i64')}"
        return self.type("bool", True), self.let(f"icmp slt {lanes}, {self.value(count, True)}")

    def branch(self, condition: str, yes: str, no: str, rare: bool = False) -> None:
        self.lines += [f"br i1 {condition}, label %{yes}, label %{no}{_RARELY * rare}", f"{yes}:"]

    def jump(self, to: str, then: str) -> None:
        self.lines += [f"br label %{to}", f"{then}:"]

    def body(self, scope: Scope) -> None:
        for statement in scope.body:
            if isinstance(statement, Scope):
                self.block(statement)
            elif isinstance(statement, Effect):
                self.effect(statement)
            elif statement.index in self.live:
                self.names[statement.index] = self.define(statement)

    def block(self, scope: Scope) -> None:
        head, inside, after = self.fresh(), self.fresh(), self.fresh()
        self.jump(head, head)
        if scope.kind == "tasks":
            self.task = self.next_of(_NEXT_TASK)
            condition = self.let(f"icmp slt i64 {self.task}, {self.argument(_TASK_COUNT)}")
        elif isinstance(test := scope.args[0], Variable):
            condition = self.let(f"load i1, ptr %{test.name}")
        else:
            condition = self.value(test)
        self.branch(condition, inside, after, scope.rare)
        self.body(scope)
        self.jump(after if scope.kind == "when" else head, after)

    def effect(self, effect: Effect) -> None:
        target = effect.target
        args = effect.args
        if effect.op == "set":
            assert isinstance(target, Variable)
            self.lines.append(f"store {self.typed(args[0], target.wide)}, ptr %{target.name}")
        elif effect.op == "store":
            assert isinstance(target, Buffer)
            self.lines.append(f"store {self.typed(args[1])}, ptr {self.address(target, args[0])}")
        elif effect.op == "yield":
            self.let("call i32 @torchbgc_yield()")
        elif effect.op == "scatter":
            assert isinstance(target, Buffer)
            values = self.type(target.dtype, True), self.value(args[2], True)
            addresses = f"<{self.lanes} x ptr>", self.address(target, args[0])
            name = f"masked.scatter.{self.suffix(target.dtype)}.v{self.lanes}p0"
            self.lines.append(self.call("void", name, values, addresses, ("i32", "4"), self.mask(args[1])))
        elif args[1].equals(self.lanes):
            assert isinstance(target, Buffer)
            self.lines.append(
                f"store {self.typed(args[2], True)}, ptr {self.address(target, args[0])}, align 4"
            )
        else:  # a masked store is slow on some CPUs, so full blocks take a plain one
            assert isinstance(target, Buffer)
            address, value = self.address(target, args[0]), self.value(args[2], True)
            vector, (full, part, after) = self.type(target.dtype, True), (self.fresh() for _ in range(3))
            self.branch(self.let(f"icmp sge {self.typed(args[1])}, {self.lanes}"), full, part)
            self.lines.append(f"store {vector} {value}, ptr {address}, align 4")
            self.jump(after, part)
            arguments = (vector, value), ("ptr", address), ("i32", "4"), self.mask(args[1])
            self.lines.append(self.call("void", f"masked.store.{self.suffix(target.dtype)}.p0", *arguments))
            self.jump(after, after)

    def define(self, node: Node) -> str:
        if node.op == "const":
            if node.dtype not in FLOATS:
                return str(node.number)
            with np.errstate(over="ignore"):
                rounded = float(np.float32(node.number)) if node.dtype == "f32" else node.number
            return "0x" + struct.pack(">d", rounded).hex()
        if node.op == "lane":
            return self.lane_numbers("i64")
        if node.op == "task":
            return self.task
        if node.op == "worker":
            return self.next_of(_NEXT_WORKER)
        if node.op == "argument":
            assert isinstance(node.value, str)
            return self.argument(self.slots[node.value])
        if node.op == "copy":
            return self.value(node.args[0])
        return self.let(
            self.memory(node) if node.op in ("get", "load", "read", "atomic_add") else self.pure(node)
        )

    def memory(self, node: Node) -> str:
        result = self.type(node.dtype, node.wide)
        if node.op == "get":
            assert isinstance(node.value, Variable)
            return f"load {result}, ptr %{node.value.name}"
        assert isinstance(node.value, Buffer)
        address = self.address(node.value, node.args[0])
        suffix = self.suffix(node.dtype)
        if node.op == "atomic_add":
            return f"atomicrmw add ptr {address}, {self.typed(node.args[1])} seq_cst"
        if not node.wide:
            return f"load {result}, ptr {address}"
        if node.op == "read" and node.args[1].equals(self.lanes):
            return f"load {result}, ptr {address}, align 4"
        if node.op == "read":
            name, pointer, mask = f"masked.load.{suffix}.p0", "ptr", self.mask(node.args[1])
        else:
            name, pointer = f"masked.gather.{suffix}.v{self.lanes}p0", f"<{self.lanes} x ptr>"
            mask = self.type("bool", True), self.lane_numbers("i1", [1] * self.lanes)
        return self.call(result, name, (pointer, address), ("i32", "4"), mask, (result, "zeroinitializer"))

    def pure(self, node: Node) -> str:
        op, wide, source = node.op, node.wide, node.args[0]
        result = self.type(node.dtype, wide)
        if op in ("any", "sum", "max"):
            operand = self.type(source.dtype, True), self.value(source, True)
            name = {"any": "or", "sum": "fadd", "max": "fmax"}[op]
            start = [(result, "0.0")] if op == "sum" else []
            name = f"vector.reduce.{name}.{self.suffix(source.dtype)}"
            return self.call(result, name, *start, operand, flags="" if op == "any" else "reassoc nnan")
        if op in _INTRINSICS:
            arguments = [(result, self.value(arg, wide)) for arg in node.args]
            return self.call(result, f"{_INTRINSICS[op]}.{self.suffix(node.dtype, wide)}", *arguments)
        if op == "where":
            return f"select {self.typed(source)}, " + ", ".join(self.typed(arg, wide) for arg in node.args[1:])
        if op == "mulhi":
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
        return f"shufflevector {', '.join(products)}, {words} {self.lane_numbers('i32', order)}"
