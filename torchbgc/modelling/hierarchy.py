"""Priors that depend on other parameters, as a site's rate does on the mean and the spread among sites."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.errors import ModelError
from torchbgc.modelling.distributions import ends
from torchbgc.modelling.families import Dependent, by_formula
from torchbgc.modelling.locating import located
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Values

#: So many draws stand for a marginal prior, where only its quantiles are needed.
MARGINAL_DRAWS = 4096


@dataclass(frozen=True)
class DependentParameter(Parameter):
    """One scalar, which knows the scalars that its prior reads. Its `quantile` is that of its marginal."""

    #: For each name in `v`, the names of its scalars, in its shape.
    parents: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The shape of the parameter that it was taken from, and its place in that.
    whole_shape: tuple[int, ...] = ()
    place: tuple[int, ...] = ()
    #: Those parents' values in some draws of the whole prior, and a probability of its own for each draw.
    drawn: Mapping[str, Tensor] = field(default_factory=dict, repr=False, compare=False)
    levels: Tensor = field(default_factory=lambda: torch.zeros(0), repr=False, compare=False)

    flaw = None
    proper = True
    vague = False
    log_mass = 0.0

    @classmethod
    def of(cls, plain: Parameter, **own: Any) -> "DependentParameter":
        return cls(**{one.name: getattr(plain, one.name) for one in fields(Parameter)} | own)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """An end of the support counts only if it stays put whatever the parents are."""
        lower, upper = self.lower, self.upper
        least, greatest = (self._own(end, MARGINAL_DRAWS) for end in ends(self._given(self.drawn)))
        if (least == least[0]).all():
            lower = max(lower, float(least[0]))
        if (greatest == greatest[0]).all():
            upper = min(upper, float(greatest[0]))
        return lower, upper

    @cached_property
    def marginal(self) -> Tensor:
        return self.quantile_given(self.drawn, self.levels)

    def quantile(self, probability: Tensor) -> Tensor:
        return torch.quantile(self.marginal[self.marginal.isfinite()], probability)

    def quantile_given(self, values: Mapping[str, Tensor], probability: Tensor) -> Tensor:
        """Each of the `values` is [count], as `probability` is."""
        prior = self._given(values)
        low, high = self._within_limits(prior)
        found = by_formula(prior, "icdf", low + (high - low) * self._as_a_column(probability))
        return self._own(found, len(probability)).clamp(self.lower, self.upper)

    def log_density_given(self, values: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """Parents at which the prior does not exist, such as a scale that has underflowed, are impossible."""
        try:
            prior = self._given(values)
        except ModelError:
            if len(x) == 1:
                return torch.full_like(x, -math.inf)
            halves = slice(len(x) // 2), slice(len(x) // 2, None)
            some = [({name: one[half] for name, one in values.items()}, x[half]) for half in halves]
            return torch.cat([self.log_density_given(*half) for half in some])
        at = self._as_a_column(x)
        least, greatest = ends(prior)
        low, high = self._within_limits(prior)
        log_density = prior.log_prob(at) - torch.log(high - low)
        return self._own(torch.where((least <= at) & (at <= greatest), log_density, -math.inf), len(x))

    def _given(self, values: Mapping[str, Tensor]) -> Distribution:
        """Its batch is [count, *whole_shape], or broadcasts to that."""
        assert isinstance(self.prior, Dependent)
        v = {}
        for name, scalars in self.parents.items():
            stacked = torch.stack([values[scalar] for scalar in scalars.flat], 1)
            v[name] = stacked.view(len(stacked), *[1] * (len(self.whole_shape) - scalars.ndim), *scalars.shape)
        with located(self.prior.function):
            prior = self.prior.function(Values(v))
        part: Distribution | None = prior
        while part is not None:
            part._validate_args = False
            part = getattr(part, "base_dist", None)
        return prior

    def _within_limits(self, prior: Distribution) -> tuple[Tensor, Tensor]:
        """The prior's probability below each limit."""

        def below(limit: float, is_cut: Tensor, uncut: float) -> Tensor:
            if not is_cut.any():
                return torch.tensor(uncut, dtype=torch.float64)
            return torch.where(
                is_cut, by_formula(prior, "cdf", torch.tensor(limit, dtype=torch.float64)), uncut
            )

        least, greatest = ends(prior)
        return below(self.lower, least < self.lower, 0.0), below(self.upper, greatest > self.upper, 1.0)

    def _as_a_column(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * len(self.whole_shape))

    def _own(self, values: Tensor, count: int) -> Tensor:
        return values.expand(count, *self.whole_shape).movedim(0, -1)[self.place]
