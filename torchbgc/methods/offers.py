"""Offer points to chains. A chain keeps the estimate of the likelihood that it accepted."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.base import Failures, Likelihood, impossible_if_nan
from torchbgc.methods.base import Context
from torchbgc.methods.pool import Round
from torchbgc.methods.proposals import held_entries, independent_steps, log_uniforms, picks_by_weight
from torchbgc.methods.warping import Proposal

#: The independent proposals for one draw. That is about one effective weight, so stored draws are little alike.
SWEEP = 6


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
    """Where each chain was after each of some steps, and whether it accepted it: [steps, chains, ...]."""

    visited: Position
    accepted: Tensor

    @property
    def last(self) -> Position:
        return self.visited.at(-1)


class Proposed(NamedTuple):
    position: Position
    round: Round

    @property
    def log_weights(self) -> Tensor:
        return self.round.log_posterior - self.round.proposal.log_density(self.round.u)


class Jumps(NamedTuple):
    steps: Steps
    #: All that was proposed, and its importance weights.
    round: Round
    log_weights: Tensor


class Sweeps(NamedTuple):
    """Some draws as [draws, chains, ...], and the independent proposals among their steps."""

    ends: Position
    #: The share of steps that were accepted, or for picks whether the draw differs from the one before.
    acceptance: Tensor
    round: Round
    log_weights: Tensor


class Offers:
    """Evaluates points, and moves chains to them. It adds to `failures` as it goes."""

    def __init__(self, likelihood: Likelihood, context: Context, failures: Failures | None = None) -> None:
        self.likelihood = likelihood
        self.context = context
        self.space = likelihood.system.space
        self.failures = failures or Failures.none(torch.zeros(()))

    def evaluate(self, u: Tensor, bar: Tensor | float = -math.inf) -> Position:
        """A point whose log prior is not above the bar is given a likelihood of 0."""
        keys = self.context.draw_keys(u)
        values = self.space.constrain(u)
        log_prior = self.space.log_prior(u, values)
        log_likelihood = torch.full_like(log_prior, -math.inf)
        wanted = (log_prior > bar).nonzero()[:, 0]
        if len(wanted):
            found = self.context.evaluate(self.likelihood, self.space.complete(values[wanted]), keys[wanted])
            self.failures = self.failures.including(found.failures)
            log_likelihood[wanted] = found.log_likelihood
        return Position(u, log_likelihood, log_prior, keys)

    def offer(self, own: Position, u: Tensor) -> Steps:
        """One step, from a symmetric proposal."""
        proposed = self.evaluate(u)
        return self._in_turn(own, own.log_posterior, proposed, proposed.log_posterior)

    def jump(self, own: Position, proposal: Proposal, steps: int) -> Jumps:
        """Steps whose proposals do not depend on the chains, so that all are evaluated in one batch."""
        proposed = self.propose(proposal, steps * len(own.u))
        log_weights = proposed.log_weights
        taken = self._in_turn(own, self._held_log_weights(own, proposal), proposed.position, log_weights)
        return Jumps(taken, proposed.round, log_weights)

    def propose(self, proposal: Proposal, count: int) -> Proposed:
        """New points, and the log of an unbiased estimate of the prior times the likelihood at each.

        A point whose prior is below the floor is evaluated only with the chance prior / floor. If it is, the
        floor stands in for its prior, which makes up for that.
        """
        u = proposal.draw(self.context.source, count)
        floor = proposal.least_log_prior(self.space)
        position = self.evaluate(u, floor + log_uniforms(self.context.source, u, count))
        log_posterior = impossible_if_nan(position.log_likelihood + position.log_prior.maximum(floor))
        return Proposed(position, Round(proposal, u, log_posterior))

    def sweep(self, own: Position, proposal: Proposal, draws: int) -> Sweeps:
        """Whole draws of such steps."""
        (visited, accepted), proposed, log_weights = self.jump(own, proposal, draws * SWEEP)
        acceptance = accepted.double().unflatten(0, (draws, SWEEP)).mean(1)
        return Sweeps(visited.at(slice(SWEEP - 1, None, SWEEP)), acceptance, proposed, log_weights)

    def pick(self, own: Position, proposal: Proposal, draws: int) -> Sweeps:
        """Draws that each chain picks by weight, from a block of proposals and its own point (Calderhead 2014).

        That is as exact as one step after another, and gets about twice as much from the same filters.
        """
        chains = len(own.u)
        proposed = self.propose(proposal, draws * SWEEP * chains)
        log_weights = proposed.log_weights
        held = self._held_log_weights(own, proposal)
        holding = picks_by_weight(held, log_weights.view(-1, chains), draws, self.context.source)
        ends = _held(own, proposed.position, holding)
        moved = holding != torch.cat([torch.full_like(holding[:1], -1), holding[:-1]])
        return Sweeps(ends, moved.double(), proposed.round, log_weights)

    def _held_log_weights(self, own: Position, proposal: Proposal) -> Tensor:
        floor = proposal.least_log_prior(self.space)
        return own.log_likelihood + own.log_prior.maximum(floor) - proposal.log_density(own.u)

    def _in_turn(self, own: Position, held: Tensor, proposed: Position, offered: Tensor) -> Steps:
        """`held` [chains] and `offered` [steps * chains] are log target less log proposal."""
        offered = offered.view(-1, len(held))
        holding = independent_steps(held, offered, log_uniforms(self.context.source, held, *offered.shape))
        visited = _held(own, proposed, holding)
        return Steps(visited, holding == torch.arange(len(holding))[:, None])


def _held(own: Position, proposed: Position, holding: Tensor) -> Position:
    return Position(*(held_entries(old, new, holding) for old, new in zip(own, proposed, strict=True)))
