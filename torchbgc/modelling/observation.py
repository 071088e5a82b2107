"""How a measurement scatters about a state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchbgc.errors import ModelError

#: What an entry of the observation table is, if it is not missing (0).
MEASURED, CENSORED = 1, 2


@dataclass(frozen=True)
class NormalError:
    """A Gaussian error about the state of the same name.

    Give `sd` or `variance`, as a number or as the name of a parameter or state.
    """

    sd: str | float | None = None
    variance: str | float | None = None
    aliases: tuple[str, ...] = ()
    positive = False

    def __post_init__(self) -> None:
        if (self.sd is None) == (self.variance is None):
            raise ModelError("An observation error takes either sd or variance.")
        if not isinstance(self.size, str) and not self.size > 0:
            raise ModelError(f"An observation error must be positive, not {self.size}.")

    @property
    def size(self) -> Any:
        return self.variance if self.sd is None else self.sd

    def spread(self, values: Mapping[str, Any], like: Any) -> Any:
        size = values[self.size] if isinstance(self.size, str) else torch.full_like(like, self.size)
        return torch.sqrt(size) if self.sd is None else size

    def to_normal(self, value: Any) -> Any:
        """The scale on which the error is Gaussian."""
        return value

    def from_normal(self, value: Any) -> Any:
        return value

    def residual(self, y: Any, state: Any) -> Any:
        return self.to_normal(y) - self.to_normal(state)

    def log_density(self, y: Any, state: Any, sd: Any) -> Any:
        z = self.residual(y, state) / sd
        return -0.5 * z * z - (torch.log(sd) + 0.5 * math.log(2 * math.pi))

    def log_below(self, limit: Any, state: Any, sd: Any) -> Any:
        """The log probability of a value at or below the limit."""
        return torch.special.log_ndtr(self.residual(limit, state) / sd)

    def draw(self, state: Any, sd: Any, z: Any) -> Any:
        return self.from_normal(self.to_normal(state) + sd * z)


class LogNormalError(NormalError):
    """A Gaussian error on the log scale, so the state is the median. A state of 0 is observed as 0."""

    positive = True

    def to_normal(self, value: Any) -> Any:
        return torch.log(value)

    def from_normal(self, value: Any) -> Any:
        return torch.exp(value)

    def log_density(self, y: Any, state: Any, sd: Any) -> Any:
        return super().log_density(y, state, sd) - torch.log(y)

    def log_below(self, limit: Any, state: Any, sd: Any) -> Any:
        return torch.where(state == 0, 0.0, super().log_below(limit, state, sd))
