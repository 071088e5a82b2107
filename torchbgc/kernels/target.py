"""Where and how the work runs: back end, device, precision and threads."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from numpy.typing import ArrayLike

from torchbgc.errors import InputError, require_count, unknown, warn
from torchbgc.kernels import cpu, triton
from torchbgc.kernels.devices import HOST, Load, UnusableDeviceError, find_device, sent
from torchbgc.kernels.graph import UntraceableError
from torchbgc.kernels.program import Program
from torchbgc.modelling.checks import WRITTEN_BY_USERS
from torchbgc.modelling.locating import users_line

Kernel = cpu.CpuKernel | triton.TritonKernel
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
#: The memory for a batch on a CPU. A larger batch is no faster there.
_CPU_BUDGET = 2**27
#: The registers of a multiprocessor hold eight to twelve warps of a filter, so this makes three or four waves.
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
    #: The job that the device was chosen for, unless the user named one.
    load: Load | None = field(default=None, compare=False)

    @property
    def real(self) -> str:
        return "f32" if self.dtype == torch.float32 else "f64"

    @property
    def lanes(self) -> int:
        """The members in a block. A kernel in tiles may have fewer."""
        return triton.LANES if self.uses_triton else (self.processor or cpu.host()).lanes(self.real)

    def tensor(self, values: torch.Tensor | ArrayLike, dtype: torch.dtype | None = None) -> torch.Tensor:
        if not isinstance(values, torch.Tensor):
            values = torch.tensor(values, dtype=dtype or self.dtype)
        return sent(values, self.device, dtype or self.dtype).contiguous()

    @property
    def on_the_host(self) -> "Target":
        """For a small part of the work, which would gain nothing on a GPU or from Triton's interpreter."""
        host = replace(self, device=HOST, uses_triton=False, load=None)
        return replace(host, backend="torch") if self.backend == "fused" and fused_obstacle(host) else host

    def for_a_large_model(self) -> "Target":
        """Its many states already overflow a CPU's registers, and hide each other's latency."""
        if self.uses_triton or self.backend != "fused":
            return self
        return replace(self, processor=replace(self.processor or cpu.host(), registers=1))

    def compile(
        self, write: Callable[[Program], None], lanes_of: str | None = None, in_tiles: bool = False
    ) -> Kernel:
        """Let `write` fill a program, and compile it for this target.

        On a CPU, its lanes suit the type that most of its arithmetic has. That is the run's, unless one is
        named. One that works on a `Tile` must be `in_tiles`.
        """
        if self.uses_triton:
            program = triton.program(self.real)
            write(program)
            return triton.TritonKernel(program)
        processor = self.processor or cpu.host()
        program = processor.program(self.real, lanes_of or self.real, in_tiles)
        write(program)
        return cpu.CpuKernel(program, processor)

    def able_to(self, trace: Callable[[Program], object]) -> "Target":
        """This target if the equations can be traced; otherwise the torch back end, with a warning."""
        if self.backend == "fused":
            try:
                trace(Program(self.real, 1))
            except InputError:
                raise
            except Exception as error:  # it has run on tensors, so the fault is that a node is no tensor
                reason = "the model cannot be traced for the fused kernels"
                if isinstance(error, UntraceableError):
                    reason = f"the model uses {error}, which the fused kernels lack"
                return self.fall_back(reason, users_line(error, WRITTEN_BY_USERS))
        return self

    def fall_back(self, reason: str, line: str | None = None) -> "Target":
        target = self.without_kernels()
        where = f" See {line}" if line else ""
        warn(f"Running on the slower torch back end on {target.device}, because {reason}.{where}")
        return target

    def without_kernels(self) -> "Target":
        """The torch back end. A GPU may pay for that, where it did not for the kernels."""
        device = self.device
        if self.load:
            device = choose_target("torch", threads=self.threads, load=self.load).device
        return replace(self, backend="torch", device=device, uses_triton=False)

    @property
    def multiprocessors(self) -> int:
        """A CPU has none."""
        if self.device.type != "cuda":
            return 0
        return int(torch.cuda.get_device_properties(self.device).multi_processor_count)

    @property
    def tasks_to_fill(self) -> int:
        """How many a launch needs, to keep a GPU busy to near its end."""
        return _WARPS_FOR_A_MULTIPROCESSOR * max(1, self.multiprocessors)

    def free_memory(self) -> int:
        if self.device.type == "cuda":
            cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
            return torch.cuda.mem_get_info(self.device)[0] + cached  # which the driver counts as used
        import psutil

        return int(psutil.virtual_memory().available)

    def sets_at_once(self, bytes_per_set: int) -> int:
        """How many to hold together. On a GPU they may take half of the free memory."""
        budget = self.free_memory() // 2 if self.device.type == "cuda" else _CPU_BUDGET
        count = max(1, budget // max(1, bytes_per_set))
        return count - count % _WHOLE_BLOCKS if count > _WHOLE_BLOCKS else count

    def require_memory_for_results(self, needed: float, job: str, advice: str) -> None:
        """They are made on the device, and then go to the host."""
        for target in dict.fromkeys([self, replace(self, device=HOST)]):
            target.require_memory(needed, job, advice)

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


def choose_target(
    backend: str = "auto",
    device: str = "auto",
    dtype: str = "float32",
    threads: int | None = None,
    load: Load | None = None,
) -> Target:
    """The device "auto" is a GPU only for a `load` that pays for one, and only if the back end works there."""
    if backend not in ("auto", "fused", "torch"):
        raise InputError(unknown("back end", backend, ["auto", "fused", "torch"]))
    if dtype not in _DTYPES:
        raise InputError(unknown("dtype", dtype, _DTYPES))
    require_count("threads", threads)
    backend = "torch" if backend == "torch" else "fused"
    cores = threads or cpu.available_cores()

    def on(name: str) -> Target:
        where = find_device(name)
        uses_triton = backend == "fused" and (where.type == "cuda" or triton.interpreting())
        return Target(
            backend, where, _DTYPES[dtype], cores, uses_triton, load=load if device == "auto" else None
        )

    def obstacle_of(target: Target) -> str | None:
        return fused_obstacle(target) if backend == "fused" else None

    if device == "auto" and load and load.pays_for_a_gpu(backend, cores) and torch.cuda.is_available():
        try:
            obstacle = obstacle_of(on_a_gpu := on("cuda"))
        except UnusableDeviceError as error:
            obstacle = error.reason
        if obstacle is None:
            return on_a_gpu
        warn(f"The GPU is not used, and the CPU takes over: {obstacle.rstrip('.')}. See `torchbgc doctor`.")
    target = on("cpu" if device == "auto" else device)
    obstacle = obstacle_of(target)
    return target.fall_back(obstacle) if obstacle else target
