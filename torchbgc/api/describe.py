"""The command `models`: what a model declares."""

import inspect
from collections.abc import Mapping
from typing import Any

from torchbgc.api.loading import ModelLike, load_model, options_of
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.priors import Parameter, describe_prior, require_usable
from torchbgc.systems.column.forcing import FIELDS

Table = dict[str, dict[str, object]]


def describe(model: ModelLike) -> dict[str, Any]:
    """A model's parameters with their priors and units, its states and options, and its inputs."""
    loaded: Configurable = load_model(model)
    require_usable({name: p for name, p in loaded.parameters.items() if p.flaw})
    return {
        "name": loaded.name,
        "about": (inspect.getdoc(loaded) or "").split("\n")[0],
        "parameters": {name: _parameter_row(parameter) for name, parameter in loaded.parameters.items()},
        **_variables(loaded),
        "options": {name: {"value": getattr(loaded, name, None)} for name in options_of(type(loaded))},
    }


def _parameter_row(parameter: Parameter) -> dict[str, object]:
    prior = "fixed" if parameter.prior is None else describe_prior(parameter.prior, digits=3)
    return {"prior": prior, "value": float(f"{parameter.typical:.6g}"), **_row(parameter)}


def _variables(model: Configurable) -> dict[str, Table]:
    if isinstance(model, Model):
        observed = {name: model.states[name] for name in model.observed if name in model.states}
        needed = {name: forcing for name, forcing in model.forcing.items() if not forcing.change_of}
        return {"states": _table(model.states), "observed": _table(observed), "forcing": _table(needed)}
    if isinstance(model, ColumnModel):
        return {"states": _table(model.tracers), "observed": _table(model.observed), "forcing": _table(FIELDS)}
    return {"observed": {"density": {"units": "any", "meaning": "counts by site and date"}}}


def _table(entries: Mapping[str, object]) -> Table:
    return {name: _row(entry) for name, entry in entries.items()}


def _row(entry: object) -> dict[str, object]:
    return {"units": getattr(entry, "units", ""), "meaning": getattr(entry, "description", "")}
