"""How and where the work runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import torch

from torchbgc.kernels.target import Target, choose_target
from torchbgc.workers import Workers, connected

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Compute:
    """How to run. The defaults choose the fastest way that works here."""

    backend: str = "auto"
    device: str = "auto"
    dtype: str = "float32"
    threads: int | None = None
    #: The Runge-Kutta method and its relative tolerance. The model has defaults for both.
    solver: str | None = None
    rtol: float | None = None
    #: A Dask client, or a scheduler's address. Nothing starts or connects without it.
    scheduler: "Client | str | None" = None
    #: One absolute tolerance for every state. Without it, each state's follows its own size.
    atol: float | None = None

    def target(self) -> Target:
        return choose_target(self.backend, self.device, self.dtype, self.threads)

    def local(self) -> "Compute":
        return replace(self, scheduler=None)

    def __reduce__(self) -> tuple[type["Compute"], tuple[object, ...]]:
        """A worker gets these settings without the cluster."""
        return Compute, astuple(self.local())

    @contextmanager
    def running(self) -> Iterator[Workers]:
        """The workers, for as long as a command runs.

        Torch's threads are kept from competing with the kernels'.
        """
        before = torch.get_num_threads()
        with connected(self.scheduler) as workers:
            torch.set_num_threads(max(self.threads or before, 1) if self.backend == "torch" else 1)
            try:
                yield workers
            finally:
                torch.set_num_threads(before)
