"""What can be learnt from any `torch.distributions` object, without drawing from it."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution, constraints

#: What a distribution is built from.
_PARTS = (Distribution, distributions.Transform, constraints.Constraint)
#: Ends this close, relative to their size, differ only by rounding.
_SAME_END = 1e-12


class Within(Distribution):
    """A distribution with no density beyond its ends. Unvalidated, many give a number there."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]

    def __init__(self, whole: Distribution) -> None:
        super().__init__(whole.batch_shape, validate_args=False)
        self.whole = whole
        self.lower, self.upper = ends(whole)

    def log_prob(self, value: Tensor) -> Tensor:
        inside = (self.lower < value) & (value < self.upper)
        near_lower = self.lower + torch.minimum(self.lower.abs() + 1, (self.upper - self.lower) / 2)
        near_upper = (self.upper - self.upper.abs() - 1).nan_to_num(0.0)
        harmless = torch.where(self.lower.isfinite(), near_lower, near_upper)  # no NaN may reach a gradient
        return torch.where(inside, self.whole.log_prob(torch.where(inside, value, harmless)), -math.inf)


class _Kumaraswamy(distributions.Kumaraswamy):
    """Torch's own density goes through 1 - x^a, which rounds to 1 in the lower tail."""

    def log_prob(self, value: Tensor) -> Tensor:
        a, b = self.concentration1, self.concentration0
        return (a * b).log() + (a - 1) * value.log() + (b - 1) * torch.log(-torch.expm1(a * value.log()))


def unvalidated(distribution: Distribution) -> Distribution:
    """A copy on the CPU that validates nothing and caches nothing. It is in float64 if it can run so."""
    doubled = _copied(distribution, in_double, {})
    try:
        doubled.log_prob(torch.ones(1, dtype=torch.float64))
    except Exception:  # some compare an argument with a float32 of their own
        return _copied(distribution, lambda tensor: tensor.detach().cpu(), {})
    return doubled


def in_double(tensor: Tensor) -> Tensor:
    plain = tensor.detach().cpu()
    if plain.dtype == torch.float32:  # its 0.2 stays 0.2
        return torch.from_numpy(plain.numpy().astype(str).astype(float))
    return plain.double() if plain.is_floating_point() else plain


def _copied(thing: Any, convert: Callable[[Tensor], Tensor], copies: dict[int, object]) -> Any:
    if isinstance(thing, Tensor):
        return convert(thing)
    if type(thing) in (list, tuple):
        return type(thing)(_copied(item, convert, copies) for item in thing)
    if type(thing) is dict:
        return {key: _copied(item, convert, copies) for key, item in thing.items()}
    if isinstance(thing, weakref.ref):  # a transform's cache of its inverse
        return None
    if not isinstance(thing, _PARTS):
        return thing
    if id(thing) not in copies:
        copy = copies[id(thing)] = object.__new__(type(thing))
        vars(copy).update(_copied(vars(thing), convert, copies), _validate_args=False, _cache_size=0)
        if isinstance(thing, distributions.Kumaraswamy) and has_density_of(thing, distributions.Kumaraswamy):
            copy.__class__ = _Kumaraswamy
        if isinstance(copy, MixtureSameFamily) and not copy.event_shape:
            copy._component_distribution = Within(copy.component_distribution)
    return copies[id(thing)]


def has_density_of(distribution: Distribution, kind: type[Distribution]) -> bool:
    """Whether it is of this class, or of a subclass that leaves the density alone."""
    return isinstance(distribution, kind) and type(distribution).log_prob is kind.log_prob


def declared_support(distribution: Distribution) -> constraints.Constraint:
    if isinstance(distribution, MixtureSameFamily):
        return declared_support(distribution.component_distribution)
    try:
        return distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real


def declared_ends(distribution: Distribution) -> tuple[Tensor, Tensor]:
    support = declared_support(distribution)
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64)
    upper = torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64)
    return lower, upper


def ends(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """Those of its true support. A transformed one declares all that its last transform could reach."""
    if isinstance(distribution, Within):
        return distribution.lower, distribution.upper
    if isinstance(distribution, distributions.VonMises):  # its density repeats along the whole line
        return torch.tensor(-math.pi, dtype=torch.float64), torch.tensor(math.pi, dtype=torch.float64)
    if isinstance(distribution, MixtureSameFamily):
        lower, upper = ends(distribution.component_distribution)
        return lower.min(), upper.max()
    lower, upper = declared_ends(distribution)
    if isinstance(distribution, TransformedDistribution) and has_density_of(
        distribution, TransformedDistribution
    ):
        first, second = (_transformed(distribution, end) for end in ends(distribution.base_dist))
        lower = _narrowed(lower, torch.fmax(lower, torch.minimum(first, second)))
        upper = _narrowed(upper, torch.fmin(upper, torch.maximum(first, second)))
    return lower, upper


def _narrowed(declared: Tensor, found: Tensor) -> Tensor:
    return torch.where(torch.isclose(declared, found, rtol=_SAME_END, atol=1e-300), declared, found)


def _transformed(distribution: TransformedDistribution, values: Tensor) -> Tensor:
    for transform in distribution.transforms:
        values = transform(values)
    return values


def landmarks(thing: object, seen: frozenset[int] = frozenset()) -> Iterator[Tensor]:
    """Values at which a narrow peak or a sharp edge might lie: the arguments and means of all its parts."""
    if isinstance(thing, Tensor | float | int):
        yield torch.as_tensor(thing, dtype=torch.float64).flatten()
    elif isinstance(thing, list | tuple):
        for item in thing:
            yield from landmarks(item, seen)
    elif isinstance(thing, Distribution) and id(thing) not in seen:
        seen |= {id(thing)}
        yield from landmarks(list(vars(thing).values()), seen)
        with suppress(Exception):  # many have no mean
            yield from landmarks(thing.mean)
        if isinstance(thing, TransformedDistribution):
            for values in landmarks(thing.base_dist, seen):
                yield _transformed(thing, values[:, None]).flatten()


def element_of(prior: Distribution, shape: tuple[int, ...], place: tuple[int, ...]) -> Distribution:
    """That of one element of a vector. A prior that cannot be taken apart is returned whole."""
    while isinstance(prior, distributions.Independent):
        prior = prior.base_dist
    if not getattr(prior, "batch_shape", ()) or prior.event_shape:
        return prior
    try:
        arguments = {name: getattr(prior, name).expand(shape)[place] for name in prior.arg_constraints}
        return type(prior)(**arguments)  # type: ignore[arg-type]
    except (TypeError, AttributeError, RuntimeError):
        return prior


def unfit_as_a_prior(prior: object) -> str | None:
    """Why it cannot be the prior of one continuous number, as the end of a sentence."""
    if not isinstance(prior, Distribution):
        return "must be a distribution. For a constant, use value=."
    batch, event = (torch.Size(getattr(prior, shape, ())) for shape in ("batch_shape", "event_shape"))
    if event:
        return (
            f"is over vectors, of shape {list(batch + event)}, whose elements are not independent. Give the "
            "parameter that `shape` and independent elements, and combine those in the equations."
        )
    if batch.numel() != 1:
        return (
            f"is over vectors, of shape {list(batch)}, but the parameter is one number. For a "
            "vector, give it that `shape`, and a prior whose elements are independent."
        )
    if getattr(declared_support(prior), "is_discrete", False):
        return f"is discrete ({type(prior).__name__}), but the methods need a continuous one."
    return None
