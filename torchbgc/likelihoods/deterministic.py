"""The exact likelihood of a deterministic model, which needs one solve and no particles."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.abilities import ErrorVariance
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood
from torchbgc.likelihoods.cost import Costs
from torchbgc.likelihoods.measured import measured_in
from torchbgc.likelihoods.particle import ParticleLikelihood
from torchbgc.modelling.conditions import Conditional, conditional_in_a_box
from torchbgc.modelling.observation import as_gaussian
from torchbgc.systems.base import System
from torchbgc.systems.box.sensitivity import DifferentiableSolve
from torchbgc.systems.box.system import BoxSystem, as_box


class DeterministicLikelihood(Likelihood):
    system: BoxSystem
    accuracy: Accuracy = "exact"
    differentiable = True

    def __init__(self, system: System) -> None:
        if system.noise_size:
            raise InputError(
                f"{system.name} has process noise, so its likelihood needs the particle filter. Use "
                "`sample` with PMMH."
            )
        self.system = as_box(system, "The deterministic likelihood")
        segments = np.unique(self.system.timeline.stops - 1)
        self._solve = DifferentiableSolve(self.system.propagator, segments, self.system.space)
        self._series = measured_in(self.system, segments)

    def __reduce__(self) -> tuple[type["DeterministicLikelihood"], tuple[System]]:
        return DeterministicLikelihood, (self.system,)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        """A failed solve gives minus infinity."""
        total = self.pointwise(parameters, keys).contiguous().sum(1)  # so it rounds alike in any batch
        return Evaluation(torch.where(total.isfinite(), total, -math.inf))

    @cached_property
    def operations(self) -> float:
        return Costs(self.system.propagator).solve()

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each observed value, variable by variable."""
        states = self._solve(parameters).movedim(0, -1)
        terms = [series.log_densities(self.system, states, parameters) for series in self._series.values()]
        return torch.cat(terms).T

    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        return self.system.simulate(parameters, keys)

    def conditional(self) -> Conditional:
        return conditional_in_a_box(self.system.equations, self._series)

    def variances(self) -> list[ErrorVariance]:
        return [ErrorVariance(p, len(self._series[name].at)) for p, name in self._own_variances.items()]

    def separated(self, parameters: Tensor, variances: Sequence[str]) -> Tensor:
        states = self._solve(parameters).movedim(0, -1)
        apart = [self._own_variances[variance] for variance in variances]
        rest = parameters.new_zeros(len(parameters))
        for name, series in self._series.items():
            if name not in apart:
                rest = rest + series.log_densities(self.system, states, parameters).sum(0)
        return torch.stack([rest, *(self._sum_of_squares(name, states) for name in apart)], 1)

    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        return ParticleLikelihood(self.system).explain_zero(parameters, keys)

    def _sum_of_squares(self, name: str, states: Tensor) -> Tensor:
        series = self._series[name]
        error = as_gaussian(self.system.equations.observations[name])
        assert error is not None
        equations = self.system.equations
        state = states[series.at, equations.states.index(equations.observed_state[name])]
        return error.residual(series.values, state).square().sum(0)

    @cached_property
    def _own_variances(self) -> dict[str, str]:
        """Each parameter that is only the variance of one uncensored variable, and that variable."""
        equations = self.system.equations
        found = {}
        for name, series in self._series.items():
            error = as_gaussian(equations.observations[name])
            if error is None or not isinstance(error.variance, str) or series.censored is not None:
                continue
            if error.replicates is not None or error.extra_sd is not None:
                continue
            read_elsewhere = equations.read.union(*(equations.read_by[n] for n in self._series if n != name))
            constant = error.variance in equations.parameters and error.variance not in equations.model.drifting
            if constant and error.variance not in read_elsewhere:
                found[error.variance] = name
        return found
