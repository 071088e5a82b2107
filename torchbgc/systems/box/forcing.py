"""A box model's forcing: found among tables, checked, and put on the model's steps."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.forcing import check_coverage, from_climatology, to_grid
from torchbgc.data.matching import Wanted, claim, matches
from torchbgc.data.observed import Found, not_found, reading_note
from torchbgc.data.options import Reading
from torchbgc.data.selecting import restricted_forcing
from torchbgc.data.table import Table
from torchbgc.data.variables import Variable, extract, refuse
from torchbgc.errors import InputError
from torchbgc.modelling.base import Model
from torchbgc.modelling.time_units import DAYS_IN, declared_time_unit, time_unit_of


def wanted_forcing(model: Model) -> list[Wanted]:
    """The forcing that needs data."""
    step = model.step * DAYS_IN[time_unit_of(model)]
    unit = declared_time_unit(model)
    return [
        Wanted(name, forcing.units, forcing.aliases, forcing.plausible, step=step, time_unit=unit)
        for name, forcing in model.forcing.items()
        if forcing.change_of is None
    ]


def read_forcing(model: Model, tables: Sequence[Table], source: str, reading: Reading, required: bool) -> Found:
    """From tables that must hold all of it, if it is `required`.

    It is not if the user gave no forcing and the tables are those of the observations. If any is then absent,
    the result is empty, and the model runs on its climatology.
    """
    wanted = wanted_forcing(model)
    absent = [one.name for one in wanted if not matches(tables, one, reading)]
    if absent:
        if required:
            raise not_found(tables, source, absent[:1], reading)
        if any(model.forcing[one.name].climatology is None for one in wanted):
            raise InputError(f"{model.name} needs the forcing {', '.join(absent)}. Give a file with --forcing.")
    if absent or not wanted:
        return Found({}, note="")

    claim(tables, wanted, reading)
    tables = restricted_forcing(tables, reading, beside_observations=not required)
    found = {}
    for one in wanted:
        variable = extract(tables, one, reading)
        if variable is None:
            raise InputError(f"{source}: --where keeps no row of the forcing {one.name}.")
        _check_values(variable.frame, one.name, model.forcing[one.name].lower)
        found[one.name] = variable
    return Found(found, reading_note(source, found, tables))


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
