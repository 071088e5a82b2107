"""The commands, each as one call.

`model` is a built-in name, 'file.py:Name', a class or a model. `obs`, `forcing` and `params` are paths,
names of public data sets, DataFrames, Datasets, runs, or dicts. `params` fixes parameters, and `priors`
frees them. `start` and `end` are days or dates. With `output`, the run is saved and can be resumed.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torchbgc.api.blooms import fit_blooms, forecast_network, simulate_network
from torchbgc.api.columns import fit_column, simulate_column
from torchbgc.api.filtering import filter_run
from torchbgc.api.forecasting import forecast_run
from torchbgc.api.job import Job, started
from torchbgc.api.loading import ModelLike, configured, model_of
from torchbgc.api.networks import network_inputs, regrouped
from torchbgc.api.sampling import Effort, sample_run
from torchbgc.api.simulating import Design, simulate_run
from torchbgc.api.variational import fit_deterministic
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, require_count
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.run import Run, open_run
from torchbgc.results.storage import PathLike
from torchbgc.systems.box.system import Problem
from torchbgc.systems.box.timeline import Timeline
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.unrolled import Unrolled

Priors = Mapping[str, Any] | None


def _state_space(job: Job) -> tuple[Equations, Timeline]:
    if not isinstance(job.model, NetworkModel):
        return job.state_space()
    unrolled = Unrolled(job.model, network_inputs(job))
    job.regroup = partial(regrouped, unrolled.network)
    return Equations(unrolled), unrolled.timeline()


def simulate(
    model: ModelLike,
    *,
    members: int = 1,
    design: Design | None = None,
    forcing: Source = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """An ensemble from the prior. One member runs at the typical values, and can be given as `obs`."""
    require_count("members", members)
    model, design = configured(model, params, priors), design or Design()
    if isinstance(model, ColumnModel | NetworkModel) and (design.times or design.errors):
        raise InputError(f"{model.name} takes its sampling design from a file alone. Give one with --obs.")
    job = Job(
        "simulate",
        design.applied_to(model),
        design.like,
        forcing,
        start,
        end,
        seed,
        Checkpoint(output, False, overwrite),
    )
    with started(job, reading, polygons, compute, progress):
        if isinstance(model, ColumnModel | NetworkModel):
            return (simulate_column if isinstance(model, ColumnModel) else simulate_network)(job, members)
        equations, timeline = job.state_space()
        return simulate_run(job, equations, design.schedule(timeline), members)


def filter(
    model: ModelLike,
    obs: Source,
    *,
    method: str = "particle",
    particles: int | None = None,
    paths: int = 400,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    forcing: Source = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """The likelihood and the smoothed states at fixed parameters. The method "ukf" estimates them too."""
    require_count("paths", paths, 0)
    job = Job(
        "filter",
        configured(model, params, priors),
        _needed(obs),
        forcing,
        start,
        end,
        seed,
        Checkpoint(output, False, overwrite),
    )
    with started(job, reading, polygons, compute, progress):
        return filter_run(
            job, Problem(*_state_space(job), job.compute, resampling, ess_threshold), method, particles, paths
        )


def sample(
    model: ModelLike,
    obs: Source,
    *,
    method: str = "auto",
    particles: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    paths: int = 400,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    forcing: Source = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """The posterior, by "pmmh", "pmmh-ukf", "dram" or "smc2". With no `draws`, chains run until they agree."""
    effort = Effort(method, particles, chains, warmup, draws, paths)
    job = Job(
        "sample",
        configured(model, params, priors),
        _needed(obs),
        forcing,
        start,
        end,
        seed,
        Checkpoint(output, resume, overwrite),
    )
    with started(job, reading, polygons, compute, progress):
        return sample_run(job, Problem(*_state_space(job), job.compute, resampling, ess_threshold), effort)


def fit(
    model: ModelLike,
    obs: Source,
    *,
    restarts: int | None = None,
    steps: int | None = None,
    forcing: Source = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """By gradients: least squares for a water column, and SVI for blooms or a deterministic model."""
    require_count("restarts", restarts)
    require_count("steps", steps)
    job = Job(
        "fit",
        configured(model, params, priors),
        _needed(obs),
        forcing,
        start,
        end,
        seed,
        Checkpoint(output, resume, overwrite),
    )
    with started(job, reading, polygons, compute, progress):
        if isinstance(job.model, ColumnModel):
            return fit_column(job, restarts or 4, steps or 60)
        if isinstance(job.model, NetworkModel):
            return fit_blooms(job, restarts or 3, steps or 5000)
        if restarts not in (None, 1):
            raise InputError(
                f"{job.model.name} is fitted once, from a search of its whole prior. Leave out --restarts."
            )
        return fit_deterministic(job, steps or 5000)


def forecast(
    run: Run | PathLike,
    until: Moment,
    *,
    members: int = 4000,
    threshold: float | None = None,
    obs: Source = None,
    forcing: Source = None,
    model: ModelLike = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Carry a run's parameters and final states forward. With `obs`, score the forecast against them."""
    require_count("members", members)
    run = open_run(run)
    if "predictions" in run:
        raise InputError("This run is a forecast already. Forecast from the run that it came from.")
    if "states" not in run:
        raise InputError("This run holds no states to go on from. Make it again with --paths above 0.")
    model = model_of(run, model)
    if isinstance(model, ColumnModel):
        raise InputError("To run a fitted column under new forcing, use `simulate` with --params RUN.")
    if threshold is not None and not isinstance(model, NetworkModel):
        raise InputError(f"--threshold is for bloom models, and this run is of {model.name}.")
    job = Job("forecast", model, obs, forcing, None, until, seed, Checkpoint(output, False, overwrite))
    with started(
        job,
        reading,
        polygons,
        compute,
        progress,
    ):
        return (
            forecast_network(job, run, members, threshold)
            if isinstance(model, NetworkModel)
            else forecast_run(job, run, members)
        )


def _needed(obs: Source) -> Source:
    if obs is None:
        raise InputError("This command needs observations. Give them with --obs.")
    return obs
