"""Raise an ELBO by Adam, a window of steps at a time. Every variational fit goes through here.

When the ELBO stops rising the learning rate is cut, and the third such time is convergence.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.optim.adam import adam

from torchbgc.errors import InputError
from torchbgc.kernels.devices import HOST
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

    @classmethod
    def none(cls, like: Tensor) -> "Momentum":
        return cls(0, torch.zeros_like(like), torch.zeros_like(like))


class Pace(NamedTuple):
    rate: float
    #: A rise of less than this, over so many windows, counts as none.
    tolerance: float
    windows: int = 2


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


def climb(ascent: Ascent, loss: Callable[[Sequence[Tensor]], Tensor], pace: Pace, seed: int) -> Ascent:
    """One window. `loss` is a Pyro loss at the given values of the guide's tensors."""
    (climbed,) = climb_together([ascent], lambda values: loss(values[0])[None], pace, [seed])
    return climbed


def climb_together(
    ascents: Sequence[Ascent],
    losses: Callable[[Sequence[Sequence[Tensor]]], Tensor],
    pace: Pace,
    seeds: Sequence[int],
) -> list[Ascent]:
    """One window of several ascents that do not depend on one another. `losses` has an entry for each."""
    climbers = [_Climber(ascent, pace) for ascent in ascents]
    generators = [
        own_generator(ascent.values[0].device, seed, "window", len(ascent.elbo))
        for ascent, seed in zip(ascents, seeds, strict=True)
    ]
    for _ in range(WINDOW):
        with drawing_from(*generators):
            found = losses([climber.values for climber in climbers])
        found.sum().backward()
        for climber, loss in zip(climbers, found.tolist(), strict=True):
            climber.step(loss)
    return [climber.ascent() for climber in climbers]


class _Climber:
    """An ascent during one window, with copies of its tensors that change in place."""

    def __init__(self, before: Ascent, pace: Pace) -> None:
        self._before = before
        self._pace = pace
        self.values = [value.clone().requires_grad_() for value in before.values]
        self._momenta = [m and Momentum(m.steps, m.mean.clone(), m.square.clone()) for m in before.momenta]
        self._elbo: list[float] = []

    def step(self, loss: float) -> None:
        """By the gradients that the loss has left, unless something is not finite."""
        slopes = {n: value.grad for n, value in enumerate(self.values) if value.grad is not None}
        is_finite = math.isfinite(loss) and all(slope.sum().isfinite() for slope in slopes.values())
        self._elbo.append(-loss if is_finite else math.nan)
        if is_finite:
            self._move(slopes)
        for value in self.values:
            value.grad = None

    @torch.no_grad()
    def _move(self, slopes: dict[int, Tensor]) -> None:
        """The class `torch.optim.Adam` would ask CUDA about its streams."""
        momenta = {n: self._momenta[n] or Momentum.none(slope) for n, slope in slopes.items()}
        adam(
            [self.values[n] for n in slopes],
            list(slopes.values()),
            [momentum.mean for momentum in momenta.values()],
            [momentum.square for momentum in momenta.values()],
            max_exp_avg_sqs=[],
            state_steps=[torch.tensor(float(momentum.steps)) for momentum in momenta.values()],
            foreach=False,
            fused=self.values[0].device == HOST,
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=self._pace.rate * _CUT**self._before.cuts,
            weight_decay=0,
            eps=_EPSILON,
            maximize=False,
        )
        for n, momentum in momenta.items():
            self._momenta[n] = momentum._replace(steps=momentum.steps + 1)

    def ascent(self) -> Ascent:
        if np.isnan(self._elbo).all():
            raise InputError(
                "The fit met only points of zero likelihood. Check the data's units and the priors."
            )
        elbo = np.concatenate([self._before.elbo, self._elbo])
        earlier = elbo[: -self._pace.windows * WINDOW][-WINDOW:]
        rise = np.nanmedian(self._elbo) - np.nanmedian(earlier) if len(earlier) == WINDOW else math.inf
        cuts = self._before.cuts + int(rise < self._pace.tolerance)
        return Ascent(tuple(value.detach() for value in self.values), tuple(self._momenta), elbo, cuts)


def elbo_group(ascents: Sequence[Ascent]) -> xr.Dataset:
    elbo = np.full((len(ascents), max(len(ascent.elbo) for ascent in ascents)), np.nan)
    for row, ascent in zip(elbo, ascents, strict=True):
        row[: len(ascent.elbo)] = ascent.elbo
    return xr.Dataset({"elbo": (("restart", "step"), elbo)}, {"step": np.arange(elbo.shape[1])})
