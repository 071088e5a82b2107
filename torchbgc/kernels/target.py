"""Where and how the work runs: back end, device, precision and threads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from numpy.typing import ArrayLike

from torchbgc.errors import InputError, require_count, unknown, warn
from torchbgc.kernels import cpu, triton
from torchbgc.kernels.graph import UntraceableError
from torchbgc.kernels.program import Program

Kernel = cpu.CpuKernel | triton.TritonKernel
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
#: The memory for a batch on a CPU. A larger batch is no faster there.
_CPU_BUDGET = 2**27
#: The registers of a multiprocessor hold about ten warps of a filter, so this makes three waves.
_WARPS_FOR_A_MULTIPROCESSOR = 32
#: A multiple of this many sets leaves no lane idle, in a kernel whose lanes are sets.
_WHOLE_BLOCKS = 32


@dataclass(frozen=True)
class Target:
    backend: str
    device: torch.device
    dtype: torch.dtype
    threads: int
    #: The Triton emitter serves CUDA, and the CPU too under TRITON_INTERPRET=1.
    uses_triton: bool = False
    processor: cpu.Processor | None = None

    @property
    def real(self) -> str:
        return "f32" if self.dtype == torch.float32 else "f64"

    @property
    def lanes(self) -> int:
        """The members in a block."""
        return triton.LANES if self.uses_triton else (self.processor or cpu.host()).lanes(self.real)

    def tensor(self, values: torch.Tensor | ArrayLike, dtype: torch.dtype | None = None) -> torch.Tensor:
        if not isinstance(values, torch.Tensor):
            return torch.tensor(values, dtype=dtype or self.dtype, device=self.device).contiguous()
        return values.to(self.device, dtype or self.dtype).contiguous()

    def compile(self, write: Callable[[Program], None], lanes_of: str | None = None) -> Kernel:
        """Let `write` fill a program, and compile it for this target.

        On a CPU, its lanes suit the type that most of its arithmetic has. That is the run's, unless one is
        named.
        """
        if self.uses_triton:
            program = triton.program(self.real)
            write(program)
            return triton.TritonKernel(program)
        processor = self.processor or cpu.host()
        program = processor.program(self.real, lanes_of or self.real)
        write(program)
        return cpu.CpuKernel(program, processor)

    def able_to(self, trace: Callable[[Program], object]) -> "Target":
        """This target if the equations can be traced; otherwise the torch back end, with a warning."""
        if self.backend == "fused":
            try:
                trace(Program(self.real, 1))
            except UntraceableError as error:
                return self.fall_back(f"the model uses {error}, which the fused kernels lack")
        return self

    def fall_back(self, reason: str) -> "Target":
        message = f"Running on the slower torch back end on {self.device}, because {reason}."
        warn(message)
        return replace(self, backend="torch", uses_triton=False)

    @property
    def tasks_to_fill(self) -> int:
        """How many a launch needs, to keep a GPU busy to near its end."""
        is_gpu = self.device.type == "cuda"
        multiprocessors = torch.cuda.get_device_properties(self.device).multi_processor_count if is_gpu else 1
        return _WARPS_FOR_A_MULTIPROCESSOR * multiprocessors

    def free_memory(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0]
        import psutil

        return int(psutil.virtual_memory().available)

    def sets_at_once(self, bytes_per_set: int) -> int:
        """How many to hold together. On a GPU they may take half of the free memory."""
        budget = self.free_memory() // 2 if self.device.type == "cuda" else _CPU_BUDGET
        count = max(1, budget // max(1, bytes_per_set))
        return count - count % _WHOLE_BLOCKS if count > _WHOLE_BLOCKS else count

    def require_memory(self, needed: float, job: str, advice: str) -> None:
        """Refuse a job that cannot fit, before any of it is done."""
        if needed > 2**26 and needed > 0.8 * (free := self.free_memory()):
            raise InputError(
                f"{job} needs about {needed / 1e9:,.1f} GB, and {self.device} has {free / 1e9:,.1f} GB free. "
                + advice
            )


@cache
def fused_obstacle(target: Target) -> str | None:
    """Why fused kernels cannot run on this target, found by running a small one."""
    if target.device.type != "cpu" and not target.uses_triton:
        return f"there are no fused kernels for {target.device.type}"

    def write(program: Program) -> None:
        with program.tasks():
            program.buffer("out").write(0, 1, torch.exp(program.buffer("out").read(0, 1)))

    try:
        out = target.tensor([0.0])
        target.compile(write)(1, 1, {"out": out})
        return None if out.item() == 1 else "a test kernel gave a wrong answer"
    except Exception as error:  # compilers and drivers fail in many ways, and all have one remedy
        return f"{'Triton' if target.uses_triton else 'LLVM'} failed ({type(error).__name__}: {error})"


def find_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except Exception as error:  # each absent device raises its own kind
        reason = str(error).split("\n")[0].split(". ")[0]
        raise InputError(
            f"The device '{name}' cannot be used here ({reason}). Use --device cpu, or see `torchbgc doctor`."
        ) from None
    return device


def choose_target(
    backend: str = "auto", device: str = "auto", dtype: str = "float32", threads: int | None = None
) -> Target:
    if backend not in ("auto", "fused", "torch"):
        raise InputError(unknown("back end", backend, ["auto", "fused", "torch"]))
    if dtype not in _DTYPES:
        raise InputError(unknown("dtype", dtype, _DTYPES))
    require_count("threads", threads)
    where, cores = find_device(device), threads or cpu.available_cores()
    if backend == "torch":
        return Target("torch", where, _DTYPES[dtype], cores)
    target = Target("fused", where, _DTYPES[dtype], cores, where.type == "cuda" or triton.interpreting())
    obstacle = fused_obstacle(target)
    return target.fall_back(obstacle) if obstacle else target
