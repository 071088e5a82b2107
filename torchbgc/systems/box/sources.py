"""Read a box's sources as tables, and see what they say of its observations and its unit of time."""

from collections.abc import Iterable

import numpy as np

from torchbgc.data.files import AlreadyRead, Source, describe_source, read_tables
from torchbgc.data.matching import matches, spellings
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.times.finding import find_times
from torchbgc.data.variables import Variable
from torchbgc.errors import InputError, remember, warn
from torchbgc.modelling.base import Model
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.time_units import DAYS_IN, declared_time_unit, unit_named
from torchbgc.systems.box.elements import name_the_elements
from torchbgc.systems.box.forcing import wanted_forcing
from torchbgc.systems.box.series import wanted_observation

#: In days.
_SHORTEST_MONTH, _SHORTEST_YEAR = 28, 365


def read_sources(equations: Equations, obs: Source, forcing: Source, reading: Reading) -> tuple[Source, Source]:
    """Both as tables, which `build_timeline` can take in their place."""
    wanted = [wanted_observation(equations, name) for name in equations.observations]
    names = spellings([*wanted, *wanted_forcing(equations.written)])

    def read(source: Source, role: str) -> Source:
        if source is None or isinstance(source, AlreadyRead):
            return source
        tables = read_tables(source, reading, role, names)
        for table in tables:
            _mark_the_count_of_time(table, equations.written, reading)
            name_the_elements(table, equations)
        return AlreadyRead(describe_source(source), tables)

    if forcing is not None and not equations.written.forcing:
        raise InputError(f"{equations.written.name} takes no forcing, so leave out --forcing.")
    return read(obs, "obs"), read(forcing, "forcing")


def observables_named(equations: Equations, obs: Source, reading: Reading) -> list[str]:
    """Those that --map names, or that a column is spelt as.

    An output's name is a common word, so it takes --map if a user's file has anything else to observe.
    """
    model = equations.written
    tables = [] if obs is None else [table for table in read_tables(obs, reading) if not table.is_run_input]

    def has_others() -> bool:
        return any(
            matches(tables, wanted_observation(equations, one), reading) for one in equations.observations
        )

    named = set(reading.map)
    for name in model.observable.keys() - model.observed.keys() - named:
        having = [table for table in tables if any(column.name == name for column in table.columns)]
        if not having:
            continue
        if name in equations.states or having[0].is_stored or not has_others():
            named.add(name)
        elif name in equations.declared:
            remember(f"{having[0].source}: '{name}' was not used. To observe it, give --map {name}={name}.")
    return [name for name in model.observable if name in named and name not in model.observed]


def _mark_the_count_of_time(table: Table, model: Model, reading: Reading) -> None:
    """A column such as `month` counts the time for a model in that unit, if nothing else does."""
    unit = declared_time_unit(model)
    named = [column for column in table.undecided() if column.numeric and unit_named(column.name) == unit]
    if unit in ("hour", "week", "month", "year") and named and find_times(table, reading) is None:
        named[0].stands_for = "time"


def warn_of_another_unit(model: Model, observed: Iterable[Variable]) -> None:
    """For a model that declares none, and so runs in days."""
    for variable in observed:
        gaps = np.diff(np.unique(variable.frame["time"]))
        unit = variable.counted_in
        if variable.dated and len(gaps) > 1:
            is_monthly = unit is not None and gaps.min() >= _SHORTEST_MONTH
            unit = "year" if gaps.min() >= _SHORTEST_YEAR else "month" if is_monthly else None
        if unit is None or unit == "day":
            continue
        step_suits_the_file = (
            model.step < 1 if unit == "hour" else model.step >= min(DAYS_IN[unit], _SHORTEST_MONTH)
        )
        if not step_suits_the_file:
            warn(
                f"{variable.source} goes by the {unit}, and {model.name} declares no time_unit, so its rates "
                f'and its step are taken to be in days. Set time_unit = "{unit}" in the model, or "day" if '
                "that is right."
            )
