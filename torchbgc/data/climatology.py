"""Where a model's climatology comes from, so that a result can name it."""

import json
from collections.abc import Mapping

import xarray as xr

from torchbgc.modelling.base import Forcing

STATION_PAPA = "Ocean Station Papa"
#: A run's record of its inputs has a line that begins so, and ends with the place.
_LINE = "forcing: the climatology of "


class Climatology(tuple[float, ...]):
    """Twelve monthly means that know their place. A subclass names it."""

    place = ""


def place_of(forcing: Mapping[str, Forcing]) -> str:
    """That of a model's climatologies, or "" if none names one."""
    given = {name: one.climatology for name, one in forcing.items() if one.climatology is not None}
    named = {name: means.place for name, means in given.items() if isinstance(means, Climatology)}
    places = " and ".join(dict.fromkeys(named.values()))
    return f"{places} (for {', '.join(named)})" if 0 < len(named) < len(given) else places


def record_line(place: str) -> str:
    return _LINE + place if place else "forcing: the model's built-in climatology"


def stored_place(run: xr.DataTree) -> str:
    """That of the climatology which a stored run was forced by."""
    for line in json.loads(run.attrs.get("settings", "{}")).get("read", []):
        if line.startswith(_LINE):
            return line.removeprefix(_LINE)
    return STATION_PAPA if run.attrs.get("model") == "npzd" else ""  # the first release recorded no place
