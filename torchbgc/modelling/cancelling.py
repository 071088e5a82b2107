"""Find the results of some equations whose terms cancel, as those of a budget do."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.checks import probe_value
from torchbgc.modelling.intercepting import Call, Intercepting

#: Each operation is given an error of about this size. It dwarfs float64's own, and any true result dwarfs it.
_ROUGHNESS = 1e-10
#: A result is only rounding if those errors make it larger by more than the inverse of this.
_CANCELLED = 1e-2
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "truediv", "neg", "radd", "rmul"}


def scattered_probes(*sizes: int) -> list[list[Tensor]]:
    """Rows of these sizes, in which no two values are alike, so that nothing cancels by chance."""
    source = np.random.default_rng(0)
    return [
        [torch.from_numpy(source.lognormal(size=probe_value().shape)) for _ in range(size)] for size in sizes
    ]


def only_rounding(function: Callable[[], Sequence[Tensor | float]]) -> list[bool]:
    """For each result, whether its terms cancel, so that it holds nothing but their rounding errors."""
    exact = function()
    with _Roughly():
        rough = function()
    return [
        bool((abs(torch.as_tensor(one)) < _CANCELLED * abs(torch.as_tensor(other))).all())
        for one, other in zip(exact, rough, strict=True)
    ]


class _Roughly(Intercepting):
    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    def answer(self, call: Call) -> object:
        result = call.made()
        if call.name not in _ARITHMETIC or not result.is_floating_point():
            return result
        self._count += 1
        return result * (1 + _ROUGHNESS * self._count**0.5)  # no two errors are alike, so they do not cancel
