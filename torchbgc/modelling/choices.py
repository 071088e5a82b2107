"""All that can be set on a model without touching its equations, as a flat table that JSON can hold.

The keys are like `parameters.loss`, `observed.P`, `drifting.g` and `step`. A parameter has a number, or the
text of its prior. An observation or a drift has the name of its class, and its fields.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling.base import SETTINGS, TABLES, Configurable, Model
from torchbgc.modelling.counts import NegativeBinomialCount, PoissonCount
from torchbgc.modelling.drift import Autoregressive, RandomWalk
from torchbgc.modelling.families import Flat, describe_prior, parse_prior
from torchbgc.modelling.from_data import FromData
from torchbgc.modelling.observation import Declared, LogNormalError, NormalError
from torchbgc.modelling.student import StudentTError

Choices = dict[str, Any]
AnyModel = TypeVar("AnyModel", bound=Configurable)

#: The only classes that are ever made from a name in a file.
_OBSERVATIONS = (NormalError, LogNormalError, StudentTError, PoissonCount, NegativeBinomialCount)
_PIECES = {kind.__name__: kind for kind in (*_OBSERVATIONS, RandomWalk, Autoregressive)}
#: These fields are recorded only where they are set, since the first release's records lack them.
_UNSET = {"over": None, "total": False, "replicates": None, "extra_sd": None}


class _Remembered(Flat):
    """Stands for a prior of which only the text is known. A forecast needs its draws, and no density."""

    def __init__(self, text: str) -> None:
        super().__init__(validate_args=False)
        self.text = text

    def __repr__(self) -> str:
        return self.text


def plain(value: object) -> Any:
    """As it comes back from JSON. It is a TypeError if JSON would lose some of it."""
    if isinstance(value, np.generic) or isinstance(value, Tensor) and value.dim() == 0:
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, FromData):
        return {"from_data": [value.column, value.absolute]}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: plain(item) for key, item in value.items()}
    raise TypeError(f"JSON cannot hold a {type(value).__name__}.")


def plain_attributes(thing: object, names: Mapping[str, object]) -> dict[str, Any]:
    """Those of the named ones that it has, and that JSON can hold."""
    found = {}
    for name in names:
        try:
            found[name] = plain(getattr(thing, name))
        except (TypeError, AttributeError):
            continue
    return found


def piece_record(piece: object) -> list[Any]:
    public = {
        name: None
        for name, value in getattr(piece, "__dict__", {}).items()
        if not name.startswith("_") and not (name in _UNSET and value is _UNSET[name])
    }
    return [type(piece).__name__, plain_attributes(piece, public)]


def choices_of(model: Configurable) -> Choices:
    choices: Choices = {
        f"parameters.{name}": plain(p.value) if p.prior is None else describe_prior(p.prior)
        for name, p in model.parameters.items()
    }
    if isinstance(model, Model):
        choices |= {f"observed.{name}": piece_record(error) for name, error in model.observed.items()}
        choices |= {f"drifting.{name}": piece_record(drift) for name, drift in model.drifting.items()}
        choices |= {name: plain(getattr(model, name)) for name in SETTINGS}
    return choices


def differing(first: Choices, second: Choices) -> list[str]:
    return [key for key in {**first, **second} if first.get(key) != second.get(key)]


def defaults_of(model: Configurable) -> Choices:
    """Its choices as it was made, before any copy changed them."""
    made = copy.copy(model)
    vars(made).update(model._as_made)
    return choices_of(made)


def set_on_the_instance(model: Configurable) -> list[str]:
    """The defaults that are not those of its class."""
    bare = copy.copy(model)
    for name in (*TABLES, *SETTINGS):
        vars(bare).pop(name, None)
    return differing(defaults_of(model), choices_of(bare))


def with_choices(model: AnyModel, choices: Choices) -> AnyModel:
    """A copy with these. No code is run but that of the model, and of the built-in observations and drifts."""
    for key, choice in choices.items():
        table, _, name = key.partition(".")
        if table == "parameters":
            model = (
                _with_prior(model, name, choice)
                if isinstance(choice, str)
                else model.with_values({name: choice})
            )
        elif table in TABLES:
            pieces = dict(getattr(model, table))
            old = pieces.pop(name, None) if choice is None else pieces.get(name)
            if choice is not None:
                pieces[name] = _piece(key, old, *choice)
            model = model._with(**{table: pieces})
        elif key in SETTINGS:
            model = model._with(**{key: choice})
    return model


def _with_prior(model: AnyModel, name: str, text: str) -> AnyModel:
    try:
        prior = parse_prior(text, model.parameters)
    except InputError:
        old = model._table_for([name])[name]
        start = old.typical if old.is_plain else min(max(1.0, old.lower), old.upper)  # no forecast uses it
        remembered = replace(old, prior=_Remembered(text), value=start)
        return model._with(parameters={**model.parameters, name: remembered})
    return model.with_priors({name: prior})


def _revived(value: object) -> object:
    """The reverse of `plain`."""
    if isinstance(value, dict) and value.keys() == {"from_data"}:
        return FromData(*value["from_data"])
    return tuple(value) if isinstance(value, list) else value


def _piece(key: str, old: object, kind: str, fields: Mapping[str, Any]) -> object:
    """An observation or a drift. One of a user's class can only be made from another of that class."""
    fields = {name: _revived(value) for name, value in fields.items()}
    if type(old).__name__ == kind:
        piece = copy.copy(old)
        has = piece_record(old)[1]
        if isinstance(old, Declared):
            has = _UNSET | has
            fields = {name: unset for name, unset in _UNSET.items() if name in vars(old)} | fields
        vars(piece).update({n: value for n, value in fields.items() if n in has and has[n] != plain(value)})
        return piece
    if kind not in _PIECES:
        raise InputError(
            f"In this run, {key} was your own {kind}, which a file cannot bring back. Give `model=` a model "
            "that has it."
        )
    return _PIECES[kind](**fields)
