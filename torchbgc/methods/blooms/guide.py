"""The Pyro model and guide of a bloom fit, for several restarts at once.

The latent sites are `u`, the unconstrained parameters, and `log_mass` [weeks - 1, polygons]. The guide is full
rank in `u`. Each log mass departs from its anchor by a part of its own, in units of `sigma_eta`, and by a share
of what `u` does to its week's growth. It hands that departure on along the links. The map is triangular with a
unit diagonal, so the density stays simple.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbgc.likelihoods.blooms.fields import Fields
from torchbgc.likelihoods.blooms.handing_on import handed_on
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.seeded_pyro import normals_like
from torchbgc.systems.network.solver import normal_log_density

#: The parameters' SD at the start. It is small, so that the first draws stay near the path that they came with.
_FIRST_SD = 0.05
#: At the start, a live mass varies a little less than `sigma_eta`, and hands on tanh(1.2) = 83% of a departure.
_FIRST_LOG_SCALE, _FIRST_KEEP = -0.15, 1.2
#: Inflow counts as at least this share of a polygon's mass. A new bloom then inherits nothing from a trickle.
_LEAST_INFLOW = 0.01
#: The slopes of growth are differences over this step of an unconstrained parameter.
_NUDGE = 1e-4


class Anchor(NamedTuple):
    """The part of a guide that is fixed by its starting path."""

    log_mass: Tensor
    #: For each link in each week, the part of its target's inflow that it carries.
    part: Tensor


class Tuned(NamedTuple):
    """The part that the ascent moves. In a program, each has the restarts on its first axis."""

    #: The mean of `u`, and its Cholesky factor with the logarithms of the scales on the diagonal.
    mean: Tensor
    shape: Tensor
    #: The mean and the log SD of each week's and polygon's own departure.
    shift: Tensor
    log_scale: Tensor
    #: For each link in each week, the inverse tanh of the share of a departure that it hands on.
    keep: Tensor
    #: For each week and polygon, the share of a change in its growth that its mass follows.
    follow: Tensor

    @property
    def root(self) -> Tensor:
        unit_lower = self.shape.tril(-1) + torch.eye(self.mean.shape[-1], dtype=self.mean.dtype)
        return _FIRST_SD * self.shape.diagonal(0, -2, -1).exp()[..., None] * unit_lower


def guide_about(likelihood: Enumeration, u: Tensor, log_mass: Tensor) -> tuple[Anchor, Tuned]:
    """A guide that starts at these parameters and this path."""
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
        follow=torch.zeros_like(log_mass),
    )
    return Anchor(log_mass, part), tuned


class BloomProgram:
    """`centres` are the points at which growth is made linear, one for each anchor."""

    def __init__(self, likelihood: Enumeration, anchors: Sequence[Anchor], centres: Tensor) -> None:
        self.likelihood = likelihood
        self.space = likelihood.system.space
        self.anchor = Anchor(*map(torch.stack, zip(*anchors, strict=True)))
        self._growing = likelihood.density.growing
        self._slopes = self._slopes_of_growth(centres)
        self._sigma_eta = list(self.space.parameters).index("sigma_eta")

    def model(self, tuned: Tuned) -> None:
        """The sites have no density of their own: the whole of it is one factor."""
        import pyro  # it is slow to import
        import pyro.distributions as dist

        anywhere = dist.Normal(tuned.mean.new_zeros(()), 1)
        with pyro.plate("restarts", len(tuned.mean)):
            u = pyro.sample("u", anywhere.expand(tuned.mean.shape).to_event(1).mask(False))
            log_mass = pyro.sample("log_mass", anywhere.expand(tuned.shift.shape).to_event(2).mask(False))
            values = self.space.constrain(u)
            log_joint = self.likelihood.log_joint(self.space.complete(values), log_mass)
            pyro.factor("joint", self.space.log_prior(u, values) + log_joint)

    def guide(self, tuned: Tuned) -> tuple[Tensor, Tensor]:
        import pyro
        import pyro.distributions as dist

        with pyro.plate("restarts", len(tuned.mean)):
            u = pyro.sample("u", dist.MultivariateNormal(tuned.mean, scale_tril=tuned.root))
            more_growth = (u - tuned.mean)[:, None, self._growing] @ self._slopes
            centre = tuned.shift + tuned.follow * more_growth.view_as(tuned.shift)
            scale = tuned.log_scale.exp() * self.space.parameters_at(u)[:, self._sigma_eta, None, None]
            own = centre + scale * normals_like(scale)
            # Holding the density's own parameters still removes noise from the gradient (Roeder et al. 2017).
            log_density = normal_log_density(own, centre.detach(), scale.detach().square()).sum((1, 2))
            shares = self.anchor.part * tuned.keep.tanh()
            total = handed_on(
                self.likelihood.density.tables, self.likelihood.system.target.threads, own, shares
            )
            return u, pyro.sample(
                "log_mass", dist.Delta(self.anchor.log_mass + total, log_density, event_dim=2)
            )

    def elbos(self, tuned: Tuned) -> Tensor:
        """One draw's estimate for each restart. Pyro's own ELBO would give only their sum."""
        from pyro import poutine

        guide = poutine.trace(self.guide).get_trace(tuned)
        model = poutine.trace(poutine.replay(self.model, guide)).get_trace(tuned)

        def log_density(trace: poutine.Trace, name: str) -> Tensor:
            site: Any = trace.nodes[name]
            return site["fn"].log_prob(site["value"])

        return log_density(model, "joint") - log_density(guide, "u") - log_density(guide, "log_mass")

    @torch.no_grad()
    def _slopes_of_growth(self, centres: Tensor) -> Tensor:
        """As [restarts, the parameters of growth, cells], in the epochs that the anchors imply."""
        favourable, _ = self.likelihood.probabilities(self.space.parameters_at(centres), self.anchor.log_mass)

        def growth(u: Tensor) -> Tensor:
            fields = Fields(self.likelihood.system, self.space.parameters_at(u))
            if_not, if_so = (fields.before + fields.after)[:, :, 1:].unbind(1)
            return torch.lerp(if_not, if_so, favourable[..., None]).flatten(1)

        at_the_centres = growth(centres)
        slopes = centres.new_empty(len(centres), len(self._growing), at_the_centres.shape[1])
        for row, nudge in enumerate(_NUDGE * torch.eye(len(self.space), dtype=centres.dtype)[self._growing]):
            slopes[:, row] = (growth(centres + nudge) - at_the_centres) / _NUDGE
        return slopes
