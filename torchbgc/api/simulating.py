"""`simulate`: prior ensembles, and synthetic observations on a sampling design."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from torchbgc.api.job import Job
from torchbgc.api.paths import at_observations, state_group, where_it_ran
from torchbgc.errors import InputError, unknown
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.results.groups import draw_axes, input_groups, observation_group, parameter_group
from torchbgc.results.run import Run
from torchbgc.systems.box.system import Problem
from torchbgc.systems.box.timeline import Series, Timeline


@dataclass(frozen=True)
class Design:
    """What to observe, when, and how well."""

    #: For each variable, the days between samples, or a list of days.
    times: Mapping[str, Any] = field(default_factory=dict)
    #: The SD of each variable's error, where it should differ from the model's.
    errors: Mapping[str, float] = field(default_factory=dict)
    #: A real file, whose variables and times are used.
    like: Any = None

    def applied_to(self, model: Any) -> Any:
        """The model with this design's errors."""
        for name in [*self.times, *self.errors]:
            if name not in model.observed:
                raise InputError(unknown("observed variable", name, model.observed))
        for name, sd in self.errors.items():
            error = model.observed[name]
            if error.size in model.parameters:
                model = model.with_values({error.size: sd if error.variance is None else sd**2})
            else:
                model = model._with(observed={**model.observed, name: replace(error, sd=sd, variance=None)})
        return model

    def schedule(self, timeline: Timeline) -> Timeline:
        """The timeline with this design's times. With none, and no file, every variable is sampled weekly."""
        first, last, series = timeline.grid[0], timeline.grid[-1], dict(timeline.observations)
        weekly = (
            {}
            if any(len(one.times) for one in series.values())
            else dict.fromkeys(series, min(7.0, last - first) or 1)
        )
        for name, when in (self.times or weekly).items():
            if np.ndim(when) == 0 and not (last - first) / 1e6 <= when < np.inf:
                raise InputError(f"The days between samples of {name} must be positive, not {when}.")
            times = (
                np.arange(first + when, last + 1e-9, when)
                if np.ndim(when) == 0
                else np.sort(np.array(when, dtype=float))
            )
            if not ((times >= first) & (times <= last + 1e-9)).all():
                raise InputError(
                    f"The design samples {name} outside the run, which is day {first:g} to day {last:g}."
                )
            series[name] = Series(times, np.ones(len(times)), np.zeros(len(times), dtype=bool))
        return replace(timeline, observations=series)


def simulate_run(job: Job, equations: Equations, timeline: Timeline, members: int) -> Run:
    problem, source = Problem(equations, timeline, job.compute), random_source(job.seed, "simulate")
    size = 3.0 * members * len(timeline.times) * len(equations.states) * problem.target.dtype.itemsize
    problem.target.require_memory(
        size, f"An ensemble of {members:,} members", "Use fewer --members, or a shorter run."
    )
    space, axes, notes = problem.space, draw_axes(1, members), []
    values = space.typical()[None] if members == 1 else space.draw(source, members)
    parameters = space.complete(values)
    paths = problem.simulate(parameters, draw_keys(source, members))
    drawn = {name: y.cpu().numpy() for name, y in at_observations(problem, paths, parameters, source).items()}
    broken = paths[:, 0].isnan().any(1).cpu().numpy()
    failed, problems = int(paths[-1, 0].isnan().sum()), []
    if failed:
        when = timeline.describe(timeline.times[broken.argmax()])
        problems.append(
            f"The solve failed for {failed:,} of {members:,} members, first at {when}. They hold NaN from "
            "there."
        )
    if members > 1 and (flat := [name for name, parameter in space.free.items() if not parameter.proper]):
        notes.append(f"{', '.join(flat)} have flat priors, so they were spread about their starting values.")
    groups: dict[str, xr.Dataset] = {
        "prior": parameter_group(space.free, values[None]),
        "states": state_group(problem, paths, axes),
    }
    groups["prior_predictive"] = observation_group(equations.declared, drawn, timeline, axes)
    series = {
        name: replace(one, values=drawn[name][:, 0].astype(float), censored=one.censored & False)
        for name, one in timeline.observations.items()
    }
    groups |= input_groups(equations.declared, equations.model.forcing, replace(timeline, observations=series))
    if members > 1:
        del groups["observed_data"]
    facts = {"members": members, "failed_members": failed, **where_it_ran(problem)}
    return job.finish("ensemble", groups, {"members": members}, facts, problems, notes)
