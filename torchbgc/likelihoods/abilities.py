"""What a likelihood may offer beside its values. It declares an ability by having the methods.

A method asks with `isinstance(likelihood, Ability)`. Throughout, `parameters` is [sets, all parameters] and
`keys` is [sets, 2].
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from torch import Tensor

from torchbgc.likelihoods.base import Failures, Likelihood
from torchbgc.modelling.conditions import Conditional
from torchbgc.results.findings import Facts, Findings

#: What a filter carries from one row of observations to the next. Each tensor has the sets on its first axis.
Carried = tuple[Tensor, ...]


@runtime_checkable
class GivesPaths(Likelihood, Protocol):
    def paths(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """For each set, the states given the data, as [steps + 1, size, sets]."""
        ...


@runtime_checkable
class Pointwise(Likelihood, Protocol):
    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """Terms [sets, count] that sum to the log-likelihood. In a filter, each is given the earlier data."""
        ...


@runtime_checkable
class Reports(Likelihood, Protocol):
    def findings(self, parameters: Tensor, keys: Tensor) -> Findings:
        """Its own part of a result, at some of the draws."""
        ...


@runtime_checkable
class ExplainsZero(Likelihood, Protocol):
    def explain_zero(self, parameters: Tensor, keys: Tensor) -> str:
        """Why the likelihood of one set is 0."""
        ...


@runtime_checkable
class ExplainsFailures(Likelihood, Protocol):
    def failure_notes(self, failures: Failures) -> list[str]:
        """What to tell the user of these totals."""
        ...


@runtime_checkable
class KnowsConditions(Likelihood, Protocol):
    def conditional(self) -> Conditional:
        """The free parameters that it depends on only through a condition."""
        ...


@runtime_checkable
class UsesParticles(Likelihood, Protocol):
    """Its variance falls, and its cost rises, in proportion to the particles."""

    particles: int
    #: Whether the user has left their number to the method.
    adjustable: bool
    #: A variance v divides the effective draws by the exponential of so many times v. It is 1 for a log-normal
    #: noise.
    harm_of_noise: float

    def with_particles(self, particles: int) -> Self: ...

    @property
    def facts(self) -> Facts:
        """Those of a run that uses it."""
        ...


@runtime_checkable
class KnowsItsCost(Likelihood, Protocol):
    @property
    def operations(self) -> float:
        """For one set, as `cost.py` counts them."""
        ...


@runtime_checkable
class CanLosePaths(Likelihood, Protocol):
    """Its particles are steered, and may never reach some of the hidden paths."""

    def blind(self, particles: int) -> KnowsItsCost:
        """The same likelihood, by particles that are not."""
        ...


class Focus(NamedTuple):
    """Where a posterior lies: the mean of its unconstrained parameters, and a root of their covariance."""

    mean: Tensor
    root: Tensor


@runtime_checkable
class HasRivals(Likelihood, Protocol):
    """A sampler may choose among several ways to estimate it."""

    def rivals(self, focus: Focus | None) -> Sequence[UsesParticles]:
        """All are unbiased everywhere, and some are quietest near the focus. The last is the most careful."""
        ...

    def likeness(self) -> Likelihood:
        """An approximation with no noise, on which to search for the posterior."""
        ...


@runtime_checkable
class Sequential(Likelihood, Protocol):
    """It can take in the observations one row at a time."""

    rows: int

    @property
    def bytes_per_set(self) -> int: ...

    def begin(self, parameters: Tensor, keys: Tensor, rows: int) -> tuple[Tensor, Carried]:
        """The log-likelihood of the first rows, which may be none."""
        ...

    def take_in(self, parameters: Tensor, keys: Tensor, carried: Carried, row: int) -> tuple[Tensor, Carried]:
        """The log density of the next row, given those before it."""
        ...


class ErrorVariance(NamedTuple):
    """A parameter that is the variance of some Gaussian errors, and does nothing else."""

    parameter: str
    #: How many errors share it.
    errors: int


@runtime_checkable
class SeparatesVariances(Likelihood, Protocol):
    """Some parameters enter only through sums of squares, so a sampler can draw them exactly."""

    def variances(self) -> list[ErrorVariance]: ...

    def separated(self, parameters: Tensor, variances: Sequence[str]) -> Tensor:
        """[sets, 1 + variances]: the log-likelihood of the other data, then each one's sum of squares."""
        ...


@runtime_checkable
class SumOfSquares(Likelihood, Protocol):
    """It is minus half the sum of the squares of some differentiable residuals."""

    #: The residuals of each variable, and the sampling event of each residual.
    variables: Mapping[str, np.ndarray]
    events: np.ndarray

    def residuals(self, parameters: Tensor) -> Tensor:
        """[sets, count]"""
        ...

    def rough(self) -> Self:
        """A cheaper likeness, which is good enough to choose among starting points."""
        ...

    def steps_at(self, parameters: Tensor) -> int:
        """How many steps the solver needs, for a batch of one set."""
        ...

    def with_steps(self, steps: int) -> Self:
        """The same with a fixed count of steps, which makes it smooth."""
        ...


@runtime_checkable
class Regression(Likelihood, Protocol):
    """The data scatter about some means, which are dear to find and have derivatives. The rest is cheap."""

    def means(self, parameters: Tensor) -> Tensor:
        """[sets, count]"""
        ...

    def given_means(self, means: Tensor, parameters: Tensor) -> Tensor:
        """The log-likelihood of each set."""
        ...

    def sum_of_squares(self) -> SumOfSquares:
        """A cost whose free parameters are those that the means depend on."""
        ...
