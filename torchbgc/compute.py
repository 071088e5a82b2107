"""Where the work runs: this process, or the workers of a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch

from torchbgc.errors import InputError
from torchbgc.kernels.target import Target, choose_target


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
    scheduler: Any = None

    def target(self) -> Target:
        return choose_target(self.backend, self.device, self.dtype, self.threads)

    def local(self) -> "Compute":
        return replace(self, scheduler=None)

    def __reduce__(self) -> Any:
        """A worker gets these settings without the cluster."""
        return Compute, (self.backend, self.device, self.dtype, self.threads, self.solver, self.rtol)

    @contextmanager
    def running(self) -> Iterator["Compute"]:
        """Connect to the scheduler if there is one, and keep torch's threads from competing with the
        kernels'.
        """
        before, client = torch.get_num_threads(), None
        if isinstance(self.scheduler, str):
            client = _connect(self.scheduler)
        torch.set_num_threads(max(self.threads or before, 1) if self.backend == "torch" else 1)
        try:
            yield replace(self, scheduler=client) if client else self
        finally:
            torch.set_num_threads(before)
            if client:
                client.close()

    @property
    def workers(self) -> int:
        return 1 if self.scheduler is None else max(1, len(self.scheduler.nthreads()))

    def map(self, job: Callable[..., Any], shared: Any, tasks: Sequence[Sequence[Any]]) -> list[Any]:
        """`job(shared, *task)` for each task. Jobs are pure, so Dask can repeat those of a worker that dies."""
        if self.scheduler is None:
            return [job(shared, *task) for task in tasks]
        import cloudpickle

        packed = cloudpickle.dumps(shared)
        return self.scheduler.gather(
            [self.scheduler.submit(_on_worker, job, packed, task, pure=False) for task in tasks]
        )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install torchbgc with the extra [cluster].") from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Any:
    """Kept between tasks, so that a worker compiles each model once."""
    return pickle.loads(packed)


def _on_worker(job: Callable[..., Any], packed: bytes, task: Sequence[Any]) -> Any:
    torch.set_num_threads(1)
    return job(_unpacked(packed), *task)
