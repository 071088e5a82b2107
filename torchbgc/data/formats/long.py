"""Long tables, in which one column names the variable of each row and another holds its value."""

import numpy as np
import pandas as pd

from torchbgc.data.cells import split_header
from torchbgc.data.table import Column, Table

#: What files call the three columns.
_VARIABLE_HEADERS = ("variable", "parameter", "var", "name", "analyte")
_VALUE_HEADERS = ("value", "result")
_UNITS_HEADERS = ("units", "unit")


def split_long(table: Table) -> list[Table]:
    """A long table as one table for each variable and unit. Any other table is left whole."""
    variables = table.find(_VARIABLE_HEADERS)
    values = table.find(_VALUE_HEADERS)
    if variables is None or values is None or variables.text is None or variables.numeric:
        return [table]
    units = table.find(_UNITS_HEADERS)
    keys = pd.DataFrame({"variable": variables.text, "units": _units_by_row(table, units)})

    parts = []
    for (label, stated_units), rows in keys.groupby(["variable", "units"]).indices.items():
        part = table.select(rows)
        kept = []
        for whole, selected in zip(table.columns, part.columns, strict=True):
            if whole is values:
                _relabel(selected, label, stated_units)
            if whole is not variables and whole is not units:
                kept.append(selected)
        part.columns = kept
        parts.append(part)
    return parts


def _units_by_row(table: Table, units: Column | None) -> np.ndarray:
    if units is None or units.numeric:
        return np.full(len(table.rows), "")
    return units.as_labels()


def _relabel(values: Column, label: str, stated_units: str) -> None:
    """Name a column of values after its variable, whose label may give units too, as in 'Nitrate (µM)'."""
    name, bracketed_units = split_header(label)
    values.name = name
    values.labels = (label,)
    values.units = stated_units or bracketed_units or values.units
    values.notes = list(values.notes)  # a list of its own, not shared with the other variables
