"""The times of a table's rows."""

from typing import Literal, NamedTuple

import numpy as np

from torchbgc.data.table import Column


class Times(NamedTuple):
    """Days since 1970 if `dated`, otherwise the file's own day numbers. NaN where a row has no time."""

    days: np.ndarray
    dated: bool
    columns: tuple[Column, ...]
    how: str = ""
    #: The part of a date that the columns did not give, and that an unused one therefore might.
    lacks: Literal["month", "day", "hour", "minute", ""] = ""
    #: Whether they were taken for MATLAB's dates by their size alone.
    could_be_days: bool = False
    #: What a run should warn of.
    cautions: tuple[str, ...] = ()
    #: If one column counts the time: its own numbers, and their unit if its name or its units give one.
    counts: np.ndarray | None = None
    unit: str | None = None
