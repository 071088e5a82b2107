"""`models`: what a model declares."""

import inspect
from typing import Any

from torchbgc.api.loading import ModelLike, load_model, options_of
from torchbgc.modelling.base import Model
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.priors import describe_prior
from torchbgc.systems.column.forcing import FIELDS


def _table(entries: Any) -> dict[str, dict[str, str]]:
    return {
        name: {"units": entry.units, "meaning": getattr(entry, "description", "")}
        for name, entry in entries.items()
    }


def describe(model: ModelLike) -> dict[str, Any]:
    """A model's parameters with their priors and units, its states and options, and the inputs that it
    needs.
    """
    model = load_model(model)
    parameters = {
        name: {
            "prior": "fixed" if p.prior is None else describe_prior(p.prior, 3),
            "value": float(f"{p.typical:.6g}"),
        }
        | _table({name: p})[name]
        for name, p in model.parameters.items()
    }
    tables: dict[str, Any] = {"observed": {"density": {"units": "any", "meaning": "counts by site and date"}}}
    if isinstance(model, Model):
        tables = {
            "states": _table(model.states),
            "observed": _table({name: model.states[name] for name in model.observed if name in model.states}),
        }
        tables["forcing"] = _table({name: f for name, f in model.forcing.items() if not f.change_of})
    elif isinstance(model, ColumnModel):
        tables = {
            "states": _table(model.tracers),
            "observed": _table(model.observed),
            "forcing": _table(FIELDS),
        }
    tables["options"] = {name: {"value": getattr(model, name, None)} for name in options_of(type(model))}
    return {
        "name": model.name,
        "about": (inspect.getdoc(model) or "").split("\n")[0],
        "parameters": parameters,
        **tables,
    }
