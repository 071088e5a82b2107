"""SVI with a full-rank Gaussian guide, for any differentiable likelihood. `correcting.py` then checks it."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.ascent import MOST_STEPS, Ascent, elbo_group
from torchbgc.methods.base import Context, Effort, Method, Outcome, Status
from torchbgc.methods.correcting import Correction, Searched, Weighed
from torchbgc.methods.full_rank import climbed, first_ascent, guide_of, refuse_restarts
from torchbgc.methods.gradients import DRAWS_FOR_LINES, slopes_add_up, warn_of_conditions
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.posterior import LogPosterior, searched_for
from torchbgc.methods.proposals import normals


class VariationalState(NamedTuple):
    #: What the search found. A checkpoint of format 1 lacks these, and the search then finds them again.
    rough: Gaussian | None
    ascent: Ascent
    searched: Searched | None = None


class Variational(Method[VariationalState]):
    name = "svi"
    state_type = VariationalState

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        if not likelihood.differentiable or likelihood.noisy:
            raise InputError("A variational fit needs a likelihood with gradients and no noise. Use `sample`.")
        refuse_restarts(likelihood, effort)
        self.likelihood = likelihood
        self.gradients = warn_of_conditions(likelihood)
        self.posterior = LogPosterior(likelihood)
        self.most_steps = effort.steps or MOST_STEPS

    def init(self, context: Context) -> VariationalState:
        found = searched_for(self.posterior, context.seed)
        return VariationalState(found.fit, first_ascent(found.fit), Searched.of(found))

    def step(self, state: VariationalState, context: Context) -> VariationalState:
        rough, searched = self._of_the_search(state, context)
        ascent = climbed(rough, state.ascent, self.posterior.pyro_model, context)
        return VariationalState(rough, ascent, searched)

    def status(self, state: VariationalState) -> Status:
        ascent = state.ascent
        return Status("Raising the ELBO", len(ascent.elbo), self.most_steps, ascent.finished(self.most_steps))

    def finish(self, state: VariationalState, context: Context) -> Outcome:
        rough, searched = self._of_the_search(state, context)
        guide = guide_of(rough, state.ascent)
        u = guide.mean + normals(context.source, guide.mean, DRAWS_FOR_LINES, len(guide.mean)) @ guide.root.T
        slopes = slopes_add_up(self.posterior, u)

        correction = Correction(self.likelihood, guide, searched)
        weighed = Weighed()
        with torch.no_grad():
            while not correction.status(weighed).finished:
                weighed = correction.advanced(weighed, context)
        outcome = correction.outcome(weighed, context)
        return replace(
            outcome,
            checks=[state.ascent.check(), *self.gradients, slopes, *outcome.checks],
            facts={**state.ascent.facts(), **outcome.facts},
            groups={**outcome.groups, "elbo": elbo_group([state.ascent])},
            settings={"steps": self.most_steps},
        )

    def _of_the_search(self, state: VariationalState, context: Context) -> tuple[Gaussian, Searched]:
        if state.rough is not None and state.searched is not None:
            return state.rough, state.searched
        found = searched_for(self.posterior, context.seed)
        return state.rough or found.fit, Searched.of(found)
