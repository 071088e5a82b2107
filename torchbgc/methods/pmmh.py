"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), in wide batches.

It is exact under any unbiased likelihood, and is plain Metropolis-Hastings under an exact one. Its proposals
come from a mixture, whatever the chains hold. So the filters of many draws run as one batch, and their weights
give the evidence too. Warm-up fits the mixture to those weights, and then it is fixed. If hardly any of its
proposals are accepted, the chains walk instead.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import ExplainsFailures, Focus, UsesParticles
from torchbgc.likelihoods.base import Failures, Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Effort, Outcome
from torchbgc.methods.chains import Draw, Plan, Warming
from torchbgc.methods.evidence import Evidence
from torchbgc.methods.luck import heaviest_is_lucky, lucky_estimates
from torchbgc.methods.offers import SWEEP, Offers, Position, Sweeps
from torchbgc.methods.pool import Pool
from torchbgc.methods.refitting import polished
from torchbgc.methods.search import Found, agreement_of_searches
from torchbgc.methods.tuning import NOISE_POINTS, Setting, Tuner
from torchbgc.methods.walking import WALKING_STEPS, Walk
from torchbgc.methods.warm_up import (
    WEIGHTS_NEEDED,
    WarmUp,
    has_taught_enough,
    is_a_poor_fit,
    is_worth_a_new_start,
)
from torchbgc.methods.warping import Proposal
from torchbgc.results.checks import NOISIEST_SD
from torchbgc.results.groups import as_array

#: R-hat needs four chains, and is soonest met with few. Where there is no noise, or on a GPU, it can afford
#: more.
_FEW_CHAINS, _CHAINS_WITHOUT_NOISE, _CHAINS_ON_A_GPU = 4, 16, 64
#: Convergence is first judged after the draws that this many operations buy, within these limits. So a cheap
#: model gets thousands of effective draws, in a second or two.
_FOR_THE_FIRST_DRAWS, _FEWEST_DRAWS = 6e10, (100, 3000)
#: The first batch after warm-up has at most so many draws, and then that doubles. So a short run wastes little.
_FIRST_BATCH = 32
#: Unasked: the draws after which more would seldom help, and the share of the budget that warm-up may take.
_MOST_DRAWS, _WARMUP_SHARE = 20_000, 0.2
#: Warm-up takes at least this share of the fewest draws. So a cheap model's patches have time to grow.
_LEAST_WARMUP_SHARE = 0.2
#: A batch of warm-up has at most so many points, which for a cheap model cost less than the fit that follows.
_WIDEST_WARMING = 12_000
#: The draws of warm-up that a walk takes, which give four fits of its own mixture; and those for one fit.
_WALKING_WARMUP, _FEWEST_TO_LEARN_A_WALK = 160, 40


class PMMHState(NamedTuple):
    position: Position
    proposal: Proposal
    #: None unless the chains walk. Its own mixture then takes the place of `proposal`.
    walk: Walk | None
    setting: Setting
    focus: Focus | None
    #: That of the log-likelihood.
    variance: float
    failures: Failures
    warm_up: WarmUp
    #: Those of all independent proposals since warm-up.
    log_weights: list[Tensor]
    #: The share of the posterior that only one search found. It is None if there was only one.
    missed: float | None


class PMMH:
    steps_per_draw = SWEEP

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        self.likelihood = likelihood
        self.effort = effort
        self.name = "pmmh" if likelihood.noisy else "mh"
        self.space = likelihood.system.space
        self._latest: tuple[Setting, Focus | None, Likelihood] | None = None
        usual = _FEW_CHAINS if likelihood.noisy else _CHAINS_WITHOUT_NOISE
        self.chains = effort.chains or (
            _CHAINS_ON_A_GPU if likelihood.system.target.device.type == "cuda" else usual
        )
        affordable = _FOR_THE_FIRST_DRAWS / (self.chains * SWEEP * budget.operations(likelihood))
        self.fewest_draws = int(np.clip(affordable, *_FEWEST_DRAWS))

    def start(self, found: Found, context: Context) -> tuple[PMMHState, Tensor]:
        """Warm-up builds on the points that were found, so their likelihood must have been unbiased."""
        focus = found.proposal.focus(context.source)
        tuner = Tuner(self.likelihood, focus)
        setting, variance = tuner.tune(found.starts(context.source, NOISE_POINTS), context)
        u = found.starts(context.source, self.chains)
        offers = Offers(tuner.at(setting), context)
        state = PMMHState(
            position=offers.evaluate(u),
            proposal=found.proposal,
            walk=None,
            setting=setting,
            focus=focus,
            variance=variance,
            failures=offers.failures,
            warm_up=WarmUp(self._draws_in_a_warming_batch(offers.likelihood), found.rounds),
            log_weights=[],
            missed=found.missed,
        )
        return state, self.space.constrain(u)

    def plan(self, state: PMMHState) -> Plan:
        steps = WEIGHTS_NEEDED * math.exp(min(state.variance, 30))  # a variance of 30 is beyond any budget
        most = min(_MOST_DRAWS, max(self.fewest_draws, self._affordable_draws(self._chosen(state))))
        needed = math.ceil(steps / (self.chains * SWEEP))
        return Plan(state.warm_up.draws, most, needed, is_too_noisy_to_tell=state.variance > NOISIEST_SD**2)

    def move(self, state: PMMHState, context: Context, warming: Warming | None) -> tuple[PMMHState, list[Draw]]:
        offers = Offers(self._chosen(state), context, state.failures)
        if state.walk is not None:
            walk, sweeps = state.walk.draw(offers, state.position, is_learning=warming is not None)
            state = state._replace(walk=walk)
        elif warming is not None:  # plain steps, whose acceptance shows how good the proposal is
            draws = min(self._draws_in_a_warming_batch(offers.likelihood), warming.left)
            sweeps = offers.sweep(state.position, state.proposal, draws)
        else:
            growing = _FIRST_BATCH * 2 ** len(state.log_weights)
            draws = min(self._draws_in_a_batch(offers.likelihood), growing)
            sweeps = offers.pick(state.position, state.proposal, draws)
        state = state._replace(position=sweeps.ends.at(-1), failures=offers.failures)
        if warming is None:
            state = self._weighed(state, sweeps, context)
        elif state.walk is None:
            state = self._warmed(state, sweeps, warming, context)
        return state, self._recorded(sweeps)

    def _warmed(self, state: PMMHState, sweeps: Sweeps, warming: Warming, context: Context) -> PMMHState:
        """Fit the mixture again, and decide how warm-up goes on."""
        warm_up = state.warm_up.having_seen(sweeps.round)
        warm_up = warm_up._replace(batches_left=warm_up.batches_left - 1)
        pool = Pool.of(warm_up.recent)
        state = self._refitted(state._replace(warm_up=warm_up), pool, context)
        taken = warming.draw - 1 + len(sweeps.acceptance)
        is_poor = is_a_poor_fit(float(sweeps.acceptance.mean()), state.variance)

        if self.effort.warmup is not None:
            has_time_to_walk = _FEWEST_TO_LEARN_A_WALK <= warming.total - taken <= warming.total / 2
            return self._walking(state, warming.total, context) if is_poor and has_time_to_walk else state
        proposals = taken * SWEEP * self.chains
        is_fitted = has_taught_enough(pool, sweeps.log_weights, proposals, state.variance)
        is_fitted = is_fitted and taken >= _LEAST_WARMUP_SHARE * self.fewest_draws
        if (is_poor or not is_fitted) and self._can_warm_on(state, taken):
            draws = taken + self._draws_in_a_warming_batch(self._chosen(state))
            return state._replace(warm_up=warm_up._replace(draws=draws))
        if is_poor and not warm_up.given_up:  # a mixture that has served once is poor only through noise
            return self._walking(state, taken + _WALKING_WARMUP, context)
        return self._afresh(state, context)

    def _can_warm_on(self, state: PMMHState, taken: int) -> bool:
        plan = self.plan(state)
        has_room = state.warm_up.batches_left > 0 and taken < _WARMUP_SHARE * plan.most_draws
        return has_room and plan.needed_draws <= plan.most_draws

    def _refitted(self, state: PMMHState, pool: Pool, context: Context) -> PMMHState:
        return state._replace(proposal=polished(state.proposal, pool, context.source, state.variance))

    def _afresh(self, state: PMMHState, context: Context) -> PMMHState:
        """Aim the likelihood at the latest proposal, and let the chains leave behind any luck."""
        state = state._replace(focus=state.proposal.focus(context.source))
        offers = Offers(self._chosen(state), context, state.failures)
        position = offers.evaluate(state.position.u)
        return state._replace(position=position, failures=offers.failures)

    def _walking(self, state: PMMHState, warmup: int, context: Context) -> PMMHState:
        walk = Walk.starting_from(state.proposal, context.source)
        return state._replace(walk=walk, warm_up=state.warm_up._replace(draws=warmup, recent=()))

    def _weighed(self, state: PMMHState, sweeps: Sweeps, context: Context) -> PMMHState:
        """Keep the weights of a batch of draws, and begin again if one of them is too heavy."""
        state.log_weights.append(sweeps.log_weights)
        is_free = self.effort.warmup is None and self.effort.draws is None and state.walk is None
        if not (is_free and state.warm_up.has_a_new_start_left):
            return state._replace(warm_up=state.warm_up._replace(recent=()))
        state = state._replace(warm_up=state.warm_up.having_seen(sweeps.round))
        log_weights = torch.cat(state.log_weights)
        return self._begun_again(state, log_weights, context) if is_worth_a_new_start(log_weights) else state

    def _begun_again(self, state: PMMHState, log_weights: Tensor, context: Context) -> PMMHState:
        """The draws so far join the warm-up. If luck gave the heaviest weight, the particles grow."""
        pool = Pool.of(state.warm_up.recent)
        if self.likelihood.noisy and heaviest_is_lucky(pool, self._chosen(state), context):
            state = state._replace(setting=Tuner(self.likelihood).next_above(state.setting))
        state = self._afresh(self._refitted(state, pool, context), context)
        drawn = len(log_weights) // (SWEEP * self.chains)
        more_draws = drawn + self._draws_in_a_warming_batch(self._chosen(state))
        return state._replace(warm_up=state.warm_up.begun_again(log_weights, more_draws), log_weights=[])

    def checks(self, state: PMMHState, draws: Draw, context: Context) -> list[Check]:
        checks = [lucky_estimates(self._chosen(state), draws, context)] if self.likelihood.noisy else []
        if state.log_weights and state.walk is None:
            evidence = Evidence.of(torch.cat(state.log_weights))
            more = ", or more --particles" if self.likelihood.noisy else ""
            advice = f"The chains may also miss a tail of the posterior. Use a longer --warmup{more}."
            checks.append(evidence.check(advice))
        return checks

    def conclude(self, state: PMMHState, outcome: Outcome) -> Outcome:
        likelihood = self._chosen(state)
        facts = {**outcome.facts, **(likelihood.facts if isinstance(likelihood, UsesParticles) else {})}
        checks = list(outcome.checks)
        notes = (
            list(likelihood.failure_notes(state.failures)) if isinstance(likelihood, ExplainsFailures) else []
        )
        if state.walk:
            facts["steps_per_draw"] = WALKING_STEPS
        if likelihood.noisy:
            facts["log_likelihood_sd"] = round(math.sqrt(state.variance), 2)
        if "guide_passes" in facts:
            facts["unguided_sets"] = int(state.failures.unguided)
        given_up = state.warm_up.given_up
        if state.log_weights and not self.space.improper:
            # Luck is a part of the mean, so the weights that were given up count too.
            evidence = Evidence.of(torch.cat([*given_up, *state.log_weights]))
            facts |= evidence.facts
            notes += [evidence.doubt] if (state.walk or given_up) and not evidence.is_sound else []
        if given_up:
            facts["new_starts"] = len(given_up)
            notes.append(
                "One heavy weight held a chain, so the draws began again, on a better proposal or with more "
                "particles. The earlier ones count as warm-up."
            )
        if state.missed is not None:
            checks.append(agreement_of_searches(state.missed))
        if Tuner(self.likelihood).is_capped(state.setting):
            notes.append(
                "The particles were capped by the budget. Raise --particles and --draws, or shorten the series."
            )
        return replace(outcome, checks=checks, facts=facts, notes=notes, likelihood=likelihood)

    def _chosen(self, state: PMMHState) -> Likelihood:
        latest = self._latest
        if latest is None or latest[0] != state.setting or latest[1] is not state.focus:
            chosen = Tuner(self.likelihood, state.focus).at(state.setting)
            latest = self._latest = state.setting, state.focus, chosen
        return latest[2]

    def _draws_in_a_batch(self, chosen: Likelihood) -> int:
        return max(1, round(budget.batch_size(chosen) / (self.chains * SWEEP)))

    def _draws_in_a_warming_batch(self, chosen: Likelihood) -> int:
        draws = min(self._draws_in_a_batch(chosen), math.ceil(_WIDEST_WARMING / (self.chains * SWEEP)))
        given = self.effort.warmup
        if given is not None and given >= 2 * _FEWEST_TO_LEARN_A_WALK:
            return min(draws, math.ceil(given / 2))  # which leaves time to turn to a walk
        return draws

    def _affordable_draws(self, chosen: Likelihood) -> int:
        for_a_draw = self.chains * SWEEP * budget.operations(chosen)
        return int(budget.whole_run(self.likelihood) / for_a_draw)

    def _recorded(self, sweeps: Sweeps) -> list[Draw]:
        u, log_likelihood, log_prior, keys = sweeps.ends
        fields = (self.space.constrain(u), log_likelihood, log_prior, sweeps.acceptance, keys)
        return [Draw(*draw) for draw in zip(*(as_array(field).copy() for field in fields), strict=True)]
