"""From files to the timeline of a state-space model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data import climatology
from torchbgc.data.clock import Clock, Moment, common_clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.forcing import TIME_TOLERANCE, end_of_whole_steps, step_ends
from torchbgc.data.matching import check_names, claim
from torchbgc.data.observed import read_observed
from torchbgc.data.options import Reading
from torchbgc.data.selecting import check_selection
from torchbgc.data.table import Table
from torchbgc.data.times.finding import require_times
from torchbgc.data.variables import Variable, in_unit
from torchbgc.errors import InputError, remember, warn
from torchbgc.modelling.base import Model
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.time_units import declared_time_unit
from torchbgc.systems.box.forcing import gridded_forcing, read_forcing, wanted_forcing
from torchbgc.systems.box.series import series_of, wanted_observation, window_lengths
from torchbgc.systems.box.sources import read_sources, warn_of_another_unit
from torchbgc.systems.box.timeline import Series, Timeline
from torchbgc.systems.inputs import Inputs

#: A longer run is more likely to come from misread times than to be meant, and its grid could fill the memory.
MAX_STEPS = 5_000_000
#: With no data and no --end, a run lasts for a cycle of the seasons, or for some tens or hundreds of steps.
_DEFAULT_LENGTHS = {"hour": 240, "day": 365, "week": 52, "month": 120, "year": 100}


class NoObservationsError(InputError):
    pass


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
    """The first and the last time of a run."""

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
    model = equations.written
    unit = equations.model.time_unit
    reading = reading or Reading()
    observed, forced = _read_inputs(equations, obs, forcing, reading)
    if declared_time_unit(model) is None:
        warn_of_another_unit(model, observed.variables.values())
    climatology_note = _climatology_note(model, forced, surprising=obs is not None and keep_start)

    clock = common_clock([*observed.variables.values(), *forced.variables.values()], reading, start, unit)
    opening = {
        name: _opening(equations, name, variable, clock) for name, variable in observed.variables.items()
    }
    first = _start_of_inputs(observed, forced, clock, reading, opening)
    first = _reach_back(first, observed, clock, model.step) if start is None else clock.moment(start, "start")
    last = _default_end(first, observed, forced, clock, model.step) if end is None else clock.moment(end, "end")
    span = _Span(first, last)
    _check_length(span, model.step, unit)
    grid = step_ends(first, last, model.step)
    series = _series_within(equations, observed, span, clock, opening, keep_start)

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
        unit=unit,
    )


def own_origin(equations: Equations, inputs: Inputs) -> np.datetime64 | None:
    """That of the timeline which these would make."""
    given = _read_inputs(equations, inputs.obs, inputs.forcing, inputs.reading)
    variables = [variable for one in given for variable in one.variables.values()]
    return common_clock(variables, inputs.reading, inputs.start, equations.model.time_unit).origin


def _opening(equations: Equations, name: str, variable: Variable, clock: Clock) -> np.ndarray:
    """When each value's window opens. Without one, that is its own time."""
    lengths = window_lengths(equations.observations[name], variable, clock.unit)
    return clock.days(variable) - (0 if lengths is None else lengths)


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
    model = equations.written
    wanted = [wanted_observation(equations, name) for name in equations.observations]
    companions = [name for one in wanted for name in one.companions]
    check_names(reading, [*equations.observations, *model.forcing, *companions])

    obs, forcing = read_sources(equations, obs, forcing, reading)
    obs_tables = [] if obs is None else read_tables(obs, reading)
    forcing_tables = obs_tables if forcing is None else read_tables(forcing, reading)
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


def _start_of_inputs(
    observed: _Input, forced: _Input, clock: Clock, reading: Reading, opening: Mapping[str, np.ndarray]
) -> float:
    """When all the forcing has begun. With none, the start of a stored run, or else the first observation."""
    forced_days = forced.days(clock)
    if forced_days:
        return max(days[0] for days in forced_days)
    for table in observed.tables:
        if table.is_run_input:
            return _first_time(table, clock, reading)
    return min((times.min() for times in opening.values() if len(times)), default=0.0)


def _first_time(table: Table, clock: Clock, reading: Reading) -> float:
    times = in_unit(require_times(table, reading), clock.unit)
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
        return first + _DEFAULT_LENGTHS[clock.unit]
    runs_out = min(days[-1] for days in forced_days)
    last = end_of_whole_steps(first, runs_out, step)
    # With no whole step there is nothing to run, and later checks say why.
    return last if last > first else runs_out


def _check_length(span: _Span, step: float, unit: str) -> None:
    if 0 <= (span.last - span.first) / step <= MAX_STEPS:
        return
    cause = "ends before it starts" if span.last < span.first else f"passes the limit of {MAX_STEPS:,} steps"
    raise InputError(
        f"The run, from {unit} {span.first:g} to {unit} {span.last:g}, {cause}. "
        "Check the times, --start and --end."
    )


def _series_within(
    equations: Equations,
    observed: _Input,
    span: _Span,
    clock: Clock,
    opening: Mapping[str, np.ndarray],
    keep_start: bool,
) -> dict[str, Series]:
    """The observations that the run reaches. A variable that the source lacks gets an empty series."""
    series = {}
    for name, columns in equations.columns.items():
        if name not in observed.variables:
            details = np.zeros((0, len(columns))) if columns else None
            series[name] = Series(np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool), details=details)
            continue
        variable = observed.variables[name]
        times = clock.days(variable)
        inside = span.holds(times, keep_start)
        cut = inside & (opening[name] < span.first - TIME_TOLERANCE)
        if cut.any():
            warn(
                f"Left out {cut.sum():,} values of {name}, whose windows open before the start of the run. "
                "A window ends at its value's time."
            )
        series[name] = series_of(equations, name, variable, times, inside & ~cut)
    if observed.variables and not any(len(kept.times) for kept in series.values()):
        raise NoObservationsError(
            f"{observed.source} has no observation from {clock.span(span.first, span.last)}."
        )
    return series


def _run_note(observed: _Input, series: Mapping[str, Series], span: _Span, clock: Clock) -> str:
    """When the run starts and ends, and how many observations lie outside it."""
    given = sum(len(variable.frame) for variable in observed.variables.values())
    used = sum(len(kept.times) for kept in series.values())
    note = f"run: {clock.span(span.first, span.last)}"
    if used < given:
        note += f", which leaves out {given - used:,} observations"
    return note
