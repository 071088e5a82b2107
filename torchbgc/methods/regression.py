"""What the regressions on a pool's log-weights share: their points, and robust ridge fits."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.methods.pool import Pool
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import flattened

#: The points are weighed towards the posterior only until this share of them counts.
_EFFECTIVE_SHARE = 0.85
#: So many of the latest points are plenty.
_MOST_POINTS = 4000


class Evaluated(NamedTuple):
    """A pool's latest points that are possible, with weights that favour the posterior's a little."""

    u: Tensor
    log_posterior: Tensor
    weights: Tensor

    @classmethod
    def of(cls, pool: Pool) -> "Evaluated":
        usable = Pool(*(field[pool.log_posterior.isfinite()][-_MOST_POINTS:] for field in pool))
        log_weights = flattened(usable.log_weights, _EFFECTIVE_SHARE * len(usable.u))
        return cls(usable.u, usable.log_posterior, log_weights.softmax(0))

    @property
    def effective(self) -> float:
        """The least that their weights are worth."""
        return _EFFECTIVE_SHARE * len(self.u)

    def heights_over(self, proposal: Proposal) -> Tensor:
        """How far the log posterior lies above the proposal's fit, up to a constant."""
        return self.log_posterior - proposal.likely_log_density(self.u)


def trust_in(residuals: Tensor, weights: Tensor, outlying: float) -> Tensor:
    """The weights, lowered so that a point counts half at `outlying` median residuals."""
    return weights / (1 + (residuals / (outlying * residuals.abs().median())).square())


def ridge(terms: Tensor, heights: Tensor, weights: Tensor, penalties: Tensor) -> Tensor:
    """The coefficients of the terms [points, terms]. There is one penalty for each term, or one for all."""
    weighted = terms.T * weights
    normal = weighted @ terms + penalties.expand(terms.shape[1]).diag()
    return torch.linalg.solve_ex(normal, weighted @ heights)[0]
