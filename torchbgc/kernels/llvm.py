"""Emit a program as a function in LLVM IR: its arguments, loops, loads and stores."""

from collections.abc import Iterator, Sequence

from torchbgc.kernels.graph import FLOATS, Node, Scope
from torchbgc.kernels.instructions import TYPES, Instructions, literal
from torchbgc.kernels.program import Buffer, Effect, Program, Statement, Variable
from torchbgc.kernels.stages import plan_stages

#: The odds that LLVM is given for a rare branch.
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 30}'
_BYTES = {"f32": 4, "u32": 4, "f64": 8, "i64": 8}
_PLAIN = {**dict.fromkeys(FLOATS, ("add", "sub", "mul", "fma")), "u32": ("add", "sub", "and", "or", "xor")}

#: The places of a kernel's own arguments, and of the first of the program's.
_NEXT_TASK, _TASK_COUNT, _NEXT_WORKER, FIRST_ARGUMENT = range(4)


def _scalar_operands(stage: Sequence[Statement]) -> Iterator[Node]:
    """Those of its plain arithmetic. LLVM makes better code of a shift or an integer product by a constant."""
    for node in stage:
        if isinstance(node, Node) and node.wide and node.op in _PLAIN.get(node.dtype, ()):
            yield from (argument for argument in node.args if not argument.wide)


class LLVMEmitter(Instructions):
    """`void kernel(i64* arguments)`. The arguments are: three of its own, the buffers, the integers."""

    def __init__(self, program: Program, triple: str) -> None:
        super().__init__(program.lanes)
        self.x86 = triple.startswith("x86")
        self.program = program
        self.live = program.live()
        self.declared.add("declare i32 @torchbgc_yield()")
        self.slots = {name: n + FIRST_ARGUMENT for n, name in enumerate([*program.buffers, *program.integers])}
        self.task = ""
        self.offset = ""
        #: The indices of the nodes of stages that have ended, and the slots of those that wait in memory.
        self.ended: set[int] = set()
        self.waiting: dict[int, int] = {}
        #: The bytes of each array on the stack.
        self.arrays = {f"%buffer.{local.name}": _BYTES[local.dtype] * program.tile for local in program.locals}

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
        self.body(self.program.root.body)
        if self.x86:
            self.lines.append(self.call("void", "x86.sse.ldmxcsr", ("ptr", "%before")))
        # Without this, every spilled vector straddles two cache lines.
        aligned = 'alignstack(64) "stackrealign"' * self.x86
        head = [*sorted(self.declared), f"define void @kernel(ptr %arguments) nounwind {aligned} {{"]
        arrays = [f"{name} = alloca i8, i64 {size}, align 64" for name, size in self.arrays.items()]
        return "\n".join([*head, *arrays, *self.lines, "ret void", "}"])

    def argument(self, slot: int) -> str:
        return self.let(f"load i64, ptr {self.place_of(slot)}")

    def place_of(self, slot: int) -> str:
        return self.let(f"getelementptr i64, ptr %arguments, i64 {slot}")

    def next_of(self, slot: int) -> str:
        """Take a number from a counter that all threads share."""
        return self.let(f"atomicrmw add ptr {self.place_of(slot)}, i64 1 seq_cst")

    def address(self, buffer: Buffer, index: Node) -> str:
        return self.let(f"getelementptr {TYPES[buffer.dtype]}, ptr %buffer.{buffer.name}, {self.typed(index)}")

    def mask(self, count: Node) -> tuple[str, str]:
        lanes = f"{self.type('i64', True)} {self.lane_numbers('i64')}"
        return self.type("bool", True), self.let(f"icmp slt {lanes}, {self.value(count, True)}")

    def branch(self, condition: str, yes: str, no: str, rare: bool = False) -> None:
        self.lines += [f"br i1 {condition}, label %{yes}, label %{no}{_RARELY * rare}", f"{yes}:"]

    def jump(self, to: str, then: str) -> None:
        self.lines += [f"br label %{to}", f"{then}:"]

    def body(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Scope):
                self.nested(statement)
            elif isinstance(statement, Effect):
                self.effect(statement)
            elif statement.index in self.live:
                self.names[statement.index] = self.define(statement)
                if statement.index in self.waiting:
                    self.lines.append(f"store {self.typed(statement)}, ptr {self.slot(statement)}, align 4")

    def nested(self, scope: Scope) -> None:
        if scope.kind in ("apart", "routine"):
            self.body(scope.body)
        elif scope.kind == "blocks":
            self.stages(scope)
        else:
            self.block(scope)

    def stages(self, scope: Scope) -> None:
        prelude, stages, self.waiting = plan_stages(scope, self.live)
        (members,) = scope.args
        assert isinstance(members, Node)
        self.body(prelude)
        for stage in stages:
            before, head, end, after = (self.fresh() for _ in range(4))
            offset = self.offset = "%" + self.fresh()
            self.jump(before, before)
            self.spread = {} if scope.rare else self.spread_for(stage)
            self.jump(head, head)
            self.lines.append(f"{offset} = phi i64 [0, %{before}], [{offset}.next, %{end}]")
            self.body(stage)
            self.jump(end, end)
            self.lines.append(f"{offset}.next = add i64 {offset}, {self.lanes}")
            more = self.let(f"icmp slt i64 {offset}.next, {self.value(members)}")
            self.lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]
            self.ended |= {node.index for node in stage if isinstance(node, Node)}
            self.spread = {}

    def spread_for(self, stage: Sequence[Statement]) -> dict[int, str]:
        """Spread its scalar operands before its loop. LLVM would do much of that inside, for every block."""
        made = {node.index for node in stage if isinstance(node, Node)} | self.ended
        scalars = {scalar.index: scalar for scalar in _scalar_operands(stage) if scalar.index not in made}
        return {
            index: self.in_every_lane(self.opaque(scalar), scalar.dtype) for index, scalar in scalars.items()
        }

    def opaque(self, scalar: Node) -> str:
        """Its name. A constant is loaded in a way that LLVM may not move."""
        if scalar.op != "const":
            return self.name(scalar)
        kind = TYPES[scalar.dtype]
        self.declared.add(f"@constant{scalar.index} = private constant {kind} {literal(scalar)}")
        return self.let(f"load volatile {kind}, ptr @constant{scalar.index}")

    def slot(self, node: Node) -> str:
        """Where the block in hand keeps a node for later stages."""
        array = f"%waiting.{self.waiting[node.index]}.{_BYTES[node.dtype]}"
        self.arrays[array] = _BYTES[node.dtype] * self.program.tile
        return self.let(f"getelementptr {TYPES[node.dtype]}, ptr {array}, i64 {self.offset}")

    def name(self, node: Node) -> str:
        if node.index not in self.ended:
            return super().name(node)
        if node.index in self.waiting:
            return self.let(f"load {self.type(node.dtype, True)}, ptr {self.slot(node)}, align 4")
        return self.define(node)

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
        self.body(scope.body)
        self.jump(after if scope.kind == "when" else head, after)

    def effect(self, effect: Effect) -> None:
        target = effect.target
        args = effect.args
        if effect.op == "set":
            assert isinstance(target, Variable)
            volatile = "volatile " * target.in_memory
            self.lines.append(f"store {volatile}{self.typed(args[0], target.wide)}, ptr %{target.name}")
        elif effect.op == "store":
            assert isinstance(target, Buffer)
            self.lines.append(f"store {self.typed(args[1])}, ptr {self.address(target, args[0])}")
        elif effect.op == "barrier":  # a CPU's lanes move as one
            return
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
            return literal(node)
        if node.op == "offset":
            return self.offset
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
