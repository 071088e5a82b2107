"""From a monitoring programme's tables to a network's counts and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.forcing import check_coverage
from torchbgc.data.observed import not_found, read_observed, reading_note
from torchbgc.data.options import Reading
from torchbgc.data.variables import Variable, Wanted, extract, refuse, require_positive
from torchbgc.errors import InputError
from torchbgc.systems.network.connectivity import positions
from torchbgc.systems.network.network import Network, week_of

DENSITY = Wanted("density", "1", ("count", "counts", "cells", "concentration", "abundance"), places=("site",))
NO_COUNTS = pd.DataFrame(
    {"row": np.zeros(0, int), "polygon": np.zeros(0, int), "value": np.zeros(0), "censored": np.zeros(0, bool)}
)


def read_counts(source: Source, reading: Reading) -> tuple[Variable, str]:
    tables, where = read_tables(source, reading), describe_source(source)
    found = read_observed(tables, [DENSITY], where, reading)
    frame = found["density"].frame
    if "site" not in frame:
        raise InputError(f"{where}: found no column of sites. Name it with --map site=COLUMN.")
    if not len(frame):
        raise InputError(f"{where} holds no counts.")
    refuse(frame, frame["site"].isin(["", "nan"]).to_numpy(), "has no site.")
    require_positive(frame, "density")
    return found["density"], reading_note(where, found, tables)


def with_counts(network: Network, counts: Variable, clock: Clock) -> Network:
    frame = counts.frame
    rows = week_of(clock.days(counts), clock) - network.weeks[0]
    table = frame[["value", "censored"]].assign(
        row=rows, polygon=positions(frame["site"], network.waterways.names, counts.source)
    )
    table = table[(rows >= 1) & (rows < len(network.weeks))]
    if not len(table):
        raise InputError(
            f"{counts.source} has no count from "
            f"{Clock(network.origin).span(network.days[1], network.days[-1] + 6)}."
        )
    return replace(network, counts=table.sort_values(["row", "polygon", "value"], ignore_index=True))


def _weekly(variable: Variable, name: str, network: Network, clock: Clock, max_gap: float | None) -> np.ndarray:
    """Weekly means.

    A polygon with none takes that week's mean over the others; an empty week is interpolated.
    """
    frame, names = variable.frame, network.waterways.names
    polygon = positions(frame["site"], names, variable.source) if "site" in frame else 0
    table = frame.assign(week=week_of(clock.days(variable), clock), polygon=polygon)
    means = table.pivot_table("value", "week", "polygon").reindex(columns=range(len(names)))
    weeks, values = means.index.to_numpy(), means.T.fillna(means.mean(axis=1)).to_numpy()
    check_coverage(
        weeks * 7.0 - 3 * network.dated,
        network.days,
        f"The covariate {name} in {variable.source}",
        Clock(network.origin),
        max_gap,
    )
    return np.stack([np.interp(network.weeks, weeks, series) for series in values], 1)


def with_covariates(network: Network, covariates: Mapping[str, np.ndarray]) -> Network:
    """Scales that the network already has are kept, as a forecast needs."""
    scales = {name: (float(x.mean()), float(x.std()) or 1.0) for name, x in covariates.items()}
    return replace(network, covariates=dict(covariates), scales=scales | network.scales)


def read_covariates(
    network: Network, names: Sequence[str], source: Source, clock: Clock, reading: Reading
) -> Network:
    if source is None:
        raise InputError(
            f"The covariates {', '.join(names)} are needed for every week. Give them with --forcing."
        )
    tables, covariates = read_tables(source, reading, "forcing"), {}
    for name in names:
        variable = extract(tables, Wanted(name, places=("site",)), reading)
        if variable is None or not len(variable.frame):
            raise not_found(tables, describe_source(source), [name], reading)
        covariates[name] = _weekly(variable, name, network, clock, reading.max_gap)
    return with_covariates(network, covariates)
