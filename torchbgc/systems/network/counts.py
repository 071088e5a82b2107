"""From a monitoring programme's tables to a network's counts and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.forcing import check_coverage
from torchbgc.data.matching import Wanted
from torchbgc.data.observed import not_found, read_observed
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.variables import Variable, extract, refuse, require_positive
from torchbgc.errors import InputError
from torchbgc.modelling.network import storable
from torchbgc.systems.network.names import positions
from torchbgc.systems.network.network import DAYS_PER_WEEK, Network, first_days, week_of

DENSITY = Wanted(
    "density", "1", aliases=("count", "counts", "cells", "concentration", "abundance"), places=("site",)
)
#: The `counts` of a network that has none.
NO_COUNTS = pd.DataFrame(
    {
        "row": np.zeros(0, int),
        "polygon": np.zeros(0, int),
        "value": np.zeros(0),
        "censored": np.zeros(0, bool),
        "above": np.zeros(0, bool),
    }
)


class Counts(NamedTuple):
    density: Variable
    #: How they were read, for the user.
    note: str


def wanted_covariates(names: Sequence[str]) -> list[Wanted]:
    return [Wanted(name, aliases=(storable(name),), places=("site",)) for name in names]


def read_counts(tables: Sequence[Table], where: str, reading: Reading) -> Counts:
    """The counts in a source. Each needs a site, and must be positive or censored."""
    found = read_observed(tables, [DENSITY], where, reading)
    density = found.variables[DENSITY.name]
    frame = density.frame
    if "site" not in frame:
        raise InputError(f"{where}: found no column of sites. Name it with --map site=COLUMN.")
    if not len(frame):
        raise InputError(f"{where} holds no counts.")
    refuse(frame, frame["site"].isin(["", "nan"]).to_numpy(), "has no site.")
    cause = (
        "follows '>', but an upper limit must be positive. Write the most that could be counted, as in >500."
    )
    refuse(frame, (frame["above"] & (frame["value"] <= 0)).to_numpy(), cause)
    require_positive(frame, DENSITY.name)
    return Counts(density, found.note)


def with_counts(network: Network, counts: Variable, clock: Clock) -> Network:
    """The network with the counts that fall in its weeks, each at its row and polygon."""
    rows = week_of(clock.days(counts), clock) - network.weeks[0]
    polygons = positions(counts.frame["site"], network.waterways.names, counts.source)
    table = counts.frame[["value", "censored", "above"]].assign(row=rows, polygon=polygons)
    table = table[(rows >= 1) & (rows < len(network.weeks))]
    if not len(table):
        last_day = network.days[-1] + (DAYS_PER_WEEK - 1)
        span = Clock(network.origin).span(network.days[1], last_day)
        raise InputError(f"{counts.source} has no count from {span}.")
    return replace(network, counts=table.sort_values(["row", "polygon", "value"], ignore_index=True))


def with_covariates(network: Network, covariates: Mapping[str, np.ndarray]) -> Network:
    """The network with these covariates. Scales that it already has are kept, as a forecast needs."""
    scales = {}
    for name, values in covariates.items():
        mean = float(values.mean())
        sd = float(values.std()) or 1.0  # a constant covariate standardises to 0
        scales[name] = (mean, sd)
    return replace(network, covariates=dict(covariates), scales=scales | network.scales)


def read_covariates(
    network: Network, names: Sequence[str], tables: Sequence[Table], where: str, clock: Clock, reading: Reading
) -> Network:
    """The network with the covariates of these names, read for every week and polygon."""
    if not tables:
        raise InputError(
            f"The covariates {', '.join(names)} are needed for every week. Give them with --forcing."
        )
    covariates = {}
    for name, one in zip(names, wanted_covariates(names), strict=True):
        variable = extract(tables, one, reading)
        if variable is None or not len(variable.frame):
            raise not_found(tables, where, [name], reading)
        means = _weekly_means(variable, network.waterways.names, clock)
        covariates[name] = _on_weeks(means, network, f"The covariate {name} in {variable.source}", reading)
    return with_covariates(network, covariates)


def _weekly_means(variable: Variable, names: np.ndarray, clock: Clock) -> pd.DataFrame:
    """A row for each week that has values, and a column for each polygon.

    A polygon with no value takes that week's mean over the others. So values with no site, which are put in
    polygon 0, serve for all.
    """
    frame = variable.frame
    polygons = positions(frame["site"], names, variable.source) if "site" in frame else 0
    table = frame.assign(week=week_of(clock.days(variable), clock), polygon=polygons)
    means = table.pivot_table(values="value", index="week", columns="polygon")
    means = means.reindex(columns=range(len(names)))
    over_polygons = means.mean(axis=1)
    return means.T.fillna(over_polygons).T


def _on_weeks(means: pd.DataFrame, network: Network, what: str, reading: Reading) -> np.ndarray:
    """As [weeks, polygons], with empty weeks interpolated. `what` names a covariate that falls short."""
    weeks = means.index.to_numpy()
    days = first_days(weeks, network.dated)
    check_coverage(days, network.days, what, Clock(network.origin), reading.max_gap)
    by_polygon = [np.interp(network.weeks, weeks, series) for series in means.to_numpy().T]
    return np.stack(by_polygon, axis=1)
