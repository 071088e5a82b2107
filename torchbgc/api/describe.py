"""The command `models`: what a model declares."""

import inspect
from collections.abc import Mapping
from typing import Any

from torchbgc.api.loading import ModelLike, load_model, options_of
from torchbgc.modelling.base import Configurable, Model, State
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.families import describe_prior
from torchbgc.modelling.priors import Parameter, require_usable
from torchbgc.modelling.scalars import scalar_parameters, without_sites
from torchbgc.systems.column.forcing import FIELDS

Table = dict[str, dict[str, object]]


def describe(model: ModelLike) -> dict[str, Any]:
    """A model's parameters with their priors and units, its states and options, and its inputs."""
    loaded: Configurable = load_model(model)
    require_usable({name: p for name, p in loaded.parameters.items() if p.flaw})
    return {
        "name": loaded.name,
        "about": (inspect.getdoc(loaded) or "").split("\n")[0],
        "parameters": _parameter_table(loaded),
        **_variables(loaded),
        "options": {name: {"value": getattr(loaded, name, None)} for name in options_of(type(loaded))},
    }


def _parameter_table(model: Configurable) -> Table:
    """With a row for each element of a vector."""
    scalars = scalar_parameters(without_sites(model.parameters), getattr(model, "coords", {}))
    per_site = {name for name, parameter in model.parameters.items() if parameter.per_site}
    return {
        name: _parameter_row(one, per_site=(one.part.whole if one.part else name) in per_site)
        for name, one in scalars.items()
    }


def _parameter_row(parameter: Parameter, per_site: bool) -> dict[str, object]:
    prior = "fixed" if parameter.prior is None else describe_prior(parameter.prior, digits=3)
    return {
        "prior": prior + ", per site" * per_site,
        "value": float(f"{parameter.typical:.6g}"),
        **_row(parameter),
    }


def _variables(model: Configurable) -> dict[str, Table]:
    if isinstance(model, Model):
        outputs = {
            name: model.output_info.get(name, State()) for name in {**model.output_info, **model.observed}
        }
        outputs = {name: one for name, one in outputs.items() if name not in model.states and "[" not in name}
        known = {**outputs, **model.states}
        observed = {name: known[name] for name in model.observed if name in known}
        needed = {name: forcing for name, forcing in model.forcing.items() if not forcing.change_of}
        tables = {"states": _table(model.states), "observed": _table(observed), "forcing": _table(needed)}
        return tables | ({"outputs": _table(outputs)} if outputs else {})
    if isinstance(model, ColumnModel):
        return {"states": _table(model.tracers), "observed": _table(model.observed), "forcing": _table(FIELDS)}
    return {"observed": {"density": {"units": "any", "meaning": "counts by site and date"}}}


def _table(entries: Mapping[str, object]) -> Table:
    return {name: _row(entry) for name, entry in entries.items()}


def _row(entry: object) -> dict[str, object]:
    return {"units": getattr(entry, "units", ""), "meaning": getattr(entry, "description", "")}
