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
