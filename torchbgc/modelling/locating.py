"""Find the user's own line behind an error."""

import inspect
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from torchbgc.errors import InputError, ModelError

#: An error that arises within these is shown at the line that called them.
_LIBRARIES = ("torch", "torchbgc", "numpy", "scipy", "contextlib", "functools")
#: To find a class, Python parses its file. Early releases of 3.11 fail if two threads do that at once.
_PARSING = threading.Lock()
_VALIDATING = (
    "A distribution of torch checks all members at once. That fails on a vector, and on the NaN of a failed "
    "member. If its arguments are as you meant, give it validate_args=False."
)


def place_of(thing: Callable[..., object]) -> str:
    """'file, line n' of a method or class."""
    thing = inspect.unwrap(thing)
    if hasattr(thing, "__code__"):
        return f"{thing.__code__.co_filename}, line {thing.__code__.co_firstlineno}, in {thing.__name__}"
    try:
        with _PARSING:
            line = inspect.getsourcelines(thing)[1]
        return f"{inspect.getsourcefile(thing)}, line {line}, in {thing.__name__}"
    except (OSError, TypeError):
        return f"class {getattr(thing, '__name__', type(thing).__name__)}"


def is_built_in(thing: object) -> bool:
    """Whether a class or a method is torchbgc's own, and not a user's."""
    return str(getattr(thing, "__module__", None)).startswith("torchbgc.")


def _shown(frame: FrameType, line: int) -> str:
    (summary,) = traceback.StackSummary.extract(iter([(frame, line)]))
    return f"{summary.filename}, line {line}, in {summary.name}\n    {summary.line}"


def validates(frame: FrameType) -> bool:
    """Whether this is one of torch's distributions, checking its arguments or a value."""
    is_a_distribution = frame.f_globals.get("__name__") == "torch.distributions.distribution"
    return is_a_distribution and frame.f_code.co_name in ("__init__", "_validate_sample")


def _cause(error: Exception) -> str:
    is_ours = isinstance(error, ModelError)
    cause = str(error) if is_ours else f"{type(error).__name__}: {error}"
    if any(validates(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
        return _VALIDATING if is_ours else f"{cause}\n{_VALIDATING}"
    return cause


@contextmanager
def located(method: Callable[..., object], otherwise: str = "") -> Iterator[None]:
    """Any error within becomes a ModelError that shows the line of the method's file where it arose.

    `otherwise` says what it is, if it has no file.
    """
    try:
        yield
    except Exception as error:
        file = getattr(getattr(inspect.unwrap(method), "__code__", None), "co_filename", None)
        own = [pair for pair in traceback.walk_tb(error.__traceback__) if pair[0].f_code.co_filename == file]
        if own:
            place = _shown(*own[-1])
        elif otherwise and not file:
            place = otherwise
        else:
            place = place_of(method)
        raise ModelError(f"{place}\n{_cause(error)}") from error


def users_line(error: BaseException, of: tuple[type, ...]) -> str | None:
    """The last one that the error passed, from where it entered a method of one of these classes."""
    found = None
    has_entered = False
    for frame, line in traceback.walk_tb(error.__traceback__):
        has_entered = has_entered or isinstance(frame.f_locals.get("self"), of)
        if has_entered and str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            found = frame, line
    return found and _shown(*found)


@contextmanager
def blaming(*of: type) -> Iterator[None]:
    """An error from a user's method of one of these classes becomes a ModelError that shows their line."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if line := users_line(error, of):
            raise ModelError(f"{line}\n{_cause(error)}") from error
        raise
