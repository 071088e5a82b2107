"""A checked model as functions on ordered lists, which is what the back ends run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.cancelling import only_rounding, scattered_probes
from torchbgc.modelling.checks import (
    check_declarations,
    check_drifts,
    check_observation,
    checked_call,
    pointing_at,
    probe_value,
)
from torchbgc.modelling.dependence import Following, Sources
from torchbgc.modelling.from_data import FromData
from torchbgc.modelling.gauges import Gauged, gauge_of
from torchbgc.modelling.locating import place_of
from torchbgc.modelling.noise import CountedNoise, Noise
from torchbgc.modelling.observation import Declared, Observation, Prediction, columns_of
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.switches import Switch, recording
from torchbgc.modelling.time_units import times_time
from torchbgc.modelling.values import Changes, Row, Values, WatchedValues
from torchbgc.modelling.vectors.flat import FlatModel

#: The end of the model's step, and the time as it runs. A model's own name wins over either.
CLOCK = ("time", "now")


class DrawCounts(NamedTuple):
    """How many random numbers each stage draws for one member."""

    initial: int
    before_step: int
    after_step: int


class Point(NamedTuple):
    """The states and the forcing at one moment."""

    x: Row
    f: Row


class Equations:
    """States `x`, parameters `p` and forcing `f` are lists of tensors, or of nodes while tracing.

    `f` ends with `time` and `now`, which are in float64.
    """

    #: How many times over the states carry their own derivatives.
    order = 0

    def __init__(self, written: Model, sums: Mapping[str, int] | None = None) -> None:
        """`sums` has the running sums that each variable's windows need."""
        check_declarations(written, {"parameters": Parameter, "states": State, "forcing": Forcing})
        self.written = written
        self.sums = dict(sums or {})
        flat = FlatModel(written)
        self.has_vectors = flat.has_vectors
        #: The same in scalars, and with any gauges.
        self.model: Model = flat
        self.parameters = list(flat.parameters)
        #: For each drift, the state that holds it.
        self.paths = flat.paths
        self._path_states = {self.paths[name]: self._path_state(name) for name in flat.drifting}
        check_drifts(flat)
        #: What a result shows: the states, the path of each drifting parameter, and the outputs.
        self.declared = {**flat.states, **self._path_states, **flat.output_info}
        self.observations = dict(flat.observed)
        #: The names that the equations read.
        self.read: set[str] = set()
        self.read_by_rates: set[str] = set()
        #: The names that each observation reads.
        self.read_by: dict[str, set[str]] = {name: set() for name in self.observations}

        #: The states that pass from step to step, and are not merely diagnosed.
        self.carried: set[str] = set()
        #: The states that `initial` gives as 0.
        self.start_empty: set[str] = set()
        #: The states that are set after the rates have been integrated.
        self.set_late: set[str] = set()
        #: Whether the model holds tensors of its own that ask for gradients, as a neural network does.
        self.has_own_weights = False

        with_rates = self._check_methods()
        self._check_observations()
        gauged = {n: self.declared[n] for n in self.observations if n in flat.output_info or n in self.sums}
        if gauged:
            self.model = Gauged(flat, gauged, self.sums)
            with_rates = self._check_methods()
        #: The state that each observation is of.
        self.observed_state = {name: gauge_of(name) if name in gauged else name for name in self.observations}
        #: The places of the states that have a rate.
        self.integrated = [n for n, name in enumerate(self.states) if name in with_rates]
        #: For each of those, the one that it is a derivative of, or else itself. Both count within
        #: `integrated`.
        self.value_of = list(range(len(self.integrated)))
        self.draws = self._count_draws()
        self._examine_rates()

    @property
    def deterministic(self) -> bool:
        return not any(self.draws)

    @property
    def moving(self) -> set[str]:
        """The names whose values change within a step."""
        return {self.states[n] for n in self.integrated} | ({"now"} if self.rates_read("now") else set())

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        constants = self._constants(p, f)
        drifts = self._first_drifts(constants, noise)
        given: dict[str, Tensor | float] = {self.paths[name]: value for name, value in drifts.items()}
        given |= self.model.initial(Values(constants | drifts), noise)
        zero = torch.zeros_like(f[-1])
        for name, value in given.items():
            if isinstance(value, int | float):
                given[name] = value + zero
        x = self._updated([zero] * len(self.states), given)
        if len(given) == len(x):
            return x
        return self._updated(self.diagnose(x, p, f), given)

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        constants = self._constants(p, f)
        values = self._named(x, p, f)
        drifted = {}
        for name, drift in self.model.drifting.items():
            centre = constants[drift.centre or name]
            drifted[self.paths[name]] = drift.next(values[name], centre, values, noise, self.model.step)
        x = self._updated(x, drifted)
        return self._updated(x, self.model.before_step(self._values(x, p, f), noise))

    def rates(self, x: Row, p: Row, f: Row, switches: list[Switch] | None = None) -> list[Tensor]:
        """Those of the integrated states. The switches that they meet are added to `switches`."""
        with recording(switches, like=f[-1]):
            rates = self.model.rates(self._values(x, p, f))
        return cast(list[Tensor], [rates[self.states[n]] for n in self.integrated])

    def switches(self, x: Row, p: Row, f: Row) -> list[Switch]:
        found: list[Switch] = []
        self.rates(x, p, f, found)
        return found

    def carried_across(self, before: Point, after: Point, p: Row) -> list[Tensor]:
        """The states just after a switch in the rates. Only derivatives jump there."""
        return list(after.x)

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._updated(x, self.model.after_step(self._values(x, p, f), noise))

    def diagnose(self, x: Row, p: Row, f: Row) -> list[Tensor]:
        return self._updated(x, self.model.diagnose(self._values(x, p, f)))

    def run_each_method(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        """All of their results at one point, to examine them."""
        return [
            *self.initial(p, f, noise),
            *self.before_step(x, p, f, noise),
            *self.rates(x, p, f),
            *self.after_step(x, p, f, noise),
            *self.diagnose(x, p, f),
        ]

    def outputs(self, x: Row, p: Row, f: Row) -> dict[str, Tensor | float]:
        found = self.model.outputs(self._values(x, p, f)) if self.model.output_info else {}
        return {name: found[name] for name in self.model.output_info}

    def predict(self, name: str, x: Row, p: Row, details: Row | None = None) -> Prediction:
        """What the members expect of an observed variable.

        `details` has the row's number for each of its `columns`. To examine the equations, None will do.
        """
        values = self._named(x, p, ())
        state = values[self.observed_state[name]]
        columns = self.columns[name]
        details = [torch.ones_like(state)] * len(columns) if details is None else details
        v = Values(values | dict(zip(map(str, columns), details, strict=False)))
        return Prediction(self.observations[name], state, v)

    def as_observed(self, name: str) -> State:
        """What is declared of a variable, with the units of its measurements."""
        declared = self.declared[name]
        observation = self.observations[name]
        if observation.is_count and getattr(observation, "effort", None) is not None:
            return State(description=declared.description)
        if observation.over is None or not observation.total or declared.units == "1":
            return declared
        return replace(declared, units=times_time(declared.units, self.model.time_unit), plausible=None)

    def _constants(self, p: Row, f: Row) -> dict[str, Tensor]:
        own = len(self.model.forcing)
        clock = dict(zip(CLOCK, f[own:], strict=False))
        forcing = dict(zip(self.model.forcing, f, strict=False))
        return clock | forcing | dict(zip(self.parameters, p, strict=True))

    def _named(self, x: Row, p: Row, f: Row) -> dict[str, Tensor]:
        """Everything by name. The name of a drifting parameter stands for its present value."""
        values = self._constants(p, f) | dict(zip(self.states, x, strict=True))
        return values | {name: values[path] for name, path in self.paths.items()}

    def _values(self, x: Row, p: Row, f: Row) -> Values:
        return Values(self._named(x, p, f))

    def _updated(self, x: Row, changes: Changes) -> list[Tensor]:
        """A change may be a plain number, which every back end takes as it would a tensor."""
        return cast(list[Tensor], [changes.get(name, old) for name, old in zip(self.states, x, strict=True)])

    def _first_drifts(self, constants: Mapping[str, Tensor], noise: Noise) -> dict[str, Tensor]:
        return {
            name: drift.first(constants[drift.centre or name], constants, noise, self.model.step)
            for name, drift in self.model.drifting.items()
        }

    def _path_state(self, name: str) -> State:
        """That which holds this drift."""
        model = self.model
        drift = model.drifting[name]
        centre = drift.centre or name
        if centre not in model.parameters:
            raise ModelError(f"{self._place}\n{unknown('parameter', centre, model.parameters)}")
        if name in model.states:
            return model.states[name]
        parameter = model.parameters[name]
        positive = getattr(drift, "scale", "log") != "linear"
        part = parameter.part and parameter.part._replace(whole=f"{parameter.part.whole}_t")
        return State(parameter.units, f"{parameter.description or name}, drifting", positive, part=part)

    def _check_methods(self) -> set[str]:
        """Run each of the model's methods once, to find its mistakes. Returns the states that have a rate."""
        model = self.model
        states = {**model.states, **self._path_states}
        self.states = list(states)
        self.positive = [state.positive for state in states.values()]
        self.forcing = [*model.forcing, *CLOCK]
        if not model.states:
            raise ModelError(f"{self._place}\nThe model declares no states.")
        constants = {name: probe_value() for name in [*self.parameters, *self.forcing]}
        noise = CountedNoise(probe_value())
        with pointing_at(model.initial):
            drifts = self._first_drifts(constants, noise)
        started = checked_call(model.initial, model.states, WatchedValues(constants | drifts, self.read), noise)

        values = constants | {name: probe_value() for name in self.states}
        v = WatchedValues(values, self.read)
        set_before = checked_call(model.before_step, model.states, v, noise)
        with_rates = checked_call(model.rates, model.states, WatchedValues(values, self.read_by_rates))
        self.read |= self.read_by_rates
        set_after = checked_call(model.after_step, model.states, v, noise)
        diagnosed = checked_call(model.diagnose, model.states, v)

        self.carried = {*with_rates} | ({*set_before, *set_after} - diagnosed.keys())
        self.start_empty = {name for name, value in started.items() if not torch.as_tensor(value).any()}
        self.set_late = {*set_after, *diagnosed}
        results = (started, set_before, with_rates, set_after, diagnosed)
        self.has_own_weights = any(
            getattr(value, "requires_grad", False) for one in results for value in one.values()
        )

        for name in model.states.keys() - {*self.paths, *diagnosed}:
            if name not in {*set_before, *with_rates, *set_after}:
                has_rates = type(self.written).rates is not Model.rates
                place = place_of(model.rates) if has_rates else self._place
                raise ModelError(f"{place}\nThe state '{name}' has no rate, and nothing sets it.")
            if name not in started:
                raise ModelError(f"{place_of(model.initial)}\nThe state '{name}' has no initial value.")
        return set(with_rates)

    def _check_observations(self) -> None:
        values = {name: probe_value() for name in [*self.parameters, *self.states]}
        #: The columns of the data that each observation reads.
        self.columns: dict[str, list[FromData]] = {}
        for name, observation in self.observations.items():
            if not isinstance(observation, Observation):
                raise ModelError(
                    f"{self._place}\nobserved['{name}'] must be a NormalError, a LogNormalError or another "
                    "Observation, made by calling its class."
                )
            if name not in self.declared:
                raise ModelError(f"{self._place}\nIn `observed`: {unknown('state', name, self.declared)}")
            for setting in observation.settings.values() if isinstance(observation, Declared) else ():
                if isinstance(setting, str) and setting not in values:
                    cause = unknown("parameter", setting, self.parameters)
                    raise ModelError(f"{self._place}\nIn `observed`: {cause} For a column, use FromData.")
            self.columns[name] = list(columns_of(observation).values())
            details = {str(column): probe_value() for column in self.columns[name]}
            check_observation(observation, WatchedValues(values | details, self.read_by[name]))

    @property
    def _place(self) -> str:
        return place_of(type(self.written))

    def rates_read(self, name: str) -> bool:
        """Whether they read this name of the clock, and the model has not taken it for something else."""
        own = {*self.parameters, *self.states, *self.model.forcing}
        return name in self.read_by_rates and name not in own

    def _examine_rates(self) -> None:
        """Find out what their solver has to watch for."""
        moving = self.moving
        x, p, f = ([Sources.itself(name).probe() for name in names] for names in self._names)
        with Following() as following:
            rates = self.rates(x, p, f)
        self.operations_in_rates = following.calls
        #: Whether they can change their formula within a step.
        self.switching = any(moving & switch.every for switch in following.switches)
        steady = [
            self.states[n] for n, rate in zip(self.integrated, rates, strict=True) if _is_steady(rate, moving)
        ]
        #: Whether they follow the time: as `now`, or as a state that grows at a steady rate.
        self.timed = self.rates_read("now") or not self.read_by_rates.isdisjoint(steady)

        x, p, f = scattered_probes(*map(len, self._names))
        cancelled = only_rounding(lambda: self.rates(x, p, f))
        #: The places of the states that hold only rounding, as a budget's residual does. A few probes cannot
        #: prove that, so it is granted only to one that has a sign and that no rate reads.
        self.residuals = [
            n
            for n, is_noise in zip(self.integrated, cancelled, strict=True)
            if is_noise
            and not all(cancelled)
            and not self.positive[n]
            and self.states[n] not in self.read_by_rates
        ]
        #: Those whose error is controlled, counted within `integrated`.
        self.controlled = [place for place, n in enumerate(self.integrated) if n not in self.residuals]

    @property
    def _names(self) -> tuple[list[str], list[str], list[str]]:
        return self.states, self.parameters, self.forcing

    def probes(self) -> list[list[Tensor]]:
        """Some x, p and f, on which to try the methods."""
        return [[probe_value()] * len(names) for names in self._names]

    def _count_draws(self) -> DrawCounts:
        x, p, f = self.probes()
        initial, before, after = (CountedNoise(probe_value()) for _ in range(3))
        self.initial(p, f, initial)
        self.before_step(x, p, f, before)
        self.after_step(x, p, f, after)
        return DrawCounts(initial.used, before.used, after.used)


def _is_steady(rate: Tensor | float, moving: set[str]) -> bool:
    """Whether it is the same throughout a step, but for switches, and is not simply 0."""
    return moving.isdisjoint(Sources.of(rate).smooth) if isinstance(rate, Tensor) else rate != 0
