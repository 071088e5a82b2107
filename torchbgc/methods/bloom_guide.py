"""The Pyro model and guide of a bloom fit.

The latent sites are `u`, the unconstrained parameters, and `log_mass` [weeks - 1, polygons]. The guide is full
rank in `u`. It hands each departure of log mass on along the links for some weeks, since a mean field would
mistake the counts' noise for the masses'. That map is triangular with a unit diagonal, so the density stays
simple. The departures' spread is in units of `sigma_eta`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.devices import added_at, picked
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.seeded_pyro import normals_like
from torchbgc.systems.network.solver import normal_log_density

#: The weeks for which a departure is handed on. Each costs a pass over the links, and by then little is left.
_MEMORY = 10
#: The parameters' SD at the start. It is small, so that the first draws stay near the path that they came with.
_FIRST_SD = 0.05
#: At the start, a live mass varies a little less than `sigma_eta`, and hands on tanh(1.2) = 83% of a departure.
_FIRST_LOG_SCALE, _FIRST_KEEP = -0.15, 1.2
#: Inflow counts as at least this share of a polygon's mass. A new bloom then inherits nothing from a trickle.
_LEAST_INFLOW = 0.01


class Anchor(NamedTuple):
    """The part of a guide that is fixed by its starting path."""

    log_mass: Tensor
    #: For each link in each week, the part of its target's inflow that it carries.
    part: Tensor


class Tuned(NamedTuple):
    """The part that the ascent moves."""

    #: The mean of `u`, and its Cholesky factor with the logarithms of the scales on the diagonal.
    mean: Tensor
    shape: Tensor
    #: The mean and the log SD of each week's and polygon's own departure.
    shift: Tensor
    log_scale: Tensor
    #: For each link in each week, the inverse tanh of the share of a departure that it hands on.
    keep: Tensor

    @property
    def root(self) -> Tensor:
        unit_lower = self.shape.tril(-1) + torch.eye(len(self.mean)).to(self.mean)
        return _FIRST_SD * self.shape.diagonal().exp()[:, None] * unit_lower


def guide_about(likelihood: Enumeration, u: Tensor, log_mass: Tensor) -> tuple[Anchor, Tuned]:
    """A guide that starts at these parameters and this path. All are on the host."""
    solver = likelihood.system.solver
    alive = (log_mass > solver.log_extinction).double()
    mass = log_mass[:-1].exp()
    inflow = solver.transport(mass, slice(2, None)).maximum(log_mass[1:].exp() * _LEAST_INFLOW)
    on_links = (mass * alive[:-1])[:, solver.sources] * solver.shares[2:]
    part = (on_links / inflow[:, solver.targets]).flatten()
    tuned = Tuned(
        mean=u,
        shape=u.new_zeros(len(u), len(u)),
        shift=torch.zeros_like(log_mass),
        log_scale=_FIRST_LOG_SCALE * alive,
        keep=torch.full_like(part, _FIRST_KEEP),
    )
    return Anchor(log_mass, part), tuned


class BloomProgram:
    def __init__(self, likelihood: Enumeration, anchor: Anchor) -> None:
        self.likelihood = likelihood
        self.anchor = anchor
        weeks, polygons = likelihood.shape
        # Where each link starts in each week, and where it ends a week later, in the flattened path.
        week_starts = torch.arange(weeks - 1, device=anchor.part.device)[:, None] * polygons
        self._sources = (week_starts + likelihood.solver.sources).flatten()
        self._targets = (week_starts + polygons + likelihood.solver.targets).flatten()

    def model(self, tuned: Tuned) -> None:
        """The sites have no density of their own: the whole of it is one factor."""
        import pyro  # it is slow to import
        import pyro.distributions as dist

        likelihood = self.likelihood
        space = likelihood.system.space
        anywhere = dist.Normal(likelihood.solver.tensor(0), 1)
        u = pyro.sample("u", anywhere.expand([len(space)]).to_event(1).mask(False))
        log_mass = pyro.sample("log_mass", anywhere.expand(likelihood.shape).to_event(2).mask(False))
        pyro.factor("joint", space.log_prior(u) + likelihood.log_joint(likelihood.named(u), log_mass))

    def guide(self, tuned: Tuned) -> tuple[Tensor, Tensor]:
        import pyro
        import pyro.distributions as dist

        u = pyro.sample("u", dist.MultivariateNormal(tuned.mean, scale_tril=tuned.root))
        log_scale = tuned.log_scale + self.likelihood.named(u)["sigma_eta"].log()
        own = tuned.shift + log_scale.exp() * normals_like(log_scale)

        handed_on = self.anchor.part * tuned.keep.tanh()
        total = flat = own.flatten()
        for _ in range(_MEMORY):
            total = added_at(flat, self._targets, picked(total, self._sources) * handed_on)
        # Holding the density's own parameters still removes noise from the gradient (Roeder et al. 2017).
        log_density = normal_log_density(own, tuned.shift.detach(), (2 * log_scale.detach()).exp()).sum()
        log_mass = self.anchor.log_mass + total.view_as(own)
        return u, pyro.sample("log_mass", dist.Delta(log_mass, log_density, event_dim=2))
