"""`forecast`: carry the joint posterior of parameters and final states forward, and score it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.job import Job
from torchbgc.api.paths import at_observations, data_groups, path_groups, state_group, where_it_ran
from torchbgc.data.dates import to_days
from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.results.diagnostics import crps
from torchbgc.results.groups import draw_axes, score_group
from torchbgc.results.run import Run
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import Problem
from torchbgc.systems.box.timeline import Timeline


def _onward_timeline(job: Job, run: Run, equations: Equations) -> Timeline:
    """From the run's last time, on the run's own axis."""
    times, reading = run["states"]["time"].values, job.reading
    start = times[-1]
    if times.dtype.kind == "M":
        origin = reading.origin or run.settings["origin"]
        reading, start = (
            replace(reading, origin=origin),
            float(to_days(times[-1]) - to_days(np.datetime64(origin))),
        )
    timeline = build_timeline(equations, job.obs, job.forcing, float(start), job.end, reading, keep_start=False)
    if len(timeline.grid) < 2:
        raise InputError(f"--until must be after the end of the run, which is {timeline.describe(start)}.")
    if job.forcing is None and timeline.from_climatology and not run.settings["climatology"]:
        raise InputError(
            "The run used forcing from a file, so its forecast needs --forcing that reaches --until."
        )
    if timeline.origin is not None and times.dtype.kind != "M" and reading.origin is None:
        raise InputError(
            "The new files have dates, but the run counts plain days. Give the date of day 0 with --origin."
        )
    job.report_reading(timeline.notes, timeline.origin, timeline.from_climatology)
    return timeline


def _carry(
    problem: Problem, run: Run, groups: tuple[str, str], repeats: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Paths onward from the last states of a group, and their parameters."""
    last = run[groups[1]].isel(time=-1)
    if missing := [name for name in problem.equations.states if name not in last]:
        raise InputError(f"The run holds no state {missing[0]}, so it was made with another model.")
    states = problem.double(np.stack([last[name].values.ravel() for name in problem.equations.states]))
    values = np.zeros((states.shape[1], 0))
    if len(problem.space):
        drawn = run[groups[0]].sel(chain=last["chain"], draw=last["draw"])
        values = np.stack([drawn[name].values.ravel() for name in problem.space.names], 1)
    parameters = problem.space.complete(problem.double(values)).repeat(repeats, 1)
    keys = draw_keys(random_source(seed, "forecast", groups[0]), len(parameters))
    return problem.simulate(parameters, keys, states.repeat(1, repeats)), parameters


def _scores(timeline: Timeline, forecasts: dict[str, dict[str, Tensor]]) -> xr.Dataset:
    rows = {}
    for name, series in timeline.observations.items():
        if (measured := ~series.censored).any():
            y, row = series.values[measured], {"count": measured.sum()}
            for prefix, drawn in forecasts.items():
                members = drawn[name].cpu().numpy()[measured].T
                low, high = np.nanquantile(members, [0.025, 0.975], axis=0)
                row |= {
                    f"{prefix}inside_95": ((low <= y) & (y <= high)).sum(),
                    f"{prefix}crps": crps(members, y).mean(),
                }
            rows[name] = row
    return score_group(rows)


def with_history(run: Run, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """A forecast keeps the fit that it came from, so that one file tells the whole story."""
    kept = (
        "posterior",
        "prior",
        "states",
        "observable_states",
        "prior_states",
        "truth",
        "true_states",
        "observed_data",
        "constant_data",
        "probabilities",
        "sample_stats",
        "elbo",
    )
    renamed = {"observed_data": "predictions_observed_data", "constant_data": "predictions_constant_data"}
    renamed |= {"states": "predictions", "observable_states": "observable_predictions"}
    return {name: run[name] for name in kept if name in run} | {
        renamed.get(name, name): g for name, g in groups.items()
    }


def inherited_problems(run: Run) -> list[str]:
    return [f"In the run that this forecast starts from: {problem}" for problem in run.summary().problems]


def forecast_run(job: Job, run: Run, members: int) -> Run:
    equations = Equations(job.model)
    problem = Problem(equations, _onward_timeline(job, run, equations), job.compute)
    repeats = -(-members // (run["states"].sizes["chain"] * run["states"].sizes["draw"]))
    paths, parameters = _carry(
        problem, run, ("posterior" if "posterior" in run else "prior", "states"), repeats, job.seed
    )
    axes, source = draw_axes(1, len(parameters)), random_source(job.seed, "score")
    groups = data_groups(problem) | path_groups(problem, paths, parameters, axes, job.seed)
    forecasts = {"": at_observations(problem, paths, parameters, source)}
    if "prior_states" in run:
        prior_paths, prior_parameters = _carry(problem, run, ("prior", "prior_states"), repeats, job.seed)
        groups["prior_predictions"] = state_group(problem, prior_paths, draw_axes(1, len(prior_parameters)))
        forecasts["prior_"] = at_observations(problem, prior_paths, prior_parameters, source)
    groups["scores"] = _scores(problem.timeline, forecasts)
    failed = int(torch.isnan(paths[-1, 0]).sum())
    facts: dict[str, Any] = {"members": len(parameters), "failed_members": failed, **where_it_ran(problem)}
    notes = [f"The solve failed for {failed:,} members, which the bands leave out."] if failed else []
    return job.finish(
        "ensemble", with_history(run, groups), {"members": members}, facts, inherited_problems(run), notes
    )
