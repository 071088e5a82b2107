"""A pandas DataFrame as a table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchbgc.data.cells import typed_column
from torchbgc.data.fills import blank_fills
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.units import looks_like_units


def table_from_frame(frame: pd.DataFrame, source: str, reading: Reading) -> Table:
    """Each level of the index becomes a column, unless it only numbers the rows."""
    series = []
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        is_time = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        numbers_rows = name is None and frame.index.nlevels == 1 and pd.api.types.is_numeric_dtype(labels)
        if not numbers_rows and name not in frame.columns:
            series.append((name or ("time" if is_time else f"level_{level}"), pd.Series(labels)))
    columns = [typed_column(_label(label), values, reading) for label, values in [*series, *frame.items()]]
    for column in columns:
        blank_fills(column, declared=[])
    return Table(source, columns, np.arange(len(frame)), "row")


def _label(label: Hashable) -> Hashable:
    """A header of several levels as one, such as 'chl (mg/m3)'."""
    if not isinstance(label, tuple):
        return label
    first, *others = [str(level) for level in label if not str(level).startswith("Unnamed:")] or [""]
    return " ".join([first, *(f"({level})" if looks_like_units(level) else level for level in others)]).strip()
