"""A pandas DataFrame as a table."""

import numpy as np
import pandas as pd

from torchbgc.data.cells import blank_fills, typed_column
from torchbgc.data.options import Reading
from torchbgc.data.table import Table


def table_from_frame(frame: pd.DataFrame, source: str, reading: Reading) -> Table:
    """An index that has a name or holds dates becomes a column, called `time` if it has no name."""
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        index_names = [name or "time" for name in frame.index.names]
        frame = frame.rename_axis(index_names).reset_index()
    columns = [typed_column(label, series, reading) for label, series in frame.items()]
    for column in columns:
        blank_fills(column, declared=[])
    return Table(source, columns, np.arange(len(frame)), "row")
