"""Parameters and their priors."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.errors import ModelError
from torchbgc.modelling.distributions import (
    element_of,
    ends,
    in_double,
    unfit_as_a_prior,
    unvalidated,
)
from torchbgc.modelling.families import Dependent, Flat, as_double, by_formula, family_of, in_its_family
from torchbgc.modelling.shapes import Part, checked_shape
from torchbgc.modelling.unconstrained import LARGEST, Unconstrained

#: A difference of two probabilities keeps ten digits down to this size. A smaller mass is found by quadrature.
_LEAST_BY_FORMULA = 1e-6
#: A prior is vague if more than this share of it lies at the ends of what floats can hold.
_VAGUE_SHARE = 1e-5
#: The log-SD of the starting points of a flat prior with one limit. Most lie within a factor of 3 of `value`.
_START_SPREAD = 0.5


@dataclass(frozen=True)
class Parameter:
    """A quantity that is constant in time. With a prior it is inferred; with only a value it is fixed.

    `lower` and `upper` are its physical limits. They cut any prior, and any value must keep within them.

    A prior may be a function of `v`, which holds the other parameters. With a `shape`, a prior or a value is
    one for all elements, or has that shape. `dims` names the axes. With `per_site`, each site has its own.
    """

    prior: Distribution | None = None
    units: str = "1"
    description: str = ""
    value: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    aliases: tuple[str, ...] = ()
    _: KW_ONLY
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    per_site: bool = False
    #: The tensor of a module that it stands in for. `torchbgc.weights` sets it.
    weights: Tensor | None = field(default=None, repr=False, compare=False)
    #: Where it lies, if it has been taken from a vector or is one site's.
    part: Part | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        shape, dims = checked_shape(self.shape, self.dims)
        vars(self).update(shape=shape, dims=dims)
        if callable(self.prior) and not isinstance(self.prior, Distribution | type):
            vars(self)["prior"] = Dependent(self.prior)
        if self.value is not None and shape:
            given = in_double(self.value) if isinstance(self.value, Tensor) else self.value
            values = np.asarray(given, dtype=float)
            if values.shape not in ((), shape):
                raise ModelError(f"A value of shape {values.shape} does not fit a parameter of shape {shape}.")
            vars(self)["value"] = values.tolist()

    def __getstate__(self) -> dict[str, object]:
        """A worker is not sent the cached tables."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def is_plain(self) -> bool:
        """Whether it is one number with a prior of its own. The rest of this class is only for such a one."""
        return not (self.shape or self.per_site or isinstance(self.prior, Dependent))

    def element(self, place: tuple[int, ...]) -> "Parameter":
        """The one at this place in its shape, at any site."""
        if not self.shape:
            return replace(self, per_site=False) if self.per_site else self
        value = None if self.value is None else float(np.broadcast_to(self.value, self.shape)[place])
        prior = (
            element_of(self.prior, self.shape, place) if isinstance(self.prior, Distribution) else self.prior
        )
        return replace(
            self, prior=prior, value=value, shape=(), dims=(), per_site=False, weights=None, aliases=()
        )

    @cached_property
    def density(self) -> Distribution:
        """The prior in float64, before any cut."""
        assert self.prior is not None
        return in_its_family(self.prior)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The physical limits, narrowed to the prior's support."""
        if self.prior is None:
            return self.lower, self.upper
        lower, upper = map(float, ends(self.density))
        if type(self.density) is not type(self.prior):  # a subclass may have narrowed its family's support
            declared_lower, declared_upper = map(float, ends(unvalidated(self.prior)))
            lower, upper = max(lower, declared_lower), min(upper, declared_upper)
        return max(self.lower, lower), min(self.upper, upper)

    @cached_property
    def unconstrained(self) -> Unconstrained:
        return Unconstrained(self.density, *self.bounds)

    @cached_property
    def flaw(self) -> str | None:
        """Why the prior cannot be used, as the end of a sentence."""
        if self.prior is None or isinstance(self.prior, Dependent):
            return None
        if self.shape:
            return next(filter(None, (self.element(place).flaw for place in np.ndindex(self.shape))), None)
        if unfit := unfit_as_a_prior(self.prior):
            return unfit
        outside = f"lies outside its limits [{self.lower:g}, {self.upper:g}]."
        try:
            if not self.bounds[0] < self.bounds[1]:
                return outside
            if self.log_mass == -math.inf:
                return f"has no density that can be found within its limits [{self.lower:g}, {self.upper:g}]."
        except Exception as error:  # a user's own `log_prob` can raise anything
            return f"needs a `log_prob` that takes a tensor of any values, but it raised {error!r}."
        return None

    @cached_property
    def proper(self) -> bool:
        if self.prior is None or self._by_formula:
            return True
        if self._flat:
            return all(map(math.isfinite, self.bounds))
        return self.unconstrained.integrable

    @cached_property
    def log_mass(self) -> float:
        """That of the uncut prior, within the limits. An improper one has none, and 0 stands in."""
        if not self.proper:
            return 0.0
        if self._flat:
            return math.log(self.upper - self.lower)
        if self._by_formula:
            low, high = self._by_formula
            return math.log(high - low)
        return self.unconstrained.table.log_mass

    @cached_property
    def vague(self) -> bool:
        """Whether much of it lies so far out that only its unconstrained points can tell the values apart."""
        if self._flat or self._by_formula or not self.proper:
            return False
        return self.unconstrained.log_mass_of_tails > self.log_mass + math.log(_VAGUE_SHARE)

    @property
    def _flat(self) -> bool:
        return type(self.density) is Flat

    @cached_property
    def _by_formula(self) -> tuple[float, float] | None:
        """The uncut prior's probability below each limit, if its `cdf` and `icdf` serve between them.

        Only the known families' are relied on. Torch's `icdf` runs backwards under a decreasing transform.
        """
        if self._flat or family_of(self.density) is None:
            return None
        least, greatest = map(float, ends(self.density))
        lower, upper = self.bounds
        low = float(by_formula(self.density, "cdf", as_double(lower))) if lower > least else 0.0
        high = float(by_formula(self.density, "cdf", as_double(upper))) if upper < greatest else 1.0
        if not high - low >= _LEAST_BY_FORMULA:
            return None
        return (
            None
            if self.unconstrained.log_mass_of_tails > math.log(_VAGUE_SHARE * (high - low))
            else (low, high)
        )

    def quantile(self, probability: Tensor) -> Tensor:
        """Quantiles of the prior. An improper one has none, so a spread about `value` stands in."""
        lower, upper = self.bounds
        if self._by_formula:
            low, high = self._by_formula
            values = by_formula(self.density, "icdf", low + (high - low) * probability)
            return values.clamp(max(lower, -LARGEST), min(upper, LARGEST))
        if self.proper and not self._flat:
            return self.unconstrained.quantile(probability).clamp(lower, upper)
        if math.isfinite(upper - lower):
            return lower + (upper - lower) * probability
        z = torch.special.ndtri(probability)
        centre = self.value or 0.0
        if lower == -math.inf and upper == math.inf:
            return centre + max(abs(centre), 1.0) * z
        edge = lower if lower > -math.inf else upper
        return edge + (centre - edge) * torch.exp(_START_SPREAD * z)

    @property
    def typical(self) -> float:
        """The value if there is one, otherwise the prior's median."""
        return self.value if self.value is not None else float(self.quantile(as_double(0.5)))


def require_usable(parameters: Mapping[str, Parameter], place: str = "") -> None:
    """Each has a value or a prior that can be drawn from. `place` begins the message."""
    for name, parameter in parameters.items():
        if parameter.flaw:
            raise ModelError(f"{place}The prior of '{name}' {parameter.flaw}")
        if parameter.value is None and (parameter.prior is None or parameter.is_plain and not parameter.proper):
            cause = "" if parameter.prior is None else " Its prior has no finite mass within its limits."
            raise ModelError(f"{place}The parameter '{name}' needs a value or a proper prior.{cause}")
