"""Harmful algal blooms on a network of polygons. The equations are in docs/models/hab.md."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import Beta, Normal

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.families import log_normal
from torchbgc.modelling.network import Epoch, NetworkModel, storable
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Values

_GROWTH = {"after": (2,), "before": (1,), "both": (1, 2), "none": ()}
#: A fit starts with epochs that last, so that it does not take noise for unfavourable weeks.
_LASTING = 0.99
_STAGES = ("initiation", "growth before transport", "growth after transport")


@dataclass(eq=False)
class HAB(NetworkModel):
    """Harmful algal blooms that start, grow and drift on a network of polygons, week by week."""

    #: Where residency and covariates act on growth: "after" transport, "before" it, "both" or "none".
    growth: str = "after"

    source = "hab"
    parameters = {
        "tau0": Parameter(Beta(1.5, 3.0), "1", "chance that a favourable epoch begins", 0.3, 0, 1),
        "tau1": Parameter(Beta(8.0, 1.0), "1", "chance that a favourable epoch goes on", 0.98, 0, 1),
        "alpha": Parameter(log_normal(0.6, 1.0), "week-1", "growth in a favourable epoch", 1.0, 0),
        "gamma": Parameter(log_normal(0.8, 1.0), "week-1", "decay outside a favourable epoch", 1.5, 0),
        "mu0": Parameter(Normal(-4.0, 2.0), "1", "logit of the chance of initiation", -6.0),
        "lambda0": Parameter(Normal(0.0, 1.5), "1", "effect of residency on initiation", 1.5),
        "a": Parameter(None, "1", "shape of a new bloom's mass", 4.0, 0),
        "b": Parameter(log_normal(100.0, 3.0), "mass-1", "rate of a new bloom's mass", 400.0, 0),
        "sigma_eta": Parameter(log_normal(0.5, 0.8), "1", "log-SD of the weekly change in mass", 0.3, 0),
        "sigma_eps": Parameter(log_normal(0.7, 0.8), "1", "log-SD of a count", 0.5, 0),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.growth, str) or self.growth not in _GROWTH:
            raise InputError(unknown("kind of growth", str(self.growth), _GROWTH))
        self.parameters = dict(self.parameters)
        for n in (0, *_GROWTH[self.growth]):
            effects = {f"beta{n}_{storable(x)}": x for x in self.covariates} | (
                {f"lambda{n}": "residency"} if n else {}
            )
            for name, cause in effects.items():
                prior = Normal(0.0, 0.3 if n else 1.0)
                aliases = (f"beta{n}_{cause}",) if "/" in cause else ()
                meaning = f"effect of {cause} on {_STAGES[n]}"
                self.parameters[name] = Parameter(prior, "1", meaning, 0.0, aliases=aliases)

    def effect(self, v: Values, n: int) -> Tensor:
        if f"lambda{n}" not in self.parameters:
            return 0 * v.logit_R
        terms = (v[f"beta{n}_{storable(x)}"] * v[x] for x in self.covariates)
        return sum(terms, v[f"lambda{n}"] * v.logit_R)

    def favourable(self, v: Values, E: Epoch) -> Tensor:
        return v.tau0 * (1 - E) + v.tau1 * E

    def initiation(self, v: Values) -> Tensor:
        return v.mu0 + self.effect(v, 0)

    def growth_before(self, v: Values, E: Epoch) -> Tensor:
        return E * self.effect(v, 1)

    def growth_after(self, v: Values, E: Epoch) -> Tensor:
        return -v.gamma * (1 - E) + E * (v.alpha + self.effect(v, 2))

    def guess(self, rise: float, fall: float, onsets: float) -> dict[str, float]:
        growth = {"alpha": max(rise, 0.1), "gamma": max(-fall, 0.1)}
        return {**growth, "tau1": _LASTING, "mu0": math.log(onsets / (1 - onsets))}
