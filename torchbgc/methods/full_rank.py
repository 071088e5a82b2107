"""A full-rank Gaussian guide in Pyro, on the unconstrained scale.

Its tensors are a shift and a shape, in coordinates that a rough search has whitened. So one learning rate suits
every parameter.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.ascent import Ascent, Pace, climb
from torchbgc.methods.base import Context, Effort
from torchbgc.methods.mixture import Gaussian

#: A step moves about 3% of a posterior SD. An ELBO that rises by under 0.05 changes no interval visibly.
_PACE = Pace(rate=0.03, tolerance=0.05)
#: The guide's draws in a step. They share one batch, so they cost little more than one.
_DRAWS_IN_A_STEP = 32


def refuse_restarts(likelihood: Likelihood, effort: Effort) -> None:
    if effort.restarts not in (None, 1):
        raise InputError(
            f"{likelihood.system.name} is fitted once, from a search of its whole prior. Leave out --restarts."
        )


def first_ascent(rough: Gaussian) -> Ascent:
    shift = torch.zeros_like(rough.mean)
    shape = torch.zeros_like(rough.covariance)
    return Ascent.starting_at([shift, shape])


def climbed(rough: Gaussian, ascent: Ascent, pyro_model: Callable[[], None], context: Context) -> Ascent:
    """After one window of steps. The model has one latent site, `u`."""
    import pyro  # it is slow to import
    import pyro.distributions as dist

    elbo = pyro.infer.Trace_ELBO(num_particles=_DRAWS_IN_A_STEP, vectorize_particles=True, max_plate_nesting=0)

    def loss(values: Sequence[Tensor]) -> Tensor:
        def guide() -> None:
            mean, root = _mean_and_root(rough, values)
            pyro.sample("u", dist.MultivariateNormal(mean, scale_tril=root))

        return elbo.differentiable_loss(pyro_model, guide)

    return climb(ascent, loss, _PACE, context.seed)


def guide_of(rough: Gaussian, ascent: Ascent) -> Gaussian:
    mean, root = _mean_and_root(rough, ascent.values)
    return Gaussian(mean, root @ root.T)


def _mean_and_root(rough: Gaussian, values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The shape's diagonal is a logarithm, which keeps the Cholesky factor's positive."""
    shift, shape = values
    root = rough.root
    return rough.mean + root @ shift, root @ (shape.tril(-1) + shape.diagonal().exp().diag())
