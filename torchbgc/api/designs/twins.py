"""One twin of one design: simulate its data, infer from them, and measure what has narrowed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.binding import AnySystem, bind
from torchbgc.api.choices import at_every_site
from torchbgc.api.designs.targets import Targets
from torchbgc.api.sample import sample
from torchbgc.api.simulate import simulate
from torchbgc.compute import Compute
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.abilities import GivesPaths, Pointwise
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guide.maker import Care
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Context
from torchbgc.methods.near_the_truth import Weighted, posterior_near
from torchbgc.modelling.base import Model
from torchbgc.quiet import quietly
from torchbgc.results.groups import DrawAxes
from torchbgc.results.run import Run
from torchbgc.results.summarising import stacked
from torchbgc.results.vectors import scalars
from torchbgc.systems.base import Demand, Paths, System
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.system import as_box
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.sites.system import SitesSystem
from torchbgc.workers import Workers

#: A twin's paths are worth a second, within these counts.
_FOR_THE_PATHS, _PATHS = 4e10, (64, 400)
#: The guided filter that draws them. It need only come near, since each gives one path.
_FILTER, _CARE = FilterOptions(particles=32), Care(passes=2, pushing=False)
#: The draws in each chain of `sample`. They give an SD within about 7%, and bound its time.
_DRAWS = 60
#: So short a run may fail the checks of `sample`. It serves if the median parameter has this many effective
#: draws.
_LEAST_ESS = 50
#: The filters that show how hard a twin is.
_ESTIMATES = 16
_DEMAND = Demand(sets=256, batches=4)


class Study(NamedTuple):
    model: Model
    designs: Mapping[str, Design]
    #: They reach to the end of any forecast.
    inputs: Inputs
    #: The last time at which anything is observed.
    last: Any
    compute: Compute


class Twin(NamedTuple):
    """Every design gets the same truth and the same process noise, so that their differences are sharp."""

    truth: Mapping[str, float]
    seed: int


class Narrowed(NamedTuple):
    #: For each target. They are NaN if the truth could not be simulated.
    narrowing: np.ndarray
    is_sound: bool
    #: The variance of a small bootstrap filter's log-likelihood at the truth. The time of `sample` grows with
    #: it.
    difficulty: float = math.inf


def synthetic_data(study: Study, design: Design, twin: Twin) -> Run:
    model = design.applied_to(study.model)
    fixed = {name for name, parameter in model.parameters.items() if parameter.prior is None}
    inputs = study.inputs
    run = simulate(
        model.with_values({name: value for name, value in twin.truth.items() if name not in fixed}),
        design=design,
        forcing=inputs.forcing,
        sites=inputs.sites,
        start=inputs.start,
        end=inputs.end,
        seed=twin.seed,
        reading=inputs.reading,
        compute=study.compute,
        progress=False,
    )
    if study.last is not None and "observed_data" in run:
        observed = run["observed_data"]
        run.tree["observed_data"] = observed.isel(
            {dim: observed[dim].values <= study.last for dim in observed.dims}
        )
    return run


class Shared(NamedTuple):
    study: Study
    targets: Targets
    #: By design and site. The twins of one differ only in their values, so each process traces them once.
    kernels: dict[tuple[str, int], dict[str, Any]]


def narrowed(shared: Shared, name: str, twin: Twin, by_sample: bool) -> Narrowed:
    study, targets, kernels = shared
    design = study.designs[name]
    with quietly():  # the first twin has given any warnings
        data = synthetic_data(study, design, twin)
        if data.facts["failed_members"]:
            return Narrowed(np.full(len(targets.labels), np.nan), is_sound=False)
        model = design.applied_to(study.model)
        inputs = Inputs(data, end=data["states"]["time"].values[-1])
        with study.compute.running():
            system = bind(model, inputs, Polygons(), study.compute, demand=_DEMAND)
            if by_sample and len(system.space):
                return _by_sample(model, system, inputs, study.compute, targets, twin)
            boxes = (
                [site.box for site in system] if isinstance(system, SitesSystem) else [as_box(system, "A twin")]
            )
            for number, box in enumerate(boxes):
                box.propagator.compiled = kernels.setdefault((name, number), {})
            return _near_the_truth(system, targets, twin)


def _by_sample(
    model: Model, system: AnySystem, inputs: Inputs, compute: Compute, targets: Targets, twin: Twin
) -> Narrowed:
    paths = _PATHS[1] if targets.states else 0
    run = sample(
        model,
        inputs.obs,
        end=inputs.end,
        draws=_DRAWS,
        paths=paths,
        seed=twin.seed,
        compute=compute,
        progress=False,
    )
    draws = torch.from_numpy(stacked(scalars(run["posterior"])[system.space.names])).flatten(0, 1)
    sds = system.space.unconstrain(draws).std(0)
    narrowing = targets.narrowing(system.space.names, sds, run["states"] if paths else None)
    return Narrowed(narrowing, is_sound=run.summary().table["ess_bulk"].median() >= _LEAST_ESS)


def _near_the_truth(system: AnySystem, targets: Targets, twin: Twin) -> Narrowed:
    space = system.space
    context = Context(random_source(twin.seed, "twin"), twin.seed, Workers())
    smooth = at_every_site(GaussianLikelihood if system.noise_size else DeterministicLikelihood, system)
    assert isinstance(smooth, Pointwise)
    truth = space.unconstrain(torch.tensor([twin.truth[name] for name in space.names], dtype=torch.float64))
    if len(space):
        posterior = posterior_near(truth, targets.prior_of(space.names), smooth, context)
    else:
        posterior = Weighted(truth[None], truth.new_ones(1), is_found=True)
    states = _states(system, posterior, context) if targets.states else None
    sds = posterior.sds if len(space) else truth
    return Narrowed(
        targets.narrowing(space.names, sds, states), posterior.is_found, _difficulty(system, truth, context)
    )


def _difficulty(system: AnySystem, truth: Tensor, context: Context) -> float:
    if not system.noise_size:
        return 0.0
    blind = at_every_site(lambda one: ParticleLikelihood(one, _FILTER), system)
    estimates = context.evaluate(blind, system.space.parameters_at(truth.repeat(_ESTIMATES, 1))).log_likelihood
    return float(estimates.var().nan_to_num(math.inf))


def _states(system: AnySystem, posterior: Weighted, context: Context) -> xr.Dataset:
    def drawing(one: System) -> Likelihood:
        return GuidedLikelihood(one, _FILTER, _CARE) if one.noise_size else DeterministicLikelihood(one)

    likelihood = at_every_site(drawing, system)
    assert isinstance(likelihood, GivesPaths)
    count = int(np.clip(_FOR_THE_PATHS / budget.operations(likelihood), *_PATHS))
    parameters = system.space.parameters_at(posterior.picked(count, context.source))
    paths = Paths(
        likelihood.paths(parameters, draw_keys(context.source, count)), parameters, DrawAxes.of(1, count)
    )
    return system.path_groups(paths, context.seed)["states"]
