"""Bottle samples, their sampling events, and the trajectories that lead to each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.matching import Wanted, spellings
from torchbgc.data.observed import read_observed
from torchbgc.data.options import Reading
from torchbgc.data.selecting import check_selection
from torchbgc.data.variables import Variable, refuse, require_positive
from torchbgc.errors import InputError, warn
from torchbgc.modelling.column import ColumnModel, Profile
from torchbgc.systems.column.events import Events, locate_events, number_events
from torchbgc.systems.column.forcing import ColumnForcing

_PLACES = ("depth", "event", "latitude", "longitude")
_COLUMNS = ["variable", "time", "depth", "value", "censored", "above", "event", "latitude", "longitude"]


class Bottles(NamedTuple):
    variables: dict[str, Variable]
    #: How they were read, for the user.
    note: str


@dataclass
class Matched:
    """The bottles that a run reaches, and where in the run each of their events lies."""

    #: `event` numbers the rows of the arrays below.
    table: pd.DataFrame
    #: Each event's day of the run, and its trajectories, nearest first, padded with -1.
    days: np.ndarray
    trajectories: np.ndarray
    notes: list[str]

    @property
    def values_or_limits(self) -> np.ndarray:
        """The table holds a value below a limit as half of it."""
        return self.table["value"].to_numpy() * np.where(self.table["censored"] & ~self.table["above"], 2, 1)


def read_bottles(
    model: ColumnModel, source: Source, reading: Reading, elsewhere: Collection[str] = ()
) -> Bottles:
    """Whichever of the model's observed quantities the source holds, with their depths and places.

    --where may also name what is `elsewhere`, in the forcing.
    """
    wanted = [
        Wanted(name, profile.units, profile.aliases, profile.plausible, _PLACES)
        for name, profile in model.observed.items()
    ]
    tables = read_tables(source, reading, names=spellings(wanted))
    check_selection(tables, reading, elsewhere)
    where = describe_source(source)
    found, note = read_observed(tables, wanted, where, reading)
    if not any(len(variable.frame) for variable in found.values()):
        raise InputError(f"{where} holds no value of {' or '.join(found)}.")
    for name, variable in found.items():
        _check_values(variable.frame, name, model.observed[name], where)
    return Bottles(found, note)


def _check_values(frame: pd.DataFrame, name: str, profile: Profile, where: str) -> None:
    """Every value needs a depth, and must be positive if its logarithm is fitted."""
    if "depth" not in frame:
        raise InputError(f"{where}: found no depth for {name}. Name its column with --map depth=COLUMN.")
    has_depth = (frame["depth"] >= 0).to_numpy()
    refuse(frame, ~has_depth, "has no depth, or a negative one.")
    if profile.logarithmic:
        require_positive(frame, name)
        zero = (frame["value"] == 0).to_numpy()
        refuse(frame, zero, "needs a detection limit above 0, since its logarithm is fitted.")


def bottle_table(found: Mapping[str, Variable], clock: Clock) -> pd.DataFrame:
    """One row for each value, with its event's number. A value below a limit counts as half of it."""
    frames = [
        variable.frame.assign(variable=name, time=clock.days(variable)) for name, variable in found.items()
    ]
    table = pd.concat(frames, ignore_index=True).reindex(columns=_COLUMNS)
    table["value"] = table["value"].where(~table["censored"] | table["above"], table["value"] / 2)
    table["event"] = number_events(table)
    return table


def match(table: pd.DataFrame, forcing: ColumnForcing, model: ColumnModel, clock: Clock) -> Matched:
    """Keep the bottles that a trajectory reaches, above the sea bed and within the model's column."""
    events = locate_events(table, forcing, model)
    floors = _floors(events, forcing, model.depth)
    in_column = table["depth"].to_numpy() <= floors[events.of_bottle]

    notes = []
    if not in_column.all():
        notes.append(f"{int((~in_column).sum()):,} values from below the column are left out")
    if not events.reached.all():
        note = _unreached_note(events, clock.span(forcing.grid[0], forcing.grid[-1]), model.match_radius)
        notes.append(note)
        warn(f"{note}.")

    keep = events.reached[events.of_bottle] & in_column
    if not keep.any():
        raise InputError(f"No bottle can be compared with the model: {'; '.join(notes)}.")
    used, renumbered = np.unique(events.of_bottle[keep], return_inverse=True)
    kept = table[keep].assign(event=renumbered).reset_index(drop=True)
    return Matched(kept, events.days[used], events.trajectories[used], notes)


def _floors(events: Events, forcing: ColumnForcing, depth: float) -> np.ndarray:
    """Where the water ends at each event: at the column's depth, or the sea bed of its nearest trajectory."""
    reached = events.reached
    sea_bed = forcing.sea_bed[events.days[reached], events.trajectories[reached, 0]]
    floors = np.full(len(reached), depth, dtype=float)
    floors[reached] = sea_bed.clip(max=depth)
    return floors


def _unreached_note(events: Events, span: str, radius: float) -> str:
    outside = int((~events.in_run).sum())
    too_far = int((events.in_run & ~events.reached).sum())
    return (
        f"{outside + too_far} of {len(events.days)} events are left out: {outside} lie outside the run "
        f"({span}), and {too_far} have no trajectory within {radius:g} km (the option match_radius)"
    )
