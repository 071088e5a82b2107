"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A chain keeps the estimate of the likelihood that it accepted. So its draws are exact under any unbiased one.

One draw is a sweep of several Metropolis steps. Some propose from a mixture fitted in warm-up. Those
proposals do not depend on the chain, so all of a sweep's filters run as one batch. The others are
adaptive random-walk steps (Haario, Saksman and Tamminen 2001). Warm-up sets the mix; then all is fixed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import ExplainsFailures, UsesParticles
from torchbgc.likelihoods.base import Failures, Likelihood
from torchbgc.likelihoods.particle import FIRST_PARTICLES
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.adaptation import Adaptive
from torchbgc.methods.base import Context, Effort, Outcome
from torchbgc.methods.chains import Chains, Draw, Plan, Warming
from torchbgc.methods.proposals import Gaussian, held_entries, independent_steps, log_uniforms, normals
from torchbgc.methods.search import Found, search
from torchbgc.methods.tuning import choose_particles, likelihood_variance
from torchbgc.results.groups import as_array

#: The Metropolis steps of one draw. Stored draws are then far less alike, and batches are wide.
SWEEP = 12
#: Each kind of step keeps at least this many of them, so that its worth can still be measured.
_FEWEST_OF_A_KIND = 2
#: The split between the kinds follows how far each moves the chains: with this weight on the latest sweep, and
#: once there have been this many.
_TRAVEL_WEIGHT, _SWEEPS_TO_JUDGE = 0.05, 10
#: The walk's acceptance. A noisy likelihood puts the best rate below the usual 0.23 (Sherlock et al. 2015).
_GOAL_ACCEPTANCE = 0.15
#: R-hat needs four chains. A GPU runs many more in the same time.
_CPU_CHAINS, _GPU_CHAINS = 4, 64

#: Unasked: enough warm-up for four fits of the mixture, and draws after which more would seldom help.
_USUAL_PLAN = Plan(warmup=160, most_draws=3000)
#: The particle-steps that a run takes unasked, which is some minutes' work, and the least draws
#: that they must buy.
_CPU_BUDGET, _GPU_BUDGET, _LEAST_DRAWS = 1e10, 1e12, 120
#: The cap on particles lies in this range whatever the budget, and is a multiple of a GPU's warp.
_LOWEST_CAP, _HIGHEST_CAP, _WARP = 64, 16_384, 32

#: A round of the search takes at least this many points, and this many for each parameter, to fit a covariance.
_SEARCH_POINTS, _SEARCH_POINTS_FOR_A_PARAMETER = 256, 24
#: Its most rounds: from the prior, and again when it turns out to have seen mostly noise.
_SEARCH_ROUNDS, _SECOND_SEARCH_ROUNDS = 15, 4
#: The likelihood's noise varies over the posterior, so it is measured at this many points.
_NOISE_POINTS = 8


class Position(NamedTuple):
    """What moves with a chain, for each chain or proposal."""

    u: Tensor
    log_likelihood: Tensor
    log_prior: Tensor
    keys: Tensor


class PMMHState(NamedTuple):
    position: Position
    proposal: Adaptive
    #: How many of a sweep's steps are independent proposals, and the mean squared jump of either kind.
    independent: int
    travel: Tensor
    #: The particles now and at the start, if the likelihood has any.
    particles: int | None
    first_particles: int | None
    #: That of the log-likelihood, as measured at the end of warm-up.
    variance: float
    failures: Failures


class _Moves(NamedTuple):
    """Each chain's point after each of some steps, [steps, chains, free], and whether it accepted that step."""

    visited: Tensor
    accepted: Tensor


def pmmh(likelihood: Likelihood, effort: Effort) -> Chains[PMMHState]:
    return Chains(PMMH(likelihood, effort.chains), effort)


def pmmh_from_ukf(likelihood: Likelihood, effort: Effort) -> Chains[PMMHState]:
    """The search starts from the unscented Kalman filter's posterior, and not from the prior."""
    return Chains(PMMH(likelihood, effort.chains, UnscentedFilter(likelihood.system)), effort)


class PMMH:
    name = "pmmh"
    state_type = PMMHState
    steps_per_draw = SWEEP
    fewest_draws = 200

    def __init__(self, likelihood: Likelihood, chains: int | None, ukf: UnscentedFilter | None = None) -> None:
        self.likelihood = likelihood
        self.ukf = ukf
        self.space = likelihood.system.space
        on_gpu = likelihood.system.target.device.type == "cuda"
        self.chains = chains or (_GPU_CHAINS if on_gpu else _CPU_CHAINS)
        self.filter = likelihood if isinstance(likelihood, UsesParticles) else None
        #: The budget, as particles times draws.
        self._budget = (_GPU_BUDGET if on_gpu else _CPU_BUDGET) / (
            (likelihood.system.steps + 1) * self.chains * SWEEP
        )
        self.most_particles = (
            int(np.clip(self._budget / _LEAST_DRAWS, _LOWEST_CAP, _HIGHEST_CAP)) // _WARP * _WARP
        )

    def plan(self, state: PMMHState) -> Plan:
        """A third of the draws that the budget buys may go to warm-up."""
        if state.particles is None or state.first_particles is None:
            return _USUAL_PLAN
        at_first = max(_LEAST_DRAWS, int(self._budget / state.first_particles))
        now = max(_LEAST_DRAWS, int(self._budget / state.particles))
        return Plan(min(_USUAL_PLAN.warmup, at_first // 3), min(_USUAL_PLAN.most_draws, 2 * now // 3))

    def start(self, context: Context) -> tuple[PMMHState, Tensor]:
        guess = self._unscented_guess()
        found = self._search(self.likelihood, context, 1 if guess else _SEARCH_ROUNDS, guess)
        particles = self.filter.particles if self.filter else None
        if self.filter and self.filter.adjustable:
            points = found.starts(context.source, _NOISE_POINTS)
            particles = choose_particles(
                self.filter, points, self.filter.particles, self.most_particles, context
            )
            if particles > 2 * FIRST_PARTICLES:  # the first search saw mostly noise
                found = self._search(self._with(particles), context, _SECOND_SEARCH_ROUNDS, found.fit)

        u = found.starts(context.source, self.chains)
        position, failures = self._evaluate(self._with(particles), u, context)
        state = PMMHState(
            position,
            Adaptive.starting_from(found.fit),
            independent=SWEEP // 2,
            travel=u.new_zeros(2),
            particles=particles,
            first_particles=particles,
            variance=math.nan,
            failures=Failures.none(u.new_zeros(())).including(failures),
        )
        return state, self.space.constrain(u)

    def move(self, state: PMMHState, context: Context, warming: Warming | None) -> tuple[PMMHState, Draw]:
        likelihood = self._with(state.particles)
        before = state.position.u
        state, jumps = self._jump(likelihood, state, context)
        state, walk = self._walk(likelihood, state, context)
        moves = _Moves(torch.cat([jumps.visited, walk.visited]), torch.cat([jumps.accepted, walk.accepted]))
        if warming is not None:
            state = self._adapt(state, before, moves, context)
            state = self._retune(state, warming, context)
        u, log_likelihood, log_prior, keys = state.position
        recorded = (self.space.constrain(u), log_likelihood, log_prior, moves.accepted.double().mean(0), keys)
        return state, Draw(*map(as_array, recorded))

    def conclude(self, state: PMMHState, outcome: Outcome) -> Outcome:
        facts = dict(outcome.facts)
        if state.particles is not None:
            facts["particles"] = state.particles
        if self.likelihood.noisy:
            facts["log_likelihood_sd"] = round(math.sqrt(state.variance), 2)
        notes = []
        if isinstance(self.likelihood, ExplainsFailures):
            notes += self.likelihood.failure_notes(state.failures)
        if self.filter and self.filter.adjustable and state.particles == self.most_particles:
            notes.append(
                "The particles were capped so that the run would end in minutes. Raise --particles and "
                "--draws, or shorten the series."
            )
        return replace(outcome, facts=facts, notes=notes, likelihood=self._with(state.particles))

    def _with(self, particles: int | None) -> Likelihood:
        return self.filter.with_particles(particles) if self.filter and particles else self.likelihood

    def _unscented_guess(self) -> Gaussian | None:
        if self.ukf is None:
            return None
        found = self.ukf.run(self.ukf.prior())
        free = slice(self.ukf.size, None)
        guess = Gaussian(found.means[-1, 0, free], found.covariance[0, free, free])
        return guess if found.covariance.isfinite().all() else None

    def _search(self, likelihood: Likelihood, context: Context, rounds: int, guess: Gaussian | None) -> Found:
        def log_likelihood(u: Tensor) -> Tensor:
            return context.evaluate(likelihood, self.space.parameters_at(u)).log_likelihood

        count = max(_SEARCH_POINTS, _SEARCH_POINTS_FOR_A_PARAMETER * len(self.space))
        return search(self.space, log_likelihood, context.source, count, rounds, guess)

    def _evaluate(
        self, likelihood: Likelihood, u: Tensor, context: Context
    ) -> tuple[Position, Failures | None]:
        keys = context.draw_keys(u)
        values = self.space.constrain(u)
        found = context.evaluate(likelihood, self.space.complete(values), keys)
        return Position(u, found.log_likelihood, self.space.log_prior(u, values), keys), found.failures

    def _jump(self, likelihood: Likelihood, state: PMMHState, context: Context) -> tuple[PMMHState, _Moves]:
        mixture = state.proposal.mixture
        u = mixture.draw(context.source, state.independent * self.chains)
        return self._offer(
            likelihood, state, u, context, mixture.log_density(state.position.u), mixture.log_density(u)
        )

    def _walk(self, likelihood: Likelihood, state: PMMHState, context: Context) -> tuple[PMMHState, _Moves]:
        root = state.proposal.walk_root
        steps = []
        for _ in range(SWEEP - state.independent):
            u = state.position.u + normals(context.source, root, *state.position.u.shape) @ root.T
            state, moves = self._offer(likelihood, state, u, context)
            steps.append(moves)
        return state, _Moves(*(torch.cat(field) for field in zip(*steps, strict=True)))

    def _offer(
        self,
        likelihood: Likelihood,
        state: PMMHState,
        u: Tensor,
        context: Context,
        density_of_held: Tensor | float = 0.0,
        density_of_offered: Tensor | float = 0.0,
    ) -> tuple[PMMHState, _Moves]:
        """Offer each chain its points [steps * chains, free] in turn.

        A symmetric proposal needs no log densities.
        """
        own = state.position
        proposed, failures = self._evaluate(likelihood, u, context)
        held = own.log_likelihood + own.log_prior - density_of_held
        offered = (proposed.log_likelihood + proposed.log_prior - density_of_offered).view(-1, self.chains)
        holding = independent_steps(held, offered, log_uniforms(context.source, held, *offered.shape))
        position = Position(
            *(held_entries(old, new, holding[-1]) for old, new in zip(own, proposed, strict=True))
        )
        accepted = holding == torch.arange(len(holding), device=u.device)[:, None]
        moves = _Moves(held_entries(own.u, u, holding), accepted)
        return state._replace(position=position, failures=state.failures.including(failures)), moves

    def _adapt(self, state: PMMHState, before: Tensor, moves: _Moves, context: Context) -> PMMHState:
        """Learn the proposals, and give each kind of step a share by how far it moves the chains."""
        split = state.independent
        steps = torch.cat([before[None], moves.visited]).diff(dim=0)
        jumps = (steps.square() / state.proposal.fit.covariance.diagonal()).mean((1, 2))
        travel = torch.lerp(
            state.travel, torch.stack([jumps[:split].mean(), jumps[split:].mean()]), _TRAVEL_WEIGHT
        )
        acceptance = moves.accepted[split:].double().mean()
        proposal = state.proposal.adapted(moves.visited, acceptance, _GOAL_ACCEPTANCE, context.source)
        if proposal.batches >= _SWEEPS_TO_JUDGE:
            share = (SWEEP * travel[0] / travel.sum()).nan_to_num(SWEEP / 2)
            split = int(share.round().clamp(_FEWEST_OF_A_KIND, SWEEP - _FEWEST_OF_A_KIND))
        return state._replace(proposal=proposal, travel=travel, independent=split)

    def _retune(self, state: PMMHState, warming: Warming, context: Context) -> PMMHState:
        """Halfway through warm-up, choose the particles again. At its end, measure the noise."""
        points = state.position.u[:_NOISE_POINTS]
        if warming.halfway:
            if self.filter and self.filter.adjustable and state.particles:
                particles = choose_particles(self.filter, points, state.particles, self.most_particles, context)
                state = state._replace(particles=particles)
            # A fresh estimate frees any chain that is held by a lucky one.
            position, failures = self._evaluate(self._with(state.particles), state.position.u, context)
            state = state._replace(position=position, failures=state.failures.including(failures))
        if warming.draw == warming.total:
            state = state._replace(variance=likelihood_variance(self._with(state.particles), points, context))
        return state
