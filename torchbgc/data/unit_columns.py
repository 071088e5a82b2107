"""Columns that give the units of another, row by row."""

import numpy as np

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.names import VALUE_NAMES, measured
from torchbgc.data.table import Column, Table, Use, plain, words
from torchbgc.data.units import is_measure

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unite", "unidad"}
_LENGTHS = {"m", "cm", "ft", "feet", "meters", "metres", "dbar"}


def attach_units(table: Table) -> None:
    """Give each column of units to the values that it names, to the only ones, or to the last before it."""
    for column in filter(_mixes_units_and_ones, table.undecided()):
        column.values = column.unreadable = None
    texts = [column for column in table.undecided() if not column.dated and not len(column.known())]
    if not texts:
        return
    by_name = {plain(column.name): column for column in table.undecided() if column.numeric}
    candidates = set(measured(table))
    main = [column for column in candidates if plain(column.name) in VALUE_NAMES or len(candidates) == 1]
    last_before: dict[Column, Column | None] = {}
    last = None
    for column in table.columns:
        last_before[column] = last
        last = column if column in candidates else last

    for column in texts:
        subject = "".join(word for word in words(column.name) if word not in _UNIT_WORDS)
        named = by_name.get(subject) if subject else None
        if not _holds_units(column, names_its_values=named is not None):
            continue
        if not named and set(column.sample()) <= _LENGTHS:  # then it is for the depth before it
            named = next((other for other in table.before(column) if other.numeric), None)
        column.may_judge = None if named else "any"
        owner = named or (main[0] if len(main) == 1 else last_before[column])
        if owner is None or owner is column or owner.row_units is not None:
            column.use = Use("unit", "but it is not plain of which column, so it is not applied")
        else:
            column.use, column.judges = Use("unit", f"of '{owner.name}'"), (owner,)
            give_units(column, owner)


def _mixes_units_and_ones(column: Column) -> bool:
    """The unit of a pure number is 1, and salinity's may be 0.001. Those do not make it a column of numbers."""
    has_text = column.unreadable is not None and bool(column.unreadable.any())
    return has_text and plain(column.name) in _UNIT_WORDS and set(column.known()) <= {1, 0.001}


def _holds_units(column: Column, names_its_values: bool) -> bool:
    """By most of its cells, or by its name. A 'sampling unit' is a place, and 'chl units' is not."""
    cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
    name = words(column.name)
    is_named = bool(_UNIT_WORDS.intersection(name)) and (len(name) == 1 or names_its_values)
    return is_named or sum(map(is_measure, cells)) > len(cells) / 2


def give_units(units: Column, owner: Column) -> None:
    """A row with none keeps those of the header."""
    labels, codes = units.levels
    stated = [owner.units or "" if label.casefold() in MISSING_MARKS else label for label in labels]
    owner.row_units = np.array(stated, dtype=object)[codes]


def units_and_rows(column: Column) -> dict[str | None, np.ndarray | slice]:
    """The rows that are in each of a column's units."""
    if column.row_units is None or column.values is None:
        return {column.units: slice(None)}
    holds_value = np.isfinite(column.values)
    for marks in (column.below, column.above):
        holds_value = holds_value if marks is None else holds_value | marks
    distinct = dict.fromkeys(column.row_units[holds_value].tolist())
    return {units or None: column.row_units == units for units in distinct} or {column.units: slice(None)}
