"""Tables whose values are not a column for each variable: long ones, and those with the months across."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchbgc.data.cells import split_header
from torchbgc.data.dates import month_number
from torchbgc.data.names import VALUE_NAMES
from torchbgc.data.table import Column, Table, Use

#: What files call the column that names the variables of a long table.
_VARIABLE_HEADERS = ("variable", "parameter", "var", "name", "analyte", "determinand", "CharacteristicName")
#: With fewer, the names might be those of people or ships.
_LEAST_MONTHS = 3
#: The name of values that the file does not name.
NAMELESS = "value"


def split_long(table: Table) -> list[Table]:
    """A long table as one table for each variable. Any other table is left whole."""
    variables = table.find(_VARIABLE_HEADERS, among=table.undecided())
    values = table.find(VALUE_NAMES, among=table.undecided())
    if variables is None or values is None or variables.text is None or variables.numeric:
        return [table]
    variables.use = Use("category", "names the variable of each row")
    whole = replace(
        table,
        columns=[column for column in table.columns if column is not variables],
        set_aside=[*table.set_aside, variables],
    )
    position = whole.columns.index(values)
    labels, codes = variables.levels
    parts: list[Table] = []
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        part = replace(whole.select(rows), skipped={} if parts else table.skipped)
        _relabel(part.columns[position], labels[code])
        parts.append(part)
    return sorted(parts, key=lambda part: part.columns[position].title) or [table]


def _relabel(values: Column, label: str) -> None:
    """Name a column of values after its variable, whose label may give units too, as in 'Nitrate (µM)'."""
    values.name, bracketed_units = split_header(label)
    values.labels = (label,)
    values.units = bracketed_units or values.units
    if values.row_units is not None and values.units:
        values.row_units = np.where(values.row_units == "", values.units, values.row_units)


def stack_months(table: Table) -> Table:
    """A table with a column for each month, as one with a row for each. Any other table is left as it is."""
    months = [column for column in table.undecided() if column.numeric and month_number(column.name)]
    numbers = [month_number(column.name) for column in months]
    if len(set(numbers)) < max(len(numbers), _LEAST_MONTHS) or len({column.units for column in months}) > 1:
        return table
    count = len(table.rows)
    others = replace(table, columns=[column for column in table.columns if column not in months])
    stacked = others.select(np.repeat(np.arange(count), len(months)))

    def across(field: str, blank: object) -> np.ndarray:
        arrays = [getattr(column, field) for column in months]
        return np.stack([np.full(count, blank) if array is None else array for array in arrays], 1).ravel()

    values = Column(NAMELESS, across("values", np.nan), months[0].units, labels=(NAMELESS,), nameless=True)
    if all(column.text is not None for column in months):
        values.text = across("text", "")
    values.below, values.above, values.unreadable = (across(f, False) for f in ("below", "above", "unreadable"))
    for reason in {reason for column in months for reason in column.blanked}:
        values.blanked[reason] = np.stack(
            [c.blanked.get(reason, np.zeros(count, bool)) for c in months], 1
        ).ravel()
    month = Column("month", np.tile(np.array(numbers, dtype=float), count), implied=True)
    for column in months:
        column.use = Use("value", f"one month of '{NAMELESS}'")
    return replace(stacked, columns=[*stacked.columns, month, values], set_aside=[*table.set_aside, *months])
