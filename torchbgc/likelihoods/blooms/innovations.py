"""How a cell's innovation w sets its eta.

Where no count was measured, eta is sigma_eta w. At a measurement, w is eta standardised given that count too.
So the masses forget old innovations as they meet counts, and a change to one week does not throw all later
ones off.
"""

from typing import NamedTuple

from torch import Tensor


class Pull(NamedTuple):
    """At a measurement, eta / sigma_eta is `gain` times the count's log surprise, plus `spread` times w."""

    gain: Tensor
    spread: Tensor

    @classmethod
    def of(cls, sigma_eta: Tensor, sigma_eps: Tensor, strength: Tensor | float) -> "Pull":
        """A `strength` of 1 is Kalman's update, and one of 0 is no pull."""
        gain = strength * sigma_eta / (sigma_eta * sigma_eta + sigma_eps * sigma_eps)
        return cls(gain, (1 - gain * sigma_eta).sqrt())


class Leniency(NamedTuple):
    """A search forgives counts that no bloom explains yet. The model itself has the defaults."""

    #: One over the most that a count can cost.
    softness: float = 0.0
    pull: float = 1.0
    #: What stands in for sigma_eta and sigma_eps.
    sigmas: tuple[float, float] | None = None


EXACT = Leniency()
#: The filter works on eta itself.
NO_PULL = Leniency(pull=0.0)


def softened(misfit: Tensor, softness: Tensor | float) -> Tensor:
    return misfit / (1 + softness * misfit)
