"""The members of SMC squared: parameter sets, each with a filter that has seen the data so far."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.devices import sent
from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.abilities import Sequential
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.likelihoods.resampling import systematic


class Population(NamedTuple):
    """Each tensor has the members on its first axis."""

    u: Tensor
    keys: Tensor
    #: The log-likelihood of all rows but the latest, and that of the latest given those.
    earlier: Tensor
    latest: Tensor
    #: What each member's filter needs to go on. Only this may be on a GPU.
    carried: tuple[Tensor, ...]

    @classmethod
    def filtered(
        cls, likelihood: Sequential, u: Tensor, rows: int, source: np.random.Generator
    ) -> "Population":
        """Members at these points, with new filters that have seen the first rows."""
        keys = draw_keys(source, len(u))
        earlier, carried = likelihood.begin(likelihood.system.space.parameters_at(u), keys, max(rows - 1, 0))
        begun = cls(u, keys, earlier, torch.zeros_like(earlier), carried)
        return begun.taking_in(likelihood, rows - 1) if rows else begun

    def taking_in(self, likelihood: Sequential, row: int) -> "Population":
        parameters = likelihood.system.space.parameters_at(self.u)
        latest, carried = likelihood.take_in(parameters, self.keys, self.carried, row)
        return Population(self.u, self.keys, self.log_likelihood(), impossible_if_nan(latest), carried)

    def log_likelihood(self, heat: float = 1.0) -> Tensor:
        """With the latest row's likelihood raised to this power. What is impossible stays so."""
        return impossible_if_nan(
            self.earlier + torch.where(self.latest > -math.inf, heat * self.latest, -math.inf)
        )

    def resampled(self, log_weights: Tensor, offset: float) -> "Population":
        members = systematic(log_weights.softmax(0), log_weights.new_tensor([offset]))
        return self._combined(self, lambda own, _: own[members])

    def replaced(self, where: Tensor, by: "Population") -> "Population":
        def choose(own: Tensor, new: Tensor) -> Tensor:
            is_replaced = where.view(-1, *[1] * (own.dim() - 1))
            return torch.where(sent(is_replaced, new.device), new, sent(own, new.device))

        return self._combined(by, choose)

    def _combined(self, other: "Population", choose: Callable[[Tensor, Tensor], Tensor]) -> "Population":
        """With each tensor chosen from its own and the other's."""
        u, keys, earlier, latest = map(choose, self[:4], other[:4])  # type: ignore[arg-type]
        return Population(u, keys, earlier, latest, tuple(map(choose, self.carried, other.carried)))
