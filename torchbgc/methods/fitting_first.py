"""The default sampler for a regression. Its search begins from the Gaussians at the highest peaks."""

from dataclasses import replace
from typing import NamedTuple

from torchbgc.likelihoods.abilities import Regression
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.laplace import contenders, mixture_of
from torchbgc.methods.peak_finding import Finding, PeakFinder, after_the_descents
from torchbgc.methods.searching_first import SamplerState, SearchingFirst
from torchbgc.methods.warping import Proposal

#: R-hat needs four chains, and is soonest met with few.
_CHAINS = 4
#: The Gaussians are widened by this factor, so that the search sees where a ridge bends away from them.
_WIDENING = 1.5


class FittingState(NamedTuple):
    #: It is empty if there is no fit to descend by.
    finding: Finding
    #: It is None until the peaks are found.
    sampling: SamplerState | None = None
    sampling_steps: int = 0


class FittingFirst(Method[FittingState]):
    state_type = FittingState

    def __init__(self, likelihood: Regression, effort: Effort) -> None:
        self.space = likelihood.system.space
        self.sampler = SearchingFirst(likelihood, replace(effort, chains=effort.chains or _CHAINS))
        self.name = self.sampler.name
        self.identity = self.sampler.identity
        self.finder = PeakFinder.of(likelihood)

    def init(self, context: Context) -> FittingState:
        if self.finder is None:
            return FittingState(Finding(), self.sampler.init(context))
        return FittingState(self.finder.begin(context))

    def step(self, state: FittingState, context: Context) -> FittingState:
        finding, sampling, steps = state
        if self.finder is not None and not finding.finished:
            return FittingState(self.finder.advanced(finding, context))
        context = after_the_descents(context, finding.later_steps + steps)
        if sampling is not None:
            return FittingState(finding, self.sampler.step(sampling, context), steps + 1)
        best = contenders(finding.peaks)
        guess = Proposal.plain(mixture_of(best).stretched(_WIDENING)) if best else None
        return FittingState(finding, self.sampler.starting_from(guess, context), steps + 1)

    def status(self, state: FittingState) -> Status:
        if state.sampling is not None:
            return self.sampler.status(state.sampling)
        assert self.finder is not None
        return self.finder.status(state.finding)

    def finish(self, state: FittingState, context: Context) -> Outcome:
        sampling = state.sampling
        if sampling is None or (sampling.locating is not None and not sampling.locating.searches.rounds):
            check = Check("warm-up", False, "The search had not begun. Draws from the prior stand in.")
            return Outcome(self.space.draw(context.source, _CHAINS)[None], [check])
        outcome = self.sampler.finish(sampling, context)
        return (
            replace(outcome, checks=[*outcome.checks, state.finding.check]) if state.finding.peaks else outcome
        )
