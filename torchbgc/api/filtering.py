"""`filter`: the likelihood and the states at fixed parameters."""

import math
import time

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.job import Job
from torchbgc.api.paths import data_groups, failure_note, path_groups, prior_groups, where_it_ran
from torchbgc.errors import InputError, unknown
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.predictive import OneStepAhead
from torchbgc.likelihoods.smoothing import smooth
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.proposals import normals
from torchbgc.modelling.base import Model
from torchbgc.results.groups import draw_axes, observation_group, parameter_group, score_group, time_axis
from torchbgc.results.run import Run
from torchbgc.systems.box.system import Problem


def explain_collapse(problem: Problem, parameters: Tensor, keys: Tensor, particles: int) -> str:
    watcher = OneStepAhead(problem.propagator)
    smooth(problem.filter(particles), parameters, keys, 1, watcher)
    return watcher.collapse or ""


def filter_group(problem: Problem, ess: Tensor, increments: Tensor) -> xr.Dataset:
    timeline = problem.timeline
    variables = {
        "ess": ("time", ess.cpu().numpy()),
        "log_likelihood_increment": ("time", increments.cpu().numpy()),
    }
    return xr.Dataset(
        variables, {"time": time_axis("time", timeline.times[timeline.stops - 1], timeline.origin)}
    )


def _one_step_groups(problem: Problem, watcher: OneStepAhead) -> dict[str, xr.Dataset]:
    timeline, probabilities, scores = problem.timeline, {}, {}
    for column, (name, series) in enumerate(timeline.observations.items()):
        probabilities[name] = watcher.probabilities[timeline.rows[name], column]
        if (measured := probabilities[name][~series.censored]).size:
            scores[name] = {
                "count": measured.size,
                "one_step_coverage_90": np.mean(np.abs(measured - 0.5) <= 0.45),
            }
    group = observation_group(problem.equations.declared, probabilities, timeline)
    for variable in group.data_vars.values():
        variable.attrs = {
            "units": "1",
            "long_name": "predicted probability of a value at or below the observed one",
        }
    return {"one_step_ahead": group, "scores": score_group(scores)}


def particle_run(job: Job, problem: Problem, particles: int, paths: int) -> Run:
    filter_, values = problem.filter(particles), problem.space.typical()[None]
    parameters, keys = problem.space.complete(values), draw_keys(random_source(job.seed, "filter"), 1)
    began = time.perf_counter()
    found = filter_.run(parameters, keys)
    log_likelihood, least = float(found.log_likelihood), float(found.ess.min())
    facts = {"log_likelihood": log_likelihood, "particles": particles, "least_ess": least}
    facts |= {
        "failed_members": int(found.failed),
        **where_it_ran(problem),
        "seconds": round(time.perf_counter() - began, 4),
    }
    groups = data_groups(problem) | {"filter": filter_group(problem, found.ess[0], found.increments[0])}
    problems, notes = [], failure_note(problem, int(found.failed), int(found.first_failure))
    if log_likelihood == -math.inf:
        problems.append(explain_collapse(problem, parameters, keys, particles))
    elif least < 2 and not problem.equations.deterministic:
        when = problem.timeline.describe(
            problem.timeline.times[problem.timeline.stops[int(found.ess.argmin())] - 1]
        )
        problems.append(
            f"One particle carried nearly all the weight at {when}, so the likelihood is noisy and the bands "
            "are "
            "too narrow. Use more --particles, or parameters that fit better, such as --params from `sample`."
        )
    if paths and log_likelihood > -math.inf:
        watcher = OneStepAhead(problem.propagator)
        smoothed = smooth(filter_, parameters, keys, paths, watcher)
        groups |= path_groups(problem, smoothed, parameters, draw_axes(1, paths), job.seed) | _one_step_groups(
            problem, watcher
        )
    settings = {
        "particles": particles,
        "resampling": problem.resampling,
        "ess_threshold": problem.threshold,
        "paths": paths,
    }
    return job.finish("particle", groups, settings, facts, problems, notes)


def unscented_run(job: Job, problem: Problem, paths: int) -> Run:
    ukf = UnscentedFilter(problem.equations, problem.timeline, problem.target, problem.propagator.solver)
    found, size, source = ukf.run(*ukf.prior()), len(problem.equations.states), random_source(job.seed, "ukf")
    if not found.covariance.isfinite().all():
        raise InputError("The unscented Kalman filter diverged. Use the particle filter, or narrower priors.")
    count = max(paths, 1)
    z = normals(source, found.means, count, found.means.shape[2])
    spectrum, axes = torch.linalg.eigh(found.covariance[0])
    final = z @ (axes * spectrum.clamp_min(0).sqrt()).T  # joint at the end, so that a forecast can start there
    points = found.means + final / found.variances[-1].sqrt().clamp_min(1e-150) * found.variances.sqrt()
    values = problem.space.constrain(points[-1, :, size:])
    groups = (
        data_groups(problem)
        | prior_groups(problem, paths, job.seed)
        | {"posterior": parameter_group(problem.space.free, values[None])}
    )
    groups |= path_groups(
        problem,
        ukf.natural(points[..., :size]).mT,
        problem.space.complete(values),
        draw_axes(1, count),
        job.seed,
    )
    note = "The UKF is a Gaussian approximation, and its states use only the observations up to each time."
    facts = {"log_likelihood": float(found.log_likelihood), **where_it_ran(problem)}
    return job.finish("ukf", groups, {"paths": paths}, facts, notes=[note])


def filter_run(job: Job, problem: Problem, method: str, particles: int | None, paths: int) -> Run:
    if method not in ("particle", "ukf"):
        raise InputError(unknown("method of `filter`", method, ["particle", "ukf"]))
    if method == "ukf":
        if not isinstance(job.model, Model):
            raise InputError(
                f"The unscented Kalman filter cannot follow the discrete states of {job.model.name}."
            )
        return unscented_run(job, problem, paths)
    job.model = job.model.with_values({name: p.typical for name, p in job.model.parameters.items()})
    return particle_run(
        job,
        problem,
        (1 if problem.equations.deterministic else 16_384) if particles is None else particles,
        paths,
    )
