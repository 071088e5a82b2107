"""The log posterior under a differentiable likelihood, and its bridge to Pyro."""

import torch
from torch import Tensor

from torchbgc.errors import warn
from torchbgc.kernels.philox import no_keys, random_source
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.search import MOST_POINTS, Found, search
from torchbgc.modelling.hosting import on_the_host
from torchbgc.results.groups import as_array


class LogPosterior:
    """Call it on unconstrained points [..., parameters]. Priors and Jacobians are included."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._space = likelihood.system.space
        #: The inferred parameters, in the order of a point.
        self.names = self._space.names

    @on_the_host
    def __call__(self, u: Tensor) -> Tensor:
        points = u.reshape(-1, u.shape[-1]).double()
        values = self._space.constrain(points)
        log_likelihood = self._likelihood(self._space.complete(values), no_keys(values)).log_likelihood
        return (log_likelihood + self._space.log_prior(points, values)).reshape(u.shape[:-1])

    def values(self, u: Tensor) -> dict[str, Tensor]:
        """The parameters by name, in their own units."""
        return dict(zip(self.names, self._space.constrain(u.double()).unbind(-1), strict=True))

    def locate(self, seed: int = 0) -> Gaussian:
        """A rough mean and covariance of the points, found from the prior. Start SVI or NUTS there."""
        return searched_for(self, seed).fit

    def pyro_model(self) -> None:
        """A Pyro model with one latent site, `u`."""
        import pyro  # it is slow to import
        import pyro.distributions as dist

        zeros = torch.zeros(len(self.names), dtype=torch.float64)
        u = pyro.sample("u", dist.Normal(zeros, 1).to_event(1).mask(False))
        pyro.factor("log_posterior", self(u))


def searched_for(posterior: LogPosterior, seed: int) -> Found:
    space = posterior._space

    def log_likelihood(u: Tensor) -> Tensor:
        return posterior(u) - space.log_prior(u)

    with torch.no_grad():
        found = search(space, log_likelihood, random_source(seed, "start"), MOST_POINTS)
    if space.escaped(as_array(space.constrain(found.u[found.log_weights.argmax()][None]))):
        warn(
            "The search ran off under a flat prior, so the posterior may be improper. "
            f"Give proper priors to {', '.join(space.improper)}."
        )
    return found
