"""What every likelihood offers to a method. `abilities.py` has what some offer beside it."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchbgc.systems.base import System

#: "unbiased" is a random estimate whose exponential has the true likelihood as its mean.
Accuracy = Literal["exact", "unbiased", "approximate"]
#: Above every code of a failure, so that the earliest is the least.
NO_FAILURE = 2**31 - 1


class Failures(NamedTuple):
    """How many members' solves failed, and the code of the earliest: for each set, or in all."""

    members: Tensor
    first: Tensor
    #: How many sets went blind, because their guides broke down.
    unguided: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Failures":
        zeros = torch.zeros_like(like, dtype=torch.int64)
        return cls(zeros, torch.full_like(zeros, NO_FAILURE), zeros)

    def including(self, more: "Failures | None") -> "Failures":
        """These totals, with those of a batch."""
        if more is None:
            return self
        first = self.first.minimum(more.first.min())
        return Failures(self.members + more.members.sum(), first, self.unguided + more.unguided.sum())


class Pass(NamedTuple):
    """What one pass of a particle filter found, for each set."""

    #: [sets, rows]: each row's log density, given the rows before it, unless a guide has twisted them.
    increments: Tensor
    ess: Tensor  # [sets, rows]
    failed: Tensor  # [sets]: how many members failed
    first_failure: Tensor  # [sets]: the earliest failure code, or NO_FAILURE
    unguided: Tensor  # [sets]: whether a guide broke down, so that the particles went blind

    @classmethod
    def on_the_host(cls, increments: Tensor, ess: Tensor, failed: Tensor, first_failure: Tensor) -> "Pass":
        """From a device's tensors, in one transfer. No set is unguided."""
        rows = ess.shape[1]
        columns = [increments, ess, failed[:, None].double(), first_failure[:, None].double()]
        increments, ess, failed, first_failure = torch.cat(columns, 1).cpu().split([rows, rows, 1, 1], 1)
        unguided = torch.zeros(len(ess), dtype=torch.bool)
        return cls(increments, ess, failed[:, 0].long(), first_failure[:, 0].long(), unguided)

    @property
    def log_likelihood(self) -> Tensor:
        """Its exponential is unbiased."""
        return self.increments.sum(1)

    @property
    def failures(self) -> Failures:
        return Failures(self.failed, self.first_failure, self.unguided)


class Evaluation(NamedTuple):
    #: For each set, in float64. Minus infinity is an ordinary value, and NaN counts as that.
    log_likelihood: Tensor
    failures: Failures | None = None


@runtime_checkable
class Likelihood(Protocol):
    """The likelihood of a system's observations. Derive from it to take its defaults.

    It must be a pure function of its arguments. Then a run can be resumed, and shared among workers.
    """

    system: System
    accuracy: Accuracy
    #: Whether autograd can take its gradient with respect to the parameters.
    differentiable: bool = False
    #: Its own settings that must be unchanged for a checkpoint to be resumed.
    identity: Mapping[str, object] = MappingProxyType({})

    @property
    def noisy(self) -> bool:
        """Whether its values depend on the keys."""
        return self.accuracy == "unbiased"

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        """At `parameters` [sets, all parameters] in float64. `keys` [sets, 2] seed each set's randomness."""
        ...


def impossible_if_nan(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, neginf=-math.inf)
