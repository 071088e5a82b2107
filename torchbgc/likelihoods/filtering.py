"""What one pass of a filter finds: the likelihood, the states, and how well each observation was foreseen."""

import math
import time

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods import fit_check
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.particle import FilterLikelihood, filter_group
from torchbgc.likelihoods.predictive import OneStepAhead
from torchbgc.likelihoods.smoothing import smooth
from torchbgc.likelihoods.unscented import Filtered, UnscentedFilter
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.groups import DrawAxes, parameter_group, score_group
from torchbgc.systems.base import Paths, RecordedSystem, where_it_ran
from torchbgc.systems.box.groups import observation_group
from torchbgc.systems.box.system import BoxSystem

#: Below this effective sample size, one particle stands for the whole filter.
DEGENERATE = 2
#: The draws of the parameters that the check of fit gets from the UKF, however few paths were asked for.
_DRAWS_FOR_FIT = 128
#: Below it, a Poisson count has a skewness of over 0.3.
_SMALL_COUNT = 10


def particle_findings(system: RecordedSystem, likelihood: FilterLikelihood, paths: int, seed: int) -> Findings:
    """At the parameters' typical values."""
    box = likelihood.system
    parameters = box.space.typical_parameters()
    keys = draw_keys(random_source(seed, "filter"), 1)
    likelihood.filter.compile()
    began = time.perf_counter()
    found = likelihood.filter.run(parameters, keys)
    log_likelihood = float(found.log_likelihood)
    least_ess = float(found.ess.min())
    facts = {
        "log_likelihood": log_likelihood,
        "particles": likelihood.particles,
        "least_ess": least_ess,
        "failed_members": int(found.failed),
        "seconds": round(time.perf_counter() - began, 4),
    }

    problems = []
    checks = ["zero likelihood"]
    if log_likelihood > -math.inf and box.noise_size:
        checks.append("weights")
    if log_likelihood == -math.inf:
        problems.append(likelihood.explain_zero(parameters, keys))
    elif least_ess < DEGENERATE and box.noise_size:
        when = box.timeline.describe(box.timeline.row_times[int(found.ess.argmin())])
        problems.append(
            f"One particle carried nearly all the weight at {when}, so the likelihood is noisy and the bands "
            "are too narrow. Use more --particles, or parameters that fit better, "
            "such as --params from `sample`."
        )

    is_guided = likelihood.filter.guides is not None
    if is_guided:
        facts["unguided_sets"] = int(found.unguided)
    groups: dict[str, xr.Dataset] = {}
    if paths and log_likelihood > -math.inf:
        watcher = (
            None if is_guided else OneStepAhead(box.propagator)
        )  # guided particles have seen the later data
        states = smooth(likelihood.filter, parameters, keys, paths, watcher)
        groups |= system.path_groups(Paths(states, parameters, DrawAxes.of(1, paths)), seed)
        # A system that was only written as a box has other names for its observations.
        if watcher and box is system:
            groups |= _one_step_groups(box, watcher)
    notes = likelihood.failure_notes(found.failures)
    findings = Findings(groups, facts, problems, notes, checks) + likelihood.findings_of(found, parameters)
    if log_likelihood > -math.inf:
        findings += fit_check.of_a_box_at(box, parameters, likelihood.particles, seed)
    return findings + where_it_ran(box.target)


def _one_step_groups(box: BoxSystem, watcher: OneStepAhead) -> Groups:
    timeline = box.timeline
    probabilities = {}
    scores = {}
    for column, (name, series) in enumerate(timeline.observations.items()):
        probabilities[name] = watcher.probabilities[timeline.rows[name], column]
        measured = probabilities[name][~series.censored]
        if measured.size and box.equations.observations[name].has_cdf:
            inside = np.abs(measured - 0.5) <= 0.9 / 2
            scores[name] = {"count": measured.size, "one_step_coverage_90": inside.mean()}
    group = observation_group(box.equations, timeline, probabilities)
    for variable in group.data_vars.values():
        variable.attrs = {
            "units": "1",
            "long_name": "predicted probability of a value at or below the observed one",
        }
    return {"one_step_ahead": group, "scores": score_group(scores)}


def gaussian_findings(likelihood: GaussianLikelihood, paths: int, seed: int) -> Findings:
    """At the parameters' typical values."""
    box = likelihood.system
    parameters = box.space.typical_parameters()
    keys = draw_keys(random_source(seed, "filter"), 1)
    increments = likelihood.pointwise(parameters, keys)
    if not increments.isfinite().all():
        raise InputError(
            f"{likelihood.explain_zero(parameters, keys)} Use --method particle, or other parameters."
        )
    groups = {"filter": filter_group(box.timeline, increments)}
    problems = _small_counts(box)
    if paths:
        states, broken = likelihood.smoothed(parameters, keys, paths)
        groups |= box.path_groups(Paths(states, parameters, DrawAxes.of(1, paths)), seed)
        if broken or not states.isfinite().all():
            problems.append("The Gaussian smoother broke down, so its states are wrong. Use --method particle.")
    note = "The Gaussian filter is exact only for a linear model. --method guided corrects it for any other."
    findings = Findings(groups, {"log_likelihood": float(increments.sum())}, problems, [note], ["divergence"])
    return findings + fit_check.of_a_box_at(box, parameters, 1, seed)


def _small_counts(box: BoxSystem) -> list[str]:
    return [
        f"The counts of {name} are too small for a Gaussian to stand for them. Use --method guided."
        for name, series in box.timeline.observations.items()
        if box.equations.observations[name].is_count
        and len(series.values)
        and np.median(series.values) < _SMALL_COUNT
    ]


def unscented_findings(ukf: UnscentedFilter, paths: int, seed: int) -> Findings:
    """From the parameters' prior, so it estimates them too."""
    found = ukf.run(ukf.prior())
    if not found.covariance.isfinite().all():
        raise InputError("The unscented Kalman filter diverged. Use the particle filter, or narrower priors.")
    count = max(paths, 1)
    points = _gaussian_draws(found, count, random_source(seed, "ukf"))
    values = ukf.space.constrain(points[-1, :, ukf.size :])
    states = ukf.natural(points[..., : ukf.size]).mT
    groups = ukf.system.path_groups(Paths(states, ukf.space.complete(values), DrawAxes.of(1, count)), seed)
    groups["posterior"] = parameter_group(ukf.space.free, values[None])
    note = "The UKF is a Gaussian approximation, and its states use only the observations up to each time."
    facts = {"log_likelihood": float(found.log_likelihood)}
    at_the_end = _gaussian_draws(_last(found), _DRAWS_FOR_FIT, random_source(seed, "ukf"))[0, :, ukf.size :]
    fit = fit_check.of_a_box(ukf.system, ukf.space.constrain(at_the_end), particles=1, seed=seed)
    vague = ", ".join(name for name, parameter in ukf.space.free.items() if parameter.vague)
    problems = (
        [f"No Gaussian can stand for the vague prior of {vague}. Narrow it, or use `sample`."] if vague else []
    )
    return Findings(groups, facts, problems, [note], ["divergence", "Gaussian priors"]) + fit


def _last(found: Filtered) -> Filtered:
    return found._replace(means=found.means[-1:], variances=found.variances[-1:])


def _gaussian_draws(found: Filtered, count: int, source: np.random.Generator) -> Tensor:
    """[steps + 1, count, size]. They are joint at the end, so that a forecast can start there.

    At earlier times each keeps its final departure from the mean, in SDs.
    """
    z = found.means.new_tensor(source.standard_normal((count, found.means.shape[2])))
    spectrum, axes = torch.linalg.eigh(found.covariance[0])
    final = z @ (axes * spectrum.clamp_min(0).sqrt()).T
    in_sds = final / found.variances[-1].sqrt().clamp_min(1e-150)
    return found.means + in_sds * found.variances.sqrt()
