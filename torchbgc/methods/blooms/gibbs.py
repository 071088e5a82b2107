"""The exact posterior of a bloom network, by sweeps over its parameters and its whole hidden history."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.blooms.data_checks import data_checks
from torchbgc.methods.blooms.keeping import Kept
from torchbgc.methods.blooms.starting import Start, Started
from torchbgc.methods.blooms.sweeping import CHAINS, FILTERED_EVERY, Sweeps, Swept, usual_moves
from torchbgc.methods.chains import Chains, ChainsState, Draw, Plan, Warming
from torchbgc.results.groups import as_array

#: A draw follows so many sweeps, since the slowest parameters take ten or more to forget.
_SWEEPS_FOR_A_DRAW = 2 * FILTERED_EVERY
_WARM_UP, _FEWEST_DRAWS = 25, 50
#: Warm-up tunes the moves at a rate that falls from the first of these to the second.
_LEARNING = (0.3, 0.05)
_STORED_PATHS = 512
#: The draws that convergence took at 17 polygons. They grow about in proportion to the polygons.
_DRAWS_FOR_A_POLYGON = 40


class GibbsState(NamedTuple):
    started: Started
    kept: Kept


class GibbsKernel:
    name = "gibbs"
    steps_per_draw = _SWEEPS_FOR_A_DRAW
    fewest_draws = _FEWEST_DRAWS

    def __init__(self, likelihood: NetworkFilter, chains: int) -> None:
        self.likelihood = likelihood
        self.system = likelihood.system
        self.system.require_room(_STORED_PATHS)
        self.space = self.system.space
        self.chains = chains
        self.sweeps = Sweeps(likelihood.density, likelihood.options.particles)

    def plan(self, state: GibbsState) -> Plan:
        for_a_draw = _SWEEPS_FOR_A_DRAW * self.sweeps.operations(self.chains)
        most_draws = max(_FEWEST_DRAWS, int(budget.whole_run(self.likelihood) / for_a_draw))
        return Plan(_WARM_UP, most_draws, _DRAWS_FOR_A_POLYGON * self.system.polygons)

    def move(
        self, state: GibbsState, context: Context, warming: Warming | None
    ) -> tuple[GibbsState, list[Draw]]:
        learning = 0.0 if warming is None else float(np.interp(warming.draw, [0, warming.total], _LEARNING))
        sweeper = state.started.sweeper
        acceptances = []
        for number in range(_SWEEPS_FOR_A_DRAW):
            swept = self.sweeps.sweep(sweeper, usual_moves(number), context.source, learning)
            sweeper = swept.sweeper
            acceptances.append(as_array(swept.acceptance))
        kept = Kept() if warming else state.kept.offered(swept, _STORED_PATHS)
        return GibbsState(state.started._replace(sweeper=sweeper), kept), [
            self._draw(swept, np.mean(acceptances, 0))
        ]

    def checks(self, state: GibbsState, draws: Draw, context: Context) -> list[Check]:
        return []

    def conclude(self, state: GibbsState, outcome: Outcome) -> Outcome:
        """The chains have no likelihood to record, but only the density of all that they hold."""
        groups = {
            name: group.drop_vars("log_likelihood_estimate", errors="ignore")
            for name, group in outcome.groups.items()
        }
        kept = state.kept.of_the_first(outcome.draws.shape[1])
        return replace(
            outcome,
            checks=[*outcome.checks, *data_checks(self.system.network)],
            groups=groups,
            paths=kept.as_paths(self.system) if kept.paths else None,
        )

    def _draw(self, swept: Swept, acceptance: np.ndarray) -> Draw:
        u = swept.sweeper.history.u
        log_prior = as_array(self.space.log_prior(u))
        values = as_array(self.space.constrain(u))
        return Draw(values, as_array(swept.log_joint) - log_prior, log_prior, acceptance, keys=None)


class Gibbs(Chains[GibbsState], Method[ChainsState[GibbsState]]):
    state_type = ChainsState[GibbsState]

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        if not isinstance(likelihood, NetworkFilter):
            raise InputError("The method gibbs is for a bloom model, with the likelihood `network`.")
        kernel = GibbsKernel(likelihood, effort.chains or CHAINS)
        super().__init__(kernel, effort)
        self._start = Start(kernel.sweeps)

    def init(self, context: Context) -> ChainsState[GibbsState]:
        started = self._start.first(self.kernel.chains, context.source)
        return ChainsState(
            GibbsState(started, Kept()), self.kernel.space.constrain(started.sweeper.history.u), []
        )

    def step(self, state: ChainsState[GibbsState], context: Context) -> ChainsState[GibbsState]:
        started = state.kernel.started
        if started.sweeps >= self._start.length:
            return super().step(state, context)
        return state._replace(kernel=GibbsState(self._start.advanced(started, context.source), Kept()))

    def status(self, state: ChainsState[GibbsState]) -> Status:
        """The pace of the start's sweeps already shows what the run will need."""
        status = super().status(state)
        found, length = state.kernel.started.sweeps, self._start.length
        if found >= length:
            return status
        beyond = status.beyond
        if beyond is not None:
            beyond = beyond._replace(needed=length + _SWEEPS_FOR_A_DRAW * beyond.needed // self._start.slowness)
        return Status("Finding the blooms", found, length, False, beyond)

    def finish(self, state: ChainsState[GibbsState], context: Context) -> Outcome:
        """If it was interrupted before any draw, the chains give one as they stand."""
        return super().finish(state if state.history else super().step(state, context), context)
