"""Find out whether a method is written with vectors, though it reads only scalars."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.noise import CountedNoise
from torchbgc.modelling.randomness import refusing_draws
from torchbgc.modelling.values import Values

#: No vector of a model's own is likely to have this shape, or to broadcast against it by chance.
_MEMBERS = (2, 1, 13)
#: From a probe's `v`, its noise and one more value, the results of a method.
Trial = Callable[[Values, CountedNoise, Tensor], Any]


class Verdict(NamedTuple):
    has_vectors: bool
    #: The precisions in which it gives the same on plain tensors, as a network on stacked scalars does. The
    #: torch back end then runs it so, which is faster, and keeps the gradients of its own weights.
    plain_in: frozenset[torch.dtype] = frozenset()


class _ShapeWatch(Intercepting):
    saw_a_vector = False

    def answer(self, call: Call) -> object:
        self._look_at([call.args, call.kwargs])
        result = call.made()
        self._look_at(result)
        return result

    def _look_at(self, values: object) -> None:
        shapes = (one.shape for one in tree_leaves(values) if isinstance(one, Tensor | np.ndarray))
        self.saw_a_vector |= any(shape not in ((), _MEMBERS) for shape in shapes)


def tried(trial: Trial, names: Iterable[str], dtype: torch.dtype = torch.float64) -> Any:
    """Its results at some arbitrary values, or None if it raises an error. The usual checks report that."""
    values = torch.from_numpy(
        np.random.default_rng(0).uniform(0.2, 0.8, (len(names := list(names)) + 1, *_MEMBERS))
    )
    *named, other = values.to(dtype)
    try:
        with refusing_draws():
            return trial(Values(dict(zip(names, named, strict=True))), CountedNoise(other), other)
    except Exception:
        return None


def judged(plainly: Trial, memberwise: Trial, names: Iterable[str]) -> Verdict:
    watch = _ShapeWatch()

    def watched(*arguments: Any) -> Any:
        with watch:
            return plainly(*arguments)

    plain = tried(watched, names)
    if plain is not None and not watch.saw_a_vector:
        return Verdict(has_vectors=False)
    wanted = tried(memberwise, names)
    if wanted is None:  # the error of whichever way it was meant says more
        return Verdict(has_vectors=plain is None and watch.saw_a_vector)
    dtypes = (torch.float32, torch.float64)
    return Verdict(True, frozenset(dtype for dtype in dtypes if _agree(tried(plainly, names, dtype), wanted)))


def _agree(found: Any, wanted: Any) -> bool:
    if isinstance(wanted, dict):
        return (
            isinstance(found, dict)
            and found.keys() == wanted.keys()
            and all(map(_agree, found.values(), wanted.values()))
        )
    if not isinstance(found, Tensor | int | float):
        return False
    found, wanted = (torch.as_tensor(one).double() for one in (found, wanted))
    return found.shape in ((), _MEMBERS) and torch.allclose(found, wanted, rtol=1e-3, atol=1e-5, equal_nan=True)
