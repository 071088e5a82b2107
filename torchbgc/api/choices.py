"""The likelihoods and the methods by name, and which of them a command takes unasked."""

from collections.abc import Callable, Mapping, Sequence
from inspect import isfunction
from typing import Any, NamedTuple, TypeVar, cast, get_args

import torch

from torchbgc.api.binding import AnySystem
from torchbgc.errors import InputError, unknown
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.abilities import Regression, SumOfSquares
from torchbgc.likelihoods.base import Accuracy, Likelihood
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guided import GuidedLikelihood, either_filter
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.likelihoods.sites import product_of
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.base import Context, Effort, Method
from torchbgc.methods.blooms.fitting import BloomFit
from torchbgc.methods.blooms.gibbs import Gibbs
from torchbgc.methods.dram import DRAMChains
from torchbgc.methods.filtered_variational import FilteredVariational
from torchbgc.methods.fitting_first import FittingFirst
from torchbgc.methods.least_squares import LeastSquares
from torchbgc.methods.maximum.method import MaximumLikelihood
from torchbgc.methods.searching_first import SearchingFirst, pmmh_from_ukf
from torchbgc.methods.smc2 import SMC2
from torchbgc.methods.variational import Variational
from torchbgc.modelling.column import error_parameters
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.systems.base import System
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.network.unrolled import MOST_POLYGONS
from torchbgc.systems.sites.system import SitesSystem
from torchbgc.workers import Workers

#: A method, whatever the type of its state.
AnyMethod = Method[Any]
MethodMaker = Callable[[Likelihood, Effort], AnyMethod]
LikelihoodMaker = Callable[[System], Likelihood]
Kind = TypeVar("Kind")


class Sampler(NamedTuple):
    make: MethodMaker
    #: The name of the likelihood that it takes unasked.
    likelihood: str


def _metropolis_hastings(likelihood: Likelihood, effort: Effort) -> AnyMethod:
    if isinstance(likelihood, Regression):
        return FittingFirst(likelihood, effort)
    return SearchingFirst(likelihood, effort)


SAMPLERS: Mapping[str, Sampler] = {
    "pmmh": Sampler(SearchingFirst, "auto"),
    "pmmh-ukf": Sampler(pmmh_from_ukf, "auto"),
    "mh": Sampler(_metropolis_hastings, "deterministic"),
    "dram": Sampler(DRAMChains, "deterministic"),
    "smc2": Sampler(SMC2, "particle"),
    "gibbs": Sampler(Gibbs, "network"),
}

LIKELIHOODS: Mapping[str, Callable[[System, FilterOptions], Likelihood]] = {
    "auto": either_filter,
    "particle": ParticleLikelihood,
    "guided": GuidedLikelihood,
    "gaussian": lambda system, _: GaussianLikelihood(system),
    "deterministic": lambda system, _: DeterministicLikelihood(system),
    "unscented": lambda system, _: UnscentedFilter(system),
    "bottles": lambda system, _: BottleLikelihood(require_kind(system, ColumnSystem, "a water column")),
    "profiles": lambda system, _: ProfileLikelihood(require_kind(system, ColumnSystem, "a water column")),
    "network": lambda system, options: NetworkFilter(
        require_kind(system, NetworkSystem, "a bloom model"), options
    ),
    "enumeration": lambda system, _: Enumeration(require_kind(system, NetworkSystem, "a bloom model")),
}


def require_kind(system: System, kind: type[Kind], described: str) -> Kind:
    if not isinstance(system, kind):
        raise InputError(f"{system.name} is not {described}.")
    return system


def check_choice(what: str, choice: object, table: Mapping[str, object]) -> None:
    """It is "auto", a name in the table, or something that makes one."""
    if isinstance(choice, Likelihood | Method) and not isinstance(choice, type):
        raise InputError(f"Give the class {type(choice).__name__} as the {what}, and not an object of it.")
    if not callable(choice) and choice not in ["auto", *table]:
        raise InputError(unknown(f"{what} of `sample`", str(choice), dict.fromkeys(["auto", *table])))
    if isinstance(choice, type):
        own_classes = [base for base in choice.__mro__ if base not in Likelihood.__mro__ + Method.__mro__]
        if not any("__init__" in vars(base) for base in own_classes):
            raise InputError(f"{choice.__name__} has no `__init__`, which a {what} needs.")


def name_of(choice: str | Callable[..., object]) -> str:
    """A name that is the same in every process."""
    if isinstance(choice, str):
        return choice
    made_by = getattr(choice, "func", choice)  # what a functools.partial wraps
    return getattr(made_by, "__name__", type(made_by).__name__)


def usual_likelihood(
    system: System, method: str | MethodMaker, options: FilterOptions, checkpoint: Checkpoint
) -> str:
    """The name of the exact or unbiased one that suits the model and the sampler."""
    if isinstance(system, ColumnSystem):
        return "bottles"
    if isinstance(system, NetworkSystem) and system.polygons > MOST_POLYGONS and method in ("auto", "pmmh"):
        return "network"
    if isinstance(system, NetworkSystem) and method == "auto":
        # On a small network, the options of PMMH's filter still ask for PMMH, and a run that it began goes on.
        wants_pmmh = options != FilterOptions() or _resumed_method(checkpoint) == "pmmh"
        return "auto" if wants_pmmh else "network"
    if isinstance(method, str) and method != "auto":
        return SAMPLERS[method].likelihood
    if not system.noise_size:
        return "deterministic"
    return (
        "auto" if method == "auto" else "particle"
    )  # a method of the user's own does not choose among filters


def usual_sampler(likelihood: Likelihood, checkpoint: Checkpoint) -> str:
    """A run that began when DRAM was the default goes on with it."""
    if isinstance(likelihood, NetworkFilter):
        return "gibbs"
    if likelihood.noisy:
        return "pmmh"
    return "dram" if _resumed_method(checkpoint) == "dram" else "mh"


def _resumed_method(checkpoint: Checkpoint) -> str | None:
    header = checkpoint.header()
    return header["identity"].get("method") if header else None


def at_every_site(make: Callable[[System], Likelihood], system: System) -> Likelihood:
    """The product of each site's own likelihood, if the system has sites."""
    if not isinstance(system, SitesSystem):
        return make(system)
    return product_of(system, [make(site.box) for site in system])


def make_likelihood(choice: str | LikelihoodMaker, system: System, options: FilterOptions) -> Likelihood:
    if isinstance(choice, str):
        return at_every_site(lambda one: LIKELIHOODS[choice](one, options), system)
    made = choice(system)
    _require_members(
        made, Likelihood, ("system", "accuracy", "noisy", "differentiable", "identity", "__call__")
    )
    if made.accuracy not in get_args(Accuracy):
        raise InputError(unknown("accuracy of a likelihood", str(made.accuracy), get_args(Accuracy)))
    if not made.noisy and _depends_on_keys(made):
        raise InputError(
            f"{type(made).__name__} gave two values for the same parameters. If it is a random estimate, "
            'declare accuracy = "unbiased", or noisy = True.'
        )
    return made


def _depends_on_keys(likelihood: Likelihood) -> bool:
    twice = likelihood.system.space.typical_parameters().repeat(2, 1)
    first, second = Context(random_source(0), 0, Workers()).evaluate(likelihood, twice).log_likelihood
    return not torch.isclose(first, second)


def make_sampler(choice: str | MethodMaker, likelihood: Likelihood, effort: Effort) -> AnyMethod:
    made = (SAMPLERS[choice].make if isinstance(choice, str) else choice)(likelihood, effort)
    _require_members(made, Method, ("name", "state_type", "identity", "init", "step", "status", "finish"))
    return made


def make_fit(system: AnySystem, effort: Effort, options: FilterOptions) -> tuple[Likelihood, AnyMethod]:
    """What `fit` runs unasked on each kind of system."""
    if isinstance(system, ColumnSystem):
        if free := [name for name in error_parameters(system.model) if name in system.space.free]:
            raise InputError(f"Least squares cannot infer {', '.join(free)}. Use `sample`.")
        profiles = ProfileLikelihood(system)
        return profiles, LeastSquares(cast(SumOfSquares, profiles), effort)
    if isinstance(system, NetworkSystem):
        enumeration = Enumeration(system)
        return enumeration, BloomFit(enumeration, effort)
    if system.noise_size:
        unbiased = make_likelihood("auto", system, options)
        return unbiased, FilteredVariational(unbiased, effort)
    exact = at_every_site(DeterministicLikelihood, system)
    return exact, Variational(exact, effort)


def make_maximum(
    system: AnySystem, effort: Effort, options: FilterOptions, profile: Sequence[str] | None
) -> tuple[Likelihood, AnyMethod]:
    """Maximum likelihood, on a smooth likelihood."""
    if isinstance(system, NetworkSystem):
        raise InputError(
            "A bloom model has no smooth likelihood to climb. Leave out --method, or use `sample`."
        )
    columns = []
    for name in profile or ():
        if not (named := system.space.named(name)):
            raise InputError(unknown("free parameter", name, system.space.names))
        columns += [system.space.names.index(one) for one in named]
    profiled = None if profile is None else sorted(set(columns))
    if isinstance(system, ColumnSystem) or not system.noise_size:
        exact = make_likelihood(
            "bottles" if isinstance(system, ColumnSystem) else "deterministic", system, options
        )
        return exact, MaximumLikelihood(exact, effort, None, profiled)
    smooth = make_likelihood("gaussian", system, options)
    return smooth, MaximumLikelihood(smooth, effort, make_likelihood("auto", system, options), profiled)


def _require_members(made: object, interface: type, names: tuple[str, ...]) -> None:
    """A function that it only inherits from the interface does not count, since that one is empty."""
    for name in names:
        own = getattr(type(made), name, None)
        is_empty = isfunction(own) and own is vars(interface).get(name)
        if is_empty or not hasattr(made, name):
            raise InputError(f"{type(made).__name__} has no `{name}`, which a {interface.__name__} needs.")
