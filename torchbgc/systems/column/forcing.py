"""Forcing for water columns, by trajectory, time and depth. Each field may have a grid of its own.

`read_sections` finds the fields in a source, and `column_forcing` puts them on a model's days and layers.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import xarray as xr

from torchbgc.data.clock import Clock, Moment
from torchbgc.data.files import Source, describe_source
from torchbgc.data.forcing import TIME_TOLERANCE, end_of_whole_steps, step_ends
from torchbgc.data.formats.cf import everyday_name
from torchbgc.data.matching import Wanted
from torchbgc.data.options import Reading
from torchbgc.data.table import plain
from torchbgc.data.variables import Variable
from torchbgc.errors import InputError
from torchbgc.modelling.column import ColumnModel
from torchbgc.systems.column.regridding import FORCING_STEP, Regridder
from torchbgc.systems.column.sections import Section, open_forcing, read_section, selected

FIELDS = {
    wanted.name: wanted
    for wanted in (
        Wanted("diffusivity", "m2 s-1", aliases=("K", "Kz", "Kv", "AKt"), plausible=(1e-7, 1)),
        Wanted("temperature", "degC", aliases=("temp", "T", "thetao"), plausible=(-2, 40)),
        Wanted("par", "umol photons m-2 s-1", aliases=("par_surface", "light"), plausible=(0, 2500)),
        Wanted("nitrate", "mmol N m-3", aliases=("nitrate_climatology", "NO3"), plausible=(0, 50)),
        Wanted("phytoplankton", "mmol N m-3", aliases=("phy",), plausible=(0, 20)),
        Wanted("sea_bed", "m", aliases=("bottom_depth", "bathymetry")),
        Wanted("latitude", "1", aliases=("lat",)),
        Wanted("longitude", "1", aliases=("lon",)),
    )
}
#: The fields that a source may leave out, and their values then: no sea bed, and no known position.
_DEFAULTS = {"nitrate": 10.0, "phytoplankton": 0.3, "sea_bed": np.inf, "latitude": np.nan, "longitude": np.nan}
_NEVER_NEGATIVE = ("diffusivity", "par", "nitrate", "phytoplankton")

_SECONDS_PER_DAY = 86400
#: With forcing that does not vary in time and no --end, a run lasts for a year.
_DEFAULT_DAYS = 365
#: About 270 years. A longer run is more likely to come from misread times than to be meant.
_MAX_DAYS = 100_000
#: A climatology begins in the first month of a year and ends in the last, so that monthly means count as one.
_END_OF_FIRST_MONTH = 31
_START_OF_LAST_MONTH = 330
_LONGEST_YEAR = 366
#: The year of twelve 30-day months that many ocean models use, and the usual one.
_MODEL_YEAR = 360
_CALENDAR_YEAR = 365

Days = TypeVar("Days", int, np.ndarray)


@dataclass
class ColumnForcing:
    """On the model's layers.

    Row n holds over the day that ends at grid[n]. Arrays are [days, trajectories, ...].
    """

    grid: np.ndarray
    origin: np.datetime64 | None
    #: In m2/d, between layers.
    diffusivity: np.ndarray
    temperature: np.ndarray
    par: np.ndarray
    sea_bed: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    #: These two are profiles at the start, as [trajectories, layers].
    nitrate: np.ndarray
    phytoplankton: np.ndarray
    #: What the bottom layer's nitrate is held at, unless it is free.
    bottom_nitrate: np.ndarray | None = None
    #: If not 0, the rows repeat after this many days.
    period: int = 0
    #: The days that run before day 0, if the rows repeat.
    spin_up_days: int = 0
    notes: list[str] = field(default_factory=list)

    def row(self, day: Days) -> Days:
        """The row that holds over this day of the run. Repeating forcing uses rows 1 to `period`."""
        if not self.period:
            return day
        return (day - 1) % self.period + 1

    def unrolled(self, first: float, last: float) -> "ColumnForcing":
        """Forcing that repeats, as it runs between these days, with no spin-up."""
        grid = step_ends(first, end_of_whole_steps(first, last, FORCING_STEP), FORCING_STEP)
        rows = self.row(np.ceil(grid - TIME_TOLERANCE).astype(int))
        daily = ("diffusivity", "temperature", "par", "sea_bed", "latitude", "longitude", "bottom_nitrate")
        fields = {name: getattr(self, name)[rows] for name in daily if getattr(self, name) is not None}
        return replace(self, grid=grid, period=0, spin_up_days=0, **fields)

    def select(self, trajectories: np.ndarray) -> "ColumnForcing":
        """The forcing of these trajectories alone."""
        held = self.bottom_nitrate
        return replace(
            self,
            diffusivity=self.diffusivity.take(trajectories, axis=1),
            temperature=self.temperature.take(trajectories, axis=1),
            par=self.par.take(trajectories, axis=1),
            sea_bed=self.sea_bed.take(trajectories, axis=1),
            latitude=self.latitude.take(trajectories, axis=1),
            longitude=self.longitude.take(trajectories, axis=1),
            nitrate=self.nitrate.take(trajectories, axis=0),
            phytoplankton=self.phytoplankton.take(trajectories, axis=0),
            bottom_nitrate=None if held is None else held.take(trajectories, axis=1),
        )


def read_sections(source: Source, reading: Reading) -> dict[str, Section]:
    """Each field that the source holds. Only one with a default may be absent, and not if --map names it."""
    where = describe_source(source)
    dataset = selected(open_forcing(source), where, reading)
    names = _variable_names(dataset)
    sections = {}
    for wanted in FIELDS.values():
        name = _find_variable(names, wanted, reading)
        if name:
            section = read_section(dataset, name, wanted, where, reading)
            if wanted.name in _NEVER_NEGATIVE:
                _refuse_negative(section, name, where)
            sections[wanted.name] = section
        elif wanted.name not in _DEFAULTS or wanted.name in reading.map:
            listed = ", ".join(map(str, dict.fromkeys(names.values())))
            raise InputError(
                f"{where}: found no {wanted.name} among {listed}. Name it with --map {wanted.name}=VARIABLE."
            )
    # A field with one trajectory serves them all.
    counts = {section.trajectories for section in sections.values() if section.trajectories != 1}
    if len(counts) > 1:
        raise InputError(f"{where}: the fields have different numbers of trajectories.")
    return sections


def _variable_names(dataset: xr.Dataset) -> dict[str, Hashable]:
    """The names that could be fields, by their spelling without case or punctuation, or by CF's."""
    fields = [name for name in dataset.variables if name not in dataset.dims]
    declared = {everyday_name(dataset[name].attrs) or "": name for name in reversed(fields)}
    declared.pop("", None)
    return declared | {plain(str(name)): name for name in fields}


def _find_variable(names: Mapping[str, Hashable], wanted: Wanted, reading: Reading) -> Hashable | None:
    """The variable that --map names or, without that, the first with one of the field's usual names."""
    candidates = [reading.map[wanted.name]] if wanted.name in reading.map else [wanted.name, *wanted.aliases]
    for candidate in candidates:
        if plain(candidate) in names:
            return names[plain(candidate)]
    return None


def _refuse_negative(section: Section, name: Hashable, where: str) -> None:
    least = section.values.min()
    if least < 0:
        raise InputError(f"{where}: '{name}' goes down to {least:g}, but cannot be negative.")


def column_forcing(
    model: ColumnModel,
    sections: dict[str, Section],
    source: str,
    clock: Clock,
    span: tuple[Moment, Moment],
    reading: Reading,
) -> ColumnForcing:
    """Put the sections on the model's layers, a row for each day. `span` holds --start and --end."""
    trajectories = max(section.trajectories for section in sections.values())
    at_station = trajectories == 1
    time_axes = [section.times for section in sections.values() if section.times]
    period = _period(model, time_axes, at_station)
    grid = _daily_grid(time_axes, span, period, clock)
    regridder = Regridder(clock, trajectories, period, reading.max_gap)

    def profiles(name: str, depths: np.ndarray, days: np.ndarray = grid) -> np.ndarray:
        section = sections.get(name) or Section(np.full((1, 1, 1), _DEFAULTS[name]))
        return regridder.regrid(section, days, depths, f"The forcing {name} in {source}")

    def series(name: str, depth: float = 0.0) -> np.ndarray:
        return profiles(name, np.array([depth]))[..., 0]

    def first_profile(name: str) -> np.ndarray:
        return profiles(name, model.midpoints, grid[:1])[0]

    notes = _field_notes(sections, source, trajectories)
    if period:
        notes.append(f"forcing repeats every {period} days, after {model.spin_up} periods of spin-up")
    else:
        notes.append(f"run: {clock.span(grid[0], grid[-1])}")

    bottom_nitrate = None
    if not isinstance(model.bottom_nitrate, str):
        bottom_nitrate = np.full((len(grid), trajectories), model.bottom_nitrate)
    elif model.bottom_nitrate == "auto" and at_station and "nitrate" in sections:
        bottom_nitrate = series("nitrate", model.midpoints[-1])
        notes.append("the bottom layer's nitrate is held at the forcing's")

    interfaces = model.widths.cumsum()[:-1]
    return ColumnForcing(
        grid=grid,
        origin=clock.origin,
        diffusivity=profiles("diffusivity", interfaces) * _SECONDS_PER_DAY,
        temperature=profiles("temperature", model.midpoints),
        par=series("par"),
        sea_bed=series("sea_bed"),
        latitude=series("latitude"),
        longitude=series("longitude"),
        nitrate=first_profile("nitrate"),
        phytoplankton=first_profile("phytoplankton"),
        bottom_nitrate=bottom_nitrate,
        period=period,
        spin_up_days=period * model.spin_up,
        notes=notes,
    )


def _period(model: ColumnModel, time_axes: Sequence[Variable], at_station: bool) -> int:
    """The days after which the forcing repeats, or 0. One undated year at one station is a climatology."""
    if model.period != "auto":
        return int(model.period)
    if not at_station or not time_axes or any(axis.dated for axis in time_axes):
        return 0
    first = min(axis.frame["time"].iloc[0] for axis in time_axes)
    last = max(axis.frame["time"].iloc[-1] for axis in time_axes)
    covers_a_year = 0 <= first <= _END_OF_FIRST_MONTH and _START_OF_LAST_MONTH <= last <= _LONGEST_YEAR
    if not covers_a_year:
        return 0
    return _MODEL_YEAR if last == _MODEL_YEAR else _CALENDAR_YEAR


def _daily_grid(
    time_axes: Sequence[Variable], span: tuple[Moment, Moment], period: int, clock: Clock
) -> np.ndarray:
    """One period; or else whole days from --start to --end, which default to what every field covers."""
    start, end = span
    times = [clock.days(axis) for axis in time_axes]
    first = max((days[0] for days in times), default=0.0)
    if start is not None:
        first = clock.moment(start, "start")
    last = min((days[-1] for days in times), default=first + _DEFAULT_DAYS)
    if end is not None:
        last = clock.moment(end, "end")

    if period:
        return step_ends(0, period, FORCING_STEP)
    if not 1 <= last - first <= _MAX_DAYS:
        raise InputError(
            f"The run, from day {first:g} to day {last:g}, must last between 1 and {_MAX_DAYS:,} days."
        )
    last_whole_day = end_of_whole_steps(first, last, step=1.0)
    return step_ends(first, last_whole_day, FORCING_STEP)


def _field_notes(sections: Mapping[str, Section], source: str, trajectories: int) -> list[str]:
    """What was read, and which starting values are defaults."""
    found = ", ".join(section.note for section in sections.values())
    notes = [f"{source}: {trajectories} trajectories; {found}"]
    for name in ("nitrate", "phytoplankton"):
        if name not in sections:
            notes.append(f"no {name}, so it starts at {_DEFAULTS[name]:g}")
    return notes
