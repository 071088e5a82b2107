"""SMC squared (Chopin, Jacob and Papaspiliopoulos 2013): a population of parameters, each with its own filter.

The observations are taken in one row at a time. When the population's weights grow uneven, it is resampled
and moved by PMMH steps with independent proposals. The product of the mean weights is the model evidence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.abilities import Sequential, UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.resampling import systematic
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.proposals import log_uniforms
from torchbgc.methods.search import NoStartError
from torchbgc.methods.weights import effective_size
from torchbgc.results.groups import as_array, statistics_group

#: Unasked. It leaves several hundred effective draws, as the chains aim for.
_MEMBERS = 1000
#: The population is moved when its effective size falls below this share, which is the usual choice.
_UNEVEN = 0.5
#: Moves go on until this share of the population has moved, or for this many steps, since each is a whole pass.
_MOVED, _MOST_MOVES = 0.8, 20
#: A result needs this share of its members to be distinct, and at least this many, to give a 95% interval.
_DISTINCT_SHARE, _FEWEST_DISTINCT = 0.5, 100
#: A move holds the population, the proposals, and the choice between them.
_COPIES = 3


class Population(NamedTuple):
    """Each tensor has the members on its first axis."""

    u: Tensor
    keys: Tensor
    #: That of the rows so far, and what each member's filter needs to go on.
    log_likelihood: Tensor
    carried: tuple[Tensor, ...]

    def combined(self, other: "Population", choose: Callable[[Tensor, Tensor], Tensor]) -> "Population":
        """With each tensor chosen from its own and the other's."""
        return Population(
            choose(self.u, other.u),
            choose(self.keys, other.keys),
            choose(self.log_likelihood, other.log_likelihood),
            tuple(choose(*pair) for pair in zip(self.carried, other.carried, strict=True)),
        )

    def select(self, members: Tensor) -> "Population":
        return self.combined(self, lambda own, _: own[members])

    def replaced(self, where: Tensor, by: "Population") -> "Population":
        return self.combined(by, lambda own, new: torch.where(where.view(-1, *[1] * (own.dim() - 1)), new, own))


class SMC2State(NamedTuple):
    population: Population
    weights: Tensor
    #: How many rows have been taken in, and their log evidence.
    rows: int
    log_evidence: float


class SMC2(Method[SMC2State]):
    name = "smc2"
    state_type = SMC2State

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        if not isinstance(likelihood, Sequential):
            raise InputError(
                "SMC squared needs a likelihood that takes in one observation at a time, such as the particle "
                f"filter. {type(likelihood).__name__} does not."
            )
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.members = effort.draws or _MEMBERS
        self.identity = {"members": self.members}
        if self.space.improper:
            raise InputError(
                "SMC squared starts from the prior, "
                f"so {', '.join(self.space.improper)} need a proper one (--prior)."
            )
        likelihood.system.target.require_memory(
            _COPIES * self.members * likelihood.bytes_per_set,
            f"SMC squared with {self.members:,} members",
            "Use fewer --draws or --particles.",
        )

    def init(self, context: Context) -> SMC2State:
        u, weights = self.space.weighted_points(context.source, self.members)
        population = self._filtered(u, 0, context.source)
        return SMC2State(population, weights, rows=0, log_evidence=0.0)

    def step(self, state: SMC2State, context: Context) -> SMC2State:
        old = state.population
        increments, carried = self.likelihood.take_in(
            self.space.parameters_at(old.u), old.keys, old.carried, state.rows
        )
        population = old._replace(log_likelihood=old.log_likelihood + increments, carried=carried)
        rows = state.rows + 1

        log_weights = state.weights.log() + increments
        log_evidence = state.log_evidence + float(log_weights.logsumexp(0))
        if not math.isfinite(log_evidence):
            raise NoStartError(f"None of {self.members} members gives the data a positive likelihood.")
        weights = log_weights.softmax(0)
        if effective_size(log_weights) < _UNEVEN * self.members or rows == self.likelihood.rows:
            population = self._rejuvenated(population, weights, rows, random_source(context.seed, "move", rows))
            weights = torch.full_like(weights, 1 / self.members)
        return SMC2State(population, weights, rows, log_evidence)

    def status(self, state: SMC2State) -> Status:
        rows = self.likelihood.rows
        return Status("Taking in the observations", state.rows, rows, finished=state.rows == rows)

    def finish(self, state: SMC2State, context: Context) -> Outcome:
        """The weights are equal, unless the run was interrupted."""
        population = state.population.select(systematic(state.weights, state.weights.new_tensor([0.5])))
        values = as_array(self.space.constrain(population.u))
        distinct = len(np.unique(values, axis=0))
        check = Check(
            "distinct members",
            distinct >= max(_DISTINCT_SHARE * self.members, _FEWEST_DISTINCT),
            f"Only {distinct} of the {self.members} members are distinct. Use more --particles and --draws.",
        )
        facts = {"log_evidence": state.log_evidence, "draws": self.members, "distinct_draws": distinct}
        if isinstance(self.likelihood, UsesParticles):
            facts["particles"] = self.likelihood.particles
        facts["rows_used"] = state.rows
        statistics = statistics_group({"log_likelihood_estimate": as_array(population.log_likelihood[None])})
        return Outcome(
            values[None], [check], facts=facts, groups={"sample_stats": statistics}, keys=population.keys[None]
        )

    def _filtered(self, u: Tensor, rows: int, source: np.random.Generator) -> Population:
        """Members at these points, with new filters that have seen the first rows."""
        keys = draw_keys(source, len(u)).to(u.device)
        log_likelihood, carried = self.likelihood.begin(self.space.parameters_at(u), keys, rows)
        return Population(u, keys, log_likelihood, carried)

    def _rejuvenated(
        self, population: Population, weights: Tensor, rows: int, source: np.random.Generator
    ) -> Population:
        proposal = Gaussian.fit(population.u, weights).mixture()
        population = population.select(systematic(weights, weights.new_tensor([source.random()])))

        def log_weight(members: Population) -> Tensor:
            return members.log_likelihood + self.space.log_prior(members.u) - proposal.log_density(members.u)

        moved = torch.zeros_like(weights, dtype=torch.bool)
        for _ in range(_MOST_MOVES):
            proposed = self._filtered(proposal.draw(source, self.members), rows, source)
            log_ratio = log_weight(proposed) - log_weight(population)
            accepted = log_uniforms(source, weights, self.members) < log_ratio
            population = population.replaced(accepted, by=proposed)
            moved |= accepted
            if moved.double().mean() >= _MOVED:
                break
        return population
