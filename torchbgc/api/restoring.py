"""The model of a forecast: the run's own, but for what the user has changed since.

A value that differs from the run's is not always a change. The run may have been made with `params=`, and the
model named again as its class. So a run records the model's defaults too, and which of them it set aside.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchbgc import models
from torchbgc.api.loading import ModelLike, find_model, load_model, options_of
from torchbgc.errors import InputError, warn
from torchbgc.modelling.base import SETTINGS, Configurable, Model
from torchbgc.modelling.choices import (
    Choices,
    choices_of,
    defaults_of,
    differing,
    plain_attributes,
    with_choices,
)
from torchbgc.modelling.column import ColumnModel, error_parameters
from torchbgc.modelling.fingerprint import differences, fingerprint
from torchbgc.modelling.scalars import address_of
from torchbgc.results.run import Run


class Change(NamedTuple):
    run: Any
    forecast: Any


@dataclass
class Restored:
    model: Configurable
    #: What differs from the run on purpose, by the keys of `choices_of`.
    scenario: dict[str, Change] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def changed_parameters(self) -> set[str]:
        return {name for name in self.model.parameters if f"parameters.{name}" in self.scenario}

    @property
    def choices_of_the_run(self) -> Choices:
        """What undoes the scenario's parameters."""
        changed = (f"parameters.{name}" for name in self.changed_parameters)
        return {key: self.scenario[key].run for key in changed if self.scenario[key].run is not None}


def model_of(run: Run, given: ModelLike | None = None) -> Restored:
    """A result file never causes a user's file to be executed."""
    if given is None and run.model is not None:
        if "fingerprint" in run.settings["model"]:  # its methods may read something that has changed since
            _compare_equations(run.settings["model"], run.model, {})
        return Restored(run.model)
    name = run.tree.attrs["model"]
    if given is None and name not in models.BUILT_IN:
        raise InputError(
            f"This run was made with your own model, {name}. Name it again with --model file.py:Name."
        )
    record = run.settings["model"]
    offered = _with_options(name if given is None else given, record)
    offered = _with_what_it_gained(offered, record)
    comparison = _Comparison(run, offered)
    scenario = comparison.scenario()

    kept = {key: comparison.then.get(key) for key in comparison.differences if key not in scenario}
    model = with_choices(_with_room_for_drifts(offered, record), kept)
    if "fingerprint" in record:
        _compare_equations(record, model, scenario)
    changes = [
        f"{_name(key)} is {_shown(now)}, where the run had {_shown(then)}"
        for key, (then, now) in scenario.items()
    ]
    if changes:
        comparison.notes.append(f"This is a scenario from the end of the run on: {'; '.join(changes)}.")
    return Restored(model, scenario, comparison.notes)


class _Comparison:
    """Of a run's record with the model that is offered for its forecast."""

    def __init__(self, run: Run, offered: Configurable) -> None:
        self.record = run.settings["model"]
        self.offered = offered
        #: Such a run fixes every parameter unasked.
        self.filtered = run.tree.attrs["command"] == "filter" or run.tree.attrs["method"] == "mle"
        self.then = _recorded_choices(self.record)
        self.now = choices_of(offered)
        self.asked = {*offered._asked, *differing(self.now, defaults_of(offered))}
        self.notes: list[str] = []

        options = plain_attributes(offered, self.record["options"])
        recorded = _exact_options(self.record, type(offered))
        self.options = {
            f"options.{name}": Change(recorded[name], options[name])
            for name in options.keys() & recorded.keys()
            if options[name] != recorded[name]
        }
        same_name = offered.name.rpartition(":")[2] == run.tree.attrs["model"].rpartition(":")[2]
        self.same_model = same_name and not self.options
        self.differences = [key for key in differing(self.then, self.now) if self._comparable(key)]

    def scenario(self) -> dict[str, Change]:
        wanted = [key for key in self.differences if self._is_wanted(key) and self._can_apply(key)]
        return {key: Change(self.then.get(key), self.now.get(key)) for key in wanted} | self.options

    def _comparable(self, key: str) -> bool:
        table, _, name = key.partition(".")
        if table != "parameters":
            return table in self.record  # the first release recorded less
        if key not in self.then and isinstance(self.now[key], str) and "[" not in name:
            raise InputError(
                f"The run holds no draws of {name}, so for its forecast {name} needs a fixed value."
            )
        if key not in self.now and address_of(name, self.offered.parameters):
            return False  # its whole vector has been set
        if key not in self.now and not name.startswith("drift_"):
            warn(f"The run has a parameter {name}, and {self.offered.name} has none. Is it the run's model?")
            return False
        return key in self.now or name.removeprefix("drift_") in self.record.get("drifting", ())

    def _is_wanted(self, key: str) -> bool:
        then, now = self.then.get(key), self.now.get(key)
        kept = f"The forecast keeps the run's {_name(key)}, {_shown(then)}, and not the model's, {_shown(now)}."
        how = "To change it, give `model=` a copy that sets it."
        if key.startswith("parameters.") and (then is None or now is None):
            return then is None
        if key in self.asked:
            if self.offered._overruled or self.record.get("overruled", {}).get(key, then) != now:
                return True
            warn(f"{kept} The run was given this same model, and set that aside.")
            return False
        if "defaults" not in self.record:
            if then is None:
                return True
            if isinstance(now, int | float):
                self.notes.append(f"{kept} {how}")
            return False

        default_then = self.record["defaults"].get(key, then)
        if now == default_then or self.same_model and type(self.offered) in models.BUILT_IN.in_use():
            return False
        if not self.same_model:
            return True
        if key in self.record["asked"] or not self.filtered and then != default_then:
            self.notes.append(f"{kept} The run set it aside from the default. {how}")
            return False
        if not _is_prior(key, now):
            warn(f"The model's {_name(key)} has changed since the run, from {_shown(then)} to {_shown(now)}.")
        return True

    def _can_apply(self, key: str) -> bool:
        if not _is_prior(key, self.now.get(key)):
            return True
        if not self.filtered:
            warn(
                f"A forecast carries the run's values of {_name(key)} forward, so its new prior has no effect."
            )
        return False


def _recorded_choices(record: dict[str, Any]) -> Choices:
    choices = {f"parameters.{name}": choice for name, choice in (record["fixed"] | record["priors"]).items()}
    for table in ("observed", "drifting"):
        choices |= {f"{table}.{name}": piece for name, piece in record.get(table, {}).items()}
    return choices | {name: record[name] for name in SETTINGS if name in record}


def _with_options(given: ModelLike, record: dict[str, Any]) -> Configurable:
    """A class is made with the run's options. An instance has its own."""
    kind = find_model(given)
    if not (isinstance(kind, type) and issubclass(kind, Configurable)):
        model: Configurable = load_model(kind)  # type: ignore[arg-type]
    else:
        defaults = options_of(kind)
        wanted = _exact_options(record, kind)
        options = {
            n: tuple(value) if isinstance(defaults[n], tuple) and isinstance(value, list) else value
            for n, value in wanted.items()
        }
        for tried in ({}, options):  # a constructor may store an option in another form than it takes
            try:
                model = load_model(kind, **tried)
            except TypeError:
                continue
            if plain_attributes(model, wanted) == wanted:
                break
        else:
            raise InputError(
                f"{kind.__name__} cannot be made again with the run's options, {record['options']}. Make it "
                "yourself, and give it as `model=`."
            )
    return model._with(source=given) if isinstance(given, str) else model


def _exact_options(record: dict[str, Any], kind: type) -> dict[str, Any]:
    """Those that JSON held whole. The first release wrote any other as its text, and a missing one as None."""
    defaults = options_of(kind)
    options = {name: value for name, value in record["options"].items() if name in defaults}
    if "exact_options" in record:
        return {name: value for name, value in options.items() if name in record["exact_options"]}
    return {
        name: value
        for name, value in options.items()
        if value is not None and (not isinstance(value, str) or isinstance(defaults[name], str))
    }


def _with_room_for_drifts(model: Configurable, record: dict[str, Any]) -> Configurable:
    """With the parameters that `with_drift` added for the run. Their values are restored later."""
    if not isinstance(model, Model):
        return model
    added = (record["fixed"] | record["priors"]).keys() - model.parameters.keys()
    roomy = model.with_drift({name: 0.0 for name in record.get("drifting", ()) if f"drift_{name}" in added})
    return roomy._with(drifting=model.drifting)


def _with_what_it_gained(model: Configurable, record: dict[str, Any]) -> Configurable:
    """With the errors that the run gained, and what it set for single elements and sites."""
    spare = error_parameters(model) if isinstance(model, ColumnModel) else model._spare_parameters()
    gained = {}
    for name, choice in (record["fixed"] | record["priors"]).items():
        address = address_of(name, model.parameters)
        is_undone = address is not None and f"parameters.{address.whole}" in model._asked
        if name not in model.parameters and (name in spare or address) and not is_undone:
            gained[f"parameters.{name}"] = choice
    return with_choices(model, gained)


def _compare_equations(record: dict[str, Any], model: Configurable, scenario: dict[str, Change]) -> None:
    """A method may read the model's own step or values, so those of the run are put back first."""
    as_run = {
        key: change.run
        for key, change in scenario.items()
        if change.run is not None and (key.startswith("parameters.") or key in SETTINGS)
    }
    now = fingerprint(with_choices(model, as_run))
    if methods := [method for method in differences(record["fingerprint"], now) if method not in scenario]:
        warn(
            f"The equations of {model.name} are not those of the run: they differ in {', '.join(methods)}. The "
            "forecast uses the new ones, with parameters and states that were found under the old."
        )


def _is_prior(key: str, choice: object) -> bool:
    return key.startswith("parameters.") and isinstance(choice, str)


def _name(key: str) -> str:
    table, _, name = key.partition(".")
    return {"observed": f"error of {name}", "drifting": f"drift of {name}"}.get(table, name or table)


def _shown(choice: Any) -> str:
    match choice:
        case None:
            return "none"
        case [str(kind), dict(fields)]:
            return f"{kind}({', '.join(f'{name}={value}' for name, value in fields.items() if value)})"
    return str(choice)
