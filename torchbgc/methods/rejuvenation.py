"""PMMH steps that move a resampled population, until its members have forgotten where they were.

Most steps are independent proposals from a fit to the population. A share of those comes from the anchor, which
is a fit to the posterior given all of the data. So a mode that the early data disfavour is not lost for good.
Where few are accepted, random-walk steps come between them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import Sequential
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.methods.adaptation import BEST_SCALE, NOISY_ACCEPTANCE
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.population import Population
from torchbgc.methods.proposals import log_uniforms, normals, uniforms
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size

#: The anchor's share follows its part in the importance weights, but stays this far from 0 and from 1.
_LEAST_SHARE = 0.1
#: If independent proposals are accepted less often than this, so many walking steps follow each.
_POOR_ACCEPTANCE, _WALKS = 0.1, 3
#: The logarithm of a walk's scale changes by this many times the acceptance's miss.
_GAIN = 4.0


class Rejuvenation(NamedTuple):
    fit: Proposal
    #: Where the members were when it began.
    origins: Tensor
    scale: float
    anchor_share: float = _LEAST_SHARE
    steps: int = 0
    walks_due: int = 0
    #: By how many standard errors the members and the latest weighted proposals differ in the anchor's part.
    #: Members can forget where they were within a mode long before the modes have their right shares.
    imbalance: float = 0.0

    @classmethod
    def beginning(cls, u: Tensor, log_weights: Tensor, resampled: Tensor) -> "Rejuvenation":
        """From the weighted points, and those that were picked from them."""
        fit = Proposal.fit(u, log_weights.softmax(0), min(effective_size(log_weights), len(u.unique(dim=0))))
        return cls(fit, resampled, BEST_SCALE / math.sqrt(u.shape[1]))

    def memory(self, u: Tensor) -> float:
        """The correlation between where the members were and are, averaged over the parameters."""
        then, now = (points - points.mean(0) for points in (self.origins, u))
        correlations = (then * now).sum(0) / (then.norm(dim=0) * now.norm(dim=0))
        return float(correlations.nan_to_num(1.0).mean())


@dataclass(frozen=True)
class Mover:
    """It aims at the posterior given the first rows, with the last of them at this heat."""

    likelihood: Sequential
    rows: int
    heat: float
    anchor: Proposal
    source: np.random.Generator

    def step(self, population: Population, state: Rejuvenation) -> tuple[Population, Rejuvenation]:
        move = self._walk if state.walks_due else self._jump
        return move(population, state._replace(steps=state.steps + 1))

    def proposed(self, state: Rejuvenation) -> tuple[Population, Tensor]:
        """New members from the independent proposal, and their log importance weights."""
        members = self._drawn(state)
        return members, self._log_target(members) - self._log_parts(state, members.u).logsumexp(0)

    def filtered(self, u: Tensor) -> Population:
        return Population.filtered(self.likelihood, u, self.rows, self.source)

    def _drawn(self, state: Rejuvenation) -> Population:
        count = len(state.origins)
        from_anchor = uniforms(self.source, state.origins, count, 1) < state.anchor_share
        u = torch.where(from_anchor, self.anchor.draw(self.source, count), state.fit.draw(self.source, count))
        return self.filtered(u)

    def _jump(self, population: Population, state: Rejuvenation) -> tuple[Population, Rejuvenation]:
        proposed = self._drawn(state)
        log_parts, log_parts_held = (self._log_parts(state, some.u) for some in (proposed, population))
        offered = self._log_target(proposed) - log_parts.logsumexp(0)
        held = self._log_target(population) - log_parts_held.logsumexp(0)
        accepted = self._accepted(offered - held)
        population = population.replaced(accepted, by=proposed)

        parts = log_parts.softmax(0)[1]
        own_parts = torch.where(accepted, parts, log_parts_held.softmax(0)[1])
        weights = offered.softmax(0)
        anchors_part = weights @ parts
        variance = own_parts.var() / len(own_parts) + weights.square() @ (parts - anchors_part).square()
        return population, state._replace(
            anchor_share=float(anchors_part.nan_to_num(0).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)),
            walks_due=_WALKS if accepted.double().mean() < _POOR_ACCEPTANCE else 0,
            imbalance=float(((own_parts.mean() - anchors_part).abs() / variance.sqrt()).nan_to_num(0)),
        )

    def _walk(self, population: Population, state: Rejuvenation) -> tuple[Population, Rejuvenation]:
        root = state.scale * Gaussian.fit(state.origins).root
        proposed = self.filtered(population.u + normals(self.source, root, *population.u.shape) @ root.T)
        accepted = self._accepted(self._log_target(proposed) - self._log_target(population))
        scale = state.scale * math.exp(_GAIN * (float(accepted.double().mean()) - NOISY_ACCEPTANCE))
        return population.replaced(accepted, by=proposed), state._replace(
            scale=scale, walks_due=state.walks_due - 1
        )

    def _accepted(self, log_ratios: Tensor) -> Tensor:
        return log_uniforms(self.source, log_ratios, len(log_ratios)) < log_ratios

    def _log_target(self, members: Population) -> Tensor:
        return impossible_if_nan(
            members.log_likelihood(self.heat) + self.likelihood.system.space.log_prior(members.u)
        )

    def _log_parts(self, state: Rejuvenation, u: Tensor) -> Tensor:
        """The fit's part in the proposal's density, and the anchor's, as [2, points]."""
        own = math.log(1 - state.anchor_share) + state.fit.log_density(u)
        return torch.stack([own, math.log(state.anchor_share) + self.anchor.log_density(u)])
