"""The class that blooms on a network of polygons are written with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.families import log_normal
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Values

#: 1 in a favourable week and 0 otherwise: for each member, or one number for all.
Epoch = Tensor | float
#: Its prior runs from an effect that no record could show, to one that gathers most blooms into a few weeks.
_SHARED = Parameter(
    log_normal(0.7, 0.8), "1", "SD of the weekly effect on initiation that neighbours share", 1.0, 0
)


@dataclass(eq=False)
class NetworkModel(Configurable):
    """Mass that starts, grows and decays in polygons, by a shared epoch E of 0 or 1. The network moves it.

    `v` holds the parameters, each standardised covariate, and `v.logit_R`, the logit of the residency.
    The parameters must include `a` and `b`, the shape and rate of a new bloom's Gamma mass, and the
    log-SDs `sigma_eta` of mass and `sigma_eps` of a count.
    """

    #: The names of the covariates, as the files have them.
    covariates: Sequence[str] = ()
    #: The first and last month in which an epoch can be favourable.
    season: Sequence[int] = (12, 7)
    #: For `simulate`: the size of the built-in network, the weeks, and the share of polygon-weeks sampled.
    polygons: int = 17
    weeks: int = 260
    sampled: float = 0.4
    #: Whether initiation has a weekly effect that linked polygons share. It adds the parameter `sigma_shared`.
    spatial: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.spatial, bool):
            raise InputError("The option spatial must be true or false.")
        if self.spatial:
            self.parameters = {**self.parameters, "sigma_shared": self.parameters.get("sigma_shared", _SHARED)}
        self.covariates = (self.covariates,) if isinstance(self.covariates, str) else tuple(self.covariates)
        for name in ("polygons", "weeks"):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < 1:
                raise InputError(f"The option {name} must be a whole number of at least 1.")
        if not (isinstance(self.sampled, int | float) and 0 < self.sampled <= 1):
            raise InputError("The option sampled must be a share above 0 and at most 1.")
        if (
            not isinstance(self.season, list | tuple)
            or len(self.season) != 2
            or {*self.season} - {*range(1, 13)}
        ):
            raise InputError("The option season must be a first and a last month, such as 12,7.")

    def parameter_name(self, given: str) -> str:
        if given == "sigma_shared" and given not in self.parameters:
            raise InputError("The parameter sigma_shared needs --option spatial=true.")
        return super().parameter_name(given)

    def favourable(self, v: Values, E: Epoch) -> Tensor:
        """The probability, in season, of a favourable week after one in the epoch E."""
        raise NotImplementedError

    def initiation(self, v: Values) -> Tensor:
        """The logit of the probability that a bloom starts, in a favourable week."""
        raise NotImplementedError

    def growth_before(self, v: Values, E: Epoch) -> Tensor:
        """The log growth in the polygon that mass leaves."""
        raise NotImplementedError

    def growth_after(self, v: Values, E: Epoch) -> Tensor:
        """The log growth in the polygon that mass reaches."""
        raise NotImplementedError

    def guess(self, rise: float, fall: float, onsets: float) -> Mapping[str, float]:
        """Starting values, from the data's usual weekly log growth and decay and their rate of new blooms."""
        return {}


def storable(covariate: str) -> str:
    """The name that a result gives a covariate such as N/P, since it cannot hold a slash."""
    return covariate.replace("/", "_per_")
