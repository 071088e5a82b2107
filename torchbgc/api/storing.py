"""Find out before the work whether a result can hold a model's names and units."""

import unicodedata
from collections.abc import Iterator, Mapping
from numbers import Number
from pathlib import Path

import numpy as np

from torchbgc.api.binding import AnySystem
from torchbgc.errors import ModelError, warn
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.network import storable
from torchbgc.modelling.shapes import SITE
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.sites.system import SitesSystem

#: The longest name that NetCDF reads back, in bytes.
_LONGEST_NAME = 255
#: What a column's states lie along, and what each of its observed variables X has as `prefix_X`.
_COLUMN_AXES = ("chain", "draw", "trajectory", "time", "depth")
_OF_BOTTLES = ("bottle", "time", "depth", "event", "latitude", "longitude")
#: What a network stores beside its covariates.
_BESIDE_COVARIATES = ("time", "polygon", "residency", "retention", "in_season")


def require_storable_names(system: AnySystem, output: Path | None, with_draws: bool = True) -> None:
    """Some names suit no result. Others suit no file, and for those a run with no output is only warned.

    `with_draws` says whether the result will hold the free parameters.
    """
    if isinstance(system, SitesSystem):
        for site in system:
            require_storable_names(site.box, output, with_draws)
            for name in {SITE} & {
                *site.box.equations.declared,
                *site.box.equations.forcing,
                *site.box.space.free,
            }:
                raise ModelError(
                    f"'{name}' needs another name, since a result uses it for the axis of the sites."
                )
        return
    tables = _stored_tables(system)
    if with_draws:
        tables["parameter"] = system.space.free
    taken = _taken_names(system)
    for kind, table in tables.items():
        for name, declared in table.items():
            if part := getattr(declared, "part", None):
                name = name if kind == "observed variable" else part.whole
            if "/" in name:
                raise ModelError(
                    f"The {kind} '{name}' needs another name, since a name in a result cannot hold a slash."
                )
            if use := taken.get(kind, {}).get(name):
                raise ModelError(f"The {kind} '{name}' needs another name, since a result uses it for {use}.")
            for fault in _faults_in_a_file(kind, name, declared):
                if output is not None:
                    raise ModelError(f"The {kind} {name!r} cannot be stored in {output}: {fault}")
                warn(f"This run cannot be saved, because of the {kind} {name!r}: {fault}")
    for name in tables.get("covariate", {}).keys() & _BESIDE_COVARIATES:
        warn(f"The covariate '{name}' and the network's own {name} share one place in the result. Rename it.")


def _stored_tables(system: BoxSystem | ColumnSystem | NetworkSystem) -> dict[str, Mapping[str, object]]:
    """What the system's groups hold, by kind. A fixed parameter is kept only in the settings."""
    if isinstance(system, NetworkSystem):
        return {"covariate": dict.fromkeys(map(storable, system.model.covariates))}
    if isinstance(system, BoxSystem):
        declared = system.equations.declared
        with_data = [name for name, series in system.timeline.observations.items() if len(series.times)]
        return {
            "observed variable": {name: declared[name] for name in with_data},
            "state": declared,
            "forcing": system.equations.written.forcing,
        }
    return {"observed variable": system.model.observed, "tracer": system.model.tracers}


def _taken_names(system: BoxSystem | ColumnSystem | NetworkSystem) -> dict[str, Mapping[str, str]]:
    """For each kind, the names that its groups have for something else, and for what."""
    taken: dict[str, Mapping[str, str]] = {"parameter": dict.fromkeys(("chain", "draw"), "an axis")}
    if isinstance(system, BoxSystem):
        series = system.timeline.observations
        times = {f"time_{name}": f"the times of {name}" for name in series if len(series[name].times)}
        marks = {f"{name}_censored": f"the limits of {name}" for name in series if series[name].censored.any()}
        taken["observed variable"] = times | marks
    elif isinstance(system.model, ColumnModel):
        axes = dict.fromkeys(_COLUMN_AXES, "an axis")
        of_bottles = {
            f"{p}_{name}": f"the bottles of {name}" for name in system.model.observed for p in _OF_BOTTLES
        }
        taken |= {"tracer": axes, "observed variable": axes | of_bottles}
    return taken


def _faults_in_a_file(kind: str, name: str, declared: object) -> Iterator[str]:
    has_own_axis = kind == "observed variable"
    if not name or name[0].isascii() and not (name[0].isalnum() or name[0] == "_"):
        yield "a name in NetCDF begins with a letter, a digit or an underscore."
    elif name.endswith(" ") or any(letter.isascii() and not letter.isprintable() for letter in name):
        yield "a name in NetCDF has no control character, and no space at its end."
    elif len(f"time_{name}".encode() if has_own_axis else name.encode()) > _LONGEST_NAME:
        yield "the name is too long for NetCDF."
    elif has_own_axis and not unicodedata.is_normalized("NFC", name):
        yield "NetCDF needs each accented letter as one character."
    for label in ("units", "description"):
        given = getattr(declared, label, "")
        if isinstance(given, bool) or not isinstance(given, str | bytes | Number | list | tuple | np.ndarray):
            yield f"its {label} must be text, not {given!r}."
