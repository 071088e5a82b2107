"""From files to a network with its counts and covariates, week by week."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbgc.data.clock import Clock, Moment, common_clock
from torchbgc.data.files import Source, describe_source, is_netcdf, load_netcdf, locate, read_tables
from torchbgc.data.matching import check_names, claim, spellings
from torchbgc.data.selecting import check_selection, restricted_forcing
from torchbgc.data.variables import Variable
from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.run import Run
from torchbgc.systems.base import Provenance
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons, read_waterways
from torchbgc.systems.network.counts import (
    NO_COUNTS,
    read_counts,
    read_covariates,
    wanted_covariates,
    with_counts,
    with_covariates,
)
from torchbgc.systems.network.fjord import fjord
from torchbgc.systems.network.network import Network, Waterways, week_of

#: Nearly four centuries. A longer run can only come from a mistake in its times.
MOST_WEEKS = 20_000
#: Where a simulation with no data starts: a Monday, early in the default season.
_DEFAULT_START = "2018-01-08"
#: The SD of a made-up covariate about its yearly wave, whose amplitude is 1.
_COVARIATE_NOISE = 0.3


class NetworkData(NamedTuple):
    network: Network
    provenance: Provenance


def read_network(
    model: NetworkModel, inputs: Inputs, polygons: Polygons, earlier: Run | None = None
) -> NetworkData:
    """For a forecast, `earlier` is the run that it goes on from, whose clock, network and scales it keeps."""
    reading = inputs.reading
    check_names(reading, ["density", *model.covariates])
    if inputs.forcing is not None and not model.covariates:
        raise InputError(
            "--forcing holds covariates. Name those to use, as in --option covariates=temperature."
        )
    source = inputs.obs if inputs.forcing is None else inputs.forcing
    covariates = wanted_covariates(model.covariates)
    names = spellings(covariates)
    obs_tables = [] if inputs.obs is None else read_tables(inputs.obs, reading, names=names)
    tables = obs_tables if inputs.forcing is None else read_tables(inputs.forcing, reading, "forcing", names)
    if source is not None:
        check_selection([*obs_tables, *tables], reading)
    claim(tables, covariates, reading)
    counts, note = (
        (None, "") if inputs.obs is None else read_counts(obs_tables, describe_source(inputs.obs), reading)
    )
    start = _DEFAULT_START if inputs.start is None and counts is None else inputs.start
    clock = common_clock([counts] if counts else [], reading, start)
    if earlier:
        origin = earlier.settings["origin"]
        clock = Clock(np.datetime64(origin) if origin else None, reading.date_order)
        first = earlier.settings["last_week"] + 1
    else:
        first = _first_week(counts, start, clock)
    last = _last_week(counts, inputs.end, clock, default=first + model.weeks - 1)
    if not 0 <= last - first < MOST_WEEKS:
        raise InputError(
            f"The run would last {last - first + 1} weeks, and must last from 1 to {MOST_WEEKS:,}. Check its "
            "start and end."
        )

    dated = clock.origin is not None
    fallback = _stored_waterways(earlier or inputs.obs)
    if fallback is None and counts is None:
        fallback = fjord(model.polygons)
    waterways = read_waterways(polygons, counts.frame["site"] if counts else [], fallback, reading, dated)
    season = (model.season[0], model.season[1])
    scales = earlier.settings["scales"] if earlier else {}
    network = Network(waterways, np.arange(first - 1, last + 1), dated, season, NO_COUNTS, scales=scales)
    if counts:
        network = with_counts(network, counts, clock)
    if model.covariates:
        if source is None and not earlier:
            network = _made_up_covariates(network, model.covariates)
        else:
            tables = restricted_forcing(tables, reading, beside_observations=inputs.forcing is None)
            network = read_covariates(
                network, model.covariates, tables, describe_source(source), clock, reading
            )

    notes = [note] if note else []
    notes += _described(network, counts)
    for_forecasts = {"last_week": last, "scales": network.scales}
    return NetworkData(network, Provenance(notes, clock.origin, for_forecasts=for_forecasts))


def _first_week(counts: Variable | None, start: Moment, clock: Clock) -> int:
    day = clock.days(counts)[0] if counts and start is None else clock.moment(start, "start")
    return int(week_of(np.array(day), clock))


def _last_week(counts: Variable | None, end: Moment, clock: Clock, default: int) -> int:
    if end is not None:
        return int(week_of(np.array(clock.moment(end, "end")), clock))
    return int(week_of(clock.days(counts)[-1], clock)) if counts else default


def _stored_waterways(source: Source) -> Waterways | None:
    """The network of a run or of a result file, if the source is one."""
    if isinstance(source, str | os.PathLike):
        path = locate(source, "obs")
        if is_netcdf(path):
            source = Run(load_netcdf(path))
    if isinstance(source, Run) and "network" in source:
        return Waterways.from_dataset(source["network"])
    return None


def _made_up_covariates(network: Network, names: Sequence[str]) -> Network:
    """Each is a yearly wave with a phase of its own, and noise."""
    source = random_source(0, "covariates")
    shape = (len(network.weeks), len(network.waterways.names))
    years = network.days[:, None] / 365.25
    covariates = {}
    for name in names:
        wave = np.cos(2 * np.pi * (years + source.random()))
        covariates[name] = wave + _COVARIATE_NOISE * source.standard_normal(shape)
    return with_covariates(network, covariates)


def _described(network: Network, counts: Variable | None) -> list[str]:
    shape = f"{len(network.waterways.names)} polygons, {network.shares.shape[1]} links"
    if network.waterways.yearly:
        shape += ", by week of the year"
    span = f"run: {Clock(network.origin).span(network.days[1], network.days[-1] + 6)}"
    left_out = len(counts.frame) - len(network.counts) if counts else 0
    if left_out > 0:
        span += f", which leaves out {left_out:,} counts"
    return [shape, span]
