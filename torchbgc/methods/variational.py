"""SVI with a full-rank Gaussian guide on the unconstrained scale, for any differentiable likelihood.

The guide's tensors are a shift and a shape, in coordinates that a rough search has whitened. So one learning
rate suits every parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.ascent import MOST_STEPS, Ascent, Pace, climb, elbo_group
from torchbgc.methods.base import Context, Effort, Method, Outcome, Status
from torchbgc.methods.gradients import slopes_add_up, warn_of_conditions
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.posterior import LogPosterior
from torchbgc.methods.proposals import normals

#: A step moves about 3% of a posterior SD. An ELBO that rises by under 0.05 changes no interval visibly.
_PACE = Pace(rate=0.03, tolerance=0.05)
#: The guide's draws in a step. They share one batch, so they cost little more than one.
_DRAWS_IN_A_STEP = 32
#: This many stored draws put the ends of a 95% interval within 0.05 SD.
_STORED_DRAWS = 4000
_NOTE = (
    "This is a Gaussian approximation, which misses curved ridges and is often too narrow. `sample` is exact."
)


class VariationalState(NamedTuple):
    #: The search's Gaussian. A checkpoint of format 1 lacks it, and the search then finds the same one again.
    rough: Gaussian | None
    ascent: Ascent


class Variational(Method[VariationalState]):
    name = "svi"
    state_type = VariationalState

    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        if not likelihood.differentiable or likelihood.noisy:
            raise InputError("A variational fit needs a likelihood with gradients and no noise. Use `sample`.")
        if effort.restarts not in (None, 1):
            raise InputError(
                f"{likelihood.system.name} is fitted once, from a search of its whole prior. "
                "Leave out --restarts."
            )
        self.space = likelihood.system.space
        self.gradients = warn_of_conditions(likelihood)
        self.posterior = LogPosterior(likelihood)
        self.most_steps = effort.steps or MOST_STEPS

    def init(self, context: Context) -> VariationalState:
        rough = self.posterior.locate(context.seed)
        shift = torch.zeros_like(rough.mean)
        shape = torch.zeros_like(rough.covariance)
        return VariationalState(rough, Ascent.starting_at([shift, shape]))

    def step(self, state: VariationalState, context: Context) -> VariationalState:
        import pyro  # it is slow to import
        import pyro.distributions as dist

        rough = state.rough or self.posterior.locate(context.seed)
        elbo = pyro.infer.Trace_ELBO(
            num_particles=_DRAWS_IN_A_STEP, vectorize_particles=True, max_plate_nesting=0
        )

        def loss(values: Sequence[Tensor]) -> Tensor:
            def guide() -> None:
                mean, root = _guide(rough, values)
                pyro.sample("u", dist.MultivariateNormal(mean, scale_tril=root))

            return elbo.differentiable_loss(self.posterior.pyro_model, guide)

        return VariationalState(rough, climb(state.ascent, loss, _PACE, context.seed))

    def status(self, state: VariationalState) -> Status:
        ascent = state.ascent
        return Status("Raising the ELBO", len(ascent.elbo), self.most_steps, ascent.finished(self.most_steps))

    def finish(self, state: VariationalState, context: Context) -> Outcome:
        mean, root = _guide(state.rough or self.posterior.locate(context.seed), state.ascent.values)
        u = mean + normals(context.source, mean, _STORED_DRAWS, len(mean)) @ root.T
        return Outcome(
            self.space.constrain(u)[None],
            [state.ascent.check(), *self.gradients, slopes_add_up(self.posterior, u)],
            facts=state.ascent.facts(),
            notes=[_NOTE],
            groups={"elbo": elbo_group([state.ascent])},
            settings={"steps": self.most_steps},
        )


def _guide(rough: Gaussian, values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Its mean and its Cholesky factor.

    The shape's diagonal is a logarithm, which keeps that factor's positive.
    """
    shift, shape = values
    root = rough.root
    return rough.mean + root @ shift, root @ (shape.tril(-1) + shape.diagonal().exp().diag())
