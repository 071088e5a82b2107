"""From paths of a state-space model to the groups of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.methods.proposals import normals
from torchbgc.modelling.noise import CountedNoise
from torchbgc.results.checkpoint import digest
from torchbgc.results.groups import draw_axes, input_groups, observation_group, parameter_group, path_group
from torchbgc.systems.box.system import Problem

PRIOR_DRAWS = 4000


def observe(
    problem: Problem, paths: Tensor, parameters: Tensor, source: np.random.Generator
) -> dict[str, Tensor]:
    """An observation of each observed state at every segment, as [segments, members]."""
    x, p, drawn = list(paths.unbind(1)), list(parameters.to(paths).T), {}
    for name, error in problem.equations.errors.items():
        state, sd = problem.equations.predicted(name, x, p)
        drawn[name] = error.draw(state, sd, normals(source, state, *state.shape).to(state))
    return drawn


def at_observations(
    problem: Problem, paths: Tensor, parameters: Tensor, source: np.random.Generator
) -> dict[str, Tensor]:
    """A new draw of each observation, as [observations, members]. Replicates get errors of their own."""
    segments = problem.timeline.segments
    return {name: observe(problem, paths[segments[name]], parameters, source)[name] for name in segments}


def state_group(problem: Problem, paths: Tensor, axes: Mapping[str, Any]) -> xr.Dataset:
    named = dict(zip(problem.equations.states, paths.unbind(1), strict=True))
    return path_group(problem.equations.declared, named, problem.timeline, axes)


def path_groups(
    problem: Problem, paths: Tensor, parameters: Tensor, axes: Mapping[str, Any], seed: int
) -> dict[str, xr.Dataset]:
    """The hidden states; and, apart from them, what an observation of them would be."""
    declared, timeline, source = problem.equations.declared, problem.timeline, random_source(seed, "observe")
    seen = [name for name, series in timeline.observations.items() if len(series.times)] or list(
        timeline.observations
    )
    drawn = observe(problem, paths, parameters, source)
    return {
        "states": state_group(problem, paths, axes),
        "observable_states": path_group(declared, {name: drawn[name] for name in seen}, timeline, axes),
        "posterior_predictive": observation_group(
            declared, at_observations(problem, paths, parameters, source), timeline, axes
        ),
    }


def data_groups(problem: Problem) -> dict[str, xr.Dataset]:
    return input_groups(problem.equations.declared, problem.model.forcing, problem.timeline)


def prior_groups(problem: Problem, members: int, seed: int) -> dict[str, xr.Dataset]:
    """Draws of the parameters, and paths from the first of them. An improper prior has no paths."""
    source, space = random_source(seed, "prior"), problem.space
    values = space.draw(source, max(PRIOR_DRAWS, members))
    groups = {"prior": parameter_group(space.free, values[None], proper_only=True)}
    if members and all(parameter.proper for parameter in space.free.values()):
        paths = problem.simulate(space.complete(values[:members]), draw_keys(source, members))
        groups["prior_states"] = state_group(problem, paths, draw_axes(1, members))
    return groups


def fingerprints(problem: Problem) -> tuple[str, str]:
    """Digests of the data, and of what the equations give at a fixed point."""
    equations, timeline = problem.equations, problem.timeline
    names = (equations.states, equations.parameters, equations.forcing)
    x, p, f = (
        list(torch.linspace(0.31 + 0.07 * n, 0.73 - 0.05 * n, len(some), dtype=torch.float64))
        for n, some in enumerate(names)
    )
    noise = CountedNoise([], torch.tensor(0.4, dtype=torch.float64))
    outputs = equations.initial(p, f, noise) + equations.before_step(x, p, f, noise) + equations.rates(x, p, f)
    outputs += equations.after_step(x, p, f, noise) + equations.diagnose(x, p, f)
    outputs += [
        error.log_density(x[0], *equations.predicted(name, x, p)) for name, error in equations.errors.items()
    ]
    data = digest(timeline.times, timeline.forcing_table, timeline.stops, timeline.values, timeline.kinds)
    return data, digest(np.nan_to_num([float(value) for value in outputs]))


def where_it_ran(problem: Any) -> dict[str, Any]:
    return {"backend": problem.target.backend, "device": str(problem.target.device)}


def failure_note(problem: Problem, failed: int, first: int) -> list[str]:
    if not failed:
        return []
    return [
        f"The solve failed for {failed:,} members, which got zero weight. The first was "
        f"{problem.propagator.describe_failure(first)}."
    ]
