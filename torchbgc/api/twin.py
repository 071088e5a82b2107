"""Twin experiments: infer a known truth from synthetic data, and see what comes back."""

from collections.abc import Mapping

import xarray as xr

from torchbgc.api.binding import read_for
from torchbgc.api.choices import LikelihoodMaker, MethodMaker
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.sample import sample
from torchbgc.api.simulate import simulate
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.base import Model
from torchbgc.modelling.scalars import scalar_parameters
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.groups import quantiles, score_group
from torchbgc.results.run import Run
from torchbgc.results.sites import stored_sites
from torchbgc.systems.box.design import Design
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.sites.inputs import site_names


def with_truth(run: Run, synthetic: Run) -> Run:
    """The run, with the true parameters and states of the simulation that it was fitted to."""
    tree = run.tree.copy()
    true_states = synthetic["states"].isel(chain=0, draw=0, drop=True)
    tree["truth"] = xr.Dataset(_true_values(synthetic))
    tree["true_states"] = true_states
    if "states" in run:
        rows = {}
        for name, draws in run["states"].data_vars.items():
            low, high = quantiles(draws, [0.025, 0.975])
            inside = (low <= true_states[name]) & (true_states[name] <= high)
            rows[str(name)] = {"truth_inside_95": float(inside.where(true_states[name].notnull()).mean())}
        tree["scores"] = score_group(rows)
    return Run(tree, run.model)


def _true_values(synthetic: Run) -> dict[str, float]:
    model = synthetic.model
    if not isinstance(model, Model):
        return {name: float(value) for name, value in synthetic.settings["model"]["fixed"].items()}
    scalars = scalar_parameters(model.parameters, model.coords, stored_sites(synthetic.tree))
    return {name: parameter.typical for name, parameter in scalars.items() if parameter.prior is None}


def twin(
    model: ModelLike,
    truth: Mapping[str, float] | None = None,
    design: Design | None = None,
    *,
    method: str | MethodMaker = "auto",
    likelihood: str | LikelihoodMaker = "auto",
    particles: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    paths: int = 400,
    forcing: Source = None,
    sites: Sites = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    compute: Compute | None = None,
    progress: bool = True,
) -> Run:
    """Simulate data from a known truth, sample their posterior, and compare.

    The summary gains the columns `truth` and `covered`, and the share of days on which each state's 95% band
    holds the true state. The sampler's arguments are those of `sample`.

    Args:
        truth: True values by name. Those that it leaves out are drawn from their priors.
        design: What to observe, when, and how well.
    """
    model = configured(model, params, priors)
    design = design or Design()
    if not isinstance(model, Model):
        raise InputError(
            f"`twin` is for state-space models. For {model.name}, give the result of `simulate` to `sample`."
        )
    model = design.applied_to(model)
    inputs = read_for(model, Inputs(design.like, forcing, start, end, reading or Reading(), sites))[1]
    space = ParameterSpace(scalar_parameters(model.parameters, model.coords, site_names(inputs)))
    from_the_prior = space.draw(random_source(seed, "truth"), 1)[0].tolist()
    true_model = model.with_values(dict(zip(space.names, from_the_prior, strict=True))).with_values(truth or {})
    synthetic = simulate(
        true_model,
        design=design,
        forcing=forcing,
        sites=sites,
        start=start,
        end=end,
        seed=seed,
        reading=reading,
        compute=compute,
        progress=False,
    )
    if synthetic.facts["failed_members"]:
        raise InputError(f"The truth cannot be simulated. {synthetic.summary().problems[0]}")
    last = synthetic["states"]["time"].values[-1]
    run = sample(
        model,
        synthetic,
        method=method,
        likelihood=likelihood,
        particles=particles,
        chains=chains,
        warmup=warmup,
        draws=draws,
        paths=paths,
        end=last,
        seed=seed,
        compute=compute,
        progress=progress,
    )
    return with_truth(run, synthetic)
