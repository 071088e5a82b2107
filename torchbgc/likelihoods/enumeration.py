"""A bloom model and its guide in Pyro, with the epochs E and the innovations I summed out exactly.

Given the masses, each I is summed on its own, and E is a two-state chain that `DiscreteHMM` sums by a
parallel scan. So a step has no loop over weeks, and no site depends on being marked for enumeration.
"""

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.network.system import NetworkSolver, normal_log_density

_LATER = slice(1, None)
#: The weeks for which the guide hands a departure on.
_MEMORY = 10


class Enumerated:
    """The latent sites are `u`, the unconstrained parameters, and `log_mass` [weeks - 1, polygons]."""

    def __init__(self, solver: NetworkSolver) -> None:
        self.solver, self.space = solver, ParameterSpace(solver.model.parameters, solver.device)
        self.shape = (len(solver.in_season) - 1, len(solver.volumes))

    def named(self, u: Tensor) -> dict[str, Tensor]:
        return self.solver.named(self.space.complete(self.space.constrain(u)))

    def _by_epoch(self, p: Mapping[str, Tensor], log_mass: Tensor) -> tuple[Tensor, Tensor]:
        step = self.solver.transition(p, torch.cat([self.solver.background.log()[None], log_mass[:-1]]), _LATER)
        return step.by_epoch(normal_log_density(log_mass, step.means, step.variances))

    def _chain(self, p: Mapping[str, Tensor], terms: Tensor) -> Tensor:
        moves = self.solver.epoch_log_probabilities(p, self.solver.tensor([0, 1]), _LATER)
        zeros = torch.zeros_like(terms)
        return dist.DiscreteHMM(zeros[0], moves, dist.Delta(zeros, terms), validate_args=False).log_prob(
            zeros[:, 0]
        )

    def log_density(self, p: Mapping[str, Tensor], log_mass: Tensor) -> Tensor:
        """Of the log masses and the log counts."""
        solver = self.solver
        counts = solver.count_terms(
            slice(None), log_mass[solver.rows - 1, solver.polygons], p["sigma_eps"] ** 2
        )
        return self._chain(p, self._by_epoch(p, log_mass)[0]) + counts.sum()

    def probabilities(self, p: Mapping[str, Tensor], log_mass: Tensor) -> tuple[Tensor, Tensor]:
        """P(E = 1) and P(I = 1) given the masses. The first is the gradient of the chain's log density."""
        terms, started = self._by_epoch(p, log_mass)
        with torch.enable_grad():
            terms = terms.detach().requires_grad_()
            favourable = torch.autograd.grad(self._chain(p, terms), terms)[0][:, 1].clamp(0, 1)
        return favourable, favourable[:, None] * started

    def model(self) -> None:
        zero = self.solver.tensor(0)
        u = pyro.sample("u", dist.Normal(zero, 1).expand([len(self.space)]).to_event(1).mask(False))
        log_mass = pyro.sample("log_mass", dist.Normal(zero, 1).expand(self.shape).to_event(2).mask(False))
        pyro.factor("joint", self.space.log_prior(u) + self.log_density(self.named(u), log_mass))


class Guide:
    """Full rank in the parameters. Each departure of log mass is handed on along the links for some weeks,
    since a mean field would mistake the counts' noise for the masses'. That map is triangular with a unit
    diagonal, so the density stays simple. The departures' spread is in units of `sigma_eta`.
    """

    def __init__(self, enumerated: Enumerated, u: Tensor, log_mass: Tensor) -> None:
        self.enumerated, self.mean, self.centre = enumerated, u.clone().requires_grad_(), log_mass.clone()
        self.shape, solver = u.new_zeros(len(u), len(u), requires_grad=True), enumerated.solver
        active = (log_mass > solver.extinction).double()
        self.shift, self.log_scale = (
            torch.zeros_like(log_mass).requires_grad_(),
            (-0.15 * active).requires_grad_(),
        )
        mass, count = log_mass[:-1].exp(), len(solver.volumes)
        inflow = solver.transport(mass, slice(2, None)).maximum(log_mass[1:].exp() / 100)[:, solver.targets]
        #: For each link in each week: the part of its target's inflow that it carries, and the places of
        #: its ends.
        self.part = ((mass * active[:-1])[:, solver.sources] * solver.shares[2:] / inflow).flatten()
        first = torch.arange(len(mass), device=u.device)[:, None] * count
        self.ends = (first + solver.sources).flatten(), (first + count + solver.targets).flatten()
        self.keep = torch.full_like(self.part, 1.2).requires_grad_()
        self.parameters = [self.mean, self.shape, self.centre, self.part, self.shift, self.log_scale, self.keep]

    @property
    def root(self) -> Tensor:
        return (
            0.05
            * self.shape.diagonal().exp()[:, None]
            * (self.shape.tril(-1) + torch.eye(len(self.mean)).to(self.mean))
        )

    def __call__(self) -> tuple[Tensor, Tensor]:
        u = pyro.sample("u", dist.MultivariateNormal(self.mean, scale_tril=self.root))
        log_scale, z = (
            self.log_scale + self.enumerated.named(u)["sigma_eta"].log(),
            torch.randn_like(self.centre),
        )
        total = own = (self.shift + log_scale.exp() * z).flatten()
        handed = self.part * self.keep.tanh()
        for _ in range(_MEMORY):
            total = own.index_add(0, self.ends[1], total.index_select(0, self.ends[0]) * handed)
        # Holding the density's own parameters still removes noise from the gradient (Roeder et al. 2017).
        log_density = normal_log_density(
            own.view_as(z), self.shift.detach(), (2 * log_scale.detach()).exp()
        ).sum()
        return u, pyro.sample("log_mass", dist.Delta(self.centre + total.view_as(z), log_density, event_dim=2))
