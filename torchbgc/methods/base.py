"""What every method offers to the driver, and what it gets from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError, require_count
from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.base import Evaluation, Failures, Likelihood, impossible_if_nan
from torchbgc.results.findings import Facts
from torchbgc.results.groups import Array
from torchbgc.systems.base import Paths
from torchbgc.workers import Workers

State = TypeVar("State")


@dataclass(frozen=True)
class Effort:
    """How much work the user asks for. None leaves a number to the method."""

    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    restarts: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        for name, count in vars(self).items():
            require_count(name, count, least=0 if name == "warmup" else 1)


@dataclass(frozen=True)
class Context:
    """What the driver lends a method for one call."""

    #: Random numbers that depend only on the seed and on which call this is, so a resumed run repeats them.
    source: np.random.Generator
    #: For randomness that must not depend on the call, such as a restart's: `random_source(seed, purpose)`.
    seed: int
    workers: Workers

    def draw_keys(self, like: Tensor) -> Tensor:
        """A new key for each row."""
        return draw_keys(self.source, len(like))

    def evaluate(self, likelihood: Likelihood, parameters: Tensor, keys: Tensor | None = None) -> Evaluation:
        """The likelihood of [sets, all parameters], shared among the workers.

        With no keys, new ones are drawn.
        """
        likelihood.system.space.check_complete(parameters)
        keys = self.draw_keys(parameters) if keys is None else keys
        rows = self.workers.spread(_as_rows, likelihood, parameters, keys)
        return Evaluation(rows[0], Failures(*rows[1:].long()))


def _as_rows(likelihood: Likelihood, parameters: Tensor, keys: Tensor) -> Tensor:
    """An evaluation as [fields, sets], which is the form that workers' results are joined in."""
    found = likelihood(parameters, keys)
    if not isinstance(found, Evaluation) or getattr(found.log_likelihood, "shape", None) != (len(keys),):
        raise InputError(
            f"{type(likelihood).__name__} must return an Evaluation, whose log_likelihood is a tensor with one "
            "value for each set of parameters."
        )
    failures = found.failures or Failures.none(found.log_likelihood)
    return torch.stack(
        [impossible_if_nan(found.log_likelihood.double()), *(row.double() for row in failures)]
    ).cpu()


class Beyond(NamedTuple):
    """A method expects to need more than it will take unasked."""

    #: In the units of `Status.done`.
    needed: int
    #: The flags that would let it go on that long.
    flags: str
    #: No draws bear it out yet, and it may be too high by many orders.
    is_wild_guess: bool = False


class Status(NamedTuple):
    """How far a method has come: `done` of the `total` of its present `stage`."""

    stage: str
    done: int
    total: int
    finished: bool
    beyond: Beyond | None = None


class Check(NamedTuple):
    """Something that a method verified about its own result."""

    name: str
    passed: bool
    #: What the user is told if it failed: what is wrong, and what to do about it.
    problem: str


@dataclass(frozen=True)
class Outcome:
    """What a method found. It is trusted only if it has checks, and they pass."""

    #: The free parameters in their own units, as [chains, draws, free].
    draws: Array
    checks: Sequence[Check] = ()
    #: Markov chains also get the shared checks of their R-hat, their effective size, and any sticking.
    markov_chains: bool = False
    facts: Facts = field(default_factory=dict)
    notes: Sequence[str] = ()
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    #: Settings to record, where the method has chosen them.
    settings: Mapping[str, object] = field(default_factory=dict)

    #: The key of each draw's likelihood, as [chains, draws, 2]. Paths are made again from them.
    keys: Array | None = None
    #: The likelihood that the keys belong to, if the method has tuned the one that it was given.
    likelihood: Likelihood | None = None
    #: The best point, [free], if the draws only describe its uncertainty. The states are shown there.
    estimate: Tensor | None = None
    #: The paths, if the method has drawn them itself.
    paths: Paths | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(check, Check) for check in self.checks) or isinstance(self.notes, str):
            raise InputError(
                "An Outcome's `checks` must be a list of Check, and its `notes` a list of strings."
            )


@runtime_checkable
class Method(Protocol[State]):
    """A sampler or a fit, made from a likelihood and an `Effort`. Derive from it to take its defaults.

    All that changes during a run is in the state, which the driver stores. So `step` must depend only on the
    state and its context. It should take seconds at most, since the driver acts only between steps.
    """

    name: str
    #: A NamedTuple of tensors, arrays, numbers, strings, and lists, tuples or NamedTuples of those.
    state_type: type[State]
    #: The settings that must be unchanged for a checkpoint to be resumed.
    identity: Mapping[str, object] = MappingProxyType({})

    def init(self, context: Context) -> State: ...

    def step(self, state: State, context: Context) -> State:
        """It may append to lists of the state that it is given, which is not used again."""
        ...

    def status(self, state: State) -> Status: ...

    def finish(self, state: State, context: Context) -> Outcome:
        """After an interruption the state is unfinished, but has taken at least one step."""
        ...
