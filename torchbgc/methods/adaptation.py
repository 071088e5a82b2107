"""The proposals that PMMH and DRAM learn in warm-up: a random walk's, and a mixture for independent jumps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.warping import Proposal

#: Over the root of the dimension, it is the best scale of a walk on a Gaussian (Gelman, Roberts and
#: Gilks 1996).
BEST_SCALE = 2.38
#: A walk's best acceptance on a noisy likelihood, which lies below the usual 0.23 (Sherlock et al. 2015).
NOISY_ACCEPTANCE = 0.15
#: The n-th batch gets the weight 3 / (n + 30), so that the start and the early draws are forgotten.
_FORGETTING, _HEAD_START = 3, 30
#: The scale's gain is 2 / (n + 3)^0.6. Any power from 0.5 to 1 settles, and a low one stays nimble.
_GAIN, _GAIN_DELAY, _GAIN_POWER = 2, 3, 0.6
#: A mixture is dear to fit, so that is done only after this many batches.
_REFIT_EVERY = 40
#: It is fitted to this latest share of the batches, which leaves out the way in, and to at most
#: this many points.
_RECENT_SHARE, _MOST_RECENT = 0.7, 24_000
#: With fewer distinct points than this for each parameter, the chains are stuck, and would teach it nothing.
_DISTINCT_FOR_A_PARAMETER = 20
#: So many distinct points of a chain are taken to be worth one independent point.
_ALIKE = 4
#: The walk's first covariance is fitted to this many draws from the proposal that a search has found.
_FIRST_POINTS = 4000


class Adaptive(NamedTuple):
    #: The walk's steps have this Gaussian's covariance, times the square of the scale.
    fit: Gaussian
    scale: Tensor
    jumps: Proposal
    #: The points that the proposal for the jumps is fitted to.
    recent: Tensor
    batches: int

    @classmethod
    def starting_from(cls, proposal: Proposal, source: np.random.Generator) -> "Adaptive":
        fit = Gaussian.fit(proposal.likely_draws(source, _FIRST_POINTS))
        scale = fit.mean.new_tensor(BEST_SCALE / len(fit.mean) ** 0.5)
        return cls(fit, scale, proposal, fit.mean[None], 0)

    @property
    def walk_root(self) -> Tensor:
        return self.scale * self.fit.root

    def adapted(self, visited: Tensor, acceptance: Tensor, goal: float) -> "Adaptive":
        """Haario's update by points [steps, chains, free], and the scale steered to the goal's acceptance."""
        batches = self.batches + 1
        points = visited.flatten(0, 1)
        fit = self.fit.blend(Gaussian.fit(points), _FORGETTING / (batches + _HEAD_START))
        scale = self.scale * torch.exp((acceptance - goal) * _GAIN / (batches + _GAIN_DELAY) ** _GAIN_POWER)
        kept = min(_MOST_RECENT, int(batches * _RECENT_SHARE + 1) * len(points))
        recent = torch.cat([self.recent, points])[-kept:]

        jumps = self.jumps
        if batches % _REFIT_EVERY == 0:
            distinct = len(recent.unique(dim=0))
            if distinct > _DISTINCT_FOR_A_PARAMETER * len(fit.mean):
                jumps = Proposal.fit(recent, torch.ones_like(recent[:, 0]), distinct / _ALIKE)
        return Adaptive(fit, scale, jumps, recent, batches)
