"""The default sampler: locate the posterior, and then run PMMH on a proposal that is fitted to it."""

from typing import NamedTuple

from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.resampling import systematic
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.chains import Chains, ChainsState
from torchbgc.methods.locating import Locating, Locator
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.pmmh import PMMH, PMMHState
from torchbgc.methods.warping import Proposal


class SamplerState(NamedTuple):
    """It has the one or the other."""

    locating: Locating | None
    chains: ChainsState[PMMHState] | None


def pmmh_from_ukf(likelihood: Likelihood, effort: Effort) -> "SearchingFirst":
    """The search starts from the unscented Kalman filter's posterior, and not from the prior."""
    return SearchingFirst(likelihood, effort, UnscentedFilter(likelihood.system))


class SearchingFirst(Method[SamplerState]):
    state_type = SamplerState

    def __init__(self, likelihood: Likelihood, effort: Effort, ukf: UnscentedFilter | None = None) -> None:
        self.kernel = PMMH(likelihood, effort)
        self.locator = Locator(likelihood)
        self.chains = Chains(self.kernel, effort)
        self.name = self.chains.name
        self.identity = self.chains.identity
        self.space = likelihood.system.space
        self.ukf = ukf

    def init(self, context: Context) -> SamplerState:
        return self.starting_from(self._unscented_guess(), context)

    def starting_from(self, guess: Proposal | None, context: Context) -> SamplerState:
        """With no guess at the posterior, the search starts from the prior."""
        return SamplerState(self.locator.begin(context, guess), None)

    def step(self, state: SamplerState, context: Context) -> SamplerState:
        locating, chains = state
        if locating is not None:
            if not locating.finished:
                return SamplerState(self.locator.advanced(locating, context), None)
            chains = ChainsState(*self.kernel.start(locating.found(context), context), history=[])
        assert chains is not None
        return SamplerState(None, self.chains.step(chains, context))

    def status(self, state: SamplerState) -> Status:
        if state.chains is not None:
            return self.chains.status(state.chains)
        assert state.locating is not None
        return state.locating.status

    def finish(self, state: SamplerState, context: Context) -> Outcome:
        if state.chains is not None:
            return self.chains.finish(state.chains, context)
        assert state.locating is not None
        found = state.locating.found(context)
        picked = systematic(found.log_weights.softmax(0), found.u.new_tensor([0.5]))
        check = Check("warm-up", False, "The search did not finish. Its points stand in for the draws.")
        return Outcome(self.space.constrain(found.u[picked])[None], [check])

    def _unscented_guess(self) -> Proposal | None:
        if self.ukf is None:
            return None
        found = self.ukf.run(self.ukf.prior())
        free = slice(self.ukf.size, None)
        guess = Gaussian(found.means[-1, 0, free], found.covariance[0, free, free])
        return Proposal.plain(guess.mixture()) if found.covariance.isfinite().all() else None
