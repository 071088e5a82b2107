"""Sampling events: which bottles were taken together, and which trajectories pass them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.forcing import TIME_TOLERANCE
from torchbgc.errors import InputError
from torchbgc.modelling.column import ColumnModel
from torchbgc.systems.column.forcing import ColumnForcing

_NO_TRAJECTORY = -1
_EARTH_RADIUS_KM = 6371
#: A cast can run past midnight, but a label that spans this many days has been used for several.
_LONGEST_EVENT_DAYS = 2
#: Positions are rounded to a tenth of a degree, about 11 km, since a ship drifts while it samples.
_POSITION_DECIMALS = 1


class Events(NamedTuple):
    """Where the sampling events lie in a run."""

    #: Each event's row of the forcing, and whether the forcing has that row.
    days: np.ndarray
    in_run: np.ndarray
    #: [events, match_trajectories], nearest first, padded with -1.
    trajectories: np.ndarray
    #: For each bottle, its event's index in the arrays above.
    of_bottle: np.ndarray

    @property
    def reached(self) -> np.ndarray:
        """Whether any trajectory leads to each event."""
        return self.trajectories[:, 0] != _NO_TRAJECTORY


def number_events(bottles: pd.DataFrame) -> pd.Series:
    """Each bottle's event, from 0. Unless the file's labels tell events apart, a day and place is one."""
    if _labels_suffice(bottles):
        return bottles.groupby("event").ngroup()
    day = np.floor(bottles["time"] + TIME_TOLERANCE)
    label = bottles["event"].astype(object).fillna("")
    latitude = bottles["latitude"].round(_POSITION_DECIMALS).fillna(0)
    longitude = bottles["longitude"].round(_POSITION_DECIMALS).fillna(0)
    return bottles.groupby([day, label, latitude, longitude]).ngroup()


def _labels_suffice(bottles: pd.DataFrame) -> bool:
    """Whether every bottle has an event's label, and no label is used again on a later date."""
    if bottles["event"].isna().any():
        return False
    durations = bottles.groupby("event")["time"].agg(np.ptp)
    return bool((durations < _LONGEST_EVENT_DAYS).all())


def locate_events(bottles: pd.DataFrame, forcing: ColumnForcing, model: ColumnModel) -> Events:
    """Find the day and the trajectories of each event, from the mean time and position of its bottles."""
    centres = bottles.groupby("event")[["time", "latitude", "longitude"]].mean()
    elapsed = centres["time"].to_numpy() - forcing.grid[0]
    days = forcing.row(np.ceil(elapsed - TIME_TOLERANCE).astype(int))
    in_run = (days >= 0) & (days < len(forcing.grid))

    trajectories = np.full((len(centres), model.match_trajectories), _NO_TRAJECTORY)
    at_station = forcing.par.shape[1] == 1
    if at_station:
        trajectories[in_run, 0] = 0
    else:
        _require_positions(centres, forcing)
        for event in np.flatnonzero(in_run):
            within = _trajectories_within(model.match_radius, centres.iloc[event], forcing, days[event])
            nearest = within[: model.match_trajectories]
            trajectories[event, : len(nearest)] = nearest
    return Events(days, in_run, trajectories, of_bottle=centres.index.get_indexer(bottles["event"]))


def _require_positions(centres: pd.DataFrame, forcing: ColumnForcing) -> None:
    if centres.isna().any(axis=None) or np.isnan(forcing.latitude + forcing.longitude).any():
        raise InputError(
            "With several trajectories, the forcing and every bottle need a latitude and a longitude."
        )


def _trajectories_within(radius: float, centre: pd.Series, forcing: ColumnForcing, day: int) -> np.ndarray:
    """Those that are within so many kilometres of an event on its day, nearest first."""
    distances = kilometres(
        centre["latitude"], centre["longitude"], forcing.latitude[day], forcing.longitude[day]
    )
    close = int((distances <= radius).sum())
    return np.argsort(distances)[:close]


def kilometres(
    latitude: float | np.ndarray, longitude: float | np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
) -> np.ndarray:
    """The great-circle distances from one point to many, or in pairs, by the haversine formula."""
    phi_1 = np.radians(latitude)
    phi_2 = np.radians(latitudes)
    delta_lambda = np.radians(longitudes - longitude)
    haversine = np.sin((phi_2 - phi_1) / 2) ** 2 + np.cos(phi_1) * np.cos(phi_2) * np.sin(delta_lambda / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine))
