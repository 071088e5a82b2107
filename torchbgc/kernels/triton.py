"""Compile a program with Triton, and launch it."""

from __future__ import annotations

import hashlib
import linecache
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchbgc.kernels.program import Arguments, Program
from torchbgc.kernels.triton_source import source_of
from torchbgc.waiting import explaining_a_wait

if TYPE_CHECKING:
    from triton.compiler import CompiledKernel
    from triton.runtime import KernelInterface

#: One warp to a block, one member to a thread: "any lane unfinished" is a warp vote, and a stiff
#: member holds up 31 others at most.
LANES = 32
#: The graph has fused its multiply-adds. More fusing would differ between kernels, and a replay must not.
#: Unless it is offered all of the registers, the assembler spills to save some.
_OPTIONS = {"num_warps": 1, "maxnreg": 255, "enable_fp_fusion": False}
_COMPILING = "Compiling a kernel for the GPU. That can take half a minute, and Triton then keeps it on disk."
#: Triton's passes are shared by the process, so only one thread may change them.
_ONE_AT_A_TIME = threading.Lock()
#: The first walks the whole kernel for each load and store, which takes minutes for a guide's hundreds. The
#: second crashes on a loop that carries a loaded value which nothing needs after it (Triton 3.7).
_LAYOUT_PASSES = ("add_coalesce", "add_remove_layout_conversions")

_POINTERS = {"f32": "*fp32", "f64": "*fp64", "u32": "*i32", "i64": "*i64"}


def program(real: str) -> Program:
    """An empty one."""
    return Program(real, LANES, natives=("exp2",))


def interpreting() -> bool:
    """Whether Triton runs kernels in its interpreter, which needs no GPU."""
    return os.environ.get("TRITON_INTERPRET") == "1"


@lru_cache(maxsize=256)
def _jit(source: str, arguments: tuple[str, ...], interpreted: bool) -> KernelInterface:
    """It is specialised on no value and no address, so that it is compiled only once."""
    import triton
    import triton.language as tl

    # Triton reads a kernel's text through `inspect`, which looks in `linecache` first.
    name = f"<torchbgc kernel {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(True), name)
    namespace: dict[str, object] = {"tl": tl, "triton": triton, "__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    return triton.jit(namespace["kernel"], do_not_specialize=list(arguments))


@contextmanager
def _without_layout_passes() -> Iterator[None]:
    """Leave out the passes by which Triton spreads values over the threads. It has no option for this.

    With one member to a thread they have nothing to choose, so the code comes out the same.
    """
    compiler = sys.modules.get("triton._C.libtriton")
    passes: Any = getattr(getattr(compiler, "passes", None), "ttgpuir", None)
    with _ONE_AT_A_TIME:
        adders = {name: getattr(passes, name) for name in _LAYOUT_PASSES if hasattr(passes, name)}
        for name in adders:
            setattr(passes, name, lambda manager: None)
        try:
            yield
        finally:
            for name, add_pass in adders.items():
                setattr(passes, name, add_pass)


class TritonKernel:
    """A Triton program, called as a `CpuKernel` is."""

    def __init__(self, program: Program) -> None:
        self.lanes = self.tile = program.lanes
        self.source = source_of(program)
        self._signature = {name: _POINTERS[buffer.dtype] for name, buffer in program.buffers.items()}
        self._signature |= dict.fromkeys(program.integers, "i64")
        self._has_run = False

    def workers(self, tasks: int, threads: int) -> int:
        """All tasks may run at once."""
        return tasks

    def __call__(self, tasks: int, threads: int, arguments: Arguments) -> None:
        values = [arguments[name] for name in self._signature]
        kernel = _jit(self.source, tuple(self._signature), interpreting())
        assert isinstance(values[0], torch.Tensor)  # buffers come first
        device = values[0].device
        on_its_device = torch.cuda.device(device if device.type == "cuda" else -1)
        is_first = not self._has_run and not interpreting()
        compiling = explaining_a_wait(_COMPILING) if is_first else nullcontext()
        with np.errstate(all="ignore"), on_its_device, compiling, _without_layout_passes():
            kernel[(tasks,)](*values, **_OPTIONS)
        self._has_run = True

    def compile_for(self, capability: int) -> CompiledKernel:
        """Build the cubin for a GPU generation, such as 80 or 90. No GPU need be present."""
        import triton
        from triton.backends.compiler import GPUTarget
        from triton.compiler import ASTSource

        source = ASTSource(_jit(self.source, tuple(self._signature), False), self._signature)
        with _without_layout_passes():
            return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=_OPTIONS)
