"""Raise an ELBO by Adam, a window of steps at a time. Every variational fit goes through here.

When the ELBO stops rising the learning rate is cut, and the third such time is convergence.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.optim.adam import adam

from torchbgc.errors import InputError
from torchbgc.methods.base import Check
from torchbgc.methods.seeded_pyro import drawing_from, own_generator

#: One step's ELBO is noisy, so it is judged by its median over windows of this many.
WINDOW = 50
#: The most steps unasked. Fits that converge at all take far fewer.
MOST_STEPS = 5000
#: The rate is cut by this factor, this many times. The last rate leaves little jitter in the result.
_CUT, _CUTS = 0.4, 3
#: Adam's memories. The second is shorter than usual, since the first gradients are huge and must be forgotten.
_BETAS = (0.9, 0.99)
#: Adam's usual guard against dividing by 0.
_EPSILON = 1e-8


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
    values = [value.clone().requires_grad_() for value in ascent.values]
    momenta = ascent.momenta
    rate = pace.rate * _CUT**ascent.cuts
    generator = own_generator(values[0].device, seed, "window", len(ascent.elbo))
    window = np.full(WINDOW, np.nan)
    for step in range(WINDOW):
        for value in values:
            value.grad = None
        with drawing_from(generator):
            found = loss(values)
        found.backward()
        if found.isfinite() and all(value.grad is None or value.grad.isfinite().all() for value in values):
            window[step] = -float(found.detach())
            momenta = tuple(_adam_step(*pair, rate) for pair in zip(values, momenta, strict=True))
    if np.isnan(window).all():
        raise InputError("The fit met only points of zero likelihood. Check the data's units and the priors.")

    elbo = np.concatenate([ascent.elbo, window])
    two_back = elbo[-3 * WINDOW : -2 * WINDOW]
    stalled = len(two_back) == WINDOW and np.nanmedian(window) - np.nanmedian(two_back) < pace.tolerance
    return Ascent(tuple(value.detach() for value in values), momenta, elbo, ascent.cuts + int(stalled))


def _adam_step(value: Tensor, momentum: Momentum | None, rate: float) -> Momentum | None:
    """Move the value by its gradient. The class `torch.optim.Adam` would ask CUDA about its streams."""
    if value.grad is None:
        return momentum
    steps, mean, square = momentum or Momentum(0, torch.zeros_like(value), torch.zeros_like(value))
    after = Momentum(steps + 1, mean.clone(), square.clone())
    with torch.no_grad():
        adam(
            [value],
            [value.grad],
            [after.mean],
            [after.square],
            max_exp_avg_sqs=[],
            state_steps=[torch.tensor(float(steps))],
            foreach=False,
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=rate,
            weight_decay=0,
            eps=_EPSILON,
            maximize=False,
        )
    return after


def elbo_group(ascents: Sequence[Ascent]) -> xr.Dataset:
    elbo = np.full((len(ascents), max(len(ascent.elbo) for ascent in ascents)), np.nan)
    for row, ascent in zip(elbo, ascents, strict=True):
        row[: len(ascent.elbo)] = ascent.elbo
    return xr.Dataset({"elbo": (("restart", "step"), elbo)}, {"step": np.arange(elbo.shape[1])})
