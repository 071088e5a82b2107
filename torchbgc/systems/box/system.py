"""A model with its data, ready to run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.likelihoods.particle import ParticleFilter
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.space import ParameterSpace
from torchbgc.solvers.stepping import Solver
from torchbgc.systems.box.backends import make_propagator
from torchbgc.systems.box.timeline import Timeline


class Problem:
    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        compute: Compute,
        resampling: str = "systematic",
        threshold: float = 0.5,
    ) -> None:
        self.equations, self.timeline, self.compute, self.model = equations, timeline, compute, equations.model
        self.resampling, self.threshold = resampling, threshold
        rtol = self.model.rtol if compute.rtol is None else compute.rtol
        solver = Solver(compute.solver or self.model.solver, rtol, self.model.atol)
        self.propagator = make_propagator(equations, timeline, compute.target(), solver)
        self.target = self.propagator.target
        self.space = ParameterSpace(self.model.parameters, self.target.device)

    def __reduce__(self) -> Any:
        """A worker builds the problem again, for its own device."""
        return Problem, (self.equations, self.timeline, self.compute, self.resampling, self.threshold)

    def filter(self, particles: int) -> ParticleFilter:
        return ParticleFilter(self.propagator, particles, self.resampling, self.threshold)

    def double(self, values: Any) -> Tensor:
        return self.target.tensor(values, torch.float64)

    def parameters(self, u: Tensor) -> Tensor:
        return self.space.complete(self.space.constrain(u))

    def spread(self, job: Callable[..., Tensor], parameters: Tensor, keys: Tensor, *more: Any) -> Tensor:
        """`job(problem, parameters, keys, *more)`, with the sets shared among any workers.

        Sets come last in its result.
        """
        if self.compute.scheduler is None:
            return job(self, parameters, keys, *more)
        count = min(self.compute.workers, len(keys))
        shares = zip(parameters.cpu().tensor_split(count), keys.cpu().tensor_split(count), strict=True)
        parts = self.compute.map(_returned, self, [(job, a.clone(), b.clone(), *more) for a, b in shares])
        return torch.cat(parts, -1).to(self.target.device)

    def log_likelihoods(self, u: Tensor, keys: Tensor, particles: int) -> Tensor:
        """Three rows: the filter's estimate at each point, its failed members, and its first failure."""
        return self.spread(_filtered, self.parameters(u), keys, particles)

    def simulate(self, parameters: Tensor, keys: Tensor, states: Tensor | None = None) -> Tensor:
        """Free runs as [segments, states, members], from the start or from [states, members]."""
        return self.spread(
            _simulated, parameters if states is None else torch.cat([parameters, states.T], 1), keys
        )

    @cached_property
    def every_segment(self) -> Tensor:
        return self.propagator.slots(np.arange(len(self.timeline.times)))


def _returned(problem: Problem, job: Callable[..., Tensor], *arguments: Any) -> Tensor:
    return job(problem, *arguments).cpu()


def _filtered(problem: Problem, parameters: Tensor, keys: Tensor, particles: int) -> Tensor:
    found = problem.filter(particles).run(parameters, keys)
    return torch.stack([found.log_likelihood, found.failed.double(), found.first_failure.double()])


def _simulated(problem: Problem, inputs: Tensor, keys: Tensor) -> Tensor:
    size, count = len(problem.equations.parameters), len(problem.timeline.times)
    ensemble = problem.propagator.ensemble(inputs[:, :size], keys)
    if inputs.shape[1] == size:
        return problem.propagator.run(ensemble, problem.every_segment, count)
    ensemble.states = problem.target.tensor(inputs[:, size:].T[..., None]).clone()
    paths = problem.propagator.run(ensemble, problem.every_segment, count, begin=1)
    paths[0] = inputs[:, size:].T
    return paths
