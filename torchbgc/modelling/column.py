"""The classes that biology in a water column is written with."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import Configurable, State
from torchbgc.modelling.values import Changes, Values


@dataclass(frozen=True)
class Profile:
    """A quantity that bottles measure."""

    units: str
    description: str = ""
    aliases: tuple[str, ...] = ()
    #: Whether its logarithm is about linear in depth (eq. 21), or it is linear in log depth (eq. 22).
    logarithmic: bool = True
    #: The SD of synthetic observations, on that scale.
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

    def __post_init__(self) -> None:
        for name, least in (("layers", 2), ("steps_per_day", 1), ("spin_up", 0), ("trajectories", 1)):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < least:
                raise InputError(f"The option {name} must be a whole number of at least {least}.")
        for name, words in (("depth", ()), ("period", ("auto",)), ("bottom_nitrate", ("auto", "free"))):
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
