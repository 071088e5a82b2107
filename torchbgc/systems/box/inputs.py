"""From files to the timeline of a state-space model."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock, Moment, common_clock
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.forcing import check_coverage, from_climatology, step_ends, to_grid
from torchbgc.data.observed import not_found, read_observed, reading_note
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.times import require_times
from torchbgc.data.variables import (
    Variable,
    Wanted,
    check_names,
    extract,
    matches,
    refuse,
    require_positive,
)
from torchbgc.errors import InputError, TorchbgcWarning
from torchbgc.modelling.base import Model
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.timeline import Series, Timeline

MAX_STEPS = 5_000_000


def _read_forcing(
    model: Model, tables: Sequence[Table], source: str | None, reading: Reading
) -> dict[str, Variable]:
    """From the forcing file; or, with none, from the observations' file if it holds all of it."""
    needed = {name: f for name, f in model.forcing.items() if f.change_of is None}
    wanted = [Wanted(name, f.units, f.aliases, f.plausible) for name, f in needed.items()]
    absent = [w.name for w in wanted if not matches(tables, w, reading)]
    if absent and source:
        raise not_found(tables, source, absent[:1], reading)
    if absent and any(f.climatology is None for f in needed.values()):
        raise InputError(f"{model.name} needs the forcing {', '.join(absent)}. Give a file with --forcing.")
    found = {} if absent else {w.name: v for w in wanted if (v := extract(tables, w, reading))}
    for name, variable in found.items():
        frame, lower = variable.frame, needed[name].lower
        refuse(frame, (frame["value"] < lower).to_numpy(), f"is below {lower:g}, the least that {name} can be.")
        refuse(frame, frame["censored"].to_numpy(), "is censored, which forcing cannot be.")
        clash = (frame["time"].diff() == 0) & (frame["value"].diff() != 0)
        refuse(
            frame,
            clash.to_numpy(),
            "differs from another value at the same time. Forcing needs one for each time.",
        )
    return found


def gridded_forcing(
    model: Model, found: Mapping[str, Variable], grid: np.ndarray, clock: Clock, reading: Reading
) -> dict[str, np.ndarray]:
    table = {}
    for name, forcing in model.forcing.items():
        if name in found:
            times, first = np.unique(clock.days(found[name]), return_index=True)
            check_coverage(times, grid, f"The forcing {name} in {found[name].source}", clock, reading.max_gap)
            table[name] = to_grid(times, found[name].frame["value"].to_numpy()[first], grid, model.step)
        elif forcing.climatology is not None:
            table[name] = from_climatology(forcing.climatology, grid, clock)
    for name, forcing in model.forcing.items():
        if forcing.change_of:
            table[name] = np.diff(table[forcing.change_of], prepend=table[forcing.change_of][0]) / model.step
    return {name: table[name] for name in model.forcing}


def _bounds(
    observed: Mapping[str, Variable],
    forced: Mapping[str, Variable],
    clock: Clock,
    tables: Sequence[Table],
    reading: Reading,
) -> tuple[float, float | None]:
    """The default start and end: from the forcing's start to the last observation."""
    seen = [clock.days(v) for v in observed.values() if len(v.frame)]
    driven = [clock.days(v) for v in forced.values() if len(v.frame)]
    start = max(times[0] for times in driven) if driven else min((times[0] for times in seen), default=0.0)
    if not driven and (stored := next((table for table in tables if table.is_run_input), None)):
        times = require_times(stored, reading)
        start = clock.days(Variable(pd.DataFrame({"time": times.days[:1]}), times.dated, stored.source, ""))[0]
    if seen:
        return start, max(times[-1] for times in seen)
    return start, min((times[-1] for times in driven), default=None)


def build_timeline(
    equations: Equations,
    obs: Source = None,
    forcing: Source = None,
    start: Moment = None,
    end: Moment = None,
    reading: Reading | None = None,
    keep_start: bool = True,
) -> Timeline:
    """Without `keep_start`, observations at the very start are left out, as a forecast needs."""
    model, reading = equations.model, reading or Reading()
    check_names(reading, [*model.observed, *model.forcing])
    wanted = [
        Wanted(name, equations.declared[name].units, error.aliases, equations.declared[name].plausible)
        for name, error in model.observed.items()
    ]
    obs_tables = [] if obs is None else read_tables(obs, reading)
    observed = {} if obs is None else read_observed(obs_tables, wanted, describe_source(obs), reading)
    if forcing is not None and not model.forcing:
        raise InputError(f"{model.name} takes no forcing, so leave out --forcing.")
    tables = obs_tables if forcing is None else read_tables(forcing, reading, "forcing")
    forced = _read_forcing(model, tables, None if forcing is None else describe_source(forcing), reading)
    notes = [reading_note(describe_source(obs), observed, obs_tables)] if observed else []
    if forced:
        notes.append(reading_note(describe_source(obs if forcing is None else forcing), forced, tables))
    elif model.forcing:
        notes.append("forcing: the model's built-in climatology")
        if obs is not None and keep_start:
            message = f"No --forcing was given, so {model.name} runs on its built-in climatology."
            warnings.warn(message, TorchbgcWarning, stacklevel=2)

    clock = common_clock([*observed.values(), *forced.values()], reading, start)
    first, last = _bounds(observed, forced, clock, obs_tables, reading)
    earliest = min((clock.days(v)[0] for v in observed.values() if len(v.frame)), default=first)
    if start is None and earliest < first - 1e-6:
        first = earliest if earliest < first - model.step else first - model.step  # the coverage check judges
    first = first if start is None else clock.moment(start, "start")
    last = (first + 365 if last is None else last) if end is None else clock.moment(end, "end")
    if not 0 <= (last - first) / model.step <= MAX_STEPS:
        cause = "ends before it starts" if last < first else f"passes the limit of {MAX_STEPS:,} steps"
        raise InputError(
            f"The run, from day {first:g} to day {last:g}, {cause}. Check the times, --start and --end."
        )
    grid = step_ends(first, last, model.step)

    series, outside = {}, 0
    for name, error in model.observed.items():
        series[name] = Series(np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
        if name in observed:
            times, frame = clock.days(observed[name]), observed[name].frame
            inside = (times >= first + (-1e-6 if keep_start else 1e-6)) & (times <= last + 1e-6)
            if error.positive:
                require_positive(frame[inside], name)
            series[name] = Series(times, frame["value"].to_numpy(), frame["censored"].to_numpy()).select(inside)
            outside += int((~inside).sum())
    if observed and not any(len(one.times) for one in series.values()):
        raise InputError(f"{describe_source(obs)} has no observation from {clock.span(first, last)}.")
    notes.append(
        f"run: {clock.span(first, last)}" + (f", which leaves out {outside:,} observations" if outside else "")
    )
    return Timeline(
        grid,
        gridded_forcing(model, forced, grid, clock, reading),
        series,
        clock.origin,
        any(table.from_climatology for table in tables) if forced else bool(model.forcing),
        notes,
    )
