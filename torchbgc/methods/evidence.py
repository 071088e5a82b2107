"""The evidence, as the mean importance weight under a fixed proposal. A noisy likelihood leaves it unbiased."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Context
from torchbgc.methods.offers import Offers
from torchbgc.methods.warping import Proposal
from torchbgc.quiet import quietly
from torchbgc.results.findings import Facts
from torchbgc.results.groups import as_array

#: Above this Pareto k, a mean of weights is not to be relied on (Vehtari et al. 2024). That matters once a single
#: weight has this share of the sum. Nearly equal weights can have any k.
_WORST_K, _HEAVY_SHARE = 0.7, 0.01
#: A tail cannot be fitted to fewer weights.
_FEWEST_FOR_A_TAIL = 100


class Evidence(NamedTuple):
    log: float
    #: That of the logarithm.
    standard_error: float
    #: The shape of the weights' tail, and the largest one's share of their sum.
    pareto_k: float
    largest_share: float

    @classmethod
    def of(cls, log_weights: Tensor) -> "Evidence":
        count = len(log_weights)
        shares = log_weights.softmax(0)
        variance = (count * float(shares.square().sum()) - 1) / max(count - 1, 1)
        log_mean = float(log_weights.logsumexp(0)) - math.log(count)
        return cls(log_mean, math.sqrt(max(variance, 0)), _pareto_k(as_array(shares)), float(shares.max()))

    @property
    def is_sound(self) -> bool:
        return self.pareto_k <= _WORST_K or self.largest_share <= _HEAVY_SHARE

    @property
    def facts(self) -> Facts:
        return {"log_evidence": self.log, "log_evidence_se": self.standard_error}

    @property
    def doubt(self) -> str:
        """What to say if it is not sound."""
        return (
            f"The importance weights have a heavy tail (Pareto k {self.pareto_k:.2f}, and one has "
            f"{self.largest_share:.0%} of their sum), so the evidence may be further off than its standard error."
        )


def _pareto_k(weights: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    if len(weights) < _FEWEST_FOR_A_TAIL or not np.isfinite(weights).all():
        return math.nan
    with quietly(), np.errstate(all="ignore"):
        try:
            return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))
        except ValueError:  # the largest weights are all the same
            return math.nan


def weigh_proposals(likelihood: Likelihood, proposal: Proposal, count: int, context: Context) -> Tensor:
    """The log-weights of so many new draws."""
    proposed, log_posterior = Offers(likelihood, context).propose(proposal, count)
    return log_posterior - proposal.log_density(proposed.u)
