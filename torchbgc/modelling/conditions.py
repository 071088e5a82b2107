"""The parameters that reach a model's observations only through a condition, such as an onset day."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.modelling.dependence import Following, Sources, spread_sources
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise, UnroundedNoise


class Conditional(NamedTuple):
    #: Those whose gradient is 0 wherever it exists.
    flat: list[str]
    #: Those that move the moment at which rates switch, which gives them a gradient.
    moving: list[str]

    @property
    def warning(self) -> str | None:
        parts = []
        if self.flat:
            parts.append(
                f"The likelihood depends on {', '.join(self.flat)} only through a condition, so its gradient "
                "is 0 and says nothing. Use `sample`, which needs none, or a smooth switch such as a sigmoid."
            )
        if self.moving:
            parts.append(
                f"The likelihood depends on {', '.join(self.moving)} only through a condition. Its gradient "
                "comes from the moment of the switch, and is 0 where there is none. `sample` needs no gradient."
            )
        return " ".join(parts) or None


def conditional_in_a_box(equations: Equations, observed: Collection[str]) -> Conditional:
    """Among the free parameters, given data of these variables."""
    free = [name for name, parameter in equations.model.parameters.items() if parameter.prior is not None]
    plainly = _sources_of_likelihood(equations, observed, through_switches=False)
    with_switches = _sources_of_likelihood(equations, observed, through_switches=True)
    conditional = [name for name in free if name in plainly.every - plainly.smooth]
    return Conditional(
        flat=[name for name in conditional if name not in with_switches.smooth],
        moving=[name for name in conditional if name in with_switches.smooth],
    )


def _sources_of_likelihood(equations: Equations, observed: Collection[str], through_switches: bool) -> Sources:
    p = [Sources.itself(name).probe() for name in equations.parameters]
    f = [Sources.itself(name).probe() for name in equations.forcing]
    draws = CountedNoise(Sources().probe())
    noise = UnroundedNoise(draws, draws)  # as in the Gaussian filter, the only one with gradients
    moving = equations.moving

    def step(x: list[Tensor]) -> list[list[Tensor]]:
        with Following() as following:
            rates = dict(zip(equations.integrated, equations.rates(x, p, f), strict=True))
        for switch in following.switches if through_switches else ():
            if not moving.isdisjoint(switch.smooth):
                # It cannot be told which rates a switch is in, but those must depend on all that it does.
                affected = [n for n, rate in rates.items() if switch.every <= Sources.of(rate).every]
                rates |= {n: rates[n] + switch.probe() for n in affected}
        return [
            equations.before_step(x, p, f, noise),
            [rates.get(n, state) for n, state in enumerate(x)],
            equations.after_step(x, p, f, noise),
            equations.diagnose(x, p, f),
        ]

    with Following():
        first = [
            torch.as_tensor(value) + Sources.itself(name).probe()
            for name, value in zip(equations.states, equations.initial(p, f, noise), strict=True)
        ]
    x = [sources.probe() for sources in spread_sources(step, first)]
    with Following():
        return Sources.of(*(equations.predict(name, x, p).log_prob(Sources().probe()) for name in observed))
