"""Columns that give the units of another, row by row."""

import numpy as np

from torchbgc.data.cells import MISSING_MARKS
from torchbgc.data.names import VALUE_NAMES, measured
from torchbgc.data.table import Column, Table, Use, plain, words
from torchbgc.data.units import is_measure

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unite", "unidad"}


def attach_units(table: Table) -> None:
    """Give each column of units to the values that it is for. One that could be for several stays unapplied."""
    for column in table.undecided():
        cells = [cell for cell in column.sample() if cell.casefold() not in MISSING_MARKS]
        if column.values is not None and (len(column.known()) or column.dated):
            continue
        name = words(column.name)
        is_named = bool(name) and (name[-1] in _UNIT_WORDS or name[0] in _UNIT_WORDS)
        is_sure = bool(cells) and sum(map(is_measure, cells)) > len(cells) / 2
        # A 'sampling unit' is a place, so a name alone counts only if it is bare or names its values.
        if not is_sure and not (is_named and (len(name) == 1 or _named_owner(column, table))):
            continue
        owner = _owner(column, table)
        column.may_judge = None if _named_owner(column, table) else "any"
        if owner is None or owner.row_units is not None:
            column.use = Use("unit", "but it is not plain of which column, so it is not applied")
            continue
        column.use = Use("unit", f"of '{owner.name}'")
        column.judges = (owner,)
        give_units(column, owner)


def give_units(units: Column, owner: Column) -> None:
    """A row with none keeps those of the header."""
    labels, codes = units.levels
    stated = [owner.units or "" if label.casefold() in MISSING_MARKS else label for label in labels]
    owner.row_units = np.array(stated, dtype=object)[codes]


def _named_owner(units: Column, table: Table) -> Column | None:
    subject = "".join(word for word in words(units.name) if word not in _UNIT_WORDS)
    return next((c for c in table.undecided() if c.numeric and subject and plain(c.name) == subject), None)


def _owner(units: Column, table: Table) -> Column | None:
    """The column that it names, the only one that it could be for, or else the last one before it."""
    candidates = measured(table)
    value = next((column for column in candidates if plain(column.name) in VALUE_NAMES), None)
    only = candidates[0] if len(candidates) == 1 else None
    to_the_left = table.columns[: table.columns.index(units)]
    before = next((column for column in reversed(to_the_left) if column in candidates), None)
    return _named_owner(units, table) or value or only or before


def units_and_rows(column: Column) -> dict[str | None, np.ndarray | slice]:
    """The rows that are in each of a column's units."""
    if column.row_units is None or column.values is None:
        return {column.units: slice(None)}
    holds_value = np.isfinite(column.values)
    for marks in (column.below, column.above):
        holds_value = holds_value if marks is None else holds_value | marks
    distinct = dict.fromkeys(column.row_units[holds_value].tolist())
    return {units or None: column.row_units == units for units in distinct} or {column.units: slice(None)}
