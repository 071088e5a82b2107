"""Which device a job should take, and how tensors get there.

Parameters, methods and results stay on the host. Only the work of a solver lies on the device.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbgc.errors import InputError
from torchbgc.modelling.intercepting import Call, Intercepting

HOST = torch.device("cpu")
#: With fewer members at once, most of a GPU would be idle, and a CPU is as fast.
_FEWEST_MEMBERS = 8192
#: The states that one core carries through a step each second, as measured on `npzd`.
_UPDATES_A_SECOND = {"fused": 1.5e9, "torch": 7e7}
#: Starting CUDA and loading its kernels takes about this many seconds.
_TO_START_A_GPU = 2.0


class Load(NamedTuple):
    """The size of a job, as far as it can be known beforehand."""

    #: How many can be worked on at once.
    members: float = 0
    #: Members times steps times states, over the whole job.
    updates: float = 0

    def pays_for_a_gpu(self, backend: str, cores: int) -> bool:
        seconds = self.updates / (cores * _UPDATES_A_SECOND[backend])
        return is_wide(self.members) and seconds > _TO_START_A_GPU


def is_wide(members: float) -> bool:
    return members >= _FEWEST_MEMBERS


class UnusableDeviceError(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} Use --device cpu, or see `torchbgc doctor`."


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except Exception as error:  # each absent device raises its own kind
        reason = str(error).split("\n")[0].split(". ")[0]
        raise UnusableDeviceError(f"The device '{name}' cannot be used here ({reason}).") from None
    return device


def sent(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """The host need not wait for a copy to a GPU, since CUDA takes the data before it returns."""
    return tensor.to(device, dtype, non_blocking=device.type == "cuda")


def bringing_constants(device: torch.device) -> AbstractContextManager[object]:
    """Around a model's methods. Its own tensors are on the host, and are sent to meet those on the device."""
    return nullcontext() if device.type == "cpu" else _Bringing(device)


class _Bringing(Intercepting):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def answer(self, call: Call) -> object:
        if len(set(_kinds_of_device([*call.args, *call.kwargs.values()]))) < 2:
            return call.made()
        operands = (list(call.args), dict(call.kwargs))
        args, kwargs = tree_map_only(Tensor, lambda tensor: sent(tensor, self._device), operands)
        if call.name in ("setitem", "copy"):  # what is written into must not be replaced by a copy
            args[0] = call.args[0]
        return call.function(*args, **kwargs)


def _kinds_of_device(operands: Iterable[object]) -> Iterator[str]:
    for operand in operands:
        if isinstance(operand, Tensor):
            yield operand.device.type
        elif isinstance(operand, list | tuple):
            yield from _kinds_of_device(operand)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Along the last axis. On a GPU, the gradient of `index_select` would not repeat from run to run."""
    return values.index_select(-1, places) if values.device.type == "cpu" else values[..., places]


def added_at(totals: Tensor, places: Tensor, terms: Tensor) -> Tensor:
    """Along the last axis. On a GPU, `index_add` would not repeat from run to run."""
    if totals.device.type == "cpu":
        return totals.index_add(-1, places, terms)
    return totals.movedim(-1, 0).index_put((places,), terms.movedim(-1, 0), accumulate=True).movedim(0, -1)
