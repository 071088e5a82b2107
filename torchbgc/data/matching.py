"""Which column each of a model's names stands for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from torchbgc.data.names import is_named_for_time, is_uncertainty, stored_beside
from torchbgc.data.options import Reading
from torchbgc.data.places import PLACES
from torchbgc.data.table import Column, Table, Use, plain
from torchbgc.data.times.parts import MAPPABLE, find_parts, holds_whole_numbers
from torchbgc.data.units import units_in_name
from torchbgc.errors import InputError, unknown, warn

#: These say nothing of what was measured, so they are no rival to a name that does.
_VAGUE_NAMES = ("mean", "value")


@dataclass(frozen=True)
class Wanted:
    """What a model needs from a file."""

    name: str
    units: str = "1"
    aliases: Sequence[str] = ()
    plausible: tuple[float, float] | None = None
    places: Sequence[str] = ()
    #: A mean over an interval of at most so many days is put at its end. It is infinite for a window.
    step: float | None = None
    #: Columns whose numbers are wanted beside each value.
    companions: Sequence[str] = ()
    #: Whether to find the factor by which each value was converted, as is done for companions.
    wants_scale: bool = False
    #: That of the model, if it declares one. Times that are not dates are then given in it.
    time_unit: str | None = None


Match = tuple[Table, Column]


def spellings(wanted: Sequence[Wanted]) -> set[str]:
    return {name for one in wanted for name in (one.name, f"{one.name}_obs", *one.aliases, *one.companions)}


def check_names(reading: Reading, names: Sequence[str]) -> None:
    """Refuse an option for a name that the model does not have, since it would do nothing."""
    known = [*names, "time", *PLACES]
    for option, table, others in (
        ("map", reading.map, MAPPABLE),
        ("detection-limit", reading.detection_limit, ()),
    ):
        for name in table:
            if name not in known and name not in others:
                raise InputError(f"--{option}: {unknown('input of this model', name, known)}")


def _names(wanted: Wanted, reading: Reading) -> list[str]:
    taken = {plain(column) for name, column in reading.map.items() if name != wanted.name}
    return [name for name in (wanted.name, f"{wanted.name}_obs", *wanted.aliases) if plain(name) not in taken]


def _available(table: Table, name: str, wanted: Wanted, reading: Reading) -> list[Column]:
    """A column that has another use is not taken for a variable, however it is called."""
    free = [c for c in table.columns if c.use is None or c.use == _use_as(wanted)]
    if len(name) > 1:
        return free
    # One letter in another case may be anything: z a depth, t the time, and d a day.
    parts = find_parts(table, reading).values()
    is_place = name == "Z" and len(table.columns) > 3
    is_time = name == "T" and not any(c.dated or c.is_called("time") or c.is_called("date") for c in free)
    excluded = "z" if is_place else "t" if is_time else ""
    return [c for c in free if c not in parts and not c.stands_for and c.name != excluded]


def _use_as(wanted: Wanted) -> Use:
    return Use("value", f"the model's {wanted.name}")


def _called(tables: Sequence[Table], name: str, wanted: Wanted, reading: Reading) -> list[Match]:
    having = [table for table in tables if any(column.is_called(name) for column in table.columns)]
    found = [
        (table, table.find([name], _available(table, name, wanted, reading), wanted.name)) for table in having
    ]
    return [(table, column) for table, column in found if column is not None]


def _with_units_in_name(tables: Sequence[Table], wanted: Wanted, reading: Reading) -> list[Match]:
    """Such as 'nitrate_uM'."""
    names = set(map(plain, _names(wanted, reading)))
    return [
        (table, column)
        for table in tables
        for column in table.columns
        if column.use in (None, _use_as(wanted))
        and plain(column.name).startswith(tuple(names))
        and (split := units_in_name(column.name, wanted.units))
        and plain(split[0]) in names
    ]


def matches(tables: Sequence[Table], wanted: Wanted, reading: Reading) -> list[Match]:
    """The columns that the best-fitting name finds. A file in sections can give several."""
    if wanted.name in reading.map:
        name = reading.map[wanted.name]
        found = [(table, column) for table in tables if (column := table.find([name]))]
        return _from_one_sheet(found, name)
    best: dict[Table, Column] = {}
    for name in _names(wanted, reading):
        found = _from_one_sheet(_called(tables, name, wanted, reading), name) if not best else []
        best |= dict(found)
    if not best:
        best = dict(reversed(_with_units_in_name(tables, wanted, reading)))
    return _from_one_sheet(list(best.items()), wanted.name)


def _from_one_sheet(found: list[Match], name: str) -> list[Match]:
    sources = dict.fromkeys(table.source for table, _ in found)
    if len(sources) > 1:
        raise InputError(f"'{name}' is in {' and '.join(sources)}. Choose with --sheet.")
    return found


def companion(table: Table, name: str, wanted: Wanted, reading: Reading) -> Column | None:
    """For an element such as 'P[3]', a column 'sd[3]' comes before 'sd'."""
    if table.is_stored:
        return table.find([stored_beside(wanted.name, name)])
    name = reading.map.get(name, name)
    _, bracket, place = wanted.name.partition("[")
    return table.find([name + bracket + place, name])


def claim(tables: Sequence[Table], wanted: Sequence[Wanted], reading: Reading) -> None:
    """Mark the model's variables, so that none is taken for a place or a category.

    A covariate such as the year still serves as a part of the date.
    """
    for one in wanted:
        for table, name in product(tables, one.companions):
            if (column := companion(table, name, one, reading)) and column.use is None:
                column.use = Use("uncertainty", f"read beside {one.name}")
    for one in wanted:
        for _, column in matches(tables, one, reading):
            if column.use is None and not is_named_for_time(column):
                column.use = _use_as(one)


def refuse_lookalikes(tables: Sequence[Table], found: list[Match], wanted: Wanted, reading: Reading) -> None:
    """Unless --map has chosen, no other column may have as good a claim to be the variable."""
    table, chosen = found[0]
    if wanted.name in reading.map or table.is_stored:
        return
    own = [column for _, column in found]
    rivals = [column for column in _rivals(tables, chosen, wanted, reading) if column not in own]
    rivals = [column for column in rivals if not _same_values(column, chosen)]
    if rivals:
        error = table.choice(f"could each be {wanted.name}", wanted.name, [chosen, *rivals])
        # The model's own name settles it, unless that is short enough to mean other things.
        if chosen.name != wanted.name or len(wanted.name) < 3:
            raise error
        warn(f"{error} The first was used.", of_data=True)
    elif _counts_samples(chosen, table):
        raise InputError(
            f"{table.source}: '{chosen.title}' holds whole numbers beside an uncertainty, so it may count "
            f"samples. Give --ignore '{chosen.title}' or, if it is {wanted.name}, "
            f"--map '{wanted.name}={chosen.title}'."
        )


def _rivals(tables: Sequence[Table], chosen: Column, wanted: Wanted, reading: Reading) -> list[Column]:
    names = [name for name in _names(wanted, reading) if name not in _VAGUE_NAMES]
    copy = re.compile(rf"{re.escape(chosen.title)}\.+\d+")  # as pandas and R rename a second column of one name
    rivals = []
    for table in tables:
        alike = [name for name in names if any(column.is_called(name) for column in table.columns)]
        named = [c for name in alike for c in _available(table, name, wanted, reading) if c.is_called(name)]
        rivals += named + [column for column in table.undecided() if copy.fullmatch(column.title)]
    rivals += [column for _, column in _with_units_in_name(tables, wanted, reading)]
    return [
        column for column in dict.fromkeys(rivals) if len(column.known()) and _could_convert(column, wanted)
    ]


def _could_convert(column: Column, wanted: Wanted) -> bool:
    """A sensor's volts are no rival to a concentration."""
    is_raw = bool(re.fullmatch(r"rfu|volts?|m?v|counts?|%|raw", (column.units or "").lower()))
    return wanted.units == "1" or not is_raw


def _same_values(one: Column, other: Column) -> bool:
    if one.values is None or other.values is None or not other.numeric or one.units != other.units:
        return False
    return np.array_equal(one.values, other.values, equal_nan=True)


def _counts_samples(column: Column, table: Table) -> bool:
    is_bare_n = column.title in ("N", "n") and not column.units and column.row_units is None
    uncertainties = [other for other in table.columns if is_uncertainty(other)]
    is_about_it = any(re.search(r"(^|[\W_])N($|[\W_])", other.name) for other in uncertainties)
    return is_bare_n and bool(uncertainties) and not is_about_it and holds_whole_numbers(column, 0, np.inf)
