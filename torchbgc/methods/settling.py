"""Carry a fit from the posterior under a likeness to the true posterior, which can lie several SDs away."""

from typing import NamedTuple

import torch

from torchbgc.methods.offers import Offers
from torchbgc.methods.pool import Pool, Round
from torchbgc.methods.refitting import improved
from torchbgc.methods.search import EFFECTIVE_SHARE, Found
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import flattened

#: It ends when a round moves the fit's mean by less than so many SDs, or after this many rounds.
_SETTLED_WITHIN, _MOST_ROUNDS = 0.5, 12
#: Older rounds than these lie too far back to add anything.
_ROUNDS_KEPT = 5


class Settling(NamedTuple):
    proposal: Proposal
    #: That of the searches, as in `Found`.
    missed: float
    recent: tuple[Round, ...] = ()
    rounds: int = 0
    finished: bool = False

    def advanced(self, offers: Offers, size: int) -> "Settling":
        """After one more round, of so many points."""
        source = offers.context.source
        recent = (*self.recent, offers.propose(self.proposal, size).round)[-_ROUNDS_KEPT:]
        proposal = improved(self.proposal, Pool.of(recent), source)
        is_settled = _distance(self.proposal, proposal) < _SETTLED_WITHIN
        return Settling(
            proposal, self.missed, recent, self.rounds + 1, is_settled or self.rounds + 1 >= _MOST_ROUNDS
        )

    def found(self) -> Found:
        pool = Pool.of(self.recent)
        log_weights = flattened(pool.log_weights, EFFECTIVE_SHARE * len(self.recent[-1].u))
        return Found(self.proposal, pool.u, log_weights, self.recent, self.missed)


def _distance(old: Proposal, new: Proposal) -> float:
    """Between their means, in the SDs of the old one."""
    spread = old.mixture.moments()
    mean = old.warp.forward(new.warp.backward(new.mixture.moments().mean[None]))[0]
    return float(torch.linalg.solve_triangular(spread.root, (mean - spread.mean).T, upper=False).norm())
