"""The groups by which a posterior is scored and checked in ArviZ, for each kind of system."""

from collections.abc import Iterable
from typing import cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods import box_terms
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.groups import Array, DrawAxes, as_array, evenly_spaced, statistics_group, time_axis
from torchbgc.results.pointwise import log_likelihood_group, one_step_group, replicates_like
from torchbgc.systems.base import Paths
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.network.groups import input_groups
from torchbgc.systems.network.predicting import count_terms, drawn_counts
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.network.unrolled import MOST_POLYGONS
from torchbgc.systems.prior import prior_values
from torchbgc.systems.sites.system import SitesSystem

#: A column's or a network's replicates come from so many draws of the prior, since each is dear.
_PRIOR_REPLICATES = 50
#: The draws at which a small network's weeks are filtered.
_FILTERED_DRAWS = 32


def log_prior_group(space: ParameterSpace, draws: Array) -> xr.Dataset:
    """The joint density of each draw, in the parameters' own units."""
    values = torch.tensor(as_array(draws), dtype=torch.float64)
    return statistics_group({"parameters": as_array(space.log_prior_of_values(values))})


def of_boxes(system: BoxSystem | SitesSystem, lots: Iterable[Paths], axes: DrawAxes, seed: int) -> Groups:
    """The paths come a lot at a time, since all of them might not fit in memory."""
    sites = list(system) if isinstance(system, SitesSystem) else [None]
    of_lots, parameters = [], []
    for lot in lots:
        own = [(site.box, site.paths(lot)) if site else (cast(BoxSystem, system), lot) for site in sites]
        of_lots.append([box_terms.given_the_states(box, paths) for box, paths in own])
        parameters.append(lot.parameters)
    terms = [torch.cat(of_a_site) for of_a_site in zip(*of_lots, strict=True)]
    sets = torch.cat(parameters)
    boxes = [(site.box, site.parameters(sets)) if site else (cast(BoxSystem, system), sets) for site in sites]
    integrating = system.noise_size > 0 and box_terms.needs_integrating(torch.cat(terms, 1), boxes)
    source = random_source(seed, "scores")
    if isinstance(system, BoxSystem):
        return box_terms.pointwise_groups(system, terms[0], sets, axes, integrating, source)
    return dict(
        system.findings(
            lambda site: Findings(
                box_terms.pointwise_groups(
                    site.box, terms[site.number], site.parameters(sets), axes, integrating, source
                )
            )
        ).groups
    )


def of_a_column(likelihood: BottleLikelihood, parameters: Tensor, axes: DrawAxes, seed: int) -> Groups:
    """The bottles of one event share their errors, so each event is one term."""
    system, errors = likelihood.system, likelihood.errors
    observed = system.input_findings().groups["observed_data"]
    source = random_source(seed, "scores")

    def replicates(predicted: Tensor, sets: Tensor, draws: DrawAxes) -> xr.Dataset:
        drawn = errors.added(predicted, errors.draw(sets, source))
        return replicates_like(
            observed, {name: drawn[:, rows] for name, rows in system.sampler.rows.items()}, draws
        )

    predicted = likelihood.predict(parameters)
    events, first_bottles = np.unique(as_array(errors.event), return_index=True)
    terms = likelihood.of_events(errors.scaled(predicted), parameters)[:, events]
    times = time_axis(
        "time", system.bottles.table["time"].to_numpy()[first_bottles], system.data.forcing.origin
    )
    groups = {
        "log_likelihood": log_likelihood_group(
            terms, axes, np.full(len(events), "event"), times, "the parameters"
        ),
        "one_step_scores": one_step_group(terms, times, "exact solves"),
        "posterior_predictive": replicates(predicted, parameters, axes),
    }
    if not system.space.improper:
        count = min(_PRIOR_REPLICATES, len(parameters))
        sets = system.space.complete(prior_values(system.space, count, seed))
        groups["prior_predictive"] = replicates(likelihood.predict(sets), sets, DrawAxes.of(1, count))
    return groups


def of_a_network(system: NetworkSystem, paths: Paths, seed: int) -> Groups:
    network = system.network
    observed = input_groups(network)["observed_data"]
    source = random_source(seed, "scores")
    density = system.blooms(paths.states).density
    times = time_axis("time", network.days[network.counts["row"]], network.origin)
    groups = {
        "log_likelihood": log_likelihood_group(
            count_terms(system, density, paths.parameters),
            paths.axes,
            np.full(len(network.counts), "density"),
            times,
            "the parameters, and the densities of the same draw",
        ),
        "posterior_predictive": replicates_like(
            observed, {"density": drawn_counts(system, density, paths.parameters, source)}, paths.axes
        ),
    }
    if not system.space.improper:
        count = min(_PRIOR_REPLICATES, len(paths.parameters))
        sets = system.space.complete(prior_values(system.space, count, seed))
        drawn = drawn_counts(system, system.solver.simulate(sets, source).density, sets, source)
        groups["prior_predictive"] = replicates_like(observed, {"density": drawn}, DrawAxes.of(1, count))
    if system.polygons <= MOST_POLYGONS:  # beyond that, the filter is too noisy
        groups["one_step_scores"] = _weekly_scores(system, paths.parameters, source)
    return groups


def _weekly_scores(system: NetworkSystem, parameters: Tensor, source: np.random.Generator) -> xr.Dataset:
    network = system.network
    parameters = parameters[evenly_spaced(len(parameters), 1, _FILTERED_DRAWS)]
    increments = NetworkFilter(system).increments(parameters, draw_keys(source, len(parameters)))
    weeks = np.unique(network.counts["row"])
    times = time_axis("time", network.days[weeks], network.origin)
    return one_step_group(increments[:, weeks], times, "the particle filter")
