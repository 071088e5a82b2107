"""The inferred parameters as one unconstrained vector, which no proposal can leave."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbgc.errors import InputError
from torchbgc.modelling.priors import Parameter, build_prior, family_of

#: A draw this many times its start is lost: under a flat prior, nothing will bring it back.
_LOST = 1e9


class ParameterSpace:
    """Maps between points `u` [..., free] and values, with the prior density on `u`. All float64."""

    def __init__(self, parameters: Mapping[str, Parameter], device: torch.device | None = None) -> None:
        self.parameters = dict(parameters)
        self.free = {name: p for name, p in parameters.items() if p.prior is not None}
        self.names = list(self.free)
        self.device = device
        self._template = self._tensor([p.value or 0.0 for p in parameters.values()])
        self._columns = self._tensor([list(parameters).index(name) for name in self.names]).long()
        lower, upper = self._tensor([p.bounds for p in self.free.values()]).reshape(-1, 2).T
        # A value is edge + span * shape(u). The shape is a sigmoid between two limits, an exponential
        # beside one, and u itself with none.
        self._interval = lower.isfinite() & upper.isfinite()
        self._half = lower.isfinite() ^ upper.isfinite()
        self._edge = torch.where(lower.isfinite(), lower, torch.where(upper.isfinite(), upper, 0.0))
        self._span = torch.where(self._interval, upper - lower, torch.where(upper.isfinite(), -1.0, 1.0))
        log_mass_within_limits = sum(math.log(p.mass[1] - p.mass[0]) for p in self.free.values())
        self._constant = float(self._span.abs().log().sum()) - log_mass_within_limits
        self._groups = self._grouped()

    def _tensor(self, values: Sequence[object]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def _grouped(self) -> list[tuple[Tensor, Distribution]]:
        """One batched distribution for each family, since a call costs more than its arithmetic."""
        families: dict[str, list[tuple[int, list[float]]]] = defaultdict(list)
        groups = []
        for column, parameter in enumerate(self.free.values()):
            if family := family_of(parameter.density):
                name, arguments = family
                families[name].append((column, arguments))
            else:
                groups.append((self._tensor([column]).long(), parameter.density))
        for name, members in families.items():
            columns, rows = zip(*members, strict=True)
            batched = build_prior(name, self._tensor(rows).T, validate=False)
            groups.append((self._tensor(columns).long(), batched))
        return groups

    @property
    def improper(self) -> list[str]:
        """The names of the parameters whose prior cannot be drawn from."""
        return [name for name, parameter in self.free.items() if not parameter.proper]

    def __len__(self) -> int:
        return len(self.names)

    def constrain(self, u: Tensor) -> Tensor:
        shape = torch.where(self._half, torch.exp(u * self._half), u)
        return self._edge + self._span * torch.where(self._interval, torch.sigmoid(u), shape)

    def unconstrain(self, values: Tensor) -> Tensor:
        shape = (values - self._edge) / self._span
        u = torch.where(self._half, torch.log(shape.clamp_min(1e-300)), shape)
        return torch.where(self._interval, torch.logit(shape, eps=1e-15), u)

    def log_prior(self, u: Tensor, values: Tensor | None = None) -> Tensor:
        """The density of `u`, Jacobian included. Pass `constrain(u)` if it is at hand."""
        values = self.constrain(u) if values is None else values
        squash = torch.nn.functional.logsigmoid(u) * 2 - u
        total = torch.where(self._interval, squash, u * self._half).sum(-1) + self._constant
        for columns, density in self._groups:
            total = total + density.log_prob(values[..., columns]).sum(-1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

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

    def typical_parameters(self) -> Tensor:
        """All of the model's parameters at their typical values, as a batch of one."""
        return self.complete(self.typical()[None])

    def draw(self, source: np.random.Generator, count: int) -> Tensor:
        """Values from the prior, as [count, free]."""
        probabilities = torch.from_numpy(source.random((count, len(self))))
        for column, parameter in enumerate(self.free.values()):
            probabilities[:, column] = parameter.quantile(probabilities[:, column])
        return probabilities.to(self.device)

    def escaped(self, values: np.ndarray) -> bool:
        """Have most of these points [count, free] run so far under a flat prior that none will return?"""
        return any(
            not parameter.proper and np.median(np.abs(column)) > _LOST * max(abs(parameter.typical), 1)
            for parameter, column in zip(self.free.values(), values.T, strict=True)
        )

    def typical(self) -> Tensor:
        """Each free parameter's value, or else its prior median."""
        return self._tensor([parameter.typical for parameter in self.free.values()])
