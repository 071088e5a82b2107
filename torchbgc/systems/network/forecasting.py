"""Carry a run's blooms forward, as the risk of passing a threshold, and score that risk."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchbgc.data.formats.stored_run import ABOVE, BELOW
from torchbgc.errors import InputError, warn
from torchbgc.kernels.philox import random_source
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, score_group
from torchbgc.results.run import Run, values_of_paths
from torchbgc.systems.network.groups import probability_group, state_groups
from torchbgc.systems.network.network import Network
from torchbgc.systems.network.solver import Blooms, Named, NetworkSolver
from torchbgc.systems.network.system import NetworkSystem

#: A filter that gives each week's chance of a count above the threshold, from the counts before it.
WeekAhead = Callable[[NetworkSolver, Named, Blooms, float, np.random.Generator], Tensor]
#: The risks rest on every member. This many paths are enough for the figures' bands, and keep the file small.
_STORED_PATHS = 200


def forecast_network(
    system: NetworkSystem, run: Run, members: int, threshold: float, seed: int, week_ahead: WeekAhead
) -> Findings:
    system.require_room(members)
    solver = system.solver
    network = system.network
    source = random_source(seed, "forecast")
    parameters, start = _starting_points(system, run, members, source)
    paths = system.wide_solver.simulate(parameters, source, start)
    risk = _risk(paths, solver.named(parameters)["sigma_eps"], threshold)

    stored = Blooms(*(part[:, :_STORED_PATHS] for part in paths))
    groups = {
        "risk": probability_group(network, risk),
        "states": state_groups(network, stored, DrawAxes.of(1, min(members, _STORED_PATHS)))["states"],
    }
    if len(network.counts) and "observed_data" in run:
        medians = solver.named(parameters.median(0).values)
        rolling = as_array(week_ahead(solver, medians, start, threshold, source))
        groups["one_step_ahead"] = probability_group(network, {"count_exceedance": rolling})
        forecasts = {"one week ahead": rolling, "from the end of the run": risk["count_exceedance"]}
        groups["scores"] = _brier_scores(network, forecasts, run, threshold)

    week, polygon = np.unravel_index(risk["exceedance"].argmax(), risk["exceedance"].shape)
    note = (
        f"The highest risk is {risk['exceedance'].max():.0%}, at {network.waterways.names[polygon]} in "
        f"week {week + 1} of the forecast."
    )
    return (
        Findings(groups, {"threshold": threshold, "members": members}, notes=[note]) + system.input_findings()
    )


def _starting_points(
    system: NetworkSystem, run: Run, members: int, source: np.random.Generator
) -> tuple[Tensor, Blooms]:
    """The parameters and the last week of the run's paths, taken in turn until there are enough."""
    solver = system.solver
    last = run["states"].isel(time=-1, drop=True)
    if list(system.network.waterways.names) != list(last["polygon"].values):
        raise InputError("The forecast's network must have the same polygons as the run's.")
    chosen = np.arange(members) % last["favourable"].size
    values = values_of_paths(run, "posterior" if "posterior" in run else "prior", last, system.space.names)
    E = source.random(members) < last["favourable"].values.ravel()[chosen]  # a fit stores probabilities
    density = solver.tensor(last["density"].values.reshape(-1, system.polygons)[chosen])
    start = Blooms(solver.tensor(E[:, None]), torch.zeros_like(density), density)
    return system.space.complete(solver.tensor(values[chosen])), start


def _risk(paths: Blooms, sigma_eps: Tensor, threshold: float) -> dict[str, np.ndarray]:
    """Probabilities for each week after row 0."""
    density = paths.density[1:]
    events = {
        "favourable": paths.favourable[1:, :, 0],
        "initiation": paths.initiation[1:],
        "exceedance": (density > threshold).double(),
        "count_exceedance": torch.special.ndtr((density / threshold).log() / sigma_eps),
    }
    return {name: as_array(happens.mean(1)) for name, happens in events.items()}


def _brier_scores(
    network: Network, forecasts: Mapping[str, np.ndarray], run: Run, threshold: float
) -> xr.Dataset:
    """Of the forecasts, each [weeks - 1, polygons], and of two baselines."""
    counts = network.counts
    happened = _passed(threshold, counts["value"], network.limit_marks, "The Brier scores")
    past = run["observed_data"].to_dataframe()
    past["above"] = _passed(
        threshold, past["density"], past["density_censored"].to_numpy(), "The two baselines"
    )

    weeks = counts["row"].to_numpy() - 1
    polygons = counts["polygon"].to_numpy()
    chances = {name: chance[weeks, polygons] for name, chance in forecasts.items()}
    chances["persistence"] = _persistence(network, happened, past)[weeks, polygons]
    chances["climatology"] = _monthly_rates(network, past)[network.months[counts["row"]] - 1]
    return score_group(
        {name: {"count": len(counts), "brier": ((p - happened) ** 2).mean()} for name, p in chances.items()}
    )


def _passed(threshold: float, values: pd.Series, marks: np.ndarray, what_rests_on_them: str) -> pd.Series:
    """1 or 0 for each count. One whose limit leaves that open is guessed, with a warning.

    To leave it out would be to choose the counts by their outcome.
    """
    lowest = values.to_numpy().max(where=marks == BELOW, initial=0)
    highest = values.to_numpy().min(where=marks == ABOVE, initial=np.inf)
    is_open = ((marks == ABOVE) & (values < threshold)) | ((marks == BELOW) & (values > threshold))
    if is_open.any():
        remedy = (
            f"A --threshold from {lowest:.12g} to {highest:.12g} would"
            if lowest <= highest
            else "No threshold can"
        )
        warn(
            f"{what_rests_on_them} may be wrong: {is_open.sum()} of their counts have limits that do not tell "
            f"whether {threshold:g} was passed. '>' counts as yes, and '<' as no. {remedy} settle them all."
        )
    return (((values > threshold) & (marks == 0)) | (marks == ABOVE)).astype(float)


def _persistence(network: Network, happened: pd.Series, past: pd.DataFrame) -> np.ndarray:
    """Whether each site's latest count, up to each row, was above the threshold."""
    latest = np.full(network.residency.shape, np.nan)
    latest[network.counts["row"], network.counts["polygon"]] = happened
    latest[0] = past.groupby("site")["above"].last().reindex(network.waterways.names).fillna(0)
    return pd.DataFrame(latest).ffill().to_numpy()


def _monthly_rates(network: Network, past: pd.DataFrame) -> np.ndarray:
    """The share of the fitted counts above the threshold, in each of the twelve months."""
    times = past["time_density"]
    days = (times - pd.Timestamp(0)).dt.days + 3 if network.dated else times  # 1970 began on a Thursday
    months = replace(network, weeks=(days // 7).to_numpy(int)).months
    rates = past["above"].groupby(months).mean()
    return rates.reindex(range(1, 13)).fillna(past["above"].mean()).to_numpy()
