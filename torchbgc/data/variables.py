"""Match a model's names to columns, and take their values in the model's units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.times import require_times
from torchbgc.data.units import UnitError, convert
from torchbgc.errors import InputError, remember, unknown, warn

#: The columns that say where a value was taken, and what files call them. (WOCE's DEPTH is the sea bed's.)
PLACES = {
    "depth": ("ctdprs", "depth", "depth water", "z", "press", "pressure", "tiefe"),
    "site": ("site", "location", "polygon", "station", "stnnbr"),
    "event": ("event", "cast", "profile"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long"),
    "trajectory": ("trajectory", "particle", "traj"),
}


@dataclass(frozen=True)
class Wanted:
    """What a model needs from a file."""

    name: str
    units: str = "1"
    aliases: Sequence[str] = ()
    plausible: tuple[float, float] | None = None
    places: Sequence[str] = ()


@dataclass
class Variable:
    #: Columns `time`, `value`, `censored`, `row`, and the places that were wanted and found. Sorted by time.
    frame: pd.DataFrame
    dated: bool
    source: str
    note: str


def check_names(reading: Reading, names: Iterable[str]) -> None:
    """Refuse an option for a name that the model does not have, since it would do nothing."""
    known = [*names, "time", *PLACES]
    for option, table in (("map", reading.map), ("detection-limit", reading.detection_limit)):
        for name in table:
            if name not in known:
                raise InputError(f"--{option}: {unknown('input of this model', name, known)}")


def place_column(table: Table, place: str, reading: Reading) -> Column | None:
    if place in reading.map:
        return table.find([reading.map[place]])
    names = [name for name in PLACES[place] if name != "z" or any(c.name == "z" for c in table.columns)]
    return table.find(names) or next((c for c in table.columns if c.name.lower().startswith(f"{place}_")), None)


def matches(tables: Sequence[Table], wanted: Wanted, reading: Reading) -> list[tuple[Table, Column]]:
    """The columns that the best-fitting name finds. A long table can give several, one for each unit."""
    taken = {plain(column) for name, column in reading.map.items() if name != wanted.name}
    names = [name for name in (wanted.name, f"{wanted.name}_obs", *wanted.aliases) if plain(name) not in taken]
    for name in [reading.map[wanted.name]] if wanted.name in reading.map else names:
        found = [(table, column) for table in tables if (column := table.find([name]))]
        found = [(t, c) for t, c in found if not (c.name == "z" and name == "Z" and len(t.columns) > 3)]
        if len({table.source for table, _ in found}) > 1:
            raise InputError(f"'{name}' is in {' and '.join(t.source for t, _ in found)}. Choose with --sheet.")
        if found:
            return found
    return []


def column_names(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(column.name for table in tables for column in table.columns))


def restricted(tables: Sequence[Table], reading: Reading) -> list[Table]:
    """The rows that --where keeps."""
    tables = list(tables)
    for name, condition in reading.where.items():
        if not any(table.find([name]) for table in tables):
            raise InputError(f"--where: {unknown('column', name, column_names(tables))}")
        seen: set[str] = set()
        for n, table in enumerate(tables):
            if (column := table.find([name])) is None:
                continue
            seen.update(column.as_labels()[:10_000])
            if column.numeric:
                try:
                    ends = [float(end) for end in condition.split(":")]
                except ValueError:
                    raise InputError(
                        f"--where {name}={condition}: give a number, or a range such as 0:20."
                    ) from None
                keep = (table.numbers(column) >= ends[0]) & (table.numbers(column) <= ends[-1])
            else:
                keep = np.array([plain(label) == plain(condition) for label in column.as_labels()], dtype=bool)
            tables[n] = table.select(keep)
        if not any(len(table.rows) for table in tables if table.find([name])):
            raise InputError(f"--where keeps no row. {unknown(name, condition, sorted(seen))}")
    return tables


def _censor(table: Table, column: Column, wanted: Wanted, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    values, limit = table.numbers(column), reading.detection_limit.get(wanted.name)
    censored = np.zeros(len(values), dtype=bool) if column.censored is None else column.censored
    if limit is not None:
        below = ~censored & ((values < limit) | (values <= 0))
        return np.where(below, limit, values), censored | below
    return values, censored


def in_model_units(
    values: np.ndarray, table: Table, column: Column, wanted: Wanted, reading: Reading
) -> tuple[np.ndarray, str]:
    given = reading.units.get(wanted.name) or reading.units.get(column.name) or column.units
    if wanted.units == "1":
        return values, f"in {given}" if given and given != "1" else ""
    if given is None:
        middle = np.nanmedian(values) if np.isfinite(values).any() else None
        assumed = f"{table.source}: '{column.name}' states no units, so {wanted.units} was assumed."
        if wanted.plausible and middle is not None and not wanted.plausible[0] <= middle <= wanted.plausible[1]:
            warn(
                f"{assumed} Its median of {middle:.3g} is unusual for {wanted.name} in {wanted.units}. "
                f"State them with --units {wanted.name}=UNITS.",
                of_data=True,
            )
        else:
            remember(assumed, of_data=True)
        return values, f"assumed {wanted.units}"
    try:
        converted = convert(values, given, wanted.units)
    except UnitError as error:
        raise InputError(
            f"{table.source}, column '{column.name}': {error}. State them with --units {wanted.name}=UNITS."
        ) from None
    return converted, given if converted is values else f"{given} to {wanted.units}"


def _places(table: Table, wanted: Wanted, reading: Reading, keep: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for place in PLACES:
        if (column := place_column(table, place, reading)) is None:
            continue
        if place in wanted.places:
            labelled = place in ("site", "event", "trajectory")
            values = column.as_labels() if labelled else table.numbers(column)
            if place == "depth":
                values = in_model_units(values, table, column, Wanted("depth", "m"), reading)[0]
                values = -values if (values[np.isfinite(values)] <= 0).all() else values
            found[place] = values
        elif "depth" not in wanted.places and place in ("depth", "site"):
            expected = column.name in reading.where or "site" in wanted.places
            _tell_of_pooling(table, column, keep, expected)
    return found


def _tell_of_pooling(table: Table, column: Column, keep: np.ndarray, expected: bool) -> None:
    """Pooling is `expected` of the rows that --where chose, and of the depths at a network's site."""
    count = len(set(column.as_labels()[keep]))
    if count <= 1:
        return
    message = f"{table.source}: '{column.name}' takes {count} values, and all count as one place (pooled)."
    if expected:
        remember(message, of_data=True)
    else:
        warn(f"{message} Select rows with --where '{column.name}=...'.", of_data=True)


def extract(tables: Sequence[Table], wanted: Wanted, reading: Reading) -> Variable | None:
    """The variable, or None if no column matches."""
    frames, notes, dated = [], [], set()
    found = [(table, column) for table, column in matches(tables, wanted, reading) if len(table.rows)]
    for table, column in found:
        times = require_times(table, reading)
        values, censored = _censor(table, column, wanted, reading)
        keep = np.isfinite(values)
        if (timeless := keep & ~np.isfinite(times.days)).any():
            place = table.place(int(timeless.argmax()), column)
            warn(f"Skipped {timeless.sum()} values that have no time, first at {place}.", of_data=True)
            keep = keep & ~timeless
        values, units = in_model_units(values, table, column, wanted, reading)
        frame = {"time": times.days, "value": values, "censored": censored, "row": table.rows}
        frames.append(pd.DataFrame(frame | _places(table, wanted, reading, keep))[keep])
        dated.add(times.dated)
        counts = {"missing": int((~keep).sum()), "censored": int((censored & keep).sum())}
        notes += [units, times.how, *(f"{n} {what}" for what, n in counts.items() if n), *column.notes]
    if not frames:
        return None
    table, column = found[0]
    frame = pd.concat(frames).sort_values(["time", "value"], kind="stable", ignore_index=True)
    frame.attrs["place"] = f"{table.source}, {table.row_word} {{}}, column '{column.name}'"
    origin = "" if column.name == wanted.name else f" from '{column.name}'"
    details = ", ".join(dict.fromkeys(filter(None, notes)))
    note = f"{len(frame):,} {wanted.name}{origin}" + (f" ({details})" if details else "")
    return Variable(frame, dated.pop(), table.source, note)


def refuse(frame: pd.DataFrame, wrong: np.ndarray, cause: str) -> None:
    """Raise for the first wrong row of a variable's frame, naming its place in the file."""
    if wrong.any():
        first = frame[wrong].sort_values("row").iloc[0]
        others = f" ({int(wrong.sum()) - 1} more rows are alike.)" if wrong.sum() > 1 else ""
        raise InputError(
            f"{frame.attrs['place'].replace('{}', str(int(first['row'])))}: {first['value']:g} {cause}{others}"
        )


def require_positive(frame: pd.DataFrame, name: str) -> None:
    cause = (
        "cannot come from a log-normal error. If it means 'below detection', give --detection-limit "
        f"{name}=LIMIT."
    )
    refuse(frame, ((frame["value"] < 0) | (frame["value"] == 0) & ~frame["censored"]).to_numpy(), cause)
