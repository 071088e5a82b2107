"""The inferred parameters as one unconstrained vector, which no proposal can leave."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.errors import InputError
from torchbgc.modelling.families import build_prior, family_of
from torchbgc.modelling.hierarchy import DependentParameter
from torchbgc.modelling.hosting import on_the_host
from torchbgc.modelling.priors import Parameter, require_usable
from torchbgc.modelling.unconstrained import LARGEST, log_slope_of_sigmoid

#: A draw this many times its start is lost: under a flat prior, nothing will bring it back.
_LOST = 1e9
#: A vague prior's points are of ordinary size this near to its `value`, or to 1: five powers of ten either way.
_VAGUE_REACH = 12.0


class ParameterSpace:
    """Maps between points `u` [..., free] and values, with the prior density on `u`. All float64.

    It works on the host, where any prior can. A result goes back to the device of its argument.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        require_usable(parameters)
        self.parameters = dict(parameters)
        self.free = {name: p for name, p in parameters.items() if p.prior is not None}
        self.names = list(self.free)
        self._template = self._tensor([p.value or 0.0 for p in parameters.values()])
        #: Where the free parameters lie among all. In torch 2.6, `tolist` fails under `torch.func`.
        self.free_columns = [list(parameters).index(name) for name in self.names]
        self._columns = self._tensor(self.free_columns).long()
        lower, upper = self._tensor([p.bounds for p in self.free.values()]).reshape(-1, 2).T
        # A value is edge + span * shape(u). The shape is a sigmoid between two limits, an exponential
        # beside one, and u itself with none.
        self._interval = lower.isfinite() & upper.isfinite()
        self._half = lower.isfinite() ^ upper.isfinite()
        self._edge = torch.where(lower.isfinite(), lower, torch.where(upper.isfinite(), upper, 0.0))
        self._span = torch.where(self._interval, upper - lower, torch.where(upper.isfinite(), -1.0, 1.0))

        free = list(self.free.values())
        self._vague = {column: p for column, p in enumerate(free) if p.vague}
        self._reach = self._tensor([math.log(LARGEST) if p.vague else math.inf for p in free])
        self._dependent = {n: p for n, p in enumerate(free) if isinstance(p, DependentParameter)}
        #: The parameters that some prior reads.
        self.parents = {name for p in self._dependent.values() for name in p.drawn}
        #: These priors give the density of their own points. The other plain ones share their family's formula.
        self._apart = {
            n: p.unconstrained
            for n, p in enumerate(free)
            if n not in self._dependent and (p.vague or not family_of(p.density))
        }
        self._groups = self._grouped()
        self._in_a_group = self._tensor([column not in self._apart for column in range(len(free))])
        log_spans = float((self._span.abs().log() * self._in_a_group).sum())
        self._constant = log_spans - sum(p.log_mass for p in free)

    def _tensor(self, values: Sequence[object]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64)

    def _grouped(self) -> list[tuple[Tensor, Distribution]]:
        """One batched distribution for each family, since a call costs more than its arithmetic."""
        families: dict[str, list[tuple[int, list[float]]]] = defaultdict(list)
        groups = []
        for column, parameter in enumerate(self.free.values()):
            if column not in {*self._apart, *self._dependent} and (family := family_of(parameter.density)):
                name, arguments = family
                families[name].append((column, arguments))
        for name, members in families.items():
            columns, rows = zip(*members, strict=True)
            batched = build_prior(name, self._tensor(rows).T, validate=False)
            groups.append((self._tensor(columns).long(), batched))
        return groups

    @property
    def improper(self) -> list[str]:
        """The names of the parameters whose prior cannot be drawn from."""
        return [name for name, parameter in self.free.items() if not parameter.proper]

    @property
    def mapping(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For a kernel's own `constrain`: the edges, the spans, and 1 where there are two limits, or one."""
        return self._edge, self._span, self._interval.double(), self._half.double()

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The free parameters' physical limits, whatever their priors allow."""
        lower, upper = self._tensor([(p.lower, p.upper) for p in self.free.values()]).reshape(-1, 2).T
        return lower, upper

    def named(self, given: str) -> list[str]:
        """The free parameters that a name or an alias stands for. A vector's stands for its elements."""
        return [name for name, p in self.free.items() if given in (name, p.part and p.part.whole, *p.aliases)]

    def __len__(self) -> int:
        return len(self.names)

    @on_the_host
    def constrain(self, u: Tensor) -> Tensor:
        if self._vague:
            u = u.clamp(-self._reach, self._reach)
        shape = torch.where(self._half, torch.exp(u * self._half), u)
        return self._edge + self._span * torch.where(self._interval, torch.sigmoid(u), shape)

    @on_the_host
    def unconstrain(self, values: Tensor) -> Tensor:
        shape = (values - self._edge) / self._span
        u = torch.where(self._half, torch.log(shape.clamp_min(1e-300)), shape)
        return torch.where(self._interval, torch.logit(shape, eps=1e-15), u)

    @on_the_host
    def log_prior(self, u: Tensor, values: Tensor | None = None) -> Tensor:
        """The density of `u`, Jacobian included. Pass `constrain(u)` if it is at hand."""
        values = self.constrain(u) if values is None else values
        log_jacobians = self._log_slopes(u)
        total = (log_jacobians * self._in_a_group if self._apart else log_jacobians).sum(-1) + self._constant
        for column, prior in self._apart.items():
            total = total + prior.log_density(u[..., column])
        for columns, density in self._groups:
            total = total + density.log_prob(values[..., columns]).sum(-1)
        if self._dependent:
            rows = values.reshape(-1, len(self))
            by_name = self._by_name(rows)
            for column, parameter in self._dependent.items():
                parents = {name: by_name[name] for name in parameter.drawn}
                total = total + parameter.log_density_given(parents, rows[:, column]).view(total.shape)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_prior_of_values(self, values: Tensor) -> Tensor:
        """Their density in their own units."""
        u = self.unconstrain(values)
        return self.log_prior(u, values) - (self._log_slopes(u) + self._span.abs().log()).sum(-1)

    def _log_slopes(self, u: Tensor) -> Tensor:
        """Those of the shapes."""
        return torch.where(self._interval, log_slope_of_sigmoid(u), u * self._half)

    def _by_name(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.parameters, self.complete(values).unbind(-1), strict=True))

    @on_the_host
    def complete(self, values: Tensor) -> Tensor:
        """All of the model's parameters in order, the fixed ones too."""
        return self._template.expand(*values.shape[:-1], -1).index_copy(-1, self._columns, values)

    def check_complete(self, parameters: Tensor) -> None:
        if parameters.dim() != 2 or parameters.shape[1] != len(self.parameters):
            raise InputError(
                f"`parameters` must be [sets, {len(self.parameters)}], with the fixed ones too, not "
                f"{list(parameters.shape)}. Make them with `space.complete(values)` or "
                "`space.parameters_at(u)`."
            )

    def outside(self, values: np.ndarray) -> list[str]:
        """The parameters of which any of these values [..., free] is NaN, or lies beyond a limit."""
        names = []
        for column, (name, parameter) in enumerate(self.free.items()):
            nearest = values[..., column].clip(*parameter.bounds)
            if not np.isclose(values[..., column], nearest, atol=0).all():  # rounding may pass a limit
                names.append(name)
        return names

    def free_part(self, parameters: Tensor) -> Tensor:
        """The reverse of `complete`."""
        return parameters[..., self._columns]

    def parameters_at(self, u: Tensor) -> Tensor:
        """All of the model's parameters at unconstrained points, which is what a likelihood takes."""
        return self.complete(self.constrain(u))

    def is_fixed_at_zero(self, name: str) -> bool:
        return name not in self.free and self.parameters[name].value == 0

    def typical_parameters(self) -> Tensor:
        """All of the model's parameters at their typical values, as a batch of one."""
        return self.complete(self.typical()[None])

    def draw(self, source: np.random.Generator, count: int) -> Tensor:
        """Values from the prior, as [count, free]."""
        return self.quantiles(torch.from_numpy(source.random((count, len(self)))))

    def starting_points(self, source: np.random.Generator, count: int) -> Tensor:
        """Points from the prior, but from a vague one only at ordinary sizes.

        Hardly any of its other draws would give the data a likelihood.
        """
        probabilities = torch.from_numpy(source.random((count, len(self))))
        u = self.unconstrain(self.quantiles(probabilities))
        for column, parameter in self._vague.items():
            low, high = _ordinary_levels(parameter)
            levels = low + (high - low) * probabilities[:, column].numpy()
            u[:, column] = torch.from_numpy(parameter.unconstrained.table.quantile(levels))
        return self._following_parents(u, probabilities)

    def weighted_points(self, source: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
        """Points that stand for the whole prior, and their weights, which add up to 1.

        The weights are equal unless a prior is vague. Half of its points are then spent on ordinary sizes.
        """
        probabilities = torch.from_numpy(source.random((count, len(self))))
        u = self.unconstrain(self.quantiles(probabilities))
        weights = np.ones(count)
        for column, parameter in self._vague.items():
            low, high = _ordinary_levels(parameter)
            doubled = 2 * probabilities[:, column].numpy()
            levels = np.where(doubled < 1, doubled, low + (high - low) * (doubled - 1))
            weights /= 1 + ((low <= levels) & (levels <= high)) / (high - low)
            u[:, column] = torch.from_numpy(parameter.unconstrained.table.quantile(levels))
        return self._following_parents(u, probabilities), u.new_tensor(weights / weights.sum())

    def quantiles(self, probabilities: Tensor) -> Tensor:
        """The values [count, free] at these levels of their priors. A dependent one's is given its parents."""
        values = torch.empty_like(probabilities)
        for column, parameter in enumerate(self.free.values()):
            values[:, column] = parameter.quantile(probabilities[:, column])
        return self._with_dependents_drawn(values, probabilities)

    def _with_dependents_drawn(self, values: Tensor, probabilities: Tensor) -> Tensor:
        """Each comes after its parents."""
        waiting = {self.names[column]: column for column in self._dependent}
        while waiting:
            name = next(
                name for name, n in waiting.items() if waiting.keys().isdisjoint(self._dependent[n].drawn)
            )
            column = waiting.pop(name)
            parameter = self._dependent[column]
            values[:, column] = parameter.quantile_given(self._by_name(values), probabilities[:, column])
        return values

    def _following_parents(self, u: Tensor, probabilities: Tensor) -> Tensor:
        """Once the points of vague priors have been moved."""
        if self._dependent and self._vague:
            columns = list(self._dependent)
            u[:, columns] = self.unconstrain(self._with_dependents_drawn(self.constrain(u), probabilities))[
                :, columns
            ]
        return u

    def escaped(self, values: np.ndarray) -> bool:
        """Have most of these points [count, free] run so far under a flat prior that none will return?"""
        return any(
            not parameter.proper and np.median(np.abs(column)) > _LOST * max(abs(parameter.typical), 1)
            for parameter, column in zip(self.free.values(), values.T, strict=True)
        )

    def typical(self) -> Tensor:
        """Each free parameter's value, or else its prior median."""
        return self._tensor([parameter.typical for parameter in self.free.values()])


def _ordinary_levels(parameter: Parameter) -> tuple[float, float]:
    """The shares of a vague prior's points that lie below the least and the greatest of ordinary size."""
    prior = parameter.unconstrained
    given = torch.tensor(math.nan if parameter.value is None else parameter.value, dtype=torch.float64)
    centre = float(prior.point(given).nan_to_num(0.0, 0.0, 0.0))
    low, high = np.interp([centre - _VAGUE_REACH, centre + _VAGUE_REACH], prior.table.points, prior.table.below)
    return (low, high) if low < high else (0.0, 1.0)
