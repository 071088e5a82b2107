"""Raise an ELBO by Adam, a window of steps at a time. Every variational fit goes through here.

When the ELBO stops rising the learning rate is cut, and the third such time is convergence.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.methods.base import Check

#: One step's ELBO is noisy, so it is judged by its median over windows of this many.
WINDOW = 50
#: The most steps unasked. Fits that converge at all take far fewer.
MOST_STEPS = 5000
#: The rate is cut by this factor, this many times. The last rate leaves little jitter in the result.
_CUT, _CUTS = 0.4, 3
#: Adam's memories. The second is shorter than usual, since the first gradients are huge and must be forgotten.
_BETAS = (0.9, 0.99)


class Momentum(NamedTuple):
    """Adam's state for one tensor."""

    steps: int
    mean: Tensor
    square: Tensor


class Pace(NamedTuple):
    rate: float
    #: A rise of less than this, over two windows, counts as none.
    tolerance: float


class Ascent(NamedTuple):
    #: The guide's tensors. One has no momentum until it has had a gradient.
    values: tuple[Tensor, ...]
    momenta: tuple[Momentum | None, ...]
    #: At each step so far. It is NaN where the step was skipped.
    elbo: np.ndarray
    cuts: int

    @classmethod
    def starting_at(cls, values: Sequence[Tensor]) -> "Ascent":
        return cls(tuple(values), (None,) * len(values), np.zeros(0), 0)

    @property
    def converged(self) -> bool:
        return self.cuts >= _CUTS

    @property
    def level(self) -> float:
        return float(np.nanmedian(self.elbo[-WINDOW:]))

    def finished(self, most_steps: int) -> bool:
        return self.converged or len(self.elbo) >= most_steps

    def check(self) -> Check:
        return Check("ELBO", self.converged, "The ELBO was still rising. Go on with --resume and more --steps.")

    def facts(self) -> dict[str, float]:
        return {"elbo": self.level, "steps": len(self.elbo), "converged": self.converged}

    def to(self, device: torch.device) -> "Ascent":
        momenta = [m and Momentum(m.steps, m.mean.to(device), m.square.to(device)) for m in self.momenta]
        return self._replace(values=tuple(value.to(device) for value in self.values), momenta=tuple(momenta))


def climb(ascent: Ascent, loss: Callable[[Sequence[Tensor]], Tensor], pace: Pace, seed: int) -> Ascent:
    """One window. `loss` is a Pyro loss at the given values of the guide's tensors."""
    import pyro  # it is slow to import

    values = [value.clone().requires_grad_() for value in ascent.values]
    adam = _adam(values, ascent.momenta, pace.rate * _CUT**ascent.cuts)
    window = np.full(WINDOW, np.nan)
    with seeded(seed, "window", len(ascent.elbo)), pyro.validation_enabled(False):
        for step in range(WINDOW):
            adam.zero_grad()
            found = loss(values)
            found.backward()
            if found.isfinite() and all(value.grad is None or value.grad.isfinite().all() for value in values):
                window[step] = -float(found.detach())
                adam.step()
    if np.isnan(window).all():
        raise InputError("The fit met only points of zero likelihood. Check the data's units and the priors.")

    elbo = np.concatenate([ascent.elbo, window])
    two_back = elbo[-3 * WINDOW : -2 * WINDOW]
    stalled = len(two_back) == WINDOW and np.nanmedian(window) - np.nanmedian(two_back) < pace.tolerance
    momenta = tuple(_momentum(adam, value) for value in values)
    return Ascent(tuple(value.detach() for value in values), momenta, elbo, ascent.cuts + int(stalled))


def _adam(values: list[Tensor], momenta: Sequence[Momentum | None], rate: float) -> torch.optim.Adam:
    adam = torch.optim.Adam(values, rate, betas=_BETAS)
    for value, momentum in zip(values, momenta, strict=True):
        if momentum is not None:
            adam.state[value] = {
                "step": torch.tensor(float(momentum.steps)),
                "exp_avg": momentum.mean.clone(),
                "exp_avg_sq": momentum.square.clone(),
            }
    return adam


def _momentum(adam: torch.optim.Adam, value: Tensor) -> Momentum | None:
    state = adam.state.get(value)
    return Momentum(int(state["step"]), state["exp_avg"], state["exp_avg_sq"]) if state else None


@contextmanager
def seeded(seed: int, *purpose: int | str) -> Iterator[None]:
    """Pyro draws from torch's global generator. Seed it for this block alone."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(int(random_source(seed, *purpose).integers(2**62)))
        yield


def elbo_group(ascents: Sequence[Ascent]) -> xr.Dataset:
    elbo = np.full((len(ascents), max(len(ascent.elbo) for ascent in ascents)), np.nan)
    for row, ascent in zip(elbo, ascents, strict=True):
        row[: len(ascent.elbo)] = ascent.elbo
    return xr.Dataset({"elbo": (("restart", "step"), elbo)}, {"step": np.arange(elbo.shape[1])})
