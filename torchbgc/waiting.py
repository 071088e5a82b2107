"""Tell the user why nothing seems to happen, from code that knows nothing of the command."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: A shorter wait needs no explanation.
_PATIENCE = 1.5
_SAY: ContextVar[Callable[[str], None] | None] = ContextVar("say", default=None)


@contextmanager
def waits_told_by(say: Callable[[str], None]) -> Iterator[None]:
    token = _SAY.set(say)
    try:
        yield
    finally:
        _SAY.reset(token)


@contextmanager
def explaining_a_wait(reason: str) -> Iterator[None]:
    """If what it holds takes long, the reason is told meanwhile, and the time afterwards."""
    say = _SAY.get()
    if say is None:
        yield
        return
    began = time.monotonic()
    was_told = threading.Event()

    def tell() -> None:
        was_told.set()
        say(reason)

    timer = threading.Timer(_PATIENCE, tell)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
    if was_told.is_set():
        say(f"That took {time.monotonic() - began:.0f} s.")
