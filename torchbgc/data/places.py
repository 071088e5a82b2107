"""The columns that say where a value was taken."""

from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, words

#: What files call them, best first.
PLACES = {
    "depth": ("ctdprs", "depth", "depth water", "z", "press", "pressure", "tiefe", "pres"),
    "site": ("site", "location", "polygon", "station", "stnnbr"),
    "event": ("event", "cast", "profile"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long"),
    "trajectory": ("trajectory", "particle", "traj"),
}
#: A longer name means a place if it has one of these words, and otherwise only fillers: 'Station name'.
_KEY_WORDS = {
    "depth": {"depth", "pressure"},
    "site": {"site", "station", "stn", "sta", "location", "stationid", "siteid"},
    "latitude": {"latitude", "lat"},
    "longitude": {"longitude", "lon"},
}
_FILLERS = {
    "name",
    "id",
    "no",
    "nr",
    "number",
    "code",
    "label",
    "identifier",
    "sample",
    "sampling",
    "monitoring",
}
_FILLERS |= {"bottle", "niskin"}
_FILLERS |= {"nominal", "actual", "ctd", "decimal", "dec", "deg", "degrees", "dd", "m", "db", "dbar", "n", "e"}
#: `depth_max` and its kin are not where the sample was taken.
_OTHER_DEPTHS = {"bottom", "bot", "bed", "floor", "secchi", "mixed", "euphotic", "total"}


def place_column(table: Table, place: str, reading: Reading) -> Column | None:
    """By --map, by what the file declares, or by name. A variable of the model is never a place."""
    if place in reading.map:
        return table.find([reading.map[place]])
    free = [column for column in table.undecided() if column.stands_for in (None, place)]
    declared = [column for column in free if column.stands_for]
    names = [name for name in PLACES[place] if name != "z" or any(column.name == "z" for column in free)]
    if len(declared) == 1:
        return declared[0]
    if place == "depth":  # an instrument may measure both depth and pressure, or either twice
        alike = [column for name in names for column in free if column.is_called(name) and column.name != "Z"]
        found = next(iter(alike or declared), None)
    else:
        found = table.find(names, free, place)
    return found or next((column for column in free if _names_place(column, place)), None)


def _names_place(column: Column, place: str) -> bool:
    named, keys = set(words(column.name)), _KEY_WORDS.get(place, set())
    is_prefixed = column.name.lower().startswith(f"{place}_") and not named & _OTHER_DEPTHS
    return is_prefixed or (bool(named & keys) and named <= keys | _FILLERS)


def places_of(table: Table, reading: Reading) -> dict[str, Column]:
    return {place: column for place in PLACES if (column := place_column(table, place, reading)) is not None}
