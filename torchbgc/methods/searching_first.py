"""The default sampler: search for the posterior on the cheapest likelihood that serves, and then run PMMH."""

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchbgc.likelihoods.abilities import HasRivals
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.resampling import systematic
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.chains import Chains, ChainsState
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.warping import Proposal
from torchbgc.methods.pmmh import PMMH, PMMHState
from torchbgc.methods.search import MOST_POINTS, Searches, fewest_points, reference_for
from torchbgc.methods.tuning import FEWEST_PARTICLES, NOISE_POINTS, Noise, Setting

#: A search can bear this variance in the log-likelihood, at the best points that the prior gives.
_BEARABLE_VARIANCE = 6.0
#: With no likeness to turn to, it takes at most this many times the fewest particles.
_MOST_BLOCKS = 16
#: A round of a search is worth at most this many operations, unless it then has too few points.
_FOR_A_ROUND = 3e9


class SamplerState(NamedTuple):
    """First the searches, and then the chains."""

    searches: Searches | None
    #: The likelihood that the searches use. None stands for the likeness.
    scout: Setting | None
    chains: ChainsState[PMMHState] | None


def pmmh_from_ukf(likelihood: Likelihood, effort: Effort) -> "SearchingFirst":
    """The search starts from the unscented Kalman filter's posterior, and not from the prior."""
    return SearchingFirst(likelihood, effort, UnscentedFilter(likelihood.system))


class SearchingFirst(Method[SamplerState]):
    state_type = SamplerState

    def __init__(self, likelihood: Likelihood, effort: Effort, ukf: UnscentedFilter | None = None) -> None:
        self.kernel = PMMH(likelihood, effort)
        self.chains = Chains(self.kernel, effort, None)
        self.name = self.chains.name
        self.identity = self.chains.identity
        self.space = likelihood.system.space
        self.likeness = likelihood.likeness() if isinstance(likelihood, HasRivals) else None
        self.ukf = ukf

    def init(self, context: Context) -> SamplerState:
        reference = self._unscented_guess() or reference_for(self.space, context.source)
        scout = self._choose_scout(reference, context)
        affordable = min(MOST_POINTS, int(_FOR_A_ROUND / budget.operations(self._scouting(scout))))
        return SamplerState(Searches.beginning(reference, max(affordable, fewest_points(self.space))), scout, None)

    def step(self, state: SamplerState, context: Context) -> SamplerState:
        if state.chains is not None:
            return state._replace(chains=self.chains.step(state.chains, context))
        assert state.searches is not None
        if not state.searches.finished:
            log_likelihood = partial(self._log_likelihood, self._scouting(state.scout), context)
            import os, time
            if os.environ.get("DBG"): print("search", state.scout, state.searches.size, [(round(s.heat,5), len(s.proposal.mixture.shares), s.finished) for s in state.searches.each], round(time.time()%1000,1), flush=True)
            return state._replace(searches=state.searches.advanced(self.space, log_likelihood, context.source))
        found = state.searches.found(context.source)
        chains = ChainsState(*self.kernel.start(found, state.scout is not None, context), history=[])
        return SamplerState(None, state.scout, self.chains.step(chains, context))

    def status(self, state: SamplerState) -> Status:
        if state.chains is not None:
            return self.chains.status(state.chains)
        assert state.searches is not None
        stage = "Choosing the filter" if state.searches.finished else "Searching from the prior"
        return Status(stage, state.searches.rounds, 0, finished=False)

    def finish(self, state: SamplerState, context: Context) -> Outcome:
        if state.chains is not None:
            return self.chains.finish(state.chains, context)
        assert state.searches is not None
        found = state.searches.found(context.source)
        picked = systematic(found.log_weights.softmax(0), found.u.new_tensor([0.5]))
        check = Check("warm-up", False, "The search did not finish. Its points stand in for the draws.")
        return Outcome(self.space.constrain(found.u[picked])[None], [check])

    def _scouting(self, scout: Setting | None) -> Likelihood:
        if scout is not None:
            return self.kernel.tuner.at(scout)
        assert self.likeness is not None
        return self.likeness

    def _log_likelihood(self, likelihood: Likelihood, context: Context, u: Tensor) -> Tensor:
        return context.evaluate(likelihood, self.space.parameters_at(u)).log_likelihood

    def _choose_scout(self, reference: Proposal, context: Context) -> Setting | None:
        """The cheapest filter, with enough particles to be bearable, unless the likeness costs less than that."""
        tuner = self.kernel.tuner
        scout = tuner.cheapest()
        cheapest = tuner.at(scout)
        if not cheapest.noisy or not (self.likeness or tuner.is_adjustable):
            return scout
        if self.likeness and budget.operations(self.likeness) <= budget.operations(cheapest):
            return None if self._has_a_start(self.likeness, reference, context) else scout

        u = reference.likely_draws(context.source, fewest_points(self.space))
        best = u[self._log_likelihood(cheapest, context, u).topk(NOISE_POINTS).indices]
        excess = Noise.at(cheapest, best, context).variance / _BEARABLE_VARIANCE
        import os
        if os.environ.get("DBG"): print("excess", excess, budget.operations(cheapest), self.likeness and budget.operations(self.likeness))
        is_dearer = self.likeness and excess * budget.operations(cheapest) > budget.operations(self.likeness)
        if self.likeness and (is_dearer or excess > 1 and not tuner.is_adjustable):
            if self._has_a_start(self.likeness, reference, context):
                return None
        if not tuner.is_adjustable:
            return scout
        return scout._replace(particles=FEWEST_PARTICLES * min(max(1, round(excess)), _MOST_BLOCKS))

    def _has_a_start(self, likelihood: Likelihood, reference: Proposal, context: Context) -> bool:
        """Whether it holds up at most points."""
        u = reference.likely_draws(context.source, 2 * NOISE_POINTS)
        return bool(self._log_likelihood(likelihood, context, u).median() > -math.inf)

    def _unscented_guess(self) -> Proposal | None:
        if self.ukf is None:
            return None
        found = self.ukf.run(self.ukf.prior())
        free = slice(self.ukf.size, None)
        guess = Gaussian(found.means[-1, 0, free], found.covariance[0, free, free])
        return Proposal.plain(guess.mixture()) if found.covariance.isfinite().all() else None
