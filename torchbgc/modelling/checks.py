"""Call a model's methods so that a mistake in them points at the model's own line."""

import copy
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.intercepting import Call, Intercepting
from torchbgc.modelling.locating import is_built_in, located, place_of, validates
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import CountedNoise
from torchbgc.modelling.observation import Observation
from torchbgc.modelling.priors import require_usable
from torchbgc.modelling.randomness import StrayRandomnessError, refusing_draws, require_repeatable
from torchbgc.modelling.values import Changes, Values

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: An error in a method of one of these is shown at its line.
WRITTEN_BY_USERS = (Configurable, Observation)
#: A probe has several members, so that any mixing of them shows.
_MEMBERS = 3
_ONE_NUMBER = {"__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy", "__array__"}
_AUGMENTED = {"__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__ipow__", "__setitem__"}
_ACROSS_MEMBERS = {"sum", "mean", "max", "min", "any", "all", "std", "var", "median", "prod", "norm"}


class _ElementwiseOnly(Intercepting):
    """Refuses what would mix members."""

    def answer(self, call: Call) -> object:
        name = getattr(call.function, "__name__", "")  # its underscores tell an operation in place
        args = call.args
        batched = bool(args) and isinstance(args[0], torch.Tensor) and args[0].numel() > 1
        if name in _ONE_NUMBER and batched:
            raise ModelError(
                "Python's `if`, `min`, `max`, `math` and NumPy need one number, but a value holds every "
                "member at once. Use torch.where, torch.minimum, torch.maximum, torch.exp and so on."
            )
        reduces_all = name in _ACROSS_MEMBERS and len(args) == 1 and not call.kwargs
        if reduces_all and batched and not _is_validating(name):
            raise ModelError(f"{name}() would mix the members of the ensemble. Work element by element.")
        in_place = name.endswith("_") and not name.endswith("__") or name in _AUGMENTED
        if in_place and getattr(args[0], "_is_input", False):
            raise ModelError("This changes a value of `v` in place. Write x = x + y, not x += y.")
        return call.made()


def _is_validating(name: str) -> bool:
    """In torch 2.6, a distribution checks its arguments with a harmless `all()`."""
    return name == "all" and any(validates(frame) for frame, _ in traceback.walk_stack(None))


def probe_value() -> torch.Tensor:
    """Stands for one quantity in an ensemble while a model is checked."""
    value = torch.full((_MEMBERS,), 0.5, dtype=torch.float64)
    value._is_input = True  # type: ignore[attr-defined]
    return value


@contextmanager
def pointing_at(method: Callable[..., object]) -> Iterator[None]:
    """Check the code within. Any error becomes a ModelError that shows the line of `method` where it arose."""
    with located(method), refusing_draws(), _ElementwiseOnly():
        yield


def _probed(method: Callable[..., Result], *args: object, **kwargs: object) -> Result:
    """What the method returns, which a second call must return again."""
    same_again = [copy.copy(given) if isinstance(given, CountedNoise) else given for given in args]
    with pointing_at(method):
        result = method(*args, **kwargs)
    with located(method):
        require_repeatable(result, lambda: method(*same_again, **kwargs))
    return result


def checked_call(
    method: Callable[Arguments, Changes],
    allowed: Collection[str] | None,
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Changes:
    """What the method returns, once it is known to be a table of allowed names. None allows any."""
    result = _probed(method, *args, **kwargs)
    if not isinstance(result, Mapping):
        raise ModelError(f"{place_of(method)}\nIt must return a dict of states, not {type(result).__name__}.")
    for name, value in result.items():
        if allowed is not None and name not in allowed:
            raise ModelError(f"{place_of(method)}\n{unknown('state', str(name), allowed)}")
        if not isinstance(value, int | float) and getattr(value, "shape", None) not in ((), (_MEMBERS,)):
            raise ModelError(f"{place_of(method)}\n'{name}' must be one value for each member.")
    return result


def check_observation(observation: Observation, v: Values) -> None:
    """Each of its methods runs, and gives one value for each member."""
    y = 2 * probe_value()  # 1, which a count and a share can both be
    state = probe_value()
    _check_one_each(observation.log_prob, y, state, v)
    if is_built_in(type(observation)):
        return  # a built-in one's other methods read the same names, and a count's are slow to try
    _check_one_each(observation.sample, state, v, CountedNoise(probe_value()))
    if observation.has_cdf:
        _check_one_each(observation.log_cdf, y, state, v)
    try:
        observation.log_prob(y, state * torch.nan, v)
    except ValueError as error:
        raise ModelError(
            f"{place_of(observation.log_prob)}\nIt must accept a state of NaN, "
            "which is what a failed member holds. If it uses torch.distributions, pass validate_args=False."
        ) from error


def _check_one_each(method: Callable[..., torch.Tensor], *args: object) -> None:
    result = _probed(method, *args)
    if getattr(result, "shape", None) != (_MEMBERS,):
        raise ModelError(f"{place_of(method)}\nIt must return a tensor with one value for each member.")


def check_declarations(model: Configurable, tables: Mapping[str, type]) -> None:
    """Each table holds the right kind of entry, and no name is used twice."""
    place = place_of(type(model))
    used_by = {"chain": "results", "draw": "results"}
    if isinstance(model, Model):
        used_by |= {f"{name}_t": f"the path of {name}" for name in model.drifting if name not in model.states}
    for table, kind in tables.items():
        _require_text(getattr(model, table), table, place)
        for name, entry in getattr(model, table).items():
            if not isinstance(entry, kind):
                raise ModelError(f"{place}\n{table}['{name}'] must be a {kind.__name__}.")
            user = "the clock" if name == "time" and table != "parameters" else used_by.get(name)
            if user:
                raise ModelError(f"{place}\nThe name '{name}' in {table} is already used by {user}.")
            used_by[name] = table
    _require_text(getattr(model, "observed", ()), "observed", place)
    require_usable(model.parameters, f"{place}\n")
    if not isinstance(model, Model):
        _require_plain(model, [model.parameters, getattr(model, "tracers", {})])


def _require_plain(model: Configurable, tables: Iterable[Mapping[str, Any]]) -> None:
    for name, entry in (item for table in tables for item in table.items()):
        if getattr(entry, "shape", ()) or not getattr(entry, "is_plain", True):
            raise ModelError(
                f"{place_of(type(model))}\n'{name}' must be one number with a prior of its own. Vectors, "
                "sites and priors that depend on other parameters are for a `Model`."
            )


def _require_text(names: Iterable[object], table: str, place: str) -> None:
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"{place}\nThe names in {table} must be text, and {name!r} is not.")


def check_drifts(model: Model) -> None:
    """Of a model of scalars."""
    values = {name: probe_value() for name in ["time", "now", *model.parameters, *model.states, *model.forcing]}
    for drift in model.drifting.values():
        noise = CountedNoise(probe_value())
        _require_no_draws(drift.next, probe_value(), probe_value(), values, noise, model.step)


def check_network_model(model: NetworkModel) -> None:
    """Its names are distinct, and its methods draw nothing."""
    place = place_of(type(model))
    _require_text(model.parameters, "parameters", place)
    _require_text(model.covariates, "covariates", place)
    _require_plain(model, [model.parameters])
    for name in {*model.covariates} & {*model.parameters, "logit_R"}:
        raise ModelError(f"{place}\nThe name '{name}' in covariates already stands for something else in `v`.")
    v = Values({name: probe_value() for name in [*model.parameters, *model.covariates, "logit_R"]})
    _require_no_draws(model.initiation, v)
    _require_no_draws(model.guess, 0.5, -0.5, 0.1)
    for method in (model.favourable, model.growth_before, model.growth_after):
        for epoch in (0.0, 1.0):
            _require_no_draws(method, v, torch.full_like(probe_value(), epoch))


def _require_no_draws(method: Callable[..., object], *args: object) -> None:
    """Any other error may come from the probe, and is left for the run to meet."""
    try:
        with located(method):
            with refusing_draws():
                result = method(*args)
            require_repeatable(result, lambda: method(*args))
    except ModelError as error:
        if isinstance(error.__cause__, StrayRandomnessError):
            raise
