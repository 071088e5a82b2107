"""The likelihood of blooms, with the epochs E and the new blooms I summed out exactly.

Given the masses, each I is summed on its own, and E is a two-state chain that Pyro's `DiscreteHMM` sums by a
parallel scan. So there is no loop over weeks, and no site depends on being marked for enumeration.

The masses stay latent. A variational method integrates them with a guide. Called as a function, it integrates
them with the adapted filter.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.adapted import empty_start, filter_weeks
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.blooms.fields import Fields
from torchbgc.likelihoods.blooms.history import Density
from torchbgc.likelihoods.blooms.weekly_density import NUMBERS, Inputs, Weekly, weekly_density
from torchbgc.systems.network.system import NetworkSystem

#: The adapted filter sees each week's counts before it draws, so it needs far fewer than a blind one.
_PARTICLES = 256


class Enumeration(Likelihood):
    """It is approximate because a new bloom's mass is taken as log-normal.

    `log_mass` is [sets, weeks - 1, polygons]. Its density leaves out a spatial model's shared effect.
    """

    system: NetworkSystem
    accuracy: Accuracy = "approximate"

    def __init__(self, system: NetworkSystem) -> None:
        self.system = system.for_its_kernels()
        self.density = Density(self.system)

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

    def log_joint(self, parameters: Tensor, log_mass: Tensor) -> Tensor:
        """The log density of the log masses and the log counts, for each set. Gradients flow through it."""
        fields = Fields(self.system, parameters)
        weekly = self._weekly(fields, log_mass)
        constants = self.density.measured_counts * torch.log(math.sqrt(2 * math.pi) * fields.named["sigma_eps"])
        return _summed_over_epochs(fields, weekly.by_epoch) + weekly.of_counts - constants

    def probabilities(self, parameters: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
        """P(E = 1) and P(I = 1) given the masses. The first is the gradient of the chain's log density."""
        fields = Fields(self.system, parameters)
        weekly = self._weekly(fields, log_mass)
        with torch.enable_grad():
            by_epoch = weekly.by_epoch.detach().requires_grad_()
            (marginals,) = torch.autograd.grad(_summed_over_epochs(fields, by_epoch).sum(), by_epoch)
        favourable = marginals[..., 1].clamp(0, 1)
        return favourable, favourable[..., None] * weekly.chance_of_start

    def _weekly(self, fields: Fields, log_mass: Tensor) -> Weekly:
        row_0 = self.system.solver.background.log().expand(len(log_mass), 1, -1)
        numbers = torch.stack([fields.named[name] for name in NUMBERS], 1)
        inputs = Inputs(
            torch.cat([row_0, log_mass], 1), fields.before, fields.after, fields.initiation(None), numbers
        )
        return weekly_density(self.density.tables, self.system.target.threads, inputs)


def _summed_over_epochs(fields: Fields, by_epoch: Tensor) -> Tensor:
    import pyro.distributions as dist  # Pyro is slow to import

    zeros = torch.zeros_like(by_epoch)
    emissions = dist.Delta(zeros, by_epoch)  # a Delta that is seen at its point has the density it is given
    chain = dist.DiscreteHMM(zeros[:, 0], fields.moves[:, 1:], emissions, validate_args=False)
    return chain.log_prob(zeros[..., 0])
