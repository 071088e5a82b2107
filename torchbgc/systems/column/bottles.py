"""Bottle samples, their sampling events, and the trajectories that lead to each."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.observed import read_observed, reading_note
from torchbgc.data.options import Reading
from torchbgc.data.variables import Variable, Wanted, refuse, require_positive
from torchbgc.errors import InputError, TorchbgcWarning
from torchbgc.modelling.column import ColumnModel
from torchbgc.systems.column.forcing import ColumnForcing

MOST_TRAJECTORIES, WITHIN_KM = 10, 25.0


def read_bottles(model: ColumnModel, source: Source, reading: Reading) -> tuple[dict[str, Variable], str]:
    tables, where, places = (
        read_tables(source, reading),
        describe_source(source),
        ("depth", "event", "latitude", "longitude"),
    )
    wanted = [Wanted(name, p.units, p.aliases, p.plausible, places) for name, p in model.observed.items()]
    found = read_observed(tables, wanted, where, reading)
    if not any(len(variable.frame) for variable in found.values()):
        raise InputError(f"{where} holds no value of {' or '.join(found)}.")
    for name, variable in found.items():
        frame = variable.frame
        if "depth" not in frame:
            raise InputError(f"{where}: found no depth for {name}. Name its column with --map depth=COLUMN.")
        refuse(frame, ~(frame["depth"] >= 0).to_numpy(), "has no depth, or a negative one.")
        if model.observed[name].logarithmic:
            require_positive(frame, name)
            refuse(
                frame,
                (frame["value"] == 0).to_numpy(),
                "needs a detection limit above 0, since its logarithm is fitted.",
            )
    return found, reading_note(where, found, tables)


def bottle_table(found: Mapping[str, Variable], clock: Clock) -> pd.DataFrame:
    """One row for each value.

    A censored one counts as half its limit. With no event column, a day and place is an event.
    """
    table = pd.concat(
        [v.frame.assign(variable=name, time=clock.days(v)) for name, v in found.items()], ignore_index=True
    )
    table = table.reindex(
        columns=["variable", "time", "depth", "value", "censored", "event", "latitude", "longitude"]
    )
    table["value"] = table["value"].where(~table["censored"], table["value"] / 2)
    keys = [
        np.floor(table["time"] + 1e-6),
        table["event"].astype(object).fillna(""),
        *(table[c].round(1).fillna(0) for c in ("latitude", "longitude")),
    ]
    named = table["event"].notna().all() and (table.groupby("event")["time"].agg(np.ptp) < 2).all()
    table["event"] = table.groupby("event" if named else keys).ngroup()
    return table


def _kilometres(lat1: float, lon1: float, lat2: np.ndarray, lon2: np.ndarray) -> np.ndarray:
    a, b, apart = np.radians(lat1), np.radians(lat2), np.radians(lon2 - lon1)
    return (
        2 * 6371 * np.arcsin(np.sqrt(np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(apart / 2) ** 2))
    )


@dataclass
class Matched:
    #: The bottles that the run reaches. `event` numbers the rows of the arrays below.
    table: pd.DataFrame
    #: Each event's day of the run, and its trajectories, nearest first, padded with -1.
    days: np.ndarray
    trajectories: np.ndarray
    notes: list[str]


def match(table: pd.DataFrame, forcing: ColumnForcing, depth: float, clock: Clock) -> Matched:
    events = table.groupby("event")[["time", "latitude", "longitude"]].mean()
    days = forcing.row(np.ceil(events["time"].to_numpy() - forcing.grid[0] - 1e-6).astype(int))
    inside = (days >= 0) & (days < len(forcing.grid))
    chosen = np.full((len(events), MOST_TRAJECTORIES), -1)
    if forcing.par.shape[1] == 1:
        chosen[inside, 0] = 0
    elif events.isna().any(axis=None) or np.isnan(forcing.latitude + forcing.longitude).any():
        raise InputError(
            "With several trajectories, the forcing and every bottle need a latitude and a longitude."
        )
    else:
        for n in np.flatnonzero(inside):
            away = _kilometres(
                events.iloc[n, 1], events.iloc[n, 2], forcing.latitude[days[n]], forcing.longitude[days[n]]
            )
            nearest = np.argsort(away)[: min(MOST_TRAJECTORIES, int((away <= WITHIN_KM).sum()))]
            chosen[n, : len(nearest)] = nearest
    reached, position = chosen[:, 0] >= 0, events.index.get_indexer(table["event"])
    floor = np.where(reached, forcing.sea_bed[days * inside, chosen[:, 0]].clip(max=depth), depth)
    shallow = table["depth"].to_numpy() <= floor[position]
    notes = [f"{int((~shallow).sum()):,} values from below the column are left out"] * (not shallow.all())
    if not reached.all():
        span = clock.span(forcing.grid[0], forcing.grid[-1])
        notes.append(
            f"{int((~reached).sum())} of {len(events)} events are left out: {int((~inside).sum())} lie "
            f"outside the run ({span}), "
            f"and {int((inside & ~reached).sum())} have no trajectory within {WITHIN_KM:g} km"
        )
        warnings.warn(notes[-1] + ".", TorchbgcWarning, stacklevel=2)
    keep = reached[position] & shallow
    if not keep.any():
        raise InputError("No bottle can be compared with the model: " + "; ".join(notes) + ".")
    used, numbers = np.unique(position[keep], return_inverse=True)
    return Matched(table[keep].assign(event=numbers).reset_index(drop=True), days[used], chosen[used], notes)
