"""How a measurement scatters about a state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.modelling.from_data import FromData, Setting, require_positive_setting, value_of
from torchbgc.modelling.locating import is_built_in
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.values import Values

#: What an observed number is: a measurement, or a limit that the value lay below or above.
MEASURED, BELOW, ABOVE = KINDS = 1, 2, 3


class Observation(ABC):
    """The distribution of a measurement, given the state of the same name: a log density and a draw.

    Write its methods as a model's are written, element by element. `v` holds every parameter and state, and
    for a field that is a `FromData`, `v[self.field]` is the row's own number.
    """

    #: Other names that the variable may have in a file.
    aliases: tuple[str, ...] = ()
    #: Whether a measurement must be above 0. If so, any other is refused as the file is read.
    positive = False
    #: Whether it must be a whole number, 0 or more.
    is_count = False
    #: With a length of time, the state is its mean over the window that ends at the measurement.
    over: float | FromData | None = None
    #: With `over`, it is the integral and not the mean.
    total: bool = False
    #: The fields that are in some power of the measurement's units. A column for one is converted likewise.
    powers_of_units: Mapping[str, int] = {}

    def __init__(self, *, over: float | FromData | None = None, total: bool = False) -> None:
        if over is not None or total:
            self.over = over
            self.total = total
            _check_window(self)

    @abstractmethod
    def log_prob(self, y: Tensor, state: Tensor, v: Values) -> Tensor:
        """The log density of the measurement y, or its log probability if it is a count."""

    @abstractmethod
    def sample(self, state: Tensor, v: Values, noise: Noise) -> Tensor:
        """A measurement, drawn with `noise`."""

    def log_cdf(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        """The log probability of a measurement at or below the limit.

        It is optional. Censored data need it, and so does the coverage that `filter` reports.
        """
        raise NotImplementedError

    def log_survival(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        """The log probability of a measurement above the limit. Replace it if `log_cdf` rounds to 0."""
        return torch.log(-torch.expm1(self.log_cdf(limit, state, v)))

    @property
    def has_cdf(self) -> bool:
        return type(self).log_cdf is not Observation.log_cdf


def _check_window(observation: Observation) -> None:
    over = observation.over
    if over is None and observation.total:
        raise ModelError("A total needs the length of its window, as in over=14.")
    if isinstance(over, str):
        raise ModelError(
            f"A window is a number, or a column as in over=FromData({over!r}). It cannot be inferred."
        )
    if over is not None:
        require_positive_setting(over, "The length of a window")


def columns_of(observation: Observation) -> dict[str, FromData]:
    """Those that its density reads, by their fields."""
    attributes: dict[str, object] = {}
    for owner in (*reversed(type(observation).__mro__), observation):
        attributes |= getattr(owner, "__dict__", {})
    return {field: one for field, one in attributes.items() if isinstance(one, FromData) and field != "over"}


@dataclass(frozen=True)
class Declared(Observation):
    """What the built-in observations share. Each other field is a `Setting` that must be positive."""

    _: KW_ONLY
    over: float | FromData | None = None
    total: bool = False

    def __post_init__(self) -> None:
        _check_window(self)
        for field, setting in self.settings.items():
            require_positive_setting(setting, f"The `{field}` of a {type(self).__name__}")

    @property
    def settings(self) -> dict[str, Setting]:
        """Those that were given, of the fields that the built-in class has."""
        built_in = next(kind for kind in type(self).__mro__ if is_built_in(kind))
        names = [field.name for field in fields(built_in) if field.name not in ("over", "total", "aliases")]
        return {name: getattr(self, name) for name in names if getattr(self, name, None) is not None}


@dataclass(frozen=True)
class NormalError(Declared):
    """A Gaussian error about the state of the same name.

    Give `sd` or `variance`: a number, the name of a parameter or state, or a `FromData`. For the mean of some
    `replicates`, the variance is divided by their count. Then the square of `extra_sd` is added.
    """

    sd: Setting | None = None
    variance: Setting | None = None
    aliases: tuple[str, ...] = ()
    _: KW_ONLY
    replicates: Setting | None = None
    extra_sd: Setting | None = None

    powers_of_units = {"sd": 1, "variance": 2, "extra_sd": 1}

    def __post_init__(self) -> None:
        if (self.sd is None) == (self.variance is None):
            raise ModelError("An observation error takes either sd or variance.")
        require_positive_setting(self.size, "An observation error")
        super().__post_init__()

    def log_prob(self, y: Tensor, state: Tensor, v: Values) -> Tensor:
        return self.log_density(y, state, self.spread(v, state))

    def log_cdf(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        return self.log_below(limit, state, self.spread(v, state))

    def log_survival(self, limit: Tensor, state: Tensor, v: Values) -> Tensor:
        if not _has_gaussian_tails(self):
            return super().log_survival(limit, state, v)
        return torch.special.log_ndtr(-self.residual(limit, state) / self.spread(v, state))

    def sample(self, state: Tensor, v: Values, noise: Noise) -> Tensor:
        return self.draw(state, self.spread(v, state), noise.normal())

    # The rest is in terms of a given SD, which is what a Kalman filter works with.

    @property
    def size(self) -> Setting:
        """The `sd` or the `variance`, whichever was given."""
        size = self.variance if self.sd is None else self.sd
        assert size is not None
        return size

    def spread(self, values: Values, like: Tensor) -> Tensor:
        """The SD."""
        size = value_of(self.size, values, like)
        sd = torch.sqrt(size) if self.sd is None else size
        if self.replicates is not None:
            sd = sd / torch.sqrt(value_of(self.replicates, values, like))
        return sd if self.extra_sd is None else torch.sqrt(sd**2 + value_of(self.extra_sd, values, like) ** 2)

    def to_normal(self, value: Tensor) -> Tensor:
        """To the scale on which the error is Gaussian."""
        return value

    def from_normal(self, value: Tensor) -> Tensor:
        return value

    def residual(self, y: Tensor, state: Tensor) -> Tensor:
        return self.to_normal(y) - self.to_normal(state)

    def log_density(self, y: Tensor, state: Tensor, sd: Tensor) -> Tensor:
        z = self.residual(y, state) / sd
        return -0.5 * z * z - (torch.log(sd) + 0.5 * math.log(2 * math.pi))

    def log_below(self, limit: Tensor, state: Tensor, sd: Tensor) -> Tensor:
        return torch.special.log_ndtr(self.residual(limit, state) / sd)

    def draw(self, state: Tensor, sd: Tensor, z: Tensor) -> Tensor:
        return self.from_normal(self.to_normal(state) + sd * z)


class LogNormalError(NormalError):
    """A Gaussian error on the log scale, so the state is the median. A state of 0 is observed as 0."""

    positive = True
    powers_of_units = {}

    def to_normal(self, value: Tensor) -> Tensor:
        return torch.log(value)

    def from_normal(self, value: Tensor) -> Tensor:
        return torch.exp(value)

    def log_density(self, y: Tensor, state: Tensor, sd: Tensor) -> Tensor:
        return super().log_density(y, state, sd) - torch.log(y)

    def log_below(self, limit: Tensor, state: Tensor, sd: Tensor) -> Tensor:
        return torch.where(state == 0, 0.0, super().log_below(limit, state, sd))


def _has_gaussian_tails(error: NormalError) -> bool:
    """A subclass may have replaced them."""
    known = (NormalError.log_below, LogNormalError.log_below)
    return type(error).log_cdf is NormalError.log_cdf and type(error).log_below in known


def works_by_sd(observation: Observation) -> bool:
    """Whether its density goes through `log_density`, which a Kalman filter can call with its own SD."""
    return type(observation).log_prob is NormalError.log_prob


def as_gaussian(observation: Observation) -> NormalError | None:
    """The observation, if its density is Gaussian on some scale. A subclass may have replaced that density."""
    if not isinstance(observation, NormalError) or not works_by_sd(observation):
        return None
    known = (NormalError.log_density, LogNormalError.log_density)
    return observation if type(observation).log_density in known else None


class Prediction(NamedTuple):
    """What each member expects of one variable: an observation, with the member's state and values."""

    observation: Observation
    state: Tensor
    v: Values

    def log_prob(self, y: Tensor) -> Tensor:
        return self.observation.log_prob(y, self.state, self.v)

    def log_cdf(self, limit: Tensor) -> Tensor:
        return self.observation.log_cdf(limit, self.state, self.v)

    def log_survival(self, limit: Tensor) -> Tensor:
        return self.observation.log_survival(limit, self.state, self.v)

    def log_below(self, limit: Tensor) -> Tensor:
        """A count below 5 is at most 4. One that is marked as below 0 is taken as 0."""
        return self.log_cdf(torch.clamp(torch.ceil(limit) - 1, min=0) if self.observation.is_count else limit)

    def log_term(self, y: Tensor, kind: int) -> Tensor:
        """For a value that was measured, or that lay below or above the limit y."""
        return {MEASURED: self.log_prob, BELOW: self.log_below, ABOVE: self.log_survival}[kind](y)

    def log_likelihood(self, y: Tensor, censored: Tensor | None, above: Tensor | None = None) -> Tensor:
        """Where `censored`, y is a limit that the value lay below, or `above`. None saves needing a CDF."""
        terms = self.log_prob(y)
        if censored is not None:
            terms = torch.where(censored, self.log_below(y), terms)
        return terms if above is None else torch.where(above, self.log_survival(y), terms)

    def sample(self, noise: Noise) -> Tensor:
        return self.observation.sample(self.state, self.v, noise)
