"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), in wide batches.

It is exact under any unbiased likelihood, and is plain Metropolis-Hastings under an exact one. Its proposals
come from a mixture, whatever the chains hold. So the filters of many draws run as one batch, and their weights
give the evidence too. Warm-up fits the mixture to those weights, and then it is fixed. If hardly any of its
proposals are accepted, the chains walk instead.
"""

import math
from dataclasses import replace
from statistics import NormalDist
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
from torchbgc.methods.luck import LUCK, luck_of, lucky_estimates, proposals_to_outweigh
from torchbgc.methods.offers import SWEEP, Offers, Position, Sweeps
from torchbgc.methods.patching import patched
from torchbgc.methods.pool import Pool, Round, latest
from torchbgc.methods.refitting import improved, numbers_in_a_gaussian
from torchbgc.methods.search import Found, agreement_of_searches
from torchbgc.methods.tuning import NOISE_POINTS, Setting, Tuner
from torchbgc.methods.walking import WALKING_STEPS, Walk
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size
from torchbgc.results.groups import as_array

#: R-hat needs four chains, and is soonest met with few. Where there is no noise, or on a GPU, it can afford
#: more.
_FEW_CHAINS, _CHAINS_WITHOUT_NOISE, _CHAINS_ON_A_GPU = 4, 16, 64
#: Convergence is first judged after the draws that this many operations buy, within these limits. So a cheap
#: model gets thousands of effective draws, in a second or two.
_FOR_THE_FIRST_DRAWS, _FEWEST_DRAWS = 6e10, (100, 3000)
#: The first batch after warm-up has at most so many draws, and then that doubles. So a short run wastes little.
_FIRST_BATCH = 32
#: Chains converge on about this many effective weights, which make over half as many effective draws.
_WEIGHTS_NEEDED = 1000
#: Unasked: the draws after which more would seldom help, and the share of the budget that warm-up may take.
_MOST_DRAWS, _WARMUP_SHARE = 20_000, 0.2
#: Warm-up takes at least this share of the fewest draws.
_LEAST_WARMUP_SHARE = 0.2
#: It takes at most so many batches of so many points.
_MOST_BATCHES, _WIDEST_WARMING = 12, 12000
#: Above this variance, few weights count, but a tilt learns enough from so many points for each number that it
#: fits.
_NOISY, _POINTS_FOR_A_NUMBER = 0.1, 20
#: If the mixture adds more than this to the variance of the log-weights, a random walk does better.
_POOREST_FIT = 4.0
#: The draws of warm-up that a walk then takes, which give four fits of its own mixture; and those for one fit.
_WALKING_WARMUP, _FEWEST_TO_LEARN_A_WALK = 160, 40
#: A run on a noisy filter takes about this many proposals. If one weight is so heavy that going on would take
#: more, it begins its draws again, but only so often.
_FOR_A_NEW_START, _MOST_NEW_STARTS = 10_000, 4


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
    #: The draws of warm-up that it plans so far, the batches that it has taken, and the latest of those.
    warmup: int
    batches: int
    recent: tuple[Round, ...]
    #: Those of all independent proposals since warm-up.
    log_weights: list[Tensor]
    #: The share of the posterior that only one search found. It is None if there was only one.
    missed: float | None
    #: The log-weights of each stretch of draws that a heavy weight ended, and that now counts as warm-up.
    given_up: tuple[Tensor, ...] = ()


class PMMH:
    steps_per_draw = SWEEP

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        self.likelihood = likelihood
        self.effort = effort
        self.name = "pmmh" if likelihood.noisy else "mh"
        self.space = likelihood.system.space
        self._kept: dict[Setting, Likelihood] = {}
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
            warmup=self._draws_in_a_warming_batch(offers.likelihood),
            batches=0,
            recent=found.rounds,
            log_weights=[],
            missed=found.missed,
        )
        return state, self.space.constrain(u)

    def plan(self, state: PMMHState) -> Plan:
        steps = _WEIGHTS_NEEDED * math.exp(min(state.variance, 30))  # which is beyond any budget
        most = min(_MOST_DRAWS, max(self.fewest_draws, self._affordable_draws(self._chosen(state))))
        return Plan(state.warmup, most, math.ceil(steps / (self.chains * SWEEP)))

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
            state.log_weights.append(sweeps.log_weights)
            if self._may_start_again(state):
                state = state._replace(recent=latest([*state.recent, sweeps.round]))
                if proposals_to_outweigh(torch.cat(state.log_weights)) > _FOR_A_NEW_START:
                    state = self._begun_again(state, context)
        elif state.walk is None:
            state = self._learnt(state, sweeps, warming, context)
        return state, self._recorded(sweeps)

    def _learnt(self, state: PMMHState, sweeps: Sweeps, warming: Warming, context: Context) -> PMMHState:
        """Fit the mixture again, and decide how warm-up goes on."""
        recent = latest([*state.recent, sweeps.round])
        pool = Pool.of(recent)
        proposal = patched(improved(state.proposal, pool, context.source), pool)
        state = state._replace(proposal=proposal, recent=recent, batches=state.batches + 1)
        taken = warming.draw - 1 + len(sweeps.acceptance)
        is_poor = _variance_at(float(sweeps.acceptance.mean())) > 2 * state.variance + _POOREST_FIT

        if self.effort.warmup is not None:
            has_time_to_walk = _FEWEST_TO_LEARN_A_WALK <= warming.total - taken <= warming.total / 2
            return self._walking(state, context) if is_poor and has_time_to_walk else state
        plan = self.plan(state)
        has_room = state.batches < _MOST_BATCHES and taken < _WARMUP_SHARE * plan.most_draws
        if (
            has_room
            and plan.needed_draws <= plan.most_draws
            and (is_poor or not self._is_fitted(state, pool, taken))
        ):
            return state._replace(warmup=taken + self._draws_in_a_warming_batch(self._chosen(state)))
        if is_poor:
            return self._walking(state, context)._replace(warmup=taken + _WALKING_WARMUP)
        # The chains leave behind any luck that warm-up has brought them.
        position = Offers(self._chosen(state), context).evaluate(state.position.u)
        return state._replace(position=position, recent=recent if self._may_start_again(state) else ())

    def _is_fitted(self, state: PMMHState, pool: Pool, draws: int) -> bool:
        """Whether so many draws of warm-up have taught enough."""
        numbers = numbers_in_a_gaussian(len(self.space))
        if draws < _LEAST_WARMUP_SHARE * self.fewest_draws:
            return False
        if state.variance > _NOISY and len(pool.u) >= _POINTS_FOR_A_NUMBER * numbers:
            return True
        # A fit of so many numbers to n effective points adds numbers / n to the variance of the log-weights.
        # This n makes the work before and after the end of warm-up least.
        return effective_size(pool.log_weights) >= math.sqrt(numbers * _WEIGHTS_NEEDED)

    def _may_start_again(self, state: PMMHState) -> bool:
        is_free = self.effort.warmup is None and self.effort.draws is None and state.walk is None
        return is_free and len(state.given_up) < _MOST_NEW_STARTS

    def _begun_again(self, state: PMMHState, context: Context) -> PMMHState:
        """The draws so far join the warm-up. If luck gave the heaviest weight, the particles grow."""
        log_weights = torch.cat(state.log_weights)
        pool = Pool.of(state.recent)
        heaviest = pool.log_weights.argmax()
        u = pool.u[heaviest]
        estimate = float(pool.log_posterior[heaviest] - self.space.log_prior(u))
        if self.likelihood.noisy and luck_of(estimate, u, self._chosen(state), context) >= LUCK:
            state = state._replace(setting=Tuner(self.likelihood).next_above(state.setting))
        chosen = self._chosen(state)
        drawn = len(log_weights) // (SWEEP * self.chains)
        return state._replace(
            position=Offers(chosen, context).evaluate(state.position.u),
            proposal=patched(improved(state.proposal, pool, context.source), pool),
            warmup=state.warmup + drawn + self._draws_in_a_warming_batch(chosen),
            batches=_MOST_BATCHES - 1,
            log_weights=[],
            given_up=(*state.given_up, log_weights),
        )

    def _walking(self, state: PMMHState, context: Context) -> PMMHState:
        return state._replace(walk=Walk.starting_from(state.proposal, context.source), recent=())

    def checks(self, state: PMMHState, draws: Draw, context: Context) -> list[Check]:
        checks = [lucky_estimates(self._chosen(state), draws, context)] if self.likelihood.noisy else []
        if state.log_weights and state.walk is None:
            evidence = Evidence.of(torch.cat(state.log_weights))
            advice = (
                "The chains may also miss a tail of the posterior. Use a longer --warmup, or more --particles."
            )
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
        if state.log_weights and not self.space.improper:
            evidence = Evidence.of(
                torch.cat([*state.given_up, *state.log_weights])
            )  # luck is a part of the mean
            facts |= evidence.facts
            notes += [evidence.doubt] if (state.walk or state.given_up) and not evidence.is_sound else []
        if state.given_up:
            facts["new_starts"] = len(state.given_up)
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
        if state.setting not in self._kept:
            self._kept[state.setting] = Tuner(self.likelihood, state.focus).at(state.setting)
        return self._kept[state.setting]

    def _draws_in_a_batch(self, chosen: Likelihood) -> int:
        return max(1, round(budget.batch_size(chosen) / (self.chains * SWEEP)))

    def _draws_in_a_warming_batch(self, chosen: Likelihood) -> int:
        return min(self._draws_in_a_batch(chosen), math.ceil(_WIDEST_WARMING / (self.chains * SWEEP)))

    def _affordable_draws(self, chosen: Likelihood) -> int:
        for_a_draw = self.chains * SWEEP * budget.operations(chosen)
        return int(budget.whole_run(self.likelihood) / for_a_draw)

    def _recorded(self, sweeps: Sweeps) -> list[Draw]:
        u, log_likelihood, log_prior, keys = sweeps.ends
        fields = (self.space.constrain(u), log_likelihood, log_prior, sweeps.acceptance, keys)
        return [Draw(*draw) for draw in zip(*(as_array(field).copy() for field in fields), strict=True)]


def _variance_at(acceptance: float) -> float:
    """That of normal log-weights under which independent proposals are accepted this often."""
    return 2 * NormalDist().inv_cdf(max(acceptance, 1e-9) / 2) ** 2
