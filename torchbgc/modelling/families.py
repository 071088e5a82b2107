"""The families of priors, and their forms as text."""

import ast
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.distributions import (
    has_density_of,
    in_double,
    unvalidated,
)
from torchbgc.modelling.values import Values

#: From the other parameters, a prior.
PriorFunction = Callable[[Values], Distribution]


class Flat(Distribution):
    """An improper, constant density. Runs start near the parameter's `value`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]
    support = constraints.real  # type: ignore[assignment]

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)


class Dependent(Distribution):
    """Holds a prior that is a function of other parameters. `hierarchy.py` gives it a density."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]

    def __init__(self, function: PriorFunction, text: str = "given other parameters") -> None:
        super().__init__(validate_args=False)
        self.function = function
        self.text = text

    def __repr__(self) -> str:
        return self.text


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


def as_double(value: Tensor | np.ndarray | float) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64)


def log_normal(median: Tensor | float, log_sd: Tensor | float) -> Distribution:
    """A log-normal prior, by its median and the SD of its logarithm."""
    log_median = math.log(median) if isinstance(median, int | float) else as_double(median).log()
    return distributions.LogNormal(as_double(log_median), as_double(log_sd))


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
    return family(*map(as_double, arguments), validate_args=validate)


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


def _number(node: ast.expr, v: Values | None = None) -> Tensor | float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand, v)
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "log" and len(node.args) == 1:
        inner = _number(node.args[0], v)
        return inner.log() if isinstance(inner, Tensor) else math.log(inner)
    if isinstance(node, ast.Name) and v is not None:
        return v[node.id]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and math.isfinite(node.value):
        return float(node.value)
    raise ValueError("the arguments must be finite numbers, names of other parameters, or log() of those")


@dataclass(frozen=True)
class _Written:
    """A prior whose text names other parameters."""

    family: str
    arguments: list[ast.expr]

    def __call__(self, v: Values) -> Distribution:
        return build_prior(self.family, [_number(argument, v) for argument in self.arguments])


def parse_prior(text: str, names: Collection[str] = ()) -> Distribution:
    """A prior from text such as 'Uniform(0, 20)' or 'LogNormal(log(2), 0.5)'. It is never evaluated.

    Its arguments may be among these `names` of parameters.
    """
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.keywords:
            raise ValueError("write it like Uniform(0, 20)")
        name = call.func.id
        if name not in _FAMILIES:
            raise ValueError(unknown("distribution", name, _FAMILIES))
        if len(call.args) != len(_FAMILIES[name]):
            raise ValueError(f"it takes {name}({', '.join(_FAMILIES[name])})")
        named = {one.id for argument in call.args for one in ast.walk(argument) if isinstance(one, ast.Name)}
        if named - {"log"} and named <= {"log", *names}:
            return Dependent(_Written(name, call.args), ast.unparse(call))
        return build_prior(name, [_number(argument) for argument in call.args])
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"Cannot read the prior '{text}': {str(error).splitlines()[0]}") from None


def in_its_family(prior: Distribution) -> Distribution:
    """In float64, and without checks. One with the density of a known family becomes that family."""
    for name in _FAMILIES:
        if has_density_of(prior, getattr(distributions, name, Flat)):
            return build_prior(name, _arguments(prior, name), validate=False)
    return unvalidated(prior)


def by_formula(density: Distribution, method: str, x: Tensor) -> Tensor:
    """The `cdf` or `icdf` of a known family: from torch, or else from SciPy."""
    try:
        return getattr(density, method)(x)
    except NotImplementedError:
        pass
    from scipy import stats

    name = type(density).__name__
    a = [getattr(density, argument).detach().numpy() for argument in _FAMILIES.get(name, ())]
    known = {
        "Gamma": lambda: stats.gamma(a[0], scale=1 / a[1]),
        "InverseGamma": lambda: stats.invgamma(a[0], scale=a[1]),
        "Beta": lambda: stats.beta(*a),
        "StudentT": lambda: stats.t(*a),
    }
    if name not in known:
        raise NotImplementedError
    return as_double(getattr(known[name](), method.replace("icdf", "ppf"))(x.detach().numpy()))
