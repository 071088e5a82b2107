"""Share work among the workers of a Dask cluster, or do it in this process.

Jobs are pure functions. So their results do not depend on who runs them, and Dask can repeat those of a
worker that dies.
"""

import importlib
import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling import siblings
from torchbgc.results.progress import Progress

if TYPE_CHECKING:
    from distributed import Client, Future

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
        return self.client.gather(self._submitted(self.client, job, shared, tasks))

    def map_shown(
        self,
        job: Callable[..., Result],
        shared: object,
        tasks: Sequence[Sequence[object]],
        progress: Progress,
        stage: str,
        at_once: int = 1,
    ) -> list[Result]:
        """The same, with a bar that counts the tasks. With no cluster, so many run `at_once`, in threads."""
        with progress.bar() as show:
            show(stage, 0, len(tasks))
            if self.client is None:
                pool = ThreadPoolExecutor(at_once)
                try:
                    results = []
                    for result in (pool.map if at_once > 1 else map)(lambda task: job(shared, *task), tasks):
                        results.append(result)
                        show(stage, len(results), len(tasks))
                    return results
                finally:
                    pool.shutdown(wait=False, cancel_futures=True)
            from distributed import as_completed

            futures = self._submitted(self.client, job, shared, tasks)
            for done, _ in enumerate(as_completed(futures, loop=self.client.loop), 1):
                show(stage, done, len(tasks))
            return self.client.gather(futures)

    @staticmethod
    def _submitted(
        client: "Client", job: Callable[..., object], shared: object, tasks: Sequence[Sequence[object]]
    ) -> "list[Future]":
        packed = _packed(shared)
        return [client.submit(_on_worker, job, packed, task, pure=False) for task in tasks]

    def spread(self, job: Callable[..., Tensor], shared: object, *batches: Tensor) -> Tensor:
        """`job(shared, *batches)`, with the batches' rows shared out. The result's last axis runs over them."""
        if self.client is None:
            return job(shared, *batches)
        count = min(self.count, len(batches[0]))
        shares = [[share.clone() for share in batch.tensor_split(count)] for batch in batches]
        parts = self.map(_returned, shared, [(job, *share) for share in zip(*shares, strict=True)])
        return torch.cat(parts, -1)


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


def _packed(shared: object) -> bytes:
    """With the modules from beside a model's file, since a worker may not see that folder."""
    import cloudpickle

    with siblings.LOCK:
        names = {module.__name__ for module in siblings.SIBLINGS} - cloudpickle.list_registry_pickle_by_value()
        importable = [sys.modules[name] for name in names if name in sys.modules]
        for module in importable:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(shared)
        except (TypeError, pickle.PicklingError):
            pass
        finally:
            for module in importable:
                cloudpickle.unregister_pickle_by_value(module)
        return _packed_by_name(shared)


def _packed_by_name(shared: object) -> bytes:
    """A module that holds a lock or an open file cannot be sent, but a worker may be able to import it."""
    import cloudpickle

    class ByName(cloudpickle.Pickler):
        def reducer_override(self, thing: object) -> object:
            if isinstance(thing, ModuleType) and thing in siblings.SIBLINGS:
                return _imported, (thing.__name__,)
            return super().reducer_override(thing)

    file = io.BytesIO()
    try:
        ByName(file).dump(shared)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The model holds something that cannot be sent to a worker: {error}") from error
    return file.getvalue()


def _imported(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"The module {name} holds something that cannot be sent to a worker, such as a lock or an open "
            f"file, and the worker cannot import it. Write `from {name} import ...`, or install it there."
        ) from None


class _Unpacked(threading.local):
    """A system keeps scratch space between calls, so each of a worker's threads has its own."""

    def __init__(self) -> None:
        self.get = lru_cache(maxsize=_KEPT_ON_A_WORKER)(_loaded)


def _loaded(packed: bytes) -> object:
    with siblings.LOCK:  # cloudpickle fills in a class that all threads share
        return pickle.loads(packed)


_unpacked = _Unpacked()


def _on_worker(job: Callable[..., Result], packed: bytes, task: Sequence[object]) -> Result:
    torch.set_num_threads(1)
    return job(_unpacked.get(packed), *task)


def _returned(shared: object, job: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    return job(shared, *batches).cpu()
