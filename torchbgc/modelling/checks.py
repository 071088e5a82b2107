"""Call a model's methods so that a mistake in them points at the model's own line."""

import inspect
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import ParamSpec

import torch
from torch.overrides import TorchFunctionMode

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.noise import CountedNoise
from torchbgc.modelling.observation import Observation
from torchbgc.modelling.priors import require_usable
from torchbgc.modelling.values import Changes, Values

Arguments = ParamSpec("Arguments")
#: A probe has several members, so that any mixing of them shows.
_MEMBERS = 3
_ONE_NUMBER = {"__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy", "__array__"}
_OWN_NOISE = {
    "rand",
    "randn",
    "rand_like",
    "randn_like",
    "normal",
    "normal_",
    "uniform_",
    "bernoulli",
    "poisson",
}
_AUGMENTED = {"__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__ipow__", "__setitem__"}
_ACROSS_MEMBERS = {"sum", "mean", "max", "min", "any", "all", "std", "var", "median", "prod", "norm"}


class _ElementwiseOnly(TorchFunctionMode):
    """Refuses what would mix members, or escape the seeded noise."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = getattr(func, "__name__", "")
        batched = bool(args) and isinstance(args[0], torch.Tensor) and args[0].numel() > 1
        if name in _ONE_NUMBER and batched:
            raise ModelError(
                "Python's `if`, `min`, `max`, `math` and NumPy need one number, but a value holds every "
                "member at once. Use torch.where, torch.minimum, torch.maximum, torch.exp and so on."
            )
        if name in _OWN_NOISE:
            raise ModelError("Draw random numbers from `noise`, so that every back end sees the same ones.")
        if name in _ACROSS_MEMBERS and batched and len(args) == 1 and not kwargs:
            raise ModelError(f"{name}() would mix the members of the ensemble. Work element by element.")
        in_place = name.endswith("_") and not name.endswith("__") or name in _AUGMENTED
        if in_place and getattr(args[0], "_is_input", False):
            raise ModelError("This changes a value of `v` in place. Write x = x + y, not x += y.")
        return func(*args, **(kwargs or {}))


def probe_value() -> torch.Tensor:
    """Stands for one quantity in an ensemble while a model is checked."""
    value = torch.full((_MEMBERS,), 0.5, dtype=torch.float64)
    value._is_input = True  # type: ignore[attr-defined]
    return value


def place_of(thing: Callable[..., object]) -> str:
    """'file, line n' of a method or class."""
    if hasattr(thing, "__code__"):
        return f"{thing.__code__.co_filename}, line {thing.__code__.co_firstlineno}, in {thing.__name__}"
    try:
        return f"{inspect.getsourcefile(thing)}, line {inspect.getsourcelines(thing)[1]}, in {thing.__name__}"
    except (OSError, TypeError):
        return f"class {thing.__name__}"


@contextmanager
def pointing_at(method: Callable[..., object]) -> Iterator[None]:
    """Turn any error within into a ModelError that shows the line of `method` where it arose."""
    try:
        with _ElementwiseOnly():
            yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == method.__code__.co_filename]
        place = place_of(method)
        if own:
            place = f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}\n    {own[-1].line}"
        cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"{place}\n{cause}") from error


def checked_call(
    method: Callable[Arguments, Changes],
    allowed: Collection[str],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Changes:
    """What the method returns, once it is known to be a table of allowed names."""
    with pointing_at(method):
        result = method(*args, **kwargs)
    if not isinstance(result, Mapping):
        raise ModelError(f"{place_of(method)}\nIt must return a dict of states, not {type(result).__name__}.")
    for name, value in result.items():
        if name not in allowed:
            raise ModelError(f"{place_of(method)}\n{unknown('state', str(name), allowed)}")
        if not isinstance(value, int | float) and getattr(value, "shape", None) not in ((), (_MEMBERS,)):
            raise ModelError(f"{place_of(method)}\n'{name}' must be one value for each member.")
    return result


def check_observation(observation: Observation, v: Values) -> None:
    """Each of its methods runs, and gives one value for each member."""
    y = 2 * probe_value()  # 1, which a count and a share can both be
    state = probe_value()
    _check_one_each(observation.log_prob, y, state, v)
    _check_one_each(observation.sample, state, v, CountedNoise(probe_value()))
    if observation.has_cdf:
        _check_one_each(observation.log_cdf, y, state, v)
    try:
        observation.log_prob(y, state * torch.nan, v)
    except ValueError as error:
        raise ModelError(
            f"{place_of(observation.log_prob)}\nIt must accept a state of NaN, "
            "which is what a failed member holds. "
            "If it uses torch.distributions, pass validate_args=False."
        ) from error


def _check_one_each(method: Callable[..., torch.Tensor], *args: object) -> None:
    with pointing_at(method):
        result = method(*args)
    if getattr(result, "shape", None) != (_MEMBERS,):
        raise ModelError(f"{place_of(method)}\nIt must return a tensor with one value for each member.")


def check_declarations(model: Configurable, tables: Mapping[str, type]) -> None:
    """Each table holds the right kind of entry, and no name is used twice."""
    place = place_of(type(model))
    used_by = {"time": "the clock", "chain": "results", "draw": "results"}
    for table, kind in tables.items():
        for name, entry in getattr(model, table).items():
            if not isinstance(entry, kind):
                raise ModelError(f"{place}\n{table}['{name}'] must be a {kind.__name__}.")
            if name in used_by:
                raise ModelError(f"{place}\nThe name '{name}' in {table} is already used by {used_by[name]}.")
            used_by[name] = table
    require_usable(model.parameters, f"{place}\n")
