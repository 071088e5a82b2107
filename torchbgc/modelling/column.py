"""The classes that biology in a water column is written with."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from torch import Tensor
from torch.distributions import Beta, Distribution, Uniform

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import Configurable, State
from torchbgc.modelling.drift import Drift
from torchbgc.modelling.families import PriorFunction, log_normal
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Changes, Values

#: The log-SD of the prior of an error's SD. It allows a factor of 50 either way, since that SD takes in the
#: model's own misfit too.
_ERROR_SPREAD = 2.0


@dataclass(frozen=True)
class Profile:
    """A quantity that bottles measure."""

    units: str
    description: str = ""
    aliases: tuple[str, ...] = ()
    #: Whether its logarithm is about linear in depth (eq. 21), or it is linear in log depth (eq. 22).
    logarithmic: bool = True
    #: The SD of synthetic observations, on that scale. `sample` centres its prior for the true SD here.
    error: float = 0.1
    plausible: tuple[float, float] | None = None


class _Declarations(Configurable):
    """Apart from the dataclass below, so that these are not options."""

    tracers: Mapping[str, State] = {}
    observed: Mapping[str, Profile] = {}
    #: The parameter that holds each sinking tracer's speed, in m/d.
    sinking: Mapping[str, str] = {}
    #: The tracer that `bottom_nitrate` holds.
    nutrient = "N"


@dataclass(eq=False)
class ColumnModel(_Declarations):
    """Local biology. The column does the transport: diffusion, sinking, light and the sea bed.

    `v` holds the parameters, the `constants`, and the tracers. `rates` also sees `v.temperature` (degC) and
    `v.light` (umol photons m-2 s-1). Parameters with a prior are tuned, within its range, from their value.
    """

    #: Layers over this many metres. Their widths rise linearly, the last three times the first.
    layers: int = 15
    depth: float = 150.0
    #: The fewest. They are doubled until the solution meets the tolerance.
    steps_per_day: int = 4
    #: The days after which forcing repeats. "auto" finds a one-year climatology at one station; 0 is never.
    period: float | str = "auto"
    #: Periods to run first, if the forcing repeats.
    spin_up: int = 2
    #: A value for the bottom layer's nutrient, or "free". "auto" takes the forcing's, at a fixed station.
    bottom_nitrate: float | str = "auto"
    #: "mixed" for the linear mixed models, or "spline".
    standardise: str = "mixed"
    #: How many built-in trajectories to make when there is no forcing.
    trajectories: int = 56
    #: An event is compared with the mean of at most so many trajectories, within so many kilometres of it. The
    #: defaults are those of the study that the column comes from.
    match_trajectories: int = field(default=10, kw_only=True)
    match_radius: float = field(default=25.0, kw_only=True)

    def __post_init__(self) -> None:
        counts = {"layers": 2, "steps_per_day": 1, "spin_up": 0, "trajectories": 1, "match_trajectories": 1}
        for name, least in counts.items():
            if not isinstance(getattr(self, name), int) or getattr(self, name) < least:
                raise InputError(f"The option {name} must be a whole number of at least {least}.")
        sizes = {"depth": (), "match_radius": (), "period": ("auto",), "bottom_nitrate": ("auto", "free")}
        for name, words in sizes.items():
            value = getattr(self, name)
            is_number = isinstance(value, int | float) and (value >= 0 if words else value > 0)
            if not is_number and value not in words:
                raise InputError(f"The option {name} must be {' or '.join(['a positive number', *words])}.")
        if self.standardise not in ("mixed", "spline"):
            raise InputError(unknown("way to standardise", self.standardise, ["mixed", "spline"]))

    @property
    def widths(self) -> np.ndarray:
        shape = np.linspace(1, 3, self.layers)
        return shape * self.depth / shape.sum()

    @property
    def midpoints(self) -> np.ndarray:
        return self.widths.cumsum() - self.widths / 2

    def constants(self, v: Values) -> Changes:
        """Values that follow from the parameters alone."""
        return {}

    def initial(self, v: Values) -> Changes:
        """Every tracer at the start, from `v.nitrate` and `v.phytoplankton` (mmol N m-3)."""
        return {}

    def attenuation(self, v: Values) -> Tensor | float:
        """The attenuation of light, per metre."""
        return 0.04

    def rates(self, v: Values) -> Changes:
        """The local change of every tracer, per day."""
        return {}

    def diagnose(self, v: Values) -> Changes:
        """The observed quantities that are not tracers themselves."""
        return {}

    def with_step(self, step: float) -> Self:
        """A copy whose steps are at most this many days long. It sets `steps_per_day`."""
        if not 0 < step <= 1:
            raise InputError(
                f"A column's forcing changes daily, so its step must be above 0 and at most 1 day, not {step}."
            )
        return self._with(steps_per_day=math.ceil(round(1 / step, 6)))

    def with_drift(self, drifts: Mapping[str, Drift | float]) -> Self:
        raise InputError(
            f"The parameters of {self.name} cannot drift. A drift is a hidden random path, which needs a "
            "filter, and a water column has none. To see whether one changes, fit parts of the record apart."
        )

    def parameter_name(self, given: str) -> str:
        return Configurable.parameter_name(with_error_parameters(self, error_parameters(self)), given)

    def with_values(self, values: Mapping[str, float]) -> Self:
        return Configurable.with_values(with_error_parameters(self, values), values)  # type: ignore[return-value]

    def with_priors(self, priors: Mapping[str, Distribution | PriorFunction | str]) -> Self:
        return Configurable.with_priors(with_error_parameters(self, priors), priors)  # type: ignore[return-value]


def error_parameters(model: ColumnModel, variables: Iterable[str] | None = None) -> dict[str, Parameter]:
    """Those of the errors of these variables' bottles, or of all. `systems/column/errors.py` has their use.

    A model gains one only when it is named or inferred, so that a fit has none.
    """
    profiles = {name: model.observed[name] for name in variables or model.observed}
    parameters = {}
    for name, profile in profiles.items():
        if not isinstance(profile, Profile):  # the model is refused when it is run
            continue
        units, kind = ("1", "log-SD") if profile.logarithmic else (profile.units, "SD")
        prior = log_normal(profile.error or Profile.error, _ERROR_SPREAD)
        parameters[f"error_sd_{name}"] = Parameter(prior, units, f"{kind} of a bottle of {name}", lower=0)
        parameters[f"error_rho_{name}"] = _share(Uniform(0.0, 1.0), "of its variance that its event shares")
    parameters["error_tilt"] = _share(Beta(2.0, 2.0), "of an event's variance that is a slope in depth")
    if len(profiles) > 1:
        parameters["error_common"] = _share(Beta(2.0, 2.0), "of an event's variance that all variables share")
    return parameters


def _share(prior: Distribution, of_what: str) -> Parameter:
    return Parameter(prior, "1", f"share {of_what}", lower=0, upper=1)


def with_error_parameters(model: ColumnModel, names: Iterable[str]) -> ColumnModel:
    """A copy that has any error parameters among these names. Those that it lacked are free."""
    known = error_parameters(model)
    lacking = {name: known[name] for name in names if name in known and name not in model.parameters}
    return model._with(parameters={**model.parameters, **lacking}) if lacking else model
