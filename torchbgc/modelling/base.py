"""The classes that a model is written with."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from torch.distributions import Distribution

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.drift import Drift, RandomWalk
from torchbgc.modelling.families import Flat, PriorFunction, parse_prior
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import Observation
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.scalars import address_of
from torchbgc.modelling.shapes import Part, checked_shape
from torchbgc.modelling.values import Changes, Values

#: What a copy of a model can change: the entries of these tables, and these settings.
TABLES = ("parameters", "observed", "drifting")
SETTINGS = ("step", "solver", "rtol", "atol")
#: An absolute tolerance that is far below a concentration in any unit, and yet above float32's underflow.
NEGLIGIBLE = 1e-33


@dataclass(frozen=True)
class State:
    """A quantity that changes in time. The solver keeps a `positive` one from going below zero.

    With a `shape` it is a vector or a matrix, and `dims` names its axes.
    """

    units: str = "1"
    description: str = ""
    positive: bool = True
    #: The range of ordinary values, against which data with no stated units are checked.
    plausible: tuple[float, float] | None = None
    _: KW_ONLY
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    #: Where it lies, if it has been taken from a vector.
    part: Part | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        shape, dims = checked_shape(self.shape, self.dims)
        vars(self).update(shape=shape, dims=dims)


@dataclass(frozen=True)
class Forcing:
    """An outside influence, held fixed over each step."""

    units: str = "1"
    description: str = ""
    aliases: tuple[str, ...] = ()
    #: Twelve monthly means, used when the user gives no forcing at all.
    climatology: Sequence[float] | None = None
    #: The name of another forcing, if this one is its change per unit of time and so needs no data.
    change_of: str | None = None
    plausible: tuple[float, float] | None = None
    lower: float = -math.inf


class Configurable:
    """What every kind of model has: a name, and parameters that can be fixed or freed."""

    parameters: Mapping[str, Parameter] = {}
    #: How to find the model again: a built-in name or `file.py:Name`. Set when it is loaded.
    source: str = ""
    #: What copies have set, as `parameters.loss` or `step`, and the attributes as they were before that.
    _asked: frozenset[str] = frozenset()
    _as_made: Mapping[str, object] = {}
    #: What was set once a command had applied its `params` and `priors`, and the choices that those replaced.
    _asked_of_a_command: frozenset[str] | None = None
    _overruled: Mapping[str, object] = {}

    @property
    def name(self) -> str:
        return vars(self).get("source") or vars(type(self)).get("source") or type(self).__name__

    def parameter_name(self, given: str) -> str:
        """The parameter that a name or an alias stands for."""
        for name, parameter in self.parameters.items():
            if given == name or given in parameter.aliases:
                return name
        if address := address_of(given, self.parameters):
            return address.name
        if given in self._spare_parameters():
            return given
        raise InputError(unknown(f"parameter of {self.name}", given, self.parameters))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy in which these parameters are fixed. A name may be that of an element, as in 'w[3]'."""
        changed = self._table_for(values)
        for given, value in values.items():
            name = self.parameter_name(given)
            changed[name] = _fixed(name, changed[name], value)
        return self._with(parameters=changed)

    def with_priors(self, priors: Mapping[str, Distribution | PriorFunction | str]) -> Self:
        """A copy in which these parameters are inferred, under these priors."""
        changed = self._table_for(priors)
        for given, prior in priors.items():
            name = self.parameter_name(given)
            parsed = parse_prior(prior, self.parameters) if isinstance(prior, str) else prior
            changed[name] = _freed(name, changed[name], parsed)
        return self._with(parameters=changed)

    def _spare_parameters(self) -> Mapping[str, Parameter]:
        """Those that it gains once they are named or needed."""
        return {}

    def _table_for(self, given: Iterable[str]) -> dict[str, Parameter]:
        """With an entry for each name. To set a whole vector undoes what was set for its elements."""
        names = [self.parameter_name(name) for name in given]
        addresses = {name: address_of(name, self.parameters) for name in [*self.parameters, *names]}
        table = {
            name: parameter
            for name, parameter in self.parameters.items()
            if not ((address := addresses[name]) and address.whole in names)
        }
        for name in names:
            if name not in table:
                address = addresses[name]
                table[name] = (
                    table[address.whole].element(address.place) if address else self._spare_parameters()[name]
                )
        return table

    def with_drift(self, drifts: Mapping[str, Drift | float]) -> Self:
        raise InputError(f"Parameters can drift only in a state-space model, and {self.name} is not one.")

    def with_step(self, step: float) -> Self:
        raise InputError(f"The step of {self.name} is a part of its equations, and cannot be changed.")

    def _with(self, **attributes: object) -> Self:
        model = copy.copy(self)
        vars(model).update(attributes)
        for name in attributes.keys() & {*TABLES, *SETTINGS}:
            old, new = getattr(self, name, {}), getattr(model, name)
            model._as_made = {name: old, **model._as_made}
            if name in TABLES:
                model._asked |= {f"{name}.{key}" for key in {*old, *new} if old.get(key) is not new.get(key)}
            else:
                model._asked |= {name}
        return model


def _fixed(name: str, old: Parameter, value: Any) -> Parameter:
    numbers = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value, dtype=float)
    if numbers.size != 1 and numbers.shape != old.shape:
        wanted = f"one number, or have the shape {list(old.shape)}" if old.shape else "one number"
        raise InputError(f"{name} must be {wanted}, and not {list(numbers.shape)}.")
    for number in numbers.flat:
        if not (math.isfinite(number) and old.lower <= number <= old.upper):
            raise InputError(f"{name} must be finite and in [{old.lower:g}, {old.upper:g}], not {number:g}.")
    return replace(old, prior=None, value=numbers.item() if numbers.size == 1 else numbers.tolist())


def _freed(name: str, old: Parameter, prior: Any) -> Parameter:
    """Its value stays as a start, if the prior allows it. An improper prior needs one."""
    new = replace(old, prior=prior)
    if new.flaw:
        raise InputError(f"The prior of {name} {new.flaw}")
    if new.shape:
        places = list(np.ndindex(new.shape))
        starts = [_freed(name, old.element(place), new.element(place).prior).value for place in places]
        return replace(new, value=None if None in starts else np.reshape(starts, new.shape))  # type: ignore
    if not new.element(()).is_plain:
        return new
    if (isinstance(prior, Flat) or not new.proper) and old.prior is not None and old.element(()).is_plain:
        new = replace(new, value=old.typical)
    lower, upper = new.bounds
    usable = new.value is None or lower < new.value < upper or not new.proper
    return new if usable else replace(new, value=None)


def _scale_for(parameter: Parameter) -> str:
    """The scale on which a random walk keeps within the parameter's limits."""
    parameter = parameter.element((0,) * len(parameter.shape))
    if (parameter.lower, parameter.upper) == (0, 1):
        return "logit"
    lower = parameter.bounds[0] if parameter.lower == -math.inf and parameter.is_plain else parameter.lower
    return "log" if lower >= 0 else "linear"


class Model(Configurable):
    """A state-space model, written once as plain PyTorch.

    Each method gets `v`, which holds every parameter, state and forcing by name, and two times:
    `v.time` is the end of the step, and `v.now` is the time as it runs within the step. A model's own name
    wins over either. A method returns the states that it sets. Write for one member.

    One step is: drifts, `before_step`, the integral of `rates`, `after_step`. `diagnose` runs after
    each step and at each observation.
    """

    states: Mapping[str, State] = {}
    forcing: Mapping[str, Forcing] = {}
    observed: Mapping[str, Observation] = {}
    #: Drifts by name. A parameter's path is stored as the state `<name>_t`, and `v.<name>` follows it.
    #: A declared state can drift too, about the parameter that the piece names as its `centre`.
    drifting: Mapping[str, Drift] = {}
    #: More observations, of states or outputs. They count only once the data or a design name them.
    observable: Mapping[str, Observation] = {}
    #: The units and the meaning of any of the `outputs`.
    output_info: Mapping[str, State] = {}
    #: The values along each named axis of the vectors, such as the size of each class.
    coords: Mapping[str, Any] = {}
    #: "hour", "day", "week", "month" or "year". Steps, rates and plain numbers for times are in it.
    time_unit: str = "day"
    #: The time from one draw of noise, and one row of forcing, to the next.
    step: float = 1.0
    #: The default method and its tolerances.
    solver: str = "rk43"
    rtol: float = 1e-3
    #: One absolute tolerance for every state. By default each state's follows its own size.
    atol: float = NEGLIGIBLE

    def initial(self, v: Values, noise: Noise) -> Changes:
        """The states at the start."""
        return {}

    def before_step(self, v: Values, noise: Noise) -> Changes:
        """Changes at the start of each step."""
        return {}

    def rates(self, v: Values) -> Changes:
        """Time derivatives, per unit of time."""
        return {}

    def after_step(self, v: Values, noise: Noise) -> Changes:
        """Changes at the end of each step."""
        return {}

    def diagnose(self, v: Values) -> Changes:
        """States that follow from the others."""
        return {}

    def outputs(self, v: Values) -> Changes:
        """Derived quantities, such as production. They are stored with the paths, and can be observed."""
        return {}

    def observing(self, names: Iterable[str]) -> Self:
        """A copy in which those of these that are `observable` are observed."""
        gained = {
            name: self.observable[name] for name in names if name in self.observable.keys() - self.observed
        }
        if not gained:
            return self
        needed = {
            setting for one in gained.values() for setting in vars(one).values() if isinstance(setting, str)
        }
        spare = {
            name: one for name, one in self._spare_parameters().items() if name in needed - {*self.parameters}
        }
        model = copy.copy(self)  # this is no choice of the user's, so it is not recorded as one
        vars(model).update(observed={**self.observed, **gained}, parameters={**self.parameters, **spare})
        return model

    def with_drift(self, drifts: Mapping[str, Drift | float]) -> Self:
        """A copy in which these parameters drift.

        A number is the SD of a random walk over a unit of time, on the scale that suits the parameter's limits.
        It becomes the parameter `drift_<name>`, which can be given a prior. An SD of 0 is no drift.
        """
        parameters = dict(self.parameters)
        drifting = dict(self.drifting)
        for given, drift in drifts.items():
            name = self.parameter_name(given)
            if address := address_of(name, self.parameters):
                raise InputError(f"Let the whole of {address.whole} drift, and not only {name}.")
            if isinstance(drift, int | float):
                if not 0 <= drift < math.inf:
                    raise InputError(f"The drift of {name} must be 0 or more, not {drift}.")
                scale = _scale_for(parameters[name])
                description = f"SD of the walk of {name} in one {self.time_unit}, {scale} scale"
                parameters[f"drift_{name}"] = Parameter(None, "1", description, value=float(drift), lower=0)
                drift = RandomWalk(f"drift_{name}", scale)
            drifting[name] = drift
        return self._with(parameters=parameters, drifting=drifting)

    def with_step(self, step: float) -> Self:
        """A copy with another step, in its unit of time."""
        if not 0 < step < math.inf:
            raise InputError(f"--step must be a positive number of {self.time_unit}s, not {step}.")
        return self._with(step=step)
