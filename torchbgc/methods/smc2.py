"""SMC squared (Chopin, Jacob and Papaspiliopoulos 2013): a population of parameters, each with its own filter.

The observations are taken in one row at a time, and a row by degrees: its likelihood is raised to a heat that
rises from 0 to 1. Whenever the weights have grown uneven, the population is resampled and moved. If its filters
have grown noisy by then, they get more particles.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.abilities import Sequential
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Context, Effort, Method, Outcome, Status
from torchbgc.methods.locating import Locating, Locator
from torchbgc.methods.population import Population
from torchbgc.methods.population_checks import Anchor, Verdict, with_distinct_members
from torchbgc.methods.rejuvenation import Mover, Rejuvenation
from torchbgc.methods.search import NoStartError
from torchbgc.methods.tuning import ESTIMATES_AT_A_POINT, NOISE_POINTS, Noise, Setting
from torchbgc.methods.weights import effective_size, heated
from torchbgc.results.groups import as_array, statistics_group

#: Unasked. It leaves several hundred effective draws, as the chains aim for.
_MEMBERS = 1000
#: The population is moved when its effective size falls to this share, which is the usual choice.
_UNEVEN = 0.5
#: The heat may rise in any case until this share of the effective size is left, so that it cannot stall.
_LEFT_AFTER_A_RISE = 0.9
#: Moves go on until the members' memory has fallen this far, or for this many steps, since each is a whole
#: pass. The last ones give the result, and so go further.
_FORGOTTEN, _MOST_MOVES = 0.25, 20
_FORGOTTEN_AT_LAST, _MOST_MOVES_AT_LAST = 0.05, 60
#: They also go on until the modes have their shares, within this many standard errors.
_BALANCED = 1.0
#: The particles are doubled while the log-likelihood's variance is above this, at which half of all moves fail.
_NOISIEST = 1.0
#: They stop growing where a run of so many passes would pass the budget, or the filters would hold this many
#: bytes.
_USUAL_PASSES, _MOST_BYTES = 50, 1.5e9
#: A move holds the population, the proposals, and the choice between them.
_COPIES = 3
#: A row that needs more rejuvenations than this takes the rest of its heat at once.
_MOST_RISES = 200


class SMC2State(NamedTuple):
    population: Population
    #: Their exponentials add up to the evidence so far.
    log_weights: Tensor
    particles: int | None
    #: How many rows have been begun, the heat of the latest, and how often that has risen.
    rows: int = 0
    heat: float = 1.0
    rises: int = 0
    #: The search on all of the data comes first, and leaves the anchor.
    locating: Locating | None = None
    anchor: Anchor | None = None
    rejuvenation: Rejuvenation | None = None
    #: What the members remembered after the last moves. It is set when the run has finished.
    memory: float | None = None
    #: Whether the population came from a checkpoint of format 1.
    is_inherited: bool = False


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
        self.locator = Locator(likelihood)
        self.tuner = self.locator.tuner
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
        particles = self.tuner.cheapest().particles
        return SMC2State(
            Population.filtered(self._with(particles), u, 0, context.source), weights.log(), particles
        )

    def step(self, state: SMC2State, context: Context) -> SMC2State:
        if state.anchor is None:
            return self._searched(state, context)
        if state.rejuvenation is not None:
            return self._moved(state, state.rejuvenation, context)
        if state.heat == 1:
            population = state.population.taking_in(self._with(state.particles), state.rows)
            state = state._replace(population=population, rows=state.rows + 1, heat=0.0, rises=0)
        state = self._heated(state)
        return self._resampled(state, context) if state.heat < 1 or self._has_seen_all(state) else state

    def status(self, state: SMC2State) -> Status:
        if state.anchor is None and state.memory is None:
            return state.locating.status if state.locating else Status("Searching from the prior", 0, 0, False)
        return Status("Taking in the observations", state.rows, self.likelihood.rows, state.memory is not None)

    def finish(self, state: SMC2State, context: Context) -> Outcome:
        """The weights are equal, unless the run was interrupted."""
        likelihood = self._with(state.particles)
        population = state.population.resampled(state.log_weights, 0.5)
        running_evidence = float(state.log_weights.logsumexp(0))
        facts = {"log_evidence": running_evidence, "draws": self.members, "rows_used": state.rows}
        outcome = Outcome(
            as_array(self.space.constrain(population.u))[None],
            facts=facts | ({"particles": state.particles} if state.particles else {}),
            groups={
                "sample_stats": statistics_group(
                    {"log_likelihood_estimate": as_array(population.log_likelihood()[None])}
                )
            },
            keys=population.keys[None],
            likelihood=likelihood,
        )
        outcome = with_distinct_members(outcome)
        if state.memory is None:
            return outcome
        verdict = Verdict.of(likelihood, population.u, state.memory, state.anchor, context)
        return verdict.for_a_warm_start(outcome) if state.is_inherited else verdict.added_to(outcome)

    def _with(self, particles: int | None) -> Sequential:
        return cast(Sequential, self.tuner.at(Setting(0, particles)))

    def _has_seen_all(self, state: SMC2State) -> bool:
        return state.rows == self.likelihood.rows and state.heat == 1

    def _mover(self, state: SMC2State, context: Context) -> Mover:
        assert state.anchor is not None
        return Mover(self._with(state.particles), state.rows, state.heat, state.anchor.proposal, context.source)

    def _searched(self, state: SMC2State, context: Context) -> SMC2State:
        locating = self.locator.advanced(state.locating or self.locator.begin(context), context)
        if not locating.finished:
            return state._replace(locating=locating)
        found = locating.found(context)
        anchor = Anchor(found.proposal, found.missed)
        # With process noise, the first particles are too few for the weights to teach much.
        if not self.likelihood.system.noise_size:
            anchor = anchor.polished(self._with(state.particles), context)
        return state._replace(locating=None, anchor=anchor)

    def _heated(self, state: SMC2State) -> SMC2State:
        """Raise the heat as far as the weights allow."""
        latest = state.population.latest
        possible = state.log_weights.masked_fill(latest == -math.inf, -math.inf)
        if not possible.isfinite().any():
            raise NoStartError(f"None of {self.members} members gives the data a positive likelihood.")
        least = min(_UNEVEN * self.members, _LEFT_AFTER_A_RISE * effective_size(possible))
        log_weights, heat = heated(possible, latest, state.heat, least if state.rises < _MOST_RISES else 0)
        return state._replace(log_weights=log_weights, heat=heat, rises=state.rises + 1)

    def _resampled(self, state: SMC2State, context: Context, may_grow: bool = True) -> SMC2State:
        population = state.population.resampled(state.log_weights, context.source.random())
        rejuvenation = Rejuvenation.beginning(state.population.u, state.log_weights, population.u)
        particles = self._enough_particles(state, population.u, context) if may_grow else state.particles
        if particles != state.particles:
            # Filters cannot grow as they run. So a new population is drawn from the fit, with importance
            # weights.
            grown = state._replace(particles=particles)
            renewed, log_weights = self._mover(grown, context).proposed(rejuvenation)
            if log_weights.isfinite().any():
                grown = grown._replace(population=renewed, log_weights=log_weights - math.log(self.members))
                return self._resampled(grown, context, may_grow=False)
        even = (state.log_weights.logsumexp(0) - math.log(self.members)).repeat(self.members)
        return state._replace(population=population, log_weights=even, rejuvenation=rejuvenation)

    def _enough_particles(self, state: SMC2State, u: Tensor, context: Context) -> int | None:
        if not self.tuner.is_adjustable or state.is_inherited:
            return state.particles
        points = u[torch.from_numpy(context.source.integers(len(u), size=NOISE_POINTS))]
        while state.particles and self._can_afford(2 * state.particles):
            filtered = self._mover(state, context).filtered(points.repeat(ESTIMATES_AT_A_POINT, 1))
            if Noise.of(filtered.log_likelihood(state.heat)).variance <= _NOISIEST:
                break
            state = state._replace(particles=2 * state.particles)
        return state.particles

    def _can_afford(self, particles: int) -> bool:
        likelihood = self._with(particles)
        # More members than usual were asked for, and so are granted more of both.
        operations = _USUAL_PASSES * _MEMBERS * budget.operations(likelihood)
        return (
            operations <= budget.whole_run(likelihood)
            and _COPIES * _MEMBERS * likelihood.bytes_per_set <= _MOST_BYTES
        )

    def _moved(self, state: SMC2State, rejuvenation: Rejuvenation, context: Context) -> SMC2State:
        population, rejuvenation = self._mover(state, context).step(state.population, rejuvenation)
        is_last = self._has_seen_all(state)
        forgotten, most = (_FORGOTTEN_AT_LAST, _MOST_MOVES_AT_LAST) if is_last else (_FORGOTTEN, _MOST_MOVES)
        memory = rejuvenation.memory(population.u)
        is_unsettled = memory > forgotten or (is_last and rejuvenation.imbalance > _BALANCED)
        if is_unsettled and rejuvenation.steps < most:
            return state._replace(population=population, rejuvenation=rejuvenation)
        return state._replace(population=population, rejuvenation=None, memory=memory if is_last else None)
