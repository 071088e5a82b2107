"""The likelihood of blooms, with the epochs E and the new blooms I summed out exactly.

Given the masses, each I is summed on its own, and E is a two-state chain that Pyro's `DiscreteHMM` sums by a
parallel scan. So there is no loop over weeks, and no site depends on being marked for enumeration.

The masses stay latent. A variational method integrates them with a guide. Called as a function, it integrates
them with the adapted filter.
"""

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.devices import bringing_constants
from torchbgc.likelihoods.adapted import empty_start, filter_weeks
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.systems.network.solver import Named, normal_log_density
from torchbgc.systems.network.system import NetworkSystem

_AFTER_ROW_0 = slice(1, None)
#: The adapted filter sees each week's counts before it draws, so it needs far fewer than a blind one.
_PARTICLES = 256


class Enumeration(Likelihood):
    """It is approximate because a new bloom's mass is taken as log-normal.

    `log_mass` is [weeks - 1, polygons], on the device.
    """

    system: NetworkSystem
    accuracy: Accuracy = "approximate"

    def __init__(self, system: NetworkSystem) -> None:
        self.system = system
        self.solver = system.wide_solver
        self.shape = (system.steps, system.polygons)

    def __reduce__(self) -> tuple[type["Enumeration"], tuple[NetworkSystem]]:
        return Enumeration, (self.system,)

    @property
    def noisy(self) -> bool:
        return True

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        solver = self.system.solver
        of_log_counts = []
        for one, key in zip(parameters, keys.tolist(), strict=True):
            source = np.random.default_rng(key)
            weeks = filter_weeks(solver, solver.named(one), *empty_start(solver, _PARTICLES, source), source)
            of_log_counts.append(torch.stack([week.log_density for week in weeks]).sum())
        log_densities = solver.log_counts - solver.volumes[solver.polygons].log()
        jacobian = log_densities[~solver.censored].sum()  # from the counts' logarithms to the counts
        return Evaluation(impossible_if_nan(torch.stack(of_log_counts) - jacobian))

    def named(self, u: Tensor) -> dict[str, Tensor]:
        """The parameters at one unconstrained point."""
        return self.solver.named(self.system.space.parameters_at(u))

    def log_joint(self, p: Named, log_mass: Tensor) -> Tensor:
        """The log density of the log masses and the log counts. Gradients flow through it."""
        solver = self.solver
        counted = log_mass[solver.rows - 1, solver.polygons]
        counts = solver.count_terms(slice(None), counted, p["sigma_eps"] ** 2)
        by_epoch, _ = self._by_epoch(p, log_mass)
        return self._summed_over_epochs(p, by_epoch) + counts.sum()

    def probabilities(self, p: Named, log_mass: Tensor) -> tuple[Tensor, Tensor]:
        """P(E = 1) and P(I = 1) given the masses. The first is the gradient of the chain's log density."""
        by_epoch, chance_of_start = self._by_epoch(p, log_mass)
        with torch.enable_grad():
            by_epoch = by_epoch.detach().requires_grad_()
            (marginals,) = torch.autograd.grad(self._summed_over_epochs(p, by_epoch), by_epoch)
        favourable = marginals[:, 1].clamp(0, 1)
        return favourable, favourable[:, None] * chance_of_start

    def _by_epoch(self, p: Named, log_mass: Tensor) -> tuple[Tensor, Tensor]:
        """Each week's log density in either epoch, and P(I = 1 | E = 1)."""
        before = torch.cat([self.solver.background.log()[None], log_mass[:-1]])
        with bringing_constants(self.solver.device):
            transition = self.solver.transition(p, before, _AFTER_ROW_0)
        return transition.by_epoch(normal_log_density(log_mass, transition.means, transition.variances))

    def _summed_over_epochs(self, p: Named, by_epoch: Tensor) -> Tensor:
        import pyro.distributions as dist  # Pyro is slow to import

        with bringing_constants(self.solver.device):
            moves = self.solver.epoch_log_probabilities(p, self.solver.tensor([0, 1]), _AFTER_ROW_0)
        zeros = torch.zeros_like(by_epoch)
        emissions = dist.Delta(zeros, by_epoch)  # a Delta that is seen at its point has the density it is given
        return dist.DiscreteHMM(zeros[0], moves, emissions, validate_args=False).log_prob(zeros[:, 0])
