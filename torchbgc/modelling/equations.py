"""A checked model as functions on ordered lists, which is what the back ends run."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.checks import (
    Values,
    WatchedValues,
    check_declarations,
    checked_call,
    place_of,
    pointing_at,
    probe_value,
)
from torchbgc.modelling.noise import CountedNoise, Noise
from torchbgc.modelling.observation import NormalError
from torchbgc.modelling.priors import Parameter

Row = Sequence[Any]


class Equations:
    """States `x`, parameters `p` and forcing `f` are lists of tensors, or of nodes while tracing."""

    def __init__(self, model: Model) -> None:
        check_declarations(model, {"parameters": Parameter, "states": State, "forcing": Forcing})
        self.model = model
        self.parameters = list(model.parameters)
        self.forcing = [*model.forcing, "time"]
        self.declared = dict(model.states)
        self._paths = {name: self._declare_path(name) for name in model.drifting}
        self.states = list(self.declared)
        self.positive = [state.positive for state in self.declared.values()]
        self.errors = dict(model.observed)
        #: The names that the equations read.
        self.read: set[str] = set()
        self._probe()

    def _declare_path(self, name: str) -> str:
        drift, model = self.model.drifting[name], self.model
        if (drift.centre or name) not in model.parameters:
            raise ModelError(
                f"{place_of(type(model))}\n{unknown('parameter', drift.centre or name, model.parameters)}"
            )
        if name in model.states:
            return name
        parameter = model.parameters[name]
        positive = getattr(drift, "scale", "log") != "linear"
        self.declared[f"{name}_t"] = State(
            parameter.units, f"{parameter.description or name}, drifting", positive
        )
        return f"{name}_t"

    def _probe(self) -> None:
        """Run each method once, to find mistakes, what it sets, and how much noise it draws."""
        model, place = self.model, place_of(type(self.model))
        if not model.states:
            raise ModelError(f"{place}\nThe model declares no states.")
        constants = {name: probe_value() for name in [*self.parameters, *self.forcing]}
        everything = constants | {name: probe_value() for name in self.states}
        noise = CountedNoise([], probe_value())
        with pointing_at(model.initial):
            drifts = self._first_drifts(constants, noise)
        started = set(
            checked_call(model.initial, model.states, WatchedValues(constants | drifts, self.read), noise)
        )
        v = WatchedValues(everything, self.read)
        stepped = set(checked_call(model.before_step, model.states, v, noise))
        moved = checked_call(model.rates, model.states, v)
        kicked = set(checked_call(model.after_step, model.states, v, noise))
        diagnosed = set(checked_call(model.diagnose, model.states, v))
        for name in model.states.keys() - {*self._paths, *diagnosed}:
            if name not in {*stepped, *moved, *kicked}:
                raise ModelError(
                    f"{place_of(model.rates)}\nThe state '{name}' has no rate, and nothing sets it."
                )
            if name not in started:
                raise ModelError(f"{place_of(model.initial)}\nThe state '{name}' has no initial value.")
        for name, error in self.errors.items():
            if not isinstance(error, NormalError):
                raise ModelError(f"{place}\nobserved['{name}'] must be a NormalError or a LogNormalError.")
            if name not in self.states:
                raise ModelError(f"{place}\nIn `observed`: {unknown('state', name, self.states)}")
            if isinstance(error.size, str) and error.size not in everything:
                raise ModelError(f"{place}\nIn `observed`: {unknown('parameter', error.size, self.parameters)}")
        #: The states that have a rate, and how many of those the error control watches.
        self.integrated = [n for n, name in enumerate(self.states) if name in moved]
        self.controlled = len(self.integrated)
        x, p, f = ([probe_value()] * len(names) for names in (self.states, self.parameters, self.forcing))
        counters = [CountedNoise([], probe_value()) for _ in range(3)]
        self.initial(p, f, counters[0])
        self.before_step(x, p, f, counters[1])
        self.after_step(x, p, f, counters[2])
        #: How many draws `initial`, `before_step` and `after_step` make.
        self.draws = tuple(counter.used for counter in counters)

    @property
    def deterministic(self) -> bool:
        return not any(self.draws)

    def _constants(self, p: Row, f: Row) -> dict[str, Any]:
        return dict(zip(self.parameters, p, strict=True)) | dict(zip(self.forcing, f, strict=False))

    def named(self, x: Row, p: Row, f: Row = ()) -> dict[str, Any]:
        values = self._constants(p, f) | dict(zip(self.states, x, strict=True))
        return values | {name: values[path] for name, path in self._paths.items()}

    def _updated(self, x: Row, changes: Mapping[str, Any]) -> list[Any]:
        return [changes.get(name, old) for name, old in zip(self.states, x, strict=True)]

    def _first_drifts(self, constants: Mapping[str, Any], noise: Noise) -> dict[str, Any]:
        drifts, step = self.model.drifting.items(), self.model.step
        return {name: d.first(constants[d.centre or name], constants, noise, step) for name, d in drifts}

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Any]:
        constants = self._constants(p, f)
        drifts = self._first_drifts(constants, noise)
        given = {self._paths[name]: value for name, value in drifts.items()}
        given |= self.model.initial(Values(constants | drifts), noise)
        zero = 0 * f[-1]
        given = {
            name: value + zero if isinstance(value, int | float) else value for name, value in given.items()
        }
        x = self._updated([zero] * len(self.states), given)
        return x if len(given) == len(x) else self._updated(self.diagnose(x, p, f), given)

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Any]:
        constants, values, drifted = self._constants(p, f), self.named(x, p, f), {}
        for name, drift in self.model.drifting.items():
            centre = constants[drift.centre or name]
            drifted[self._paths[name]] = drift.next(values[name], centre, values, noise, self.model.step)
        x = self._updated(x, drifted)
        return self._updated(x, self.model.before_step(Values(self.named(x, p, f)), noise))

    def rates(self, x: Row, p: Row, f: Row) -> list[Any]:
        rates = self.model.rates(Values(self.named(x, p, f)))
        return [rates[self.states[n]] for n in self.integrated]

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Any]:
        return self._updated(x, self.model.after_step(Values(self.named(x, p, f)), noise))

    def diagnose(self, x: Row, p: Row, f: Row) -> list[Any]:
        return self._updated(x, self.model.diagnose(Values(self.named(x, p, f))))

    def predicted(self, name: str, x: Row, p: Row) -> tuple[Any, Any]:
        """An observed state, and the SD of its error."""
        values = self.named(x, p)
        return values[name], self.errors[name].spread(values, values[name])
