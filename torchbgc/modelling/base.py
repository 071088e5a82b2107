"""The classes that a model is written with."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch.distributions import Distribution

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.drift import Drift, RandomWalk
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import Observation
from torchbgc.modelling.priors import Flat, Parameter, parse_prior
from torchbgc.modelling.values import Changes, Values

#: What a copy of a model can change: the entries of these tables, and these settings.
TABLES = ("parameters", "observed", "drifting")
SETTINGS = ("step", "solver", "rtol", "atol")
#: An absolute tolerance that is far below a concentration in any unit, and yet above float32's underflow.
NEGLIGIBLE = 1e-33


@dataclass(frozen=True)
class State:
    """A quantity that changes in time. The solver keeps a `positive` one from going below zero."""

    units: str = "1"
    description: str = ""
    positive: bool = True
    #: The range of ordinary values, against which data with no stated units are checked.
    plausible: tuple[float, float] | None = None


@dataclass(frozen=True)
class Forcing:
    """An outside influence, held fixed over each step."""

    units: str = "1"
    description: str = ""
    aliases: tuple[str, ...] = ()
    #: Twelve monthly means, used when the user gives no forcing at all.
    climatology: Sequence[float] | None = None
    #: The name of another forcing, if this one is its change per day and so needs no data.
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
        raise InputError(unknown(f"parameter of {self.name}", given, self.parameters))

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A copy in which these parameters are fixed."""
        changed = dict(self.parameters)
        for given, value in values.items():
            name = self.parameter_name(given)
            old = changed[name]
            if not (math.isfinite(value) and old.lower <= value <= old.upper):
                raise InputError(f"{name} must be finite and in [{old.lower:g}, {old.upper:g}], not {value:g}.")
            changed[name] = replace(old, prior=None, value=float(value))
        return self._with(parameters=changed)

    def with_priors(self, priors: Mapping[str, Distribution | str]) -> Self:
        """A copy in which these parameters are inferred, under these priors."""
        changed = dict(self.parameters)
        for given, prior in priors.items():
            name = self.parameter_name(given)
            old = changed[name]
            if isinstance(prior, str):
                prior = parse_prior(prior)
            new = replace(old, prior=prior)
            if new.flaw:
                raise InputError(f"The prior of {name} {new.flaw}")
            if (isinstance(prior, Flat) or not new.proper) and old.prior is not None:
                new = replace(new, value=old.typical)
            lower, upper = new.bounds
            usable = new.value is None or lower < new.value < upper or not new.proper
            changed[name] = new if usable else replace(new, value=None)
        return self._with(parameters=changed)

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


def _scale_for(parameter: Parameter) -> str:
    """The scale on which a random walk keeps within the parameter's limits."""
    if (parameter.lower, parameter.upper) == (0, 1):
        return "logit"
    lower = parameter.lower if parameter.lower > -math.inf else parameter.bounds[0]
    return "log" if lower >= 0 else "linear"


class Model(Configurable):
    """A state-space model, written once as plain PyTorch.

    Each method gets `v`, which holds every parameter, state and forcing by name, and two times in days:
    `v.time` is the end of the step, and `v.now` is the time as it runs within the step. A model's own name
    wins over either. A method returns the states that it sets. Write for one member, element by element.

    One step is: drifts, `before_step`, the integral of `rates`, `after_step`. `diagnose` runs after
    each step and at each observation.
    """

    states: Mapping[str, State] = {}
    forcing: Mapping[str, Forcing] = {}
    observed: Mapping[str, Observation] = {}
    #: Drifts by name. A parameter's path is stored as the state `<name>_t`, and `v.<name>` follows it.
    #: A declared state can drift too, about the parameter that the piece names as its `centre`.
    drifting: Mapping[str, Drift] = {}
    #: Days from one draw of noise, and one row of forcing, to the next.
    step: float = 1.0
    #: The default Runge-Kutta method and its tolerances.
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
        """Time derivatives, per day."""
        return {}

    def after_step(self, v: Values, noise: Noise) -> Changes:
        """Changes at the end of each step."""
        return {}

    def diagnose(self, v: Values) -> Changes:
        """States that follow from the others."""
        return {}

    def with_drift(self, drifts: Mapping[str, Drift | float]) -> Self:
        """A copy in which these parameters drift.

        A number is the daily SD of a random walk, on the scale that suits the parameter's limits. It
        becomes the parameter `drift_<name>`, which can be given a prior. An SD of 0 is no drift.
        """
        parameters = dict(self.parameters)
        drifting = dict(self.drifting)
        for given, drift in drifts.items():
            name = self.parameter_name(given)
            if isinstance(drift, int | float):
                if not 0 <= drift < math.inf:
                    raise InputError(f"The drift of {name} must be 0 or more, not {drift}.")
                scale = _scale_for(parameters[name])
                description = f"daily SD of the walk of {name}, {scale} scale"
                parameters[f"drift_{name}"] = Parameter(None, "1", description, value=float(drift), lower=0)
                drift = RandomWalk(f"drift_{name}", scale)
            drifting[name] = drift
        return self._with(parameters=parameters, drifting=drifting)

    def with_step(self, step: float) -> Self:
        """A copy with another step, in days."""
        if not 0 < step < math.inf:
            raise InputError(f"--step must be a positive number of days, not {step}.")
        return self._with(step=step)
