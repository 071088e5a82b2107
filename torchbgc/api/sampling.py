"""`sample`: the posterior by PMMH, DRAM or SMC squared."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.filtering import explain_collapse, filter_group
from torchbgc.api.job import Job
from torchbgc.api.paths import (
    data_groups,
    failure_note,
    fingerprints,
    path_groups,
    prior_groups,
    where_it_ran,
)
from torchbgc.errors import InputError, require_count, unknown
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.smoothing import draw_paths
from torchbgc.methods.chains import Chains, run_chains
from torchbgc.methods.dram import DRAM, JUMPS, WALKS
from torchbgc.methods.pmmh import FIRST_PARTICLES, PMMH, SWEEP
from torchbgc.methods.search import NoStartError
from torchbgc.methods.smc2 import SMC2
from torchbgc.results.groups import draw_axes, parameter_group
from torchbgc.results.run import Run
from torchbgc.systems.box.system import Problem

METHODS = ("auto", "pmmh", "pmmh-ukf", "dram", "smc2")


@dataclass(frozen=True)
class Effort:
    """None leaves a number to the sampler."""

    method: str = "auto"
    particles: int | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    paths: int = 400

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(unknown("method of `sample`", self.method, METHODS))
        for name, least in (("particles", 1), ("chains", 1), ("warmup", 0), ("draws", 1), ("paths", 0)):
            require_count(name, getattr(self, name), least)


def _paths_of_filters(problem: Problem, parameters: Tensor, keys: Tensor, particles: int) -> Tensor:
    return draw_paths(problem.filter(particles), parameters, keys)


def posterior_groups(
    job: Job,
    problem: Problem,
    values: np.ndarray,
    paths: int,
    keys: np.ndarray | None = None,
    particles: int = 1,
) -> dict[str, xr.Dataset]:
    """From draws [chains, draws, free].

    With the keys of their filters, the paths are those that were accepted.
    """
    chains, count = values.shape[:2]
    groups = data_groups(problem) | {"posterior": parameter_group(problem.space.free, values)}
    groups |= prior_groups(problem, paths, job.seed)
    if paths:
        kept = np.unique(np.linspace(count - 1, 0, min(count, math.ceil(paths / chains))).round().astype(int))
        parameters = problem.space.complete(problem.double(values[:, kept]).flatten(0, 1))
        if keys is None:
            drawn = problem.simulate(parameters, torch.zeros(len(parameters), 2, dtype=torch.int64))
        else:
            chosen = torch.from_numpy(keys[:, kept]).flatten(0, 1)
            drawn = problem.spread(_paths_of_filters, parameters, chosen, particles)
            found = problem.filter(particles).run(parameters[:16], chosen[:16])
            groups["filter"] = filter_group(problem, found.ess.mean(0), found.increments.mean(0))
        groups |= path_groups(problem, drawn, parameters, draw_axes(chains, kept), job.seed)
    return groups


def _statistics(chains: Chains, part: slice) -> xr.Dataset:
    history = {name: values[:, part] for name, values in chains.history.items()}
    variables = {
        "lp": history["log_likelihood"] + history["log_prior"],
        "acceptance_rate": history["acceptance"],
    }
    variables["log_likelihood_estimate"] = history["log_likelihood"]
    return xr.Dataset(
        {name: (("chain", "draw"), v) for name, v in variables.items()}, draw_axes(*variables["lp"].shape)
    )


def _by_chains(job: Job, problem: Problem, effort: Effort, identity: dict[str, Any]) -> Run:
    sampler: DRAM | PMMH
    if effort.method == "dram":
        sampler = DRAM(problem, effort.chains or 64)
    else:
        count = effort.chains or (64 if problem.target.device.type == "cuda" else 4)
        sampler = PMMH(problem, count, effort.particles, from_ukf=effort.method == "pmmh-ukf")
    identity |= {"chains": sampler.chains}
    chains = run_chains(
        sampler,
        effort.warmup,
        effort.draws,
        job.seed,
        problem.target.device,
        job.checkpoint,
        identity,
        job.progress,
    )
    state, history, total = chains.state, chains.history, chains.history["values"].shape[1]
    warmup, problems, notes = chains.warmup, [], []
    if total <= warmup:
        warmup = total // 2
        if not problem.space.escaped(history["values"][:, -1]):  # the summary names that cause
            problems.append("Warm-up did not finish. The later half of it stands in for the draws.")
    drawn = slice(warmup, None)
    facts = {"chains": sampler.chains, "warmup": warmup, "draws": total - warmup}
    facts |= {
        "steps_per_draw": JUMPS + WALKS if effort.method == "dram" else SWEEP,
        "acceptance": round(float(history["acceptance"][:, drawn].mean()), 3),
    }
    keys, particles = history["keys"][:, drawn] if "keys" in history else None, int(state.get("particles", 1))
    if keys is not None:
        facts |= {"particles": particles, "log_likelihood_sd": round(float(state["variance"].sqrt()), 2)}
        notes = failure_note(problem, int(state["failed"]), int(state["first_failure"]))
        if isinstance(sampler, PMMH) and effort.particles is None and particles == sampler.most_particles:
            notes.append(
                "The particles were capped so that the run would end in minutes. Raise --particles and "
                "--draws, or shorten the series."
            )
    job.progress.say("Drawing state paths ...")
    groups = posterior_groups(job, problem, history["values"][:, drawn], effort.paths, keys, particles)
    groups |= {
        "sample_stats": _statistics(chains, drawn),
        "start": parameter_group(problem.space.free, state["start"][:, None]),
    }
    if warmup:
        groups["warmup_posterior"] = parameter_group(problem.space.free, history["values"][:, :warmup])
        groups["warmup_sample_stats"] = _statistics(chains, slice(warmup))
    settings = asdict(effort) | {"resampling": problem.resampling, "ess_threshold": problem.threshold}
    return job.finish(
        effort.method.removesuffix("-ukf"), groups, settings, facts | where_it_ran(problem), problems, notes
    )


def _by_population(job: Job, problem: Problem, effort: Effort, identity: dict[str, Any]) -> Run:
    members = effort.draws or 1000
    particles = effort.particles or (1 if problem.equations.deterministic else FIRST_PARTICLES)
    population, rows, evidence = SMC2(problem, members, particles).run(
        job.seed, job.checkpoint, identity, job.progress
    )
    values, keys = problem.space.constrain(population["u"]).cpu().numpy(), population["keys"].cpu().numpy()
    groups = posterior_groups(job, problem, values[None], effort.paths, keys[None], particles)
    estimates = {
        "log_likelihood_estimate": (("chain", "draw"), population["log_likelihood"][None].cpu().numpy())
    }
    groups["sample_stats"] = xr.Dataset(estimates, draw_axes(1, members))
    distinct, problems = len(np.unique(values, axis=0)), []
    if distinct < max(members / 2, 100):
        problems.append(
            f"Only {distinct} of the {members} members are distinct. Use more --particles and --draws."
        )
    facts = {
        "log_evidence": evidence,
        "draws": members,
        "distinct_draws": distinct,
        "particles": particles,
        "rows_used": rows,
    }
    return job.finish("smc2", groups, asdict(effort), facts | where_it_ran(problem), problems)


def sample_run(job: Job, problem: Problem, effort: Effort) -> Run:
    if not len(problem.space):
        raise InputError(
            "Every parameter is fixed, so there is nothing to infer. Free one with --prior, or use `filter`."
        )
    if effort.method == "auto":
        effort = replace(effort, method="dram" if problem.equations.deterministic else "pmmh")
    problem.filter(effort.particles or 1)  # refuses what cannot fit
    settings: dict[str, Any] = {
        "method": effort.method,
        "particles": effort.particles,
        "resampling": [problem.resampling, problem.threshold],
    }
    identity = job.identity(*fingerprints(problem), **settings)
    try:
        return (_by_population if effort.method == "smc2" else _by_chains)(job, problem, effort, identity)
    except NoStartError as error:
        parameters, keys = (
            problem.space.complete(problem.space.typical()[None]),
            draw_keys(random_source(job.seed), 1),
        )
        cause = explain_collapse(problem, parameters, keys, effort.particles or FIRST_PARTICLES)
        raise InputError(f"{error} At the prior medians: {cause}") from None
