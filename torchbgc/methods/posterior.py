"""The differentiable log posterior of a deterministic model, and its bridge to Pyro."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.deterministic import ExactLikelihood
from torchbgc.methods.ascent import Ascent
from torchbgc.methods.proposals import Gaussian
from torchbgc.methods.search import search
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.systems.box.system import Problem


class LogPosterior:
    """Call it on unconstrained points [..., parameters]. Priors and Jacobians are included."""

    def __init__(self, problem: Problem) -> None:
        self._space, self._likelihood = problem.space, ExactLikelihood(problem)
        #: The inferred parameters, in the order of a point.
        self.names = problem.space.names

    def __call__(self, u: Tensor) -> Tensor:
        points = u.reshape(-1, u.shape[-1]).to(self._space.device, torch.float64)
        values = self._space.constrain(points)
        total = self._likelihood(self._space.complete(values)) + self._space.log_prior(points, values)
        return total.reshape(u.shape[:-1])

    def values(self, u: Tensor) -> dict[str, Tensor]:
        """The parameters by name, in their own units."""
        return dict(zip(self.names, self._space.constrain(u.double()).unbind(-1), strict=True))

    def locate(self, seed: int = 0) -> tuple[Tensor, Tensor]:
        """A rough mean and covariance of the points, found from the prior. Start SVI or NUTS there."""
        with torch.no_grad():
            return search(
                self._space,
                lambda u: self(u) - self._space.log_prior(u),
                random_source(seed, "start"),
                4096,
                40,
            ).fit

    def pyro_model(self) -> None:
        """A Pyro model with one latent site, `u`."""
        import pyro
        import pyro.distributions as dist

        zeros = torch.zeros(len(self.names), dtype=torch.float64, device=self._space.device)
        u = pyro.sample("u", dist.Normal(zeros, 1).to_event(1).mask(False))
        pyro.factor("log_posterior", self(u))


def fit_gaussian(
    posterior: LogPosterior,
    seed: int,
    steps: int,
    checkpoint: Checkpoint,
    identity: Mapping[str, Any],
    progress: Progress,
) -> tuple[Gaussian, Ascent]:
    """SVI with a full-rank Gaussian guide on the unconstrained scale, in coordinates whitened by `locate`."""
    import pyro
    import pyro.distributions as dist

    rough = Gaussian(*posterior.locate(seed))
    root = rough.root
    shift, shape = torch.zeros_like(rough.mean, requires_grad=True), torch.zeros_like(root, requires_grad=True)

    def moments() -> tuple[Tensor, Tensor]:
        return rough.mean + root @ shift, root @ (shape.tril(-1) + shape.diagonal().exp().diag())

    def guide() -> None:
        mean, scale = moments()
        pyro.sample("u", dist.MultivariateNormal(mean, scale_tril=scale))

    elbo = pyro.infer.Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=0)
    ascent = Ascent(
        lambda: elbo.differentiable_loss(posterior.pyro_model, guide), [shift, shape], 0.03, seed, 0.05
    )
    if stored := checkpoint.load(identity):
        ascent.restore(stored)
    with progress.bar() as show, checkpoint.guarding(), pyro.validation_enabled(False):
        while not ascent.converged and len(ascent.elbo) < steps and not checkpoint.interrupted:
            show("Raising the ELBO", len(ascent.elbo), steps)
            ascent.window()
            if checkpoint.due:
                checkpoint.save(ascent.dump())
        checkpoint.save(ascent.dump())
    mean, scale = (part.detach() for part in moments())
    return Gaussian(mean, scale @ scale.T), ascent
