"""The likelihood of a deterministic model, which needs one solve and no particles."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.systems.box.sensitivity import DifferentiableSolve
from torchbgc.systems.box.system import Problem


class ExactLikelihood:
    def __init__(self, problem: Problem) -> None:
        if not problem.equations.deterministic:
            raise InputError(
                f"{problem.model.name} has process noise, so its likelihood needs the particle filter. Use "
                "`sample` with PMMH."
            )
        self.problem, timeline = problem, problem.timeline
        segments = np.unique(timeline.stops - 1)
        self.solve = DifferentiableSolve(problem.propagator, segments)
        #: For each variable with data: where its times lie among the solved ones, its values, and any
        #: censoring.
        self.series = {
            name: (
                problem.target.tensor(np.searchsorted(segments, timeline.segments[name]), torch.int64),
                problem.double(series.values)[:, None],
                problem.target.tensor(series.censored, torch.bool)[:, None] if series.censored.any() else None,
            )
            for name, series in timeline.observations.items()
            if len(series.times)
        }

    def states(self, parameters: Tensor) -> list[Tensor]:
        """Each state at the observation times, as [times, points]. Gradients flow through it."""
        return list(self.solve(parameters).double().unbind(1))

    def residuals(self, name: str, x: list[Tensor]) -> Tensor:
        at, y, _ = self.series[name]
        return self.problem.equations.errors[name].residual(y, x[self.problem.equations.states.index(name)][at])

    def log_density(self, name: str, x: list[Tensor], parameters: Tensor) -> Tensor:
        (at, y, censored), error = self.series[name], self.problem.equations.errors[name]
        state, sd = self.problem.equations.predicted(name, x, list(parameters.T))
        state, sd = state[at], sd.expand_as(x[0])[at]
        terms = error.log_density(y, state, sd)
        return (terms if censored is None else torch.where(censored, error.log_below(y, state, sd), terms)).sum(
            0
        )

    def __call__(self, parameters: Tensor) -> Tensor:
        """For all of the model's parameters, as [points, parameters]. A failed solve gives minus infinity."""
        x = self.states(parameters)
        total = torch.stack([self.log_density(name, x, parameters) for name in self.series]).sum(0)
        return torch.where(total.isfinite(), total, -math.inf)
