"""Find a model by name, and record it so that it can be built again."""

import dataclasses
import inspect
import sys
import traceback
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch.distributions import Distribution

from torchbgc import models
from torchbgc.data.files import Source
from torchbgc.data.parameters import read_parameters
from torchbgc.errors import InputError, ModelError, unknown
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.drift import Autoregressive, RandomWalk
from torchbgc.modelling.priors import describe_prior
from torchbgc.results.run import Run

#: A built-in name, 'file.py:Name', a model class, or a model.
ModelLike = str | type[Configurable] | Configurable
#: Priors by parameter, as distributions or their text.
Priors = Mapping[str, Distribution | str] | None

_DRIFTS = {"RandomWalk": RandomWalk, "Autoregressive": Autoregressive}


def _class_in_file(text: str) -> object:
    file, _, name = text.rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"The model file {file} does not exist.")
    module = types.ModuleType(f"torchbgc_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look a class's module up while it is being defined
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        raise ModelError(f"{file}, line {line}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]  # so that a cluster's workers get the class itself, not its name
    own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
    if name not in vars(module):
        raise InputError(f"{file}: {unknown('model', name, own)}")
    return vars(module)[name]


def options_of(kind: type) -> dict[str, object]:
    """The settings that shape a model, and their defaults."""
    return {
        name: p.default for name, p in inspect.signature(kind).parameters.items() if p.kind != p.VAR_KEYWORD
    }


def load_model(model: ModelLike, **options: object) -> Any:  # a name can stand for any class of model
    """A model from a built-in name, 'file.py:Name' or a class. Options go to its constructor."""
    found: object = model
    if isinstance(model, str):
        if model.endswith(".py"):
            raise InputError(f"Name the model in the file too, as in {model}:MyModel.")
        if ":" not in model and model not in models.BUILT_IN:
            raise InputError(unknown("model", model, models.BUILT_IN) + " For your own, write file.py:Name.")
        found = _class_in_file(model) if ":" in model else models.BUILT_IN[model]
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
    loaded: Configurable = load_model(model)
    if params is not None and not (isinstance(params, Mapping) and not params):
        loaded = loaded.with_values(read_parameters(params, loaded))
    return loaded.with_priors(priors or {})


def fixed_values(model: Configurable) -> dict[str, float | None]:
    return {name: p.value for name, p in model.parameters.items() if p.prior is None}


def prior_texts(model: Configurable) -> dict[str, str]:
    return {name: describe_prior(p.prior) for name, p in model.parameters.items() if p.prior is not None}


def model_settings(model: Configurable) -> dict[str, object]:
    """What `model_of` needs to build the model again."""
    settings: dict[str, object] = {
        "fixed": fixed_values(model),
        "priors": prior_texts(model),
        "options": {name: getattr(model, name, None) for name in options_of(type(model))},
    }
    if isinstance(model, Model):
        settings["step"] = model.step
        settings["drifting"] = {
            name: [type(drift).__name__, dataclasses.asdict(drift)] for name, drift in model.drifting.items()
        }
    return settings


def model_of(run: Run, given: ModelLike | None = None) -> Configurable:
    """The model that made a run. A result file never causes a user's file to be executed."""
    if given is None and run.model is not None:
        return run.model
    name = run.tree.attrs["model"]
    if given is None and name not in models.BUILT_IN:
        raise InputError(
            f"This run was made with your own model, {name}. Name it again with --model file.py:Name."
        )
    settings = run.settings["model"]
    source = name if given is None else given
    model: Configurable = load_model(source, **(settings["options"] if source in models.BUILT_IN else {}))
    if isinstance(model, Model):
        for drifting, (kind, fields) in settings["drifting"].items():
            if drifting not in model.drifting:
                has_own_parameter = fields.get("sd") == f"drift_{drifting}"  # whose value is restored below
                model = model.with_drift({drifting: 0.0 if has_own_parameter else _DRIFTS[kind](**fields)})
        model = model.with_step(settings["step"])
    own = prior_texts(model)
    changed = {name: text for name, text in settings["priors"].items() if own.get(name) != text}
    return model.with_values(settings["fixed"]).with_priors(changed)
