"""PMMH's draws for a posterior that no mixture fits: random-walk steps, between a few independent proposals.

In warm-up, the chains' own history teaches both proposals (Haario, Saksman and Tamminen 2001).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.methods.adaptation import NOISY_ACCEPTANCE, Adaptive
from torchbgc.methods.offers import Offers, Position, Sweeps
from torchbgc.methods.proposals import normals
from torchbgc.methods.warping import Proposal

#: The Metropolis steps of one draw. Stored draws are then far less alike.
WALKING_STEPS = 12
#: Each kind of step keeps at least this many of a draw's, so that its worth can still be measured.
_FEWEST_OF_A_KIND = 2
#: The split between the kinds follows how far each moves the chains: with this weight on the latest draw, and
#: once there have been this many.
_TRAVEL_WEIGHT, _DRAWS_TO_JUDGE = 0.05, 10


class Walk(NamedTuple):
    proposal: Adaptive
    #: How many of a draw's steps are independent proposals, and the mean squared jump of either kind.
    independent: int
    travel: Tensor

    @classmethod
    def starting_from(cls, proposal: Proposal, source: np.random.Generator) -> "Walk":
        return cls(
            Adaptive.starting_from(proposal, source), WALKING_STEPS // 2, proposal.warp.scale.new_zeros(2)
        )

    def draw(self, offers: Offers, position: Position, is_learning: bool) -> tuple["Walk", Sweeps]:
        jumps = offers.jump(position, self.proposal.jumps, self.independent)
        steps = [jumps.steps]
        root = self.proposal.walk_root
        for _ in range(WALKING_STEPS - self.independent):
            here = steps[-1].last
            steps.append(
                offers.offer(here, here.u + normals(offers.context.source, root, *here.u.shape) @ root.T)
            )
        visited = torch.cat([some.visited.u for some in steps])
        accepted = torch.cat([some.accepted for some in steps])
        ends = Position(*(field[None] for field in steps[-1].last))
        sweeps = Sweeps(ends, accepted.double().mean(0, keepdim=True), jumps.round, jumps.log_weights)
        return (self._adapted(position.u, visited, accepted) if is_learning else self), sweeps

    def _adapted(self, before: Tensor, visited: Tensor, accepted: Tensor) -> "Walk":
        """Learn the proposals, and give each kind of step a share by how far it moves the chains."""
        split = self.independent
        steps = torch.cat([before[None], visited]).diff(dim=0)
        jumps = (steps.square() / self.proposal.fit.covariance.diagonal()).mean((1, 2))
        travel = torch.lerp(
            self.travel, torch.stack([jumps[:split].mean(), jumps[split:].mean()]), _TRAVEL_WEIGHT
        )
        proposal = self.proposal.adapted(visited, accepted[split:].double().mean(), NOISY_ACCEPTANCE)
        if proposal.batches >= _DRAWS_TO_JUDGE:
            share = (WALKING_STEPS * travel[0] / travel.sum()).nan_to_num(WALKING_STEPS / 2)
            split = int(share.round().clamp(_FEWEST_OF_A_KIND, WALKING_STEPS - _FEWEST_OF_A_KIND))
        return Walk(proposal, split, travel)
