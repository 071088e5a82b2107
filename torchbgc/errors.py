"""The errors and warnings that users see."""

import difflib
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The messages of the command that is running, and whether each is about its data.
_WARNED: ContextVar[dict[str, bool] | None] = ContextVar("warned", default=None)


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause."""


class ModelError(InputError):
    """A model's definition is wrong. The message points at its line."""


class TorchbgcWarning(UserWarning):
    """The run goes on, but the user should know this."""


def warn(message: str, of_data: bool = False) -> None:
    """Tell the user now. The result of the command that is running keeps the message too."""
    if message not in warnings_so_far():
        remember(message, of_data)
        warnings.warn(message, TorchbgcWarning, stacklevel=3)


def remember(message: str, of_data: bool = False) -> None:
    """Have the result of the running command keep the message, with no Python warning."""
    warned = _WARNED.get()
    if warned is not None:
        warned.setdefault(message, of_data)


@contextmanager
def remembering_warnings() -> Iterator[None]:
    """Around a command, in this thread alone. It serves as a decorator too."""
    token = _WARNED.set({})
    try:
        yield
    finally:
        _WARNED.reset(token)


def warnings_so_far(only_of_data: bool = False) -> list[str]:
    return [message for message, of_data in (_WARNED.get() or {}).items() if of_data or not only_of_data]


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """A message for a misspelt name, with the nearest known one."""
    names = list(known)
    by_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_case[nearest[0]]}'?" if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"There is no {kind} named '{name}'.{hint} Known: {listed or 'none'}."


def require_count(name: str, value: int | None, least: int = 1) -> None:
    """Refuse a count that is too small. None stands for 'choose for me'."""
    if value is not None and value < least:
        raise InputError(f"--{name} must be at least {least}, not {value}.")


def require_tolerances(rtol: float, atol: float | None) -> None:
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise InputError(f"Tolerances must be positive, not {name} {tolerance}.")
