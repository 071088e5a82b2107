"""Offer points to chains. A chain keeps the estimate of the likelihood that it accepted."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.base import Failures, Likelihood, impossible_if_nan
from torchbgc.methods.base import Context
from torchbgc.methods.mixture import Mixture
from torchbgc.methods.pool import Round
from torchbgc.methods.proposals import held_entries, independent_steps, log_uniforms

#: The Metropolis steps of one draw. Stored draws are then far less alike.
SWEEP = 12


class Position(NamedTuple):
    """What moves with a chain, for each chain or proposal."""

    u: Tensor
    log_likelihood: Tensor
    log_prior: Tensor
    keys: Tensor

    @property
    def log_posterior(self) -> Tensor:
        return impossible_if_nan(self.log_likelihood + self.log_prior)

    def at(self, index: int | slice) -> "Position":
        return Position(*(field[index] for field in self))


class Steps(NamedTuple):
    """Where each chain was after each of some steps, and whether it accepted that step: [steps, chains, ...]."""

    visited: Position
    accepted: Tensor

    @property
    def last(self) -> Position:
        return self.visited.at(-1)


class Jumps(NamedTuple):
    steps: Steps
    #: All that was proposed, and its importance weights.
    round: Round
    log_weights: Tensor


class Sweeps(NamedTuple):
    """Some draws as [draws, chains, ...], and the independent proposals among their steps."""

    ends: Position
    acceptance: Tensor
    round: Round
    log_weights: Tensor


class Offers:
    """It adds to `failures` as it goes."""

    def __init__(self, likelihood: Likelihood, context: Context, failures: Failures) -> None:
        self.likelihood = likelihood
        self.context = context
        self.failures = failures

    def evaluate(self, u: Tensor) -> Position:
        space = self.likelihood.system.space
        keys = self.context.draw_keys(u)
        values = space.constrain(u)
        found = self.context.evaluate(self.likelihood, space.complete(values), keys)
        self.failures = self.failures.including(found.failures)
        return Position(u, found.log_likelihood, space.log_prior(u, values), keys)

    def offer(self, own: Position, u: Tensor) -> Steps:
        """One step, from a symmetric proposal."""
        proposed = self.evaluate(u)
        return self._in_turn(own, own.log_posterior, proposed, proposed.log_posterior)

    def jump(self, own: Position, proposal: Mixture, steps: int) -> Jumps:
        """Steps whose proposals do not depend on the chains, so that all are evaluated in one batch."""
        proposed = self.evaluate(proposal.draw(self.context.source, steps * len(own.u)))
        log_weights = proposed.log_posterior - proposal.log_density(proposed.u)
        taken = self._in_turn(own, own.log_posterior - proposal.log_density(own.u), proposed, log_weights)
        return Jumps(taken, Round(proposal, proposed.u, proposed.log_posterior), log_weights)

    def sweep(self, own: Position, proposal: Mixture, draws: int) -> Sweeps:
        """Whole draws of such steps."""
        (visited, accepted), proposed, log_weights = self.jump(own, proposal, draws * SWEEP)
        acceptance = accepted.double().unflatten(0, (draws, SWEEP)).mean(1)
        return Sweeps(visited.at(slice(SWEEP - 1, None, SWEEP)), acceptance, proposed, log_weights)

    def _in_turn(self, own: Position, held: Tensor, proposed: Position, offered: Tensor) -> Steps:
        """`held` [chains] and `offered` [steps * chains] are log target less log proposal."""
        offered = offered.view(-1, len(held))
        holding = independent_steps(held, offered, log_uniforms(self.context.source, held, *offered.shape))
        visited = Position(*(held_entries(old, new, holding) for old, new in zip(own, proposed, strict=True)))
        return Steps(visited, holding == torch.arange(len(holding), device=held.device)[:, None])
