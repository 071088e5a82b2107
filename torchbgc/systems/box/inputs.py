"""From files to the timeline of a state-space model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data import climatology
from torchbgc.data.clock import Clock, Moment, common_clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.forcing import TIME_TOLERANCE, end_of_whole_steps, step_ends
from torchbgc.data.matching import Wanted, check_names, claim, spellings
from torchbgc.data.observed import read_observed
from torchbgc.data.options import Reading
from torchbgc.data.selecting import check_selection
from torchbgc.data.table import Table
from torchbgc.data.times.finding import require_times
from torchbgc.data.variables import Variable, require_positive
from torchbgc.errors import InputError, remember, warn
from torchbgc.modelling.base import Model
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.forcing import gridded_forcing, read_forcing, wanted_forcing
from torchbgc.systems.box.timeline import Series, Timeline

#: A longer run is more likely to come from misread times than to be meant, and its grid could fill the memory.
MAX_STEPS = 5_000_000
#: With no data and no --end, a run lasts for one cycle of the seasons.
_DEFAULT_DAYS = 365


class _Input(NamedTuple):
    """A source's name and tables, and the model's variables that were found in them."""

    source: str
    tables: Sequence[Table]
    variables: Mapping[str, Variable]
    #: How they were read, for the user.
    note: str

    def days(self, clock: Clock) -> list[np.ndarray]:
        """The sorted times of each variable that has values."""
        return [clock.days(variable) for variable in self.variables.values() if len(variable.frame)]


class _Span(NamedTuple):
    """The first and the last time of a run, in days."""

    first: float
    last: float

    def holds(self, times: np.ndarray, keep_start: bool) -> np.ndarray:
        earliest = self.first - TIME_TOLERANCE if keep_start else self.first + TIME_TOLERANCE
        return (times >= earliest) & (times <= self.last + TIME_TOLERANCE)


def build_timeline(
    equations: Equations,
    obs: Source = None,
    forcing: Source = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    keep_start: bool = True,
) -> Timeline:
    """Read the observations and the forcing, and put both on the model's steps.

    Without `keep_start`, observations at the very start are left out, as a forecast needs.
    """
    model = equations.model
    reading = reading or Reading()
    check_names(reading, [*model.observed, *model.forcing])
    observed, forced = _read_inputs(equations, obs, forcing, reading)
    climatology_note = _climatology_note(model, forced, surprising=obs is not None and keep_start)

    clock = common_clock([*observed.variables.values(), *forced.variables.values()], reading, start)
    first = _start_of_inputs(observed, forced, clock, reading)
    first = _reach_back(first, observed, clock, model.step) if start is None else clock.moment(start, "start")
    last = _default_end(first, observed, forced, clock, model.step) if end is None else clock.moment(end, "end")
    span = _Span(first, last)
    _check_length(span, model.step)
    grid = step_ends(first, last, model.step)
    series = _series_within(model, observed, span, clock, keep_start)

    notes = [given.note for given in (observed, forced) if given.variables]
    if climatology_note:
        notes.append(climatology_note)
    notes.append(_run_note(observed, series, span, clock))
    return Timeline(
        grid=grid,
        forcing=gridded_forcing(model, forced.variables, grid, clock, reading),
        observations=series,
        origin=clock.origin,
        from_climatology=climatology_note is not None,
        notes=notes,
    )


def _climatology_note(model: Model, forced: _Input, surprising: bool) -> str | None:
    """If the forcing is a climatology, tell the user whose, and give the line for the record of the inputs.

    It is `surprising` where real data may be fitted under another place's forcing, and then raises a warning.
    """
    stored = [table for table in forced.tables if table.from_climatology]
    if model.forcing and not forced.variables:
        place = climatology.place_of(model.forcing)
        whose = f", which is that of {place}" if place else ""
        tell = warn if surprising else remember
        tell(f"No --forcing was given, so {model.name} runs on its built-in climatology{whose}.")
    elif forced.variables and stored:
        place = stored[0].place_of_climatology
        whose = f"the climatology of {place}" if place else "a model's built-in climatology"
        remember(f"The forcing that {forced.source} holds is {whose}.")
    else:
        return None
    return climatology.record_line(place)


def _read_inputs(equations: Equations, obs: Source, forcing: Source, reading: Reading) -> tuple[_Input, _Input]:
    """The observations, and the forcing from its own source or, if there is none, from theirs."""
    model = equations.model
    if forcing is not None and not model.forcing:
        raise InputError(f"{model.name} takes no forcing, so leave out --forcing.")
    wanted = []
    for name, error in model.observed.items():
        declared = equations.declared[name]
        wanted.append(Wanted(name, declared.units, error.aliases, declared.plausible))

    names = spellings([*wanted, *wanted_forcing(model)])
    obs_tables = [] if obs is None else read_tables(obs, reading, names=names)
    forcing_tables = obs_tables if forcing is None else read_tables(forcing, reading, "forcing", names)
    if obs is not None or forcing is not None:
        check_selection([*obs_tables, *forcing_tables], reading)

    source = describe_source(obs)
    if obs is None:
        observed = _Input(source, tables=[], variables={}, note="")
    else:
        claim([table for table in obs_tables if not table.is_run_input], wanted, reading)
        if forcing is None:
            claim(obs_tables, wanted_forcing(model), reading)
        observed = _Input(source, obs_tables, *read_observed(obs_tables, wanted, source, reading))
    source = source if forcing is None else describe_source(forcing)
    found = read_forcing(model, forcing_tables, source, reading, required=forcing is not None)
    return observed, _Input(source, forcing_tables, *found)


def _start_of_inputs(observed: _Input, forced: _Input, clock: Clock, reading: Reading) -> float:
    """When all the forcing has begun. With none, the start of a stored run, or else the first observation."""
    observed_days = observed.days(clock)
    forced_days = forced.days(clock)
    if forced_days:
        return max(days[0] for days in forced_days)
    for table in observed.tables:
        if table.is_run_input:
            return _first_time(table, clock, reading)
    return min((days[0] for days in observed_days), default=0.0)


def _first_time(table: Table, clock: Clock, reading: Reading) -> float:
    times = require_times(table, reading)
    first_row = pd.DataFrame({"time": times.days[:1]})
    return clock.days(Variable(first_row, times.dated, table.source, note=""))[0]


def _reach_back(first: float, observed: _Input, clock: Clock, step: float) -> float:
    """Move the start back, by at least a step, if an observation comes before it.

    Forcing holds over the step that ends at its time, so it covers one step back. The check of its coverage
    refuses a start that is earlier still.
    """
    earliest = min((days[0] for days in observed.days(clock)), default=first)
    if earliest < first - TIME_TOLERANCE:
        return min(first - step, earliest)
    return first


def _default_end(first: float, observed: _Input, forced: _Input, clock: Clock, step: float) -> float:
    """The last observation. With none, the end of the last step that all the forcing covers."""
    observed_days = observed.days(clock)
    if observed_days:
        return max(days[-1] for days in observed_days)
    forced_days = forced.days(clock)
    if not forced_days:
        return first + _DEFAULT_DAYS
    runs_out = min(days[-1] for days in forced_days)
    last = end_of_whole_steps(first, runs_out, step)
    # With no whole step there is nothing to run, and later checks say why.
    return last if last > first else runs_out


def _check_length(span: _Span, step: float) -> None:
    if 0 <= (span.last - span.first) / step <= MAX_STEPS:
        return
    cause = "ends before it starts" if span.last < span.first else f"passes the limit of {MAX_STEPS:,} steps"
    raise InputError(
        f"The run, from day {span.first:g} to day {span.last:g}, {cause}. Check the times, --start and --end."
    )


def _series_within(
    model: Model, observed: _Input, span: _Span, clock: Clock, keep_start: bool
) -> dict[str, Series]:
    """The observations that the run reaches. A variable that the source lacks gets an empty series."""
    series = {}
    for name, error in model.observed.items():
        if name not in observed.variables:
            series[name] = Series(np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
            continue
        variable = observed.variables[name]
        times = clock.days(variable)
        inside = span.holds(times, keep_start)
        if error.positive:
            require_positive(variable.frame[inside], name)
        whole = Series(times, *(variable.frame[field].to_numpy() for field in ("value", "censored", "above")))
        series[name] = whole.select(inside)
    if observed.variables and not any(len(kept.times) for kept in series.values()):
        raise InputError(f"{observed.source} has no observation from {clock.span(span.first, span.last)}.")
    return series


def _run_note(observed: _Input, series: Mapping[str, Series], span: _Span, clock: Clock) -> str:
    """When the run starts and ends, and how many observations lie outside it."""
    given = sum(len(variable.frame) for variable in observed.variables.values())
    used = sum(len(kept.times) for kept in series.values())
    note = f"run: {clock.span(span.first, span.last)}"
    if used < given:
        note += f", which leaves out {given - used:,} observations"
    return note
