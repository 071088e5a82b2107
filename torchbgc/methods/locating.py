"""Locate the posterior on the cheapest likelihood that serves. After a likeness, go on to the true one."""

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchbgc.likelihoods.abilities import HasRivals
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Context, Status
from torchbgc.methods.offers import Offers
from torchbgc.methods.search import Found, Searches, fewest_points, reference_for, round_size
from torchbgc.methods.settling import Settling
from torchbgc.methods.tuning import NOISE_POINTS, Noise, Setting, Tuner
from torchbgc.methods.warping import Proposal

#: A search can bear this variance in the log-likelihood, at the best points that the prior gives.
_BEARABLE_VARIANCE = 6.0
#: With no likeness to turn to, it takes at most this many times the fewest particles.
_MOST_BLOCKS = 16
#: A round of settling has so many times the fewest points. It must show the way through the filter's noise.
_SETTLING_ROUND = 1.5


class Locating(NamedTuple):
    searches: Searches
    #: The likelihood that the searches use. None stands for the likeness, which settling then follows.
    scout: Setting | None
    settling: Settling | None = None

    @property
    def finished(self) -> bool:
        if self.scout is not None:
            return self.searches.finished
        return self.settling is not None and self.settling.finished

    @property
    def status(self) -> Status:
        """It cannot know its total."""
        if self.finished:
            return Status("Preparing the chains", 0, 0, finished=False)
        if self.searches.finished:
            return Status(
                "Correcting by the exact filter", self.settling.rounds if self.settling else 0, 0, False
            )
        return Status("Searching for the posterior", self.searches.rounds, 0, finished=False)

    def found(self, context: Context) -> Found:
        return self.settling.found() if self.settling else self.searches.found(context.source)


class Locator:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.tuner = Tuner(likelihood)
        self.space = likelihood.system.space
        self.likeness = likelihood.likeness() if isinstance(likelihood, HasRivals) else None

    def begin(self, context: Context, guess: Proposal | None = None) -> Locating:
        """From the prior, unless there is a guess."""
        reference = guess or reference_for(self.space, context.source)
        scout = self._choose_scout(reference, context)
        return Locating(Searches.beginning(reference, round_size(self._scouting(scout))), scout)

    def advanced(self, state: Locating, context: Context) -> Locating:
        if not state.searches.finished:
            log_likelihood = partial(self._log_likelihood, self._scouting(state.scout), context)
            return state._replace(searches=state.searches.advanced(self.space, log_likelihood, context.source))
        settling = state.settling
        if settling is None:
            found = state.searches.found(context.source)
            settling = Settling(found.proposal, found.missed)
        tuner = Tuner(self.likelihood, settling.proposal.focus(context.source))
        offers = Offers(tuner.at(tuner.most_careful()), context)
        points = max(int(_SETTLING_ROUND * fewest_points(self.space)), budget.fewest_at_once(offers.likelihood))
        return state._replace(settling=settling.advanced(offers, points))

    def _scouting(self, scout: Setting | None) -> Likelihood:
        if scout is not None:
            return self.tuner.at(scout)
        assert self.likeness is not None
        return self.likeness

    def _log_likelihood(self, likelihood: Likelihood, context: Context, u: Tensor) -> Tensor:
        return context.evaluate(likelihood, self.space.parameters_at(u)).log_likelihood

    def _choose_scout(self, reference: Proposal, context: Context) -> Setting | None:
        """The cheapest filter, with enough particles to be bearable, unless the likeness costs less."""
        tuner = self.tuner
        scout = tuner.cheapest()
        cheapest = tuner.at(scout)
        if not cheapest.noisy or not (self.likeness or tuner.is_adjustable):
            return scout
        if self.likeness and budget.operations(self.likeness) <= budget.operations(cheapest):
            return None if self._has_a_start(self.likeness, reference, context) else scout

        u = reference.likely_draws(context.source, fewest_points(self.space))
        best = u[self._log_likelihood(cheapest, context, u).topk(NOISE_POINTS).indices]
        excess = Noise.at(cheapest, best, context).variance / _BEARABLE_VARIANCE
        # Particles that the user has fixed cannot be raised, at any price.
        times = excess if tuner.is_adjustable or excess <= 1 else math.inf
        is_dearer = self.likeness and times * budget.operations(cheapest) > budget.operations(self.likeness)
        if self.likeness and is_dearer and self._has_a_start(self.likeness, reference, context):
            return None
        if not tuner.is_adjustable:
            return scout
        return scout._replace(particles=tuner.fewest_particles * min(max(1, round(excess)), _MOST_BLOCKS))

    def _has_a_start(self, likelihood: Likelihood, reference: Proposal, context: Context) -> bool:
        """Whether it holds up at most points."""
        u = reference.likely_draws(context.source, 2 * NOISE_POINTS)
        return bool(self._log_likelihood(likelihood, context, u).median() > -math.inf)
