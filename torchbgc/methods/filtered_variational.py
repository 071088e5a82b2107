"""SVI with a full-rank Gaussian guide, for a likelihood that is noisy and has no gradients.

Under a Gaussian guide, a log posterior and its regression on a quadratic give the ELBO the same gradient
(Salimans and Knowles 2013). So before each window of steps, one batch of filters runs at draws of the guide,
and Pyro climbs on their regression. The same filters then count among the importance weights.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchbgc.likelihoods.abilities import ExplainsFailures, Focus, UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.ascent import Ascent, elbo_group
from torchbgc.methods.base import Check, Context, Effort, Method, Outcome, Status
from torchbgc.methods.correcting import Correction, Searched, Weighed
from torchbgc.methods.full_rank import climbed, first_ascent, guide_of, refuse_restarts
from torchbgc.methods.locating import Locating, Locator
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.pool import Pool
from torchbgc.methods.regression import Evaluated
from torchbgc.methods.search import MOST_POINTS, Found, round_size
from torchbgc.methods.tilting import tilted
from torchbgc.methods.tuning import NOISE_POINTS, Setting, Tuner
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import flattened, weighted_median

#: The most steps unasked. Each window of them costs a batch of filters, and the search has come near.
_MOST_STEPS = 1000
#: The regression weighs the points towards the present guide, but only until this share of them counts.
_EFFECTIVE_SHARE = 0.5


class Climbing(NamedTuple):
    searched: Searched
    rough: Gaussian
    #: The filter, where it is aimed, and the variance of its log-likelihood.
    setting: Setting
    focus: Focus
    variance: float
    ascent: Ascent
    weighed: Weighed


class FilteredState(NamedTuple):
    """It has the one or the other."""

    locating: Locating | None
    climbing: Climbing | None


class FilteredVariational(Method[FilteredState]):
    name = "svi"
    state_type = FilteredState

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        refuse_restarts(likelihood, effort)
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.locator = Locator(likelihood)
        self.most_steps = effort.steps or _MOST_STEPS
        self._latest: tuple[Focus, Likelihood] | None = None

    def init(self, context: Context) -> FilteredState:
        return FilteredState(self.locator.begin(context), None)

    def step(self, state: FilteredState, context: Context) -> FilteredState:
        locating, climbing = state
        if locating is not None:
            if not locating.finished:
                return FilteredState(self.locator.advanced(locating, context), None)
            climbing = self._begun(locating.found(context), context)
        assert climbing is not None
        if not climbing.ascent.finished(self.most_steps):
            return FilteredState(None, self._after_a_window(climbing, context))
        weighed = self._correction(climbing).advanced(climbing.weighed, context)
        return FilteredState(None, climbing._replace(weighed=weighed))

    def status(self, state: FilteredState) -> Status:
        locating, climbing = state
        if climbing is None:
            assert locating is not None
            return Status("Choosing the filter", 0, 0, False) if locating.finished else locating.status
        if not climbing.ascent.finished(self.most_steps):
            return Status("Raising the ELBO", len(climbing.ascent.elbo), self.most_steps, finished=False)
        return self._correction(climbing).status(climbing.weighed)

    def finish(self, state: FilteredState, context: Context) -> Outcome:
        locating, climbing = state
        if climbing is None:
            assert locating is not None
            u = locating.found(context).proposal.likely_draws(context.source, MOST_POINTS)
            check = Check("ELBO", False, "The search did not finish. Its fit stands in for the guide.")
            return Outcome(self.space.constrain(u)[None], [check])

        chosen = self._chosen(climbing)
        outcome = self._correction(climbing).outcome(climbing.weighed, context)
        facts = {**climbing.ascent.facts(), **(chosen.facts if isinstance(chosen, UsesParticles) else {})}
        facts["log_likelihood_sd"] = round(math.sqrt(climbing.variance), 2)
        failures = climbing.weighed.failures
        return replace(
            outcome,
            checks=[climbing.ascent.check(), *outcome.checks],
            facts={**facts, **outcome.facts},
            notes=chosen.failure_notes(failures) if failures and isinstance(chosen, ExplainsFailures) else [],
            groups={**outcome.groups, "elbo": elbo_group([climbing.ascent])},
            settings={"steps": self.most_steps},
            likelihood=chosen,
        )

    def _begun(self, found: Found, context: Context) -> Climbing:
        focus = found.proposal.focus(context.source)
        setting, variance = Tuner(self.likelihood, focus).tune(
            found.starts(context.source, NOISE_POINTS), context
        )
        rough = found.proposal.components(context.source)[0]  # astride two modes, it might stay between them
        return Climbing(Searched.of(found), rough, setting, focus, variance, first_ascent(rough), Weighed())

    def _after_a_window(self, climbing: Climbing, context: Context) -> Climbing:
        chosen = self._chosen(climbing)
        guide = guide_of(climbing.rough, climbing.ascent)
        weighed = climbing.weighed.with_more(
            chosen, Proposal.plain(guide.mixture()), round_size(chosen), context
        )
        model = partial(_pyro_model, *_regression(guide, Pool.of(weighed.rounds)))
        return climbing._replace(
            ascent=climbed(climbing.rough, climbing.ascent, model, context), weighed=weighed
        )

    def _correction(self, climbing: Climbing) -> Correction:
        guide = guide_of(climbing.rough, climbing.ascent)
        return Correction(self._chosen(climbing), guide, climbing.searched, climbing.variance)

    def _chosen(self, climbing: Climbing) -> Likelihood:
        if self._latest is None or self._latest[0] is not climbing.focus:
            self._latest = climbing.focus, Tuner(self.likelihood, climbing.focus).at(climbing.setting)
        return self._latest[1]


def _regression(guide: Gaussian, pool: Pool) -> tuple[Gaussian, Tensor]:
    """The log posterior about the guide, as the log of a Gaussian and a constant.

    A filter that loses the data gives a huge negative number, so both are fitted robustly.
    """
    pool = Pool(*(field[pool.log_posterior.isfinite()] for field in pool))
    if not len(pool.u):
        return guide, guide.mean.new_tensor(math.nan)
    log_guide = guide.mixture().log_gaussians(pool.u)[0]
    weights = flattened(log_guide - pool.log_proposal, _EFFECTIVE_SHARE * len(pool.u)).softmax(0)
    plain = Proposal.plain(guide.mixture())
    fit = tilted(plain.with_fit(plain.mixture), Evaluated(pool.u, pool.log_posterior, weights)).unstretched
    residuals = pool.log_posterior - fit.log_gaussians(pool.u)[0]
    return fit.moments(), weighted_median(residuals, log_guide - pool.log_proposal)


def _pyro_model(shape: Gaussian, constant: Tensor) -> None:
    import pyro  # it is slow to import
    import pyro.distributions as dist

    pyro.sample("u", dist.MultivariateNormal(shape.mean, scale_tril=shape.root))
    pyro.factor("evidence", constant)
