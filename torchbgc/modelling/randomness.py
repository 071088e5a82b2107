"""Notice random numbers that do not come from `noise`, and so escape the seed.

Only this thread is watched. Others may draw what they like meanwhile.
"""

import dis
import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchbgc.errors import ModelError
from torchbgc.modelling.siblings import LOCK

_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)
#: The frames of these packages are skipped. Torch's draws are known by their tag, and ours are seeded.
_UNWATCHED = ("torch", "torchbgc")


class StrayRandomnessError(ModelError):
    pass


def _refusal(cause: str) -> StrayRandomnessError:
    return StrayRandomnessError(
        f"{cause} Draw random numbers from `noise`, so that the seed fixes them and every back end sees the "
        "same ones."
    )


class _NoTorchDraws(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch would import its compiler, which takes seconds

    def __torch_dispatch__(
        self, func: Any, types: Sequence[type], args: Sequence[object] = (), kwargs: Any = None
    ) -> object:
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise _refusal(f"This draws from torch's own generator, by {func.overloadpacket.__name__}.")
        return func(*args, **(kwargs or {}))


class _GeneratorWatch:
    """As a profile function, it notes each generator that the running code names, with its state then."""

    def __init__(self) -> None:
        self._states: dict[int, tuple[object, str]] = {}
        self._importing: FrameType | None = None

    def __call__(self, frame: FrameType, event: str, _: object) -> None:
        if self._importing is not None:  # what a library does as it is first imported is not the model's doing
            if event == "return" and frame is self._importing:
                self._importing = None
        elif event == "call" and frame.f_code.co_name == "<module>":
            self._importing = frame
        elif event == "call" and str(frame.f_globals.get("__name__")).partition(".")[0] not in _UNWATCHED:
            for root, *attributes in _dotted_names(frame.f_code):
                for thing in _meanings(frame, root):
                    self._follow(thing, attributes)

    def _follow(self, thing: object, attributes: Sequence[str]) -> None:
        for attribute in attributes:
            if isinstance(thing, _GENERATORS):
                break
            thing = inspect.getattr_static(thing, attribute, None)
        owner = thing.__self__ if inspect.isroutine(thing) and hasattr(thing, "__self__") else thing
        if isinstance(owner, _GENERATORS) and id(owner) not in self._states:
            self._states[id(owner)] = owner, _state(owner)

    @property
    def saw_a_draw(self) -> bool:
        return any(
            isinstance(generator, random.SystemRandom) or _state(generator) != before
            for generator, before in self._states.values()
        )


@lru_cache(maxsize=1024)
def _dotted_names(code: CodeType) -> set[tuple[str, ...]]:
    """Those that the code reads, such as `np.random.normal` or `self.source`."""
    names: list[tuple[str, ...]] = []
    for instruction in dis.get_instructions(code):
        read = instruction.argval
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and names:
            names[-1] += (read,)
        elif instruction.opname.startswith(("LOAD_GLOBAL", "LOAD_FAST", "LOAD_DEREF")):
            names.append((read if isinstance(read, str) else read[-1],))  # one instruction can load two
        elif instruction.opname != "EXTENDED_ARG":
            names.append(("",))
    return {name for name in names if name[0]}


def _meanings(frame: FrameType, name: str) -> list[object]:
    """What a name may stand for in a function that is about to run."""
    code = frame.f_code
    if name in frame.f_locals:  # a generator that is passed in may have been seeded for this call alone
        is_passed = name not in code.co_freevars and isinstance(frame.f_locals[name], _GENERATORS)
        return [] if is_passed else [frame.f_locals[name]]
    if name not in code.co_varnames:
        return [frame.f_globals.get(name)]
    modules = [sys.modules[imported] for imported in code.co_names if imported in sys.modules]
    return [*modules, *(inspect.getattr_static(module, name, None) for module in modules)]  # it may import it


def _state(generator: object) -> str:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return repr(generator.get_state(legacy=False))
    return repr(random.Random.getstate(generator))  # type: ignore[arg-type]


@contextmanager
def refusing_draws() -> Iterator[None]:
    """From torch, and from any generator of NumPy's or Python's that the code within names and moves."""
    watch = _GeneratorWatch()
    profiling = sys.getprofile() is not None  # a profiler cannot be put back, so it is left in place
    with LOCK, _NoTorchDraws():  # a mode is one thread's, but saves and restores flags that all share
        if not profiling:
            sys.setprofile(watch)
        try:
            yield
        finally:
            if not profiling:
                sys.setprofile(None)
    if watch.saw_a_draw:
        raise _refusal("This draws from a generator of NumPy's or Python's.")


def require_repeatable(first: object, again: Callable[[], object]) -> None:
    """Whatever the source of a draw, a second call shows it if it changes the result."""
    if not _same(first, again()):
        raise _refusal("Two calls with the same values gave different results.")


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping):
        return first.keys() == second.keys() and all(_same(first[name], second[name]) for name in first)
    if not isinstance(first, torch.Tensor | np.ndarray | np.number | float | int):
        return True  # another check says what is wrong with it
    first, second = (torch.as_tensor(value, dtype=torch.float64) for value in (first, second))
    return first.shape == second.shape and bool(((first == second) | first.isnan() & second.isnan()).all())
