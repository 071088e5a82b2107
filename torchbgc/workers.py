"""Share work among the workers of a Dask cluster, or do it in this process.

Jobs are pure functions. So their results do not depend on who runs them, and Dask can repeat those of a
worker that dies.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchbgc.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")
#: A scheduler that is up answers well within this many seconds.
_PATIENCE = 15
#: A run shares a few objects: its system, its likelihood, and that with other counts of particles.
_KEPT_ON_A_WORKER = 4


@dataclass(frozen=True)
class Workers:
    """With no client, this process is the one worker."""

    client: "Client | None" = None

    @property
    def count(self) -> int:
        return 1 if self.client is None else max(1, len(self.client.nthreads()))

    def map(
        self, job: Callable[..., Result], shared: object, tasks: Sequence[Sequence[object]]
    ) -> list[Result]:
        """`job(shared, *task)` for each task. A worker keeps `shared`, so it compiles a model once."""
        if self.client is None:
            return [job(shared, *task) for task in tasks]
        import cloudpickle

        packed = cloudpickle.dumps(shared)
        futures = [self.client.submit(_on_worker, job, packed, task, pure=False) for task in tasks]
        return self.client.gather(futures)

    def spread(self, job: Callable[..., Tensor], shared: object, *batches: Tensor) -> Tensor:
        """`job(shared, *batches)`, with the batches' rows shared out. The result's last axis runs over them."""
        if self.client is None:
            return job(shared, *batches)
        count = min(self.count, len(batches[0]))
        shares = [[share.clone() for share in batch.cpu().tensor_split(count)] for batch in batches]
        parts = self.map(_returned, shared, [(job, *share) for share in zip(*shares, strict=True)])
        return torch.cat(parts, -1).to(batches[0].device)


@contextmanager
def connected(scheduler: "Client | str | None") -> Iterator[Workers]:
    """A client that is made here is closed here. One that was given stays open."""
    if not isinstance(scheduler, str):
        yield Workers(scheduler)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install torchbgc with the extra [cluster].") from None
    try:
        client = Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    try:
        yield Workers(client)
    finally:
        client.close()


@lru_cache(maxsize=_KEPT_ON_A_WORKER)
def _unpacked(packed: bytes) -> object:
    return pickle.loads(packed)


def _on_worker(job: Callable[..., Result], packed: bytes, task: Sequence[object]) -> Result:
    torch.set_num_threads(1)
    return job(_unpacked(packed), *task)


def _returned(shared: object, job: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    return job(shared, *batches).cpu()
