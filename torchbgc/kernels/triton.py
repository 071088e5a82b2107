"""Emit a program as a Triton kernel, and launch it."""

from __future__ import annotations

import hashlib
import linecache
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchbgc.kernels.graph import ACROSS_LANES, COMPARISONS, FLOATS, Node, Scope
from torchbgc.kernels.program import Arguments, Buffer, Effect, Program, Variable

if TYPE_CHECKING:
    from triton.compiler import CompiledKernel
    from triton.runtime import KernelInterface

#: One warp to a block, one member to a thread: "any lane unfinished" is a warp vote, and a stiff
#: member holds up 31 others at most.
LANES = 32
#: The graph has fused its multiply-adds. More fusing would differ between kernels, and a replay must not.
_OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}
#: Triton's passes are shared by the process, so only one thread may change them.
_ONE_AT_A_TIME = threading.Lock()

_TYPES = {"f32": "tl.float32", "f64": "tl.float64", "u32": "tl.uint32", "i64": "tl.int64", "bool": "tl.int1"}
_POINTERS = {"f32": "*fp32", "f64": "*fp64", "u32": "*i32", "i64": "*i64"}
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


def program(real: str) -> Program:
    """An empty one."""
    return Program(real, LANES, natives=("exp2",))


def interpreting() -> bool:
    """Whether Triton runs kernels in its interpreter, which needs no GPU."""
    return os.environ.get("TRITON_INTERPRET") == "1"


class TritonEmitter:
    def __init__(self, program: Program) -> None:
        self.program, self.live = program, program.live()
        self.lines = [f"def kernel({', '.join([*program.buffers, *program.integers])}):"]

    def source(self) -> str:
        self.lines.append(f"    lanes = tl.arange(0, {self.program.lanes})")
        self.body(self.program.root, "    ")
        return "\n".join(self.lines) + "\n"

    def value(self, node: Node, wide: bool = False) -> str:
        name = f"n{node.index}"
        return f"tl.broadcast_to({name}, [{self.program.lanes}])" if wide and not node.wide else name

    def body(self, scope: Scope, indent: str) -> None:
        for statement in scope.body:
            if isinstance(statement, Effect):
                self.lines.append(indent + self.effect(statement))
            elif isinstance(statement, Node):
                if statement.index in self.live:
                    self.lines.append(f"{indent}n{statement.index} = {self.define(statement)}")
            elif statement.kind in ("tasks", "apart"):
                self.body(statement, indent)
            else:
                test = statement.args[0]
                head = f"while {test.name}:" if isinstance(test, Variable) else f"if {self.value(test)}:"
                self.lines += [indent + head, indent + "    pass"]
                self.body(statement, indent + "    ")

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
        start, count, value = self.value(args[0]), self.value(args[1]), self.value(args[2], True)
        places = start if effect.op == "scatter" else f"{start} + lanes"
        return f"tl.store({target.name} + {places}, {value}, mask=lanes < {count})"

    def define(self, node: Node) -> str:
        kind = _TYPES[node.dtype]
        if node.op == "const":
            if node.dtype in FLOATS and not math.isfinite(node.number):
                integer = "int32" if node.dtype == "f32" else "int64"
                bits = np.array(node.number, kind.removeprefix("tl.")).view(integer)
                return f"tl.full([], {bits}, tl.{integer}).to({kind}, bitcast=True)"
            return f"tl.full([], {node.number!r}, {kind})"
        form = "{0} // {1}" if node.op == "div" and node.dtype not in FLOATS else _FORMS[node.op]
        if node.op in COMPARISONS and not node.wide:  # the interpreter would spread it in its operands' type
            form = f"({form}).to(tl.int32) != 0"
        spread = node.op in ACROSS_LANES or node.wide and node.op in ("fma", "mulhi", "where", "greater_word")
        arguments = [self.value(arg, spread) for arg in node.args]
        return form.format(*arguments, type=kind, lanes=self.program.lanes, value=node.value)


@lru_cache(maxsize=256)
def _jit(source: str, integers: tuple[str, ...], interpreted: bool) -> KernelInterface:
    import triton
    import triton.language as tl

    # Triton reads a kernel's text through `inspect`, which looks in `linecache` first.
    name = f"<torchbgc kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(True), name)
    namespace: dict[str, object] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    return triton.jit(namespace["kernel"], do_not_specialize=list(integers))


@contextmanager
def _without_coalescing() -> Iterator[None]:
    """Leave out the pass by which Triton spreads each load and store over the threads.

    With one member to a thread it has nothing to choose, so the code comes out the same. But it walks the whole
    kernel for each of them, which takes minutes for a guide's hundreds. Triton has no option for this.
    """
    compiler = sys.modules.get("triton._C.libtriton")
    passes: Any = getattr(getattr(compiler, "passes", None), "ttgpuir", None)
    with _ONE_AT_A_TIME:
        add_pass = getattr(passes, "add_coalesce", None)
        if add_pass is None:  # a Triton that is laid out otherwise still compiles, if slowly
            yield
            return
        passes.add_coalesce = lambda manager: None
        try:
            yield
        finally:
            passes.add_coalesce = add_pass


class TritonKernel:
    """A Triton program, called as a `CpuKernel` is."""

    def __init__(self, program: Program) -> None:
        self.lanes = self.tile = program.lanes
        self.source = TritonEmitter(program).source()
        self._integers = tuple(program.integers)
        self._signature = {name: _POINTERS[buffer.dtype] for name, buffer in program.buffers.items()}
        self._signature |= dict.fromkeys(program.integers, "i64")

    def workers(self, tasks: int, threads: int) -> int:
        """All tasks may run at once."""
        return tasks

    def __call__(self, tasks: int, threads: int, arguments: Arguments) -> None:
        values = [arguments[name] for name in self._signature]
        kernel = _jit(self.source, self._integers, interpreting())
        assert isinstance(values[0], torch.Tensor)  # buffers come first
        device = values[0].device
        on_its_device = torch.cuda.device(device if device.type == "cuda" else -1)
        with np.errstate(all="ignore"), on_its_device, _without_coalescing():  # the first launch compiles
            kernel[(tasks,)](*values, **_OPTIONS)

    def compile_for(self, capability: int) -> CompiledKernel:
        """Build the cubin for a GPU generation, such as 80 or 90. No GPU need be present."""
        import triton
        from triton.backends.compiler import GPUTarget
        from triton.compiler import ASTSource

        source = ASTSource(_jit(self.source, self._integers, False), self._signature)
        with _without_coalescing():
            return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=_OPTIONS)
