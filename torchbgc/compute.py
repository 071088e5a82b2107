"""How and where the work runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import torch

from torchbgc.kernels.devices import Load
from torchbgc.kernels.target import Target, choose_target
from torchbgc.modelling.checks import WRITTEN_BY_USERS
from torchbgc.modelling.locating import blaming
from torchbgc.results.progress import Progress
from torchbgc.waiting import waits_told_by
from torchbgc.workers import Workers, connected

if TYPE_CHECKING:
    from distributed import Client


class _TorchThreads:
    """Torch's count of threads, lent to commands that may overlap.

    A new thread starts with the count that was last set anywhere, which may be another command's. So the count
    to put back is read only when no command is running.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._commands = 0
        self._usual = 1

    @contextmanager
    def set_to(self, count: int | None) -> Iterator[None]:
        """None stands for the usual count."""
        with self._lock:
            current = torch.get_num_threads()  # this also makes torch set up the thread now, and not later
            if not self._commands:
                self._usual = current
            self._commands += 1
        try:
            torch.set_num_threads(max(count or self._usual, 1))
            yield
        finally:
            with self._lock:
                self._commands -= 1
                torch.set_num_threads(self._usual)


_TORCH_THREADS = _TorchThreads()


@dataclass(frozen=True)
class Compute:
    """How to run. The defaults choose the fastest way that works here."""

    #: "auto", "fused" for compiled kernels, or "torch" for eager tensors.
    backend: str = "auto"
    #: "auto", "cpu", "cuda" or "cuda:N".
    device: str = "auto"
    #: The precision of the states: "float32" or "float64".
    dtype: str = "float32"
    #: CPU threads. Unasked, one for each core.
    threads: int | None = None
    #: "rk43", "bosh3", "dopri5", "rosenbrock", or "torchdiffeq:dopri5" and its kin. Unasked, the model's.
    solver: str | None = None
    #: The solver's relative tolerance. Unasked, the model's.
    rtol: float | None = None
    #: A Dask client, or a scheduler's address. Nothing starts or connects without it.
    scheduler: "Client | str | None" = None
    #: One absolute tolerance for every state. Without it, each state's follows its own size.
    atol: float | None = None

    def target(self, load: Load | None = None) -> Target:
        return choose_target(self.backend, self.device, self.dtype, self.threads, load)

    def local(self) -> "Compute":
        return replace(self, scheduler=None)

    def __reduce__(self) -> tuple[type["Compute"], tuple[object, ...]]:
        """A worker gets these settings without the cluster."""
        return Compute, astuple(self.local())

    @contextmanager
    def running(self, progress: bool = False) -> Iterator[Workers]:
        """The workers, for as long as a command runs.

        Torch's threads are kept from competing with the kernels'.
        """
        threads = self.threads if self.backend == "torch" else 1
        with (
            connected(self.scheduler) as workers,
            _TORCH_THREADS.set_to(threads),
            waits_told_by(Progress(progress).say),
            blaming(*WRITTEN_BY_USERS),
        ):
            yield workers
