"""Parameters and their priors."""

import ast
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchbgc.errors import InputError, unknown


class Flat(Distribution):
    """An improper, constant density. Runs start near the parameter's `value`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]
    support = constraints.real  # type: ignore[assignment]

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


#: Quantiles of a prior with no formula come from this many draws, which puts them within 0.1% in probability.
_SAMPLE_SIZE = 200_000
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
    values = [getattr(prior, argument) for argument in _FAMILIES[name]]
    return name, [float(str(value.detach().cpu().numpy())) for value in values]  # float32's 0.2 stays 0.2


def build_prior(name: str, arguments: Iterable[Tensor | float], validate: bool = True) -> Distribution:
    family: Callable[..., Distribution] = getattr(distributions, name, Flat)
    return family(*map(_double, arguments), validate_args=validate)


def describe_prior(prior: Distribution, digits: int = 17) -> str:
    family = family_of(prior)
    if family is None:
        return repr(prior)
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

    @cached_property
    def density(self) -> Distribution:
        """The prior in float64, before any cut."""
        assert self.prior is not None
        family = family_of(self.prior)
        return build_prior(*family, validate=False) if family else self.prior

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The physical limits, narrowed to the prior's support."""
        support = self.density.support if self.prior is not None else None
        lower = getattr(support, "lower_bound", -math.inf)
        upper = getattr(support, "upper_bound", math.inf)
        return max(self.lower, float(lower)), min(self.upper, float(upper))

    @property
    def proper(self) -> bool:
        return not isinstance(self.prior, Flat) or all(map(math.isfinite, self.bounds))

    def _standard(self, method: str, x: Tensor) -> Tensor:
        """The uncut prior's `cdf` or `icdf`: from torch, else SciPy, else a large seeded sample."""
        try:
            return getattr(self.density, method)(x).double()
        except NotImplementedError:
            pass
        from scipy import stats

        name, a = family_of(self.density) or ("", [])
        known = {
            "Gamma": lambda: stats.gamma(a[0], scale=1 / a[1]),
            "InverseGamma": lambda: stats.invgamma(a[0], scale=a[1]),
            "Beta": lambda: stats.beta(*a),
            "StudentT": lambda: stats.t(*a),
        }
        if name in known:
            return _double(getattr(known[name](), method.replace("icdf", "ppf"))(x.numpy()))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            sample = self.density.sample(torch.Size([_SAMPLE_SIZE])).double()
        return sample.quantile(x) if method == "icdf" else (sample <= x).double().mean()

    @cached_property
    def mass(self) -> tuple[float, float]:
        """The uncut prior's probability below each physical limit."""
        if isinstance(self.prior, Flat):
            return 0.0, (self.upper - self.lower if self.proper else 1.0)
        least, greatest = Parameter(self.prior).bounds

        def below(limit: float, if_beyond_the_support: float) -> float:
            if least < limit < greatest:
                return float(self._standard("cdf", _double(limit)))
            return if_beyond_the_support

        return below(self.lower, 0.0), below(self.upper, 1.0)

    def quantile(self, probability: Tensor) -> Tensor:
        """Quantiles of the prior. An improper one has none, so a spread about `value` stands in."""
        lower, upper = self.bounds
        if not isinstance(self.prior, Flat):
            low, high = self.mass
            return self._standard("icdf", low + (high - low) * probability).clamp(lower, upper)
        if self.proper:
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
