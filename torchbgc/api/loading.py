"""Find a model by name, and record it so that it can be built again."""

import inspect
import os
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch.distributions import Distribution

from torchbgc import models
from torchbgc.data.files import Source
from torchbgc.data.parameters import given_parameters
from torchbgc.errors import InputError, ModelError, unknown
from torchbgc.modelling.base import SETTINGS, Configurable, Model
from torchbgc.modelling.checks import check_network_model
from torchbgc.modelling.choices import (
    choices_of,
    defaults_of,
    differing,
    piece_record,
    plain_attributes,
    set_on_the_instance,
)
from torchbgc.modelling.families import describe_prior
from torchbgc.modelling.fingerprint import fingerprint
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.siblings import run_file

#: A built-in name, 'file.py:Name', a model class, or a model.
ModelLike = str | type[Configurable] | Configurable
#: Priors by parameter, as distributions or their text.
Priors = Mapping[str, Distribution | str] | None


def _class_in_file(text: str) -> object:
    file, _, name = text.rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"The model file {file} does not exist.")
    try:
        module = run_file(path)
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        raise ModelError(f"{file}, line {line}: {type(error).__name__}: {error}") from error
    own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
    if name not in vars(module):
        raise InputError(f"{file}: {unknown('model', name, own)}")
    return vars(module)[name]


def options_of(kind: type) -> dict[str, object]:
    """The settings that shape a model, and their defaults."""
    return {
        name: p.default for name, p in inspect.signature(kind).parameters.items() if p.kind != p.VAR_KEYWORD
    }


def find_model(model: ModelLike) -> object:
    """What a built-in name or 'file.py:Name' stands for. Anything else stands for itself."""
    if not isinstance(model, str):
        return model
    if model.endswith(".py"):
        raise InputError(f"Name the model in the file too, as in {model}:MyModel.")
    if ":" not in model and model not in models.BUILT_IN:
        raise InputError(unknown("model", model, models.BUILT_IN) + " For your own, write file.py:Name.")
    return _class_in_file(model) if ":" in model else models.BUILT_IN[model]


def is_a_result(model: object) -> bool:
    """Whether it is the path of a result file, where a model might have been named."""
    is_a_path = isinstance(model, str) and model not in models.BUILT_IN and not model.endswith(".py")
    return is_a_path and (str(model).endswith(".nc") or os.path.isfile(str(model)))


def load_model(model: ModelLike, **options: object) -> Any:  # a name can stand for any class of model
    """A model from a built-in name, 'file.py:Name' or a class. Options go to its constructor."""
    found = find_model(model)
    if isinstance(found, type) and issubclass(found, Configurable):
        for name in options.keys() - options_of(found).keys():
            raise InputError(unknown("option of this model", name, options_of(found)))
        found = found(**options)
        options = {}
    if not isinstance(found, Configurable):
        raise InputError(f"{model!r} is not a model. Write a subclass of torchbgc.Model.")
    if options:
        raise InputError("Options shape a model as it is made, so give its name or class, not an instance.")
    return found._with(source=model) if isinstance(model, str) else found


def configured(model: ModelLike, params: Source, priors: Priors) -> Configurable:
    """The model with `params` fixed, and then `priors` set."""
    given: Configurable = load_model(model)
    if isinstance(given, NetworkModel):  # the other kinds are checked as their equations are built
        check_network_model(given)
    loaded = given
    if values := given_parameters(params, loaded):
        loaded = loaded.with_values(values)
    loaded = loaded.with_priors(priors or {})
    replaced = {
        f"parameters.{name}": old.value if old.prior is None else describe_prior(old.prior)
        for name, old in given.parameters.items()
        if f"parameters.{name}" in given._asked and loaded.parameters[name] is not old
    }
    return loaded._with(_asked_of_a_command=loaded._asked, _overruled=replaced)


def fixed_values(model: Configurable) -> dict[str, float | None]:
    return {name: p.value for name, p in model.parameters.items() if p.prior is None}


def prior_texts(model: Configurable) -> dict[str, str]:
    return {name: describe_prior(p.prior) for name, p in model.parameters.items() if p.prior is not None}


def model_settings(model: Configurable) -> dict[str, object]:
    """What a forecast needs to build the model again, and to tell what has been changed since."""
    options = options_of(type(model))
    settings: dict[str, object] = {
        "fixed": fixed_values(model),
        "priors": prior_texts(model),
        "options": {name: getattr(model, name, None) for name in options},
    }
    if isinstance(model, Model):
        settings |= {name: getattr(model, name) for name in SETTINGS}
        settings["drifting"] = {name: piece_record(drift) for name, drift in model.drifting.items()}
        settings["observed"] = {name: piece_record(error) for name, error in model.observed.items()}
    defaults = defaults_of(model)
    asked = model._asked if model._asked_of_a_command is None else model._asked_of_a_command
    settings["exact_options"] = list(plain_attributes(model, options))
    settings["defaults"] = {key: defaults.get(key) for key in differing(defaults, choices_of(model))}
    settings["asked"] = sorted({*asked, *set_on_the_instance(model)})
    settings["overruled"] = model._overruled
    if isinstance(model, Model | NetworkModel):
        settings["fingerprint"] = fingerprint(model)
    return settings
