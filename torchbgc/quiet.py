"""Hide a library's warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. So it hides other threads' warnings too, and
two that overlap can leave every warning hidden for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InOneThread:
    """It stands in a filter where the pattern of the message would, and matches by who is warning."""

    #: For libraries that copy the filters to other processes. It matches nothing.
    pattern = "(?!)"

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def quietly() -> Iterator[None]:
    matcher = _InOneThread()
    entry = ("ignore", matcher, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # in case a `catch_warnings` in another thread has copied the entry
        with suppress(ValueError):
            filters.remove(entry)
