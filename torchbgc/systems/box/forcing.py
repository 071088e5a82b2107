"""A box model's forcing: found among tables, checked, and put on the model's steps."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.forcing import check_coverage, from_climatology, to_grid
from torchbgc.data.observed import not_found
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.variables import Variable, Wanted, extract, matches, refuse
from torchbgc.errors import InputError
from torchbgc.modelling.base import Model


def read_forcing(
    model: Model, tables: Sequence[Table], source: str | None, reading: Reading
) -> dict[str, Variable]:
    """The forcing that needs data, from tables that must hold all of it.

    `source` is None if the user gave no forcing and the tables are those of the observations. If any is then
    absent, the result is empty, and the model runs on its climatology.
    """
    needed = {name: forcing for name, forcing in model.forcing.items() if forcing.change_of is None}
    wanted = [
        Wanted(name, forcing.units, forcing.aliases, forcing.plausible) for name, forcing in needed.items()
    ]
    absent = [one.name for one in wanted if not matches(tables, one, reading)]
    if absent:
        if source:
            raise not_found(tables, source, absent[:1], reading)
        if any(forcing.climatology is None for forcing in needed.values()):
            raise InputError(f"{model.name} needs the forcing {', '.join(absent)}. Give a file with --forcing.")
        return {}

    found = {}
    for one in wanted:
        variable = extract(tables, one, reading)
        if variable is not None:
            found[one.name] = variable
    for name, variable in found.items():
        _check_values(variable.frame, name, needed[name].lower)
    return found


def _check_values(frame: pd.DataFrame, name: str, lower: float) -> None:
    """Refuse values that are out of range, censored, or at odds with each other."""
    too_low = frame["value"] < lower
    refuse(frame, too_low.to_numpy(), f"is below {lower:g}, the least that {name} can be.")
    refuse(frame, frame["censored"].to_numpy(), "is censored, which forcing cannot be.")
    clashes = (frame["time"].diff() == 0) & (frame["value"].diff() != 0)
    cause = "differs from another value at the same time. Forcing needs one for each time."
    refuse(frame, clashes.to_numpy(), cause)


def gridded_forcing(
    model: Model, found: Mapping[str, Variable], grid: np.ndarray, clock: Clock, reading: Reading
) -> dict[str, np.ndarray]:
    """Every forcing at the grid's times, in the model's order: from data, a climatology or another forcing."""
    gridded = {}
    for name, forcing in model.forcing.items():
        if name in found:
            variable = found[name]
            times, distinct_rows = np.unique(clock.days(variable), return_index=True)
            check_coverage(times, grid, f"The forcing {name} in {variable.source}", clock, reading.max_gap)
            values = variable.frame["value"].to_numpy()[distinct_rows]
            gridded[name] = to_grid(times, values, grid, model.step)
        elif forcing.climatology is not None:
            gridded[name] = from_climatology(forcing.climatology, grid, clock)
    for name, forcing in model.forcing.items():
        if forcing.change_of:
            level = gridded[forcing.change_of]
            gridded[name] = np.diff(level, prepend=level[0]) / model.step
    return {name: gridded[name] for name in model.forcing}
