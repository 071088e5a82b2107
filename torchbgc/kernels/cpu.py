"""Compile a program in this process, and run it on threads."""

import ctypes
import operator
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from functools import cache, lru_cache

import llvmlite
import llvmlite.binding as llvm
from torch import Tensor

from torchbgc.kernels.cache import cached
from torchbgc.kernels.llvm import FIRST_ARGUMENT, LLVMEmitter
from torchbgc.kernels.program import Arguments, Program
from torchbgc.version import VERSION

#: A kernel's machine code. It takes the block of arguments that `LLVMEmitter` lays out.
_Entry = Callable[[ctypes.Array[ctypes.c_int64]], None]
_COMPILING = threading.Lock()
#: Of each value in a tile. The 60 or so that a model holds at once then fit the fastest cache.
_TILE_BYTES = 512


@dataclass(frozen=True)
class Processor:
    """What to compile for."""

    triple: str
    name: str
    features: str
    #: Those that a block of members fills. With two, each hides the other's latency.
    registers: int = 2

    def lanes(self, real: str) -> int:
        bits = 512 if "+avx512f" in self.features else 256 if "+avx2" in self.features else 128
        return self.registers * bits // (32 if real == "f32" else 64)

    def program(self, real: str, lanes_of: str, in_tiles: bool = False) -> Program:
        """An empty one, whose lanes suit the type that most of its arithmetic has."""
        lanes = self.lanes(lanes_of)
        ends_at_avx2 = "+avx2" in self.features and "+avx512f" not in self.features
        has_scale = "+avx512dq" in self.features and lanes >= 16
        natives = ("scale", "fraction") if has_scale else ("swapped",) if ends_at_avx2 else ()
        if not in_tiles:
            return Program(real, lanes, natives=natives)
        if ends_at_avx2 and self.registers > 1:
            lanes //= 2  # there are only 16 registers, and in a stage the next block hides the latency
        return Program(real, lanes, _TILE_BYTES // (4 if lanes_of == "f32" else 8), natives)

    def machine(self) -> llvm.TargetMachine:
        features = self.features + (",-prefer-256-bit" if "+avx512f" in self.features else "")
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.name, features=features, opt=3, jit=True)


@cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    llvm.add_symbol("torchbgc_yield", ctypes.cast(pause, ctypes.c_void_p).value)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them everywhere; the name then implies them
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def optimised(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """The graph has already shared and hoisted all that it can, so LLVM's usual passes would only cost time."""
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
    return module


@lru_cache(maxsize=256)
def compile_source(source: str, processor: Processor) -> tuple[_Entry, llvm.ExecutionEngine]:
    """The function, and the engine that keeps it alive. Both caches, in memory and on disk, go by content."""
    with _COMPILING:
        host()
        machine = processor.machine()
        key = [
            source,
            VERSION,
            llvmlite.__version__,
            str(llvm.llvm_version_info),
            *map(str, astuple(processor)),
        ]
        code = cached(key, lambda: machine.emit_object(optimised(source, machine)))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("kernel")), engine


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(available_cores(), 64), thread_name_prefix="torchbgc")


def _address(buffer: Tensor | int) -> int:
    assert isinstance(buffer, Tensor)
    return buffer.data_ptr()


class CpuKernel:
    """A compiled program. Call it with the task count, the threads, and its arguments by name."""

    def __init__(self, program: Program, processor: Processor) -> None:
        self.lanes = program.lanes
        self.tile = program.tile
        self.source = LLVMEmitter(program, processor.triple).source()
        self._function, self._engine = compile_source(self.source, processor)
        self._buffers, self._integers = list(program.buffers), list(program.integers)
        self._block = ctypes.c_int64 * (FIRST_ARGUMENT + len(self._buffers) + len(self._integers))

    def workers(self, tasks: int, threads: int) -> int:
        """How many numbers `Program.worker` can take in such a launch."""
        return min(threads, tasks)

    def __call__(self, tasks: int, threads: int, arguments: Arguments) -> None:
        pointers = [_address(arguments[name]) for name in self._buffers]
        integers = [operator.index(arguments[name]) for name in self._integers]
        block = self._block(0, tasks, 0, *pointers, *integers)
        helpers = [_pool(os.getpid()).submit(self._function, block) for _ in range(min(threads, tasks) - 1)]
        try:
            self._function(block)
        finally:  # the buffers must outlive every thread, even after Ctrl-C
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
