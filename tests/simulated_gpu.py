"""Run anything under CUDA's rules of placement, with no GPU.

Storages on the CPU are tagged as being on "cuda", and the tag spreads to results. What CUDA would refuse is
refused, and so is what would not repeat there. The GPU's own programs run, compiled by LLVM. Launches and waits
are counted. It cannot show speed, races between threads, or faults in Triton: `test_triton.py` has the last.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

from torchbgc.kernels import cpu, target, triton
from torchbgc.kernels.program import Program
from torchbgc.modelling import randomness

CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
#: Where autograd's engine makes a tensor from nothing, it cannot be told which side it is for.
EITHER = "either"
#: These take only the shape, type or place of their second tensor, or copy across.
ACROSS = {"copy_", "expand_as", "view_as", "reshape_as", "grad", "backward", "__set__", "_make_dual"}
#: Elsewhere a tensor with no dimensions may be on the host.
JOINING = {"cat", "stack", "concatenate", "matmul", "__matmul__", "index_put", "searchsorted"}
TO_PYTHON = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "__format__"}
#: Operators whose result's size, or whose check for errors, the host must wait for.
WAITING = {"nonzero", "masked_select", "_unique2", "unique_dim", "_linalg_check_errors", "linalg_matrix_exp"}
#: On floats they sum in no fixed order.
UNREPEATABLE = {
    "index_add",
    "index_add_",
    "scatter_add",
    "scatter_add_",
    "scatter_reduce",
    "cumsum",
    "bincount",
}


class PlacementError(AssertionError):
    """It is not a RuntimeError, which the code under test might catch."""


class Launch(NamedTuple):
    warps: int
    particle_steps: int


@dataclass
class Counts:
    launches: list[Launch] = field(default_factory=list)
    waits: int = 0
    #: Torch's own operations on the device, views included.
    operations: int = 0

    def share_of_steps(self, fewest_warps):
        """That of the particle-steps which ran in launches of at least so many warps."""
        wide = sum(launch.particle_steps for launch in self.launches if launch.warps >= fewest_warps)
        return wide / sum(launch.particle_steps for launch in self.launches)


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if _functorch.is_legacy_batchedtensor(tensor):
        tensor = torch._remove_batch_dim(tensor, 1, 0, 0)
    with torch._C.DisableTorchFunction():
        return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def place_of(tensor):
    return getattr(_storage(tensor), "place", HOST)


def _tensors(*trees):
    found = []
    for item in trees:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple | dict) and item:
            found += _tensors(*(item.values() if isinstance(item, dict) else item))
    return found


def _as_place(device):
    return None if device is None else CUDA if torch.device(device).type == "cuda" else HOST


class _Tagging(TorchDispatchMode):
    """It sees every operator, also those of a backward pass."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts
        #: Where the call in progress makes its tensors. In a backward pass, they follow the operands.
        self.place = None

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            operands = _tensors(args, kwargs)
            places = {place_of(tensor) for tensor in operands}
            name = func.overloadpacket.__name__
            if CUDA in places:
                self.counts.operations += 1
                has_a_mask = name.startswith("index") and any(t.dtype == torch.bool for t in _tensors(args[1]))
                self.counts.waits += name in WAITING or has_a_mask
                if name in UNREPEATABLE and operands[0].is_floating_point():
                    raise PlacementError(f"{name} would not repeat on CUDA")
            result = func(*args, **(kwargs or {}))
            place = self.place or (CUDA if CUDA in places else HOST if HOST in places else EITHER)
            if place != HOST:
                given = [] if name == "lift_fresh" else [_storage(tensor) for tensor in operands]
                for made in map(_storage, _tensors(result)):
                    if not any(made is storage for storage in given):
                        made.place = place
            return result

    @contextmanager
    def making_on(self, place):
        before, self.place = self.place, place
        try:
            yield
        finally:
            self.place = before


class _Placing(TorchFunctionMode):
    """It sees the calls that Python makes, with their devices."""

    def __init__(self, tagging):
        super().__init__()
        self.tagging = tagging
        self.counts = tagging.counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._converted(name, args, kwargs)
        if name in ("grad", "backward") or func is torch.device:
            with self.tagging.making_on(None):
                return func(*args, **kwargs)

        operands = _tensors(args, kwargs)
        is_on_the_device = any(place_of(tensor) == CUDA for tensor in operands)
        if is_on_the_device:
            self._check(name, args, operands)
        place = _as_place(kwargs.get("device")) or (CUDA if is_on_the_device else HOST)
        if kwargs.get("device") is not None:
            kwargs["device"] = HOST
        if name in ("tensor", "as_tensor", "new_tensor"):
            return self._from_data(func, name, args, kwargs, place)
        with self.tagging.making_on(place):
            return func(*args, **kwargs)

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("device", "is_cuda", "is_cpu") and place_of(tensor) == CUDA:
            return {"device": CUDA, "is_cuda": True, "is_cpu": False}[name]
        return getter(tensor)

    def _check(self, name, args, operands):
        if name in ("numpy", "__array__"):
            raise PlacementError("NumPy cannot take a tensor on CUDA")
        self.counts.waits += name in TO_PYTHON
        strays = [t for t in operands if place_of(t) == HOST and (t.dim() or name in JOINING)]
        if name in ("__getitem__", "__setitem__") and place_of(args[0]) != HOST:
            indices = _tensors(args[1])
            self.counts.waits += bool(strays) or any(isinstance(one, list) for one in _as_tuple(args[1]))
            is_plain_copy = not indices and not any(isinstance(one, list) for one in _as_tuple(args[1]))
            strays = [t for t in strays if not is_plain_copy and not any(t is index for index in indices)]
        is_in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        if is_in_place and name not in ACROSS and place_of(operands[0]) == HOST:
            strays = operands
        if strays and name not in ACROSS and name not in ("as_tensor", "new_tensor"):
            shapes = [(str(place_of(tensor)), list(tensor.shape)) for tensor in operands]
            raise PlacementError(f"{name} met tensors on two devices: {shapes}")

    def _from_data(self, func, name, args, kwargs, place):
        data = args[1] if name == "new_tensor" else args[0]
        if name == "new_tensor" and "device" not in kwargs:
            place = place_of(args[0])
        with self.tagging.making_on(place_of(data) if isinstance(data, Tensor) else HOST):
            made = func(*args, **kwargs)
        return self._moved(made, HOST if place == EITHER else place, waits=True)

    def _converted(self, name, args, kwargs):
        tensor, *options = args
        named = [*options, *(kwargs.get(key) for key in ("device", "other"))]
        wanted = {"cpu": HOST, "cuda": CUDA}.get(name)
        for option in named:
            if isinstance(option, Tensor | str | torch.device):
                wanted = place_of(option) if isinstance(option, Tensor) else _as_place(option)
        if name in ("to", "type_as"):
            options, kwargs = tree_map(_as_host, (options, kwargs))
            with self.tagging.making_on(place_of(tensor)):
                tensor = getattr(tensor, name)(*options, **kwargs)
        if wanted in (None, EITHER):
            return tensor
        return self._moved(tensor, wanted, waits=wanted == HOST or not kwargs.get("non_blocking"))

    def _moved(self, tensor, place, waits):
        origin = place_of(tensor)
        if origin == place:
            return tensor
        self.counts.waits += waits and origin != EITHER
        with self.tagging.making_on(place), torch._C.DisableTorchFunction():
            moved = tensor.clone()
        if moved.requires_grad and origin != EITHER:
            moved.register_hook(lambda grad: None if grad is None else self._moved(grad, origin, waits=True))
        return moved


def _as_tuple(index):
    return index if isinstance(index, tuple) else (index,)


def _as_host(option):
    return HOST if isinstance(option, str | torch.device) else option


def _particle_steps(arguments):
    """Those of a launch of a box's filter or ensemble. The sigma points of the Gaussian filter do not count."""
    if "members" in arguments:
        return arguments["members"] * (arguments["end"] - arguments["begin"])
    if "states" not in arguments:
        return 0
    stops = [0, *arguments["stops"].tolist()[: arguments["rows"]]]
    if "row" in arguments:
        stops = stops[arguments["row"] :][:2]
    return arguments["sets"] * arguments["particles"] * (stops[-1] - stops[0])


def _kernel_class(counts):
    class SimulatedKernel(cpu.CpuKernel):
        def __init__(self, program):
            super().__init__(program, cpu.host())
            self._names = {*program.buffers, *program.integers}

        def workers(self, tasks, threads):
            return tasks

        def __call__(self, tasks, threads, arguments):
            used = {name: arguments[name] for name in self._names}
            for name, value in used.items():
                if isinstance(value, Tensor) and (place_of(value) == HOST or not value.is_contiguous()):
                    raise PlacementError(f"The kernel's buffer '{name}' is on the host, or is not contiguous")
            with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
                steps = _particle_steps(arguments) if "states" in used else 0
            counts.launches.append(Launch(tasks, steps))
            super().__call__(tasks, cpu.available_cores(), used)

    return SimulatedKernel


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")


@contextmanager
def simulated_gpu(multiprocessors=108, memory=40e9):
    """It gives the `Counts`. The defaults are those of an A100."""
    counts = Counts()
    tagging = _Tagging(counts)
    placing = _Placing(tagging)
    run_backward = torch.autograd._engine_run_backward

    def watched_backward(*args, **kwargs):
        with placing:  # torch has set it aside, but an `autograd.Function` runs Python again
            return run_backward(*args, **kwargs)

    natives = cpu.host().program("f32", "f32").natives
    properties = SimpleNamespace(multi_processor_count=multiprocessors, total_memory=int(memory))
    replacements = [
        (torch.cuda, "is_available", lambda: True),
        (torch.cuda, "get_device_properties", lambda *_: properties),
        (torch.cuda, "get_device_name", lambda *_: "a simulated GPU"),
        (torch.cuda, "mem_get_info", lambda *_: (int(memory), int(memory))),
        (torch.cuda, "memory_reserved", lambda *_: 0),
        (torch.cuda, "memory_allocated", lambda *_: 0),
        (torch, "Generator", _Generator),
        (torch.autograd, "_engine_run_backward", watched_backward),
        (torch.overrides, "has_torch_function", lambda _: False),  # or `torch.func` would set the modes aside
        (randomness, "_UNWATCHED", (*randomness._UNWATCHED, "tests")),  # or it would search these modes' frames
        (triton, "program", lambda real: Program(real, triton.LANES, natives=natives)),
        (triton, "TritonKernel", _kernel_class(counts)),
    ]
    with ExitStack() as stack:
        for owner, name, replacement in replacements:
            stack.enter_context(patch.object(owner, name, replacement))
        stack.callback(target.fused_obstacle.cache_clear)
        stack.enter_context(tagging)
        stack.enter_context(placing)
        yield counts
