"""Bring the chains from a guess to where the blooms explain the counts, one sweep at a time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.likelihoods.blooms.filtering import filtered_throughout
from torchbgc.likelihoods.blooms.history import History, Landscape
from torchbgc.likelihoods.blooms.innovations import EXACT, NO_PULL
from torchbgc.methods.blooms import searching
from torchbgc.methods.blooms.guessing import guessed_start
from torchbgc.methods.blooms.sweeping import Moves, Sweeper, Sweeps

#: The chains' parameters are scattered by this SD, on the unconstrained scale.
_SCATTER = 0.1
#: First chances of initiation. Mostly, a detection that follows a zero is an older bloom arriving. But in some
#: records blooms start all the time, so the last two chains try that, if a filter can judge it. Culling
#: compares odd chains and even chains apart, so each half needs one of either kind.
_RARE, _COMMON, _TRYING_COMMON = 0.003, 0.3, 2
#: The filter draws the whole history afresh before each of these sweeps, since the parameters have improved.
_FILTERED_BEFORE, _SWEEPS_WITH_A_FILTER = (0, 6, 12), 20
_PARTICLES = 1024
_LEARNING = 0.4


class Started(NamedTuple):
    sweeper: Sweeper
    sweeps: int


class Start:
    """By the filter where that can follow the network, and otherwise by a search."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps
        self._density = sweeps.density
        self.length = _SWEEPS_WITH_A_FILTER if sweeps.can_filter else searching.SWEEPS
        self.slowness = 1 if sweeps.can_filter else searching.SLOWNESS

    def first(self, chains: int, source: np.random.Generator) -> Started:
        """With no bloom, and every week in season favourable."""
        system = self._density.system
        guess = guessed_start(system, _RARE).repeat(chains, 1)
        if self._sweeps.can_filter and chains >= 2 * _TRYING_COMMON:
            guess[-_TRYING_COMMON:] = guessed_start(system, _COMMON)
        u = guess + torch.from_numpy(source.normal(0, _SCATTER, guess.shape))
        E = system.solver.in_season.repeat(chains, 1)
        E[:, 0] = 0
        A = u.new_zeros(chains, *system.network.residency.shape)
        shared = torch.from_numpy(source.standard_normal(A.shape)) if system.model.spatial else None
        return Started(self._sweeps.starting_at(History(u, E, A, torch.zeros_like(A), shared)), 0)

    def advanced(self, started: Started, source: np.random.Generator) -> Started:
        sweeper, number = started
        if not self._sweeps.can_filter:
            return Started(searching.searched(self._sweeps, sweeper, number, source), number + 1)
        if number in _FILTERED_BEFORE:
            history, log_posterior = self._filtered(sweeper.history, source)
            sweeper = searching.culled(sweeper._replace(history=history), log_posterior)
        moves = Moves(
            conditionals=number >= _FILTERED_BEFORE[1],
            by_the_filter=number > _FILTERED_BEFORE[-1] and number % 2 == 1,
        )
        return Started(self._sweeps.sweep(sweeper, moves, source, _LEARNING).sweeper, number + 1)

    def _filtered(self, history: History, source: np.random.Generator) -> tuple[History, Tensor]:
        """New histories at the chains' parameters, and the log posterior of those parameters."""
        landscape = Landscape(self._density, history, NO_PULL)
        found = filtered_throughout(landscape, history, _PARTICLES, draw_keys(source, len(history.u)))
        log_likelihood = impossible_if_nan(found.increments.sum(1))
        drawn = landscape.under(EXACT).with_pull(landscape.surveyed(found.history))
        log_posterior = log_likelihood + self._density.space.log_prior(history.u)
        return history.replaced_where(log_likelihood.isfinite(), drawn), log_posterior
