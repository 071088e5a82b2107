"""Forcing for water columns, by trajectory, time and depth. Each field may have a grid of its own."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.clock import Clock, Moment
from torchbgc.data.files import Source, describe_source, is_netcdf, load_netcdf, locate
from torchbgc.data.forcing import check_coverage, step_ends, to_grid
from torchbgc.data.formats.netcdf import column_from_variable
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.times import require_times
from torchbgc.data.variables import PLACES, Variable, Wanted, in_model_units
from torchbgc.errors import InputError
from torchbgc.modelling.column import ColumnModel

FIELDS = {
    wanted.name: wanted
    for wanted in (
        Wanted("diffusivity", "m2 s-1", ("K", "Kz", "Kv", "AKt"), (1e-7, 1)),
        Wanted("temperature", "degC", ("temp", "T", "thetao"), (-2, 40)),
        Wanted("par", "umol photons m-2 s-1", ("par_surface", "light"), (0, 2500)),
        Wanted("nitrate", "mmol N m-3", ("nitrate_climatology", "NO3"), (0, 50)),
        Wanted("phytoplankton", "mmol N m-3", ("phy",), (0, 20)),
        Wanted("sea_bed", "m", ("bottom_depth", "bathymetry")),
        Wanted("latitude", "1", ("lat",)),
        Wanted("longitude", "1", ("lon",)),
    )
}
_DEFAULTS = {"nitrate": 10.0, "phytoplankton": 0.3, "sea_bed": np.inf, "latitude": np.nan, "longitude": np.nan}


@dataclass
class ColumnForcing:
    """On the model's layers.

    Row n holds over the day that ends at grid[n]. Arrays are [days, trajectories, ...].
    """

    grid: np.ndarray
    origin: np.datetime64 | None
    diffusivity: np.ndarray  # m2/d, between layers
    temperature: np.ndarray
    par: np.ndarray
    sea_bed: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    nitrate: np.ndarray  # [trajectories, layers], at the start
    phytoplankton: np.ndarray
    bottom_nitrate: np.ndarray | None = None
    #: If not 0, the rows repeat, and this many days run before day 0.
    period: int = 0
    spin_up_days: int = 0
    notes: list[str] = field(default_factory=list)

    def row(self, day: Any) -> Any:
        return (day - 1) % self.period + 1 if self.period else day

    def select(self, trajectories: np.ndarray) -> "ColumnForcing":
        arrays: dict[str, Any] = {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name != "grid"
        }
        arrays = {
            name: a.take(trajectories, 0 if name in ("nitrate", "phytoplankton") else 1)
            for name, a in arrays.items()
        }
        return replace(self, **arrays)


@dataclass
class Section:
    """One field as [times, trajectories, depths]. An axis that it lacks has length 1."""

    values: np.ndarray
    times: Variable | None
    depths: np.ndarray | None
    note: str

    def on(
        self, grid: np.ndarray, depths: np.ndarray, clock: Clock, period: int, what: str, max_gap: float | None
    ) -> np.ndarray:
        values = self.values
        if self.depths is not None:
            weights = np.stack([np.interp(depths, self.depths, unit) for unit in np.eye(len(self.depths))])
            values = values @ weights
        if self.times is None:
            return np.broadcast_to(values, (len(grid), values.shape[1], len(depths)))
        times = clock.days(self.times)
        if period:
            times, first = np.unique(times % period, return_index=True)
            times, values = (
                np.concatenate([times - period, times, times + period]),
                np.concatenate([values[first]] * 3),
            )
        check_coverage(times, grid, what, clock, max_gap)
        values = np.apply_along_axis(lambda series: to_grid(times, series, grid, 1.0), 0, values)
        return np.broadcast_to(values, (len(grid), values.shape[1], len(depths)))


def _dataset(source: Source) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        if not is_netcdf(path := locate(source, "forcing")):
            raise InputError(f"{source} is not NetCDF, which the forcing of a water column must be.")
        source = load_netcdf(path)
    source = source if isinstance(source, xr.Dataset) else getattr(source, "tree", source)
    if isinstance(source, xr.DataTree):
        source = (source["constant_data"] if "constant_data" in source.children else source).to_dataset()
    if not isinstance(source, xr.Dataset):
        raise InputError("The forcing of a water column must be a NetCDF file or an xarray Dataset.")
    return source


def _role(dataset: xr.Dataset, dim: Any, reading: Reading) -> str:
    name, attrs = plain(str(dim)), dataset[dim].attrs
    for role in ("trajectory", "depth", "time"):
        if reading.map.get(role) == dim:
            return role
    if name.startswith(PLACES["trajectory"]):
        return "trajectory"
    return (
        "depth" if "positive" in attrs or name.startswith(("depth", "z", "lev", "height", "pres")) else "time"
    )


def _section(dataset: xr.Dataset, name: Any, wanted: Wanted, source: str, reading: Reading) -> Section:
    array = dataset[name]
    array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1], drop=True)
    roles = {_role(dataset, dim, reading): dim for dim in array.dims}
    if len(roles) < array.ndim or any(
        dim not in dataset.coords for role, dim in roles.items() if role != "trajectory"
    ):
        raise InputError(
            f"{source}: '{name}' lies on {', '.join(map(str, array.dims))}, but needs at most a trajectory, a "
            "time and a "
            "depth, the last two with coordinates. Name them with --map trajectory=DIM, time=DIM or depth=DIM."
        )
    array = array.transpose(*(roles[role] for role in ("time", "trajectory", "depth") if role in roles))
    shape = [array.sizes[roles[role]] if role in roles else 1 for role in ("time", "trajectory", "depth")]

    def numbers(column: Column, wanted: Wanted) -> tuple[np.ndarray, str]:
        table = Table(source, [column], np.zeros(0), "element")
        return in_model_units(table.numbers(column), table, column, wanted, reading)

    values, units = numbers(column_from_variable(str(name), array.variable, reading), wanted)
    section = Section(values.reshape(shape), None, None, wanted.name + (f" ({units})" if units else ""))
    if "depth" in roles:
        depths = numbers(
            column_from_variable("depth", dataset[roles["depth"]].variable, reading), Wanted("depth", "m")
        )[0]
        order = np.argsort(np.abs(depths))
        filled = (
            pd.DataFrame(section.values[..., order].reshape(-1, len(order))).ffill(axis=1).bfill(axis=1)
        )  # as under the sea bed
        section.values, section.depths = filled.to_numpy().reshape(shape), np.abs(depths)[order]
    if "time" in roles:
        column = column_from_variable("time", dataset[roles["time"]].variable, reading)
        times = require_times(Table(source, [column], np.arange(shape[0]), "element"), replace(reading, map={}))
        order = np.argsort(times.days)
        order = order[np.isfinite(section.values[order]).all((1, 2))]
        section.values, section.times = (
            section.values[order],
            Variable(pd.DataFrame({"time": times.days[order]}), times.dated, source, ""),
        )
    if not len(section.values) or np.isnan(section.values).any():
        raise InputError(f"{source}: '{name}' is missing for a whole trajectory or profile at every time.")
    if wanted.name in ("diffusivity", "par", "nitrate", "phytoplankton") and section.values.min() < 0:
        raise InputError(f"{source}: '{name}' goes down to {section.values.min():g}, but cannot be negative.")
    return section


def read_sections(source: Source, reading: Reading) -> dict[str, Section]:
    dataset, where, sections = _dataset(source), describe_source(source), {}
    names = {plain(str(name)): name for name in dataset.variables if name not in dataset.dims}
    for wanted in FIELDS.values():
        candidates = (
            [reading.map[wanted.name]] if wanted.name in reading.map else [wanted.name, *wanted.aliases]
        )
        if found := next((names[plain(c)] for c in candidates if plain(c) in names), None):
            sections[wanted.name] = _section(dataset, found, wanted, where, reading)
        elif wanted.name not in _DEFAULTS or wanted.name in reading.map:
            raise InputError(
                f"{where}: found no {wanted.name} among {', '.join(map(str, names.values()))}. Name it with "
                f"--map {wanted.name}=VARIABLE."
            )
    if len({section.values.shape[1] for section in sections.values()} - {1}) > 1:
        raise InputError(f"{where}: the fields have different numbers of trajectories.")
    return sections


def _period(model: ColumnModel, times: list[Variable], station: bool) -> int:
    if model.period != "auto":
        return int(model.period)
    first, last = (
        pick((v.frame["time"].iloc[end] for v in times), default=0) for pick, end in ((min, 0), (max, -1))
    )
    yearly = station and not any(v.dated for v in times) and 0 <= first <= 31 and 330 <= last <= 366
    return 0 if not yearly else 360 if last == 360 else 365


def column_forcing(
    model: ColumnModel,
    sections: dict[str, Section],
    source: str,
    clock: Clock,
    span: tuple[Moment, Moment],
    reading: Reading,
) -> ColumnForcing:
    count = max(section.values.shape[1] for section in sections.values())
    timed = [section.times for section in sections.values() if section.times]
    period, days = _period(model, timed, count == 1), [clock.days(times) for times in timed]
    first = max((d[0] for d in days), default=0.0) if span[0] is None else clock.moment(span[0], "start")
    last = min((d[-1] for d in days), default=first + 365) if span[1] is None else clock.moment(span[1], "end")
    if not period and not 1 <= last - first <= 1e5:
        raise InputError(f"The run, from day {first:g} to day {last:g}, must last between 1 and 100,000 days.")
    grid, one = (
        step_ends(0, period, 1.0) if period else step_ends(first, first + np.floor(last - first + 1e-6), 1.0),
        np.zeros(1),
    )

    def gridded(name: str, depths: np.ndarray, times: np.ndarray = grid) -> np.ndarray:
        section = sections.get(name) or Section(np.full((1, 1, 1), _DEFAULTS[name]), None, None, "")
        values = section.on(times, depths, clock, period, f"The forcing {name} in {source}", reading.max_gap)
        return np.broadcast_to(values, (len(times), count, len(depths))).copy()

    notes = [f"{source}: {count} trajectories; " + ", ".join(section.note for section in sections.values())]
    notes += [
        f"no {name}, so it starts at {_DEFAULTS[name]:g}"
        for name in ("nitrate", "phytoplankton")
        if name not in sections
    ]
    notes.append(
        f"forcing repeats every {period} days, after {model.spin_up} periods of spin-up"
        if period
        else f"run: {clock.span(grid[0], grid[-1])}"
    )
    held = None if isinstance(model.bottom_nitrate, str) else np.full((len(grid), count), model.bottom_nitrate)
    if model.bottom_nitrate == "auto" and count == 1 and "nitrate" in sections:
        held = gridded("nitrate", model.midpoints[-1:])[..., 0]
        notes.append("the bottom layer's nitrate is held at the forcing's")
    return ColumnForcing(
        grid,
        clock.origin,
        gridded("diffusivity", model.widths.cumsum()[:-1]) * 86400,
        gridded("temperature", model.midpoints),
        **{name: gridded(name, one)[..., 0] for name in ("par", "sea_bed", "latitude", "longitude")},
        **{name: gridded(name, model.midpoints, grid[:1])[0] for name in ("nitrate", "phytoplankton")},
        bottom_nitrate=held,
        period=period,
        spin_up_days=period * model.spin_up,
        notes=notes,
    )
