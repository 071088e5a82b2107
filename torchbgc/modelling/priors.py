"""Parameters and their priors."""

import ast
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchbgc.errors import InputError, ModelError, unknown
from torchbgc.modelling.distributions import ends, has_density_of, in_double, unfit_as_a_prior, unvalidated
from torchbgc.modelling.unconstrained import LARGEST, Unconstrained


class Flat(Distribution):
    """An improper, constant density. Runs start near the parameter's `value`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]
    support = constraints.real  # type: ignore[assignment]

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


#: A difference of two probabilities keeps ten digits down to this size. A smaller mass is found by quadrature.
_LEAST_BY_FORMULA = 1e-6
#: A prior is vague if more than this share of it lies at the ends of what floats can hold.
_VAGUE_SHARE = 1e-5
#: The log-SD of the starting points of a flat prior with one limit. Most lie within a factor of 3 of `value`.
_START_SPREAD = 0.5
#: The priors that can be written as text, and their arguments.
_FAMILIES = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Uniform": ("low", "high"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Cauchy": ("loc", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "Beta": ("concentration1", "concentration0"),
    "StudentT": ("df", "loc", "scale"),
    "Flat": (),
}


def _double(value: Tensor | np.ndarray | float) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64)


def log_normal(median: float, log_sd: float) -> Distribution:
    """A log-normal prior, by its median and the SD of its logarithm."""
    return distributions.LogNormal(_double(math.log(median)), _double(log_sd))


def family_of(prior: Distribution) -> tuple[str, list[float]] | None:
    """The name and arguments of a prior, if it is of a family that can be written as text."""
    name = type(prior).__name__
    if name not in _FAMILIES or type(prior) is not getattr(distributions, name, Flat):
        return None
    return None if prior.batch_shape.numel() != 1 else (name, _arguments(prior, name))


def _arguments(prior: Distribution, family: str) -> list[float]:
    return [float(in_double(getattr(prior, argument))) for argument in _FAMILIES[family]]


def build_prior(name: str, arguments: Iterable[Tensor | float], validate: bool = True) -> Distribution:
    family: Callable[..., Distribution] = getattr(distributions, name, Flat)
    return family(*map(_double, arguments), validate_args=validate)


def describe_prior(prior: Distribution, digits: int = 17) -> str:
    family = family_of(prior)
    if family is None:
        try:
            return repr(prior)
        except (NotImplementedError, AttributeError):  # a subclass that declares no arguments
            return f"{type(prior).__name__}()"
    name, arguments = family
    rounded = [float(f"{value:.{digits}g}") for value in arguments]
    return f"{name}({', '.join(map(repr, rounded))})"


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand)
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "log" and len(node.args) == 1:
        return math.log(_number(node.args[0]))
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and math.isfinite(node.value):
        return float(node.value)
    raise ValueError("the arguments must be finite numbers, or log(number)")


def parse_prior(text: str) -> Distribution:
    """A prior from text such as 'Uniform(0, 20)' or 'LogNormal(log(2), 0.5)'. It is never evaluated."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.keywords:
            raise ValueError("write it like Uniform(0, 20)")
        name = call.func.id
        if name not in _FAMILIES:
            raise ValueError(unknown("distribution", name, _FAMILIES))
        if len(call.args) != len(_FAMILIES[name]):
            raise ValueError(f"it takes {name}({', '.join(_FAMILIES[name])})")
        return build_prior(name, [_number(argument) for argument in call.args])
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"Cannot read the prior '{text}': {str(error).splitlines()[0]}") from None


@dataclass(frozen=True)
class Parameter:
    """A quantity that is constant in time. With a prior it is inferred; with only a value it is fixed.

    `lower` and `upper` are its physical limits. They cut any prior, and any value must keep within them.
    """

    prior: Distribution | None = None
    units: str = "1"
    description: str = ""
    value: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    aliases: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """A worker is not sent the cached tables."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def density(self) -> Distribution:
        """The prior in float64, before any cut. One with the density of a known family becomes that family."""
        assert self.prior is not None
        for name in _FAMILIES:
            if has_density_of(self.prior, getattr(distributions, name, Flat)):
                return build_prior(name, _arguments(self.prior, name), validate=False)
        return unvalidated(self.prior)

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
        if self.prior is None:
            return None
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
        low = float(_standard(self.density, "cdf", _double(lower))) if lower > least else 0.0
        high = float(_standard(self.density, "cdf", _double(upper))) if upper < greatest else 1.0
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
            values = _standard(self.density, "icdf", low + (high - low) * probability)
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
        return self.value if self.value is not None else float(self.quantile(_double(0.5)))


def _standard(density: Distribution, method: str, x: Tensor) -> Tensor:
    """The `cdf` or `icdf` of a known family: from torch, or else from SciPy."""
    try:
        return getattr(density, method)(x)
    except NotImplementedError:
        pass
    from scipy import stats

    name, a = family_of(density) or ("", [])
    known = {
        "Gamma": lambda: stats.gamma(a[0], scale=1 / a[1]),
        "InverseGamma": lambda: stats.invgamma(a[0], scale=a[1]),
        "Beta": lambda: stats.beta(*a),
        "StudentT": lambda: stats.t(*a),
    }
    return _double(getattr(known[name](), method.replace("icdf", "ppf"))(x.numpy()))


def require_usable(parameters: Mapping[str, Parameter], place: str = "") -> None:
    """Each has a value or a prior that can be drawn from. `place` begins the message."""
    for name, parameter in parameters.items():
        if parameter.flaw:
            raise ModelError(f"{place}The prior of '{name}' {parameter.flaw}")
        if parameter.value is None and (parameter.prior is None or not parameter.proper):
            cause = "" if parameter.prior is None else " Its prior has no finite mass within its limits."
            raise ModelError(f"{place}The parameter '{name}' needs a value or a proper prior.{cause}")
