"""Size-structured phytoplankton, one zooplankton class and organic matter, in a water column.

Uptake follows Verdy, Follows and Flierl (2009). Equation numbers are those of docs/models/column.md.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Uniform

from torchbgc.errors import InputError
from torchbgc.modelling.base import State
from torchbgc.modelling.column import ColumnModel, Profile
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Changes, Values

NITROGEN = "mmol N m-3"
_NOT_ZERO = 1e-12  # keeps eq. 15 and 18 at 0, with a finite gradient, where they would be 0/0


def _tuned(value: float, low: float, high: float, units: str, description: str) -> Parameter:
    return Parameter(Uniform(low, high), units, description, value, lower=0 if low > 0 else -math.inf)


def _fixed(value: float, units: str, description: str, upper: float = math.inf) -> Parameter:
    return Parameter(None, units, description, value, 0 if value > 0 else -math.inf, upper)


@dataclass(eq=False)
class SizeStructured(ColumnModel):
    """Size-structured plankton in a 1D water column, fitted to bottle profiles."""

    size_classes: int = 6
    #: Whether PON counts the plankton, as a filter does, or detritus alone.
    pon_includes_plankton: bool = True

    source = "column"
    parameters = {
        "p_max_a": _tuned(100.0, 1.0, 200.0, "d-1", "maximum photosynthetic rate at 1 um3"),
        "p_max_b": _tuned(-0.26, -1.0, 0.0, "1", "size exponent of the photosynthetic rate"),
        "alpha_P": _tuned(0.5, 0.01, 5.0, "d-1 (umol photons m-2 s-1)-1", "initial slope of photosynthesis"),
        "G_max": _tuned(1.0, 0.1, 5.0, "d-1", "maximum grazing rate"),
        "k_G": _tuned(0.1, 0.01, 3.0, NITROGEN, "half-saturation of grazing"),
        "affinity_a": _tuned(
            2.57, 0.1, 5.0, "m3 (mmol N)-1 d-1", "nitrogen affinity over minimum quota at 1 um3"
        ),
        "affinity_b": _tuned(-0.14, -0.5, 0.0, "1", "size exponent of the affinity"),
        "quota_a": _fixed(0.62, "1", "minimum over maximum quota at 1 um3"),
        "quota_b": _fixed(-0.09, "1", "size exponent of the ratio of quotas"),
        "v_max_a": _fixed(0.71, "d-1", "maximum uptake over minimum quota at 1 um3"),
        "v_max_b": Parameter(None, "1", "size exponent of the maximum uptake", 0.13),
        "T_ref": Parameter(None, "degC", "reference temperature", 20.0),
        "A": _fixed(0.05, "degC-1", "temperature sensitivity"),
        "m": _fixed(0.05, "d-1", "linear mortality"),
        "assimilation": _fixed(0.7, "1", "assimilation efficiency, lambda", upper=1),
        "Lambda": _fixed(-1.0, "m3 (mmol N)-1", "prey refuge", upper=0),
        "theta": _fixed(3.0, "mg Chl (mmol N)-1", "chlorophyll to nitrogen ratio"),
        "w_POM": _fixed(10.0, "m d-1", "sinking speed of POM"),
        "r_DOM": _fixed(0.02, "d-1", "remineralisation of DOM"),
        "r_POM": _fixed(0.04, "d-1", "remineralisation of POM"),
        "k_water": _fixed(0.04, "m-1", "light attenuation by water"),
        "k_P": _fixed(0.04, "m2 (mmol N)-1", "light attenuation by phytoplankton"),
        "diameter": _fixed(0.5, "um", "diameter of the smallest class"),
        "volume_ratio": _fixed(32.0, "1", "volume of each class over the one before"),
        "beta_max": _fixed(0.9, "1", "share of waste that is dissolved, for the smallest cells", upper=1),
        "beta_fall": _fixed(0.7, "1", "fall of the dissolved share towards the largest cells", upper=1),
        "Z_share": _fixed(0.25, "1", "zooplankton over phytoplankton at the start"),
        "OM_share": _fixed(0.05, "1", "organic matter over plankton at the start"),
    }
    sinking = {"POM": "w_POM"}
    observed = {
        "N": Profile(NITROGEN, "nitrate", ("nitrate", "NO3", "nitrat", "nit"), False, 0.2, (0, 50)),
        "DON": Profile(NITROGEN, "dissolved organic nitrogen", plausible=(0.01, 30)),
        "PON": Profile(NITROGEN, "particulate organic nitrogen", plausible=(0.01, 15)),
        "Chla": Profile("mg m-3", "chlorophyll a", ("chlorophyll", "chl", "chlor_a"), plausible=(0.005, 50)),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.size_classes, int) or self.size_classes < 1:
            raise InputError("The option size_classes must be a whole number of at least 1.")
        self.classes = [f"P{n + 1}" for n in range(self.size_classes)]
        meanings = {"N": "nitrate", **{P: f"phytoplankton, size class {P[1:]}" for P in self.classes}}
        meanings |= {"Z": "zooplankton", "DOM": "dissolved organic matter", "POM": "particulate organic matter"}
        self.tracers = {name: State(NITROGEN, meaning) for name, meaning in meanings.items()}

    def constants(self, v: Values) -> Changes:
        table = {}
        for n, P in enumerate(self.classes):
            Vol = math.pi / 6 * v.diameter**3 * v.volume_ratio**n
            table[f"p_max_{P}"] = v.p_max_a * Vol**v.p_max_b
            table[f"affinity_{P}"] = v.affinity_a * Vol**v.affinity_b  # eq. 17
            table[f"v_max_{P}"] = v.v_max_a * Vol**v.v_max_b
            table[f"storage_{P}"] = 1 / (1 - v.quota_a * Vol**v.quota_b)  # Q_max / (Q_max - Q_min)
            table[f"beta_{P}"] = table["beta_Z"] = v.beta_max - v.beta_fall / (
                1 + torch.exp(2 - torch.log10(Vol))
            )
        return table

    def phytoplankton(self, v: Values) -> Tensor | float:
        return sum(v[P] for P in self.classes)

    def initial(self, v: Values) -> Changes:
        Z = v.Z_share * v.phytoplankton
        half = v.OM_share * (v.phytoplankton + Z) / 2
        return dict.fromkeys(self.classes, v.phytoplankton / len(self.classes)) | {
            "N": v.nitrate,
            "Z": Z,
            "DOM": half,
            "POM": half,
        }

    def attenuation(self, v: Values) -> Tensor | float:
        return v.k_water + v.k_P * self.phytoplankton(v)

    def uptake(self, v: Values, P: str) -> Tensor:
        """V of eq. 15, before the temperature factor."""
        p_max, v_max, supply = v[f"p_max_{P}"], v[f"v_max_{P}"], v[f"affinity_{P}"] * v.N
        mu_infinity = p_max * (1 - torch.exp(-v.alpha_P / p_max * v.light))  # eq. 10
        mu_max = mu_infinity * v_max / (v[f"storage_{P}"] * v_max + mu_infinity)  # eq. 16
        return mu_max * supply / (supply + (mu_max + _NOT_ZERO))

    def rates(self, v: Values) -> Changes:
        gamma = torch.exp(v.A * (v.temperature - v.T_ref))  # eq. 7
        B = {name: v[name] for name in (*self.classes, "Z")}
        F, squares = sum(B.values()), {name: biomass * biomass for name, biomass in B.items()}
        appetite = gamma * v.G_max * F / (v.k_G + F) * (1 - torch.exp(v.Lambda * F)) * v.Z  # eq. 18
        per_square = appetite / (sum(squares.values()) + _NOT_ZERO**1.5)
        eaten = {name: per_square * square for name, square in squares.items()}
        gained = {P: gamma * self.uptake(v, P) * B[P] for P in self.classes}
        taken_up = sum(gained.values())
        gained["Z"] = v.assimilation * sum(eaten.values())
        waste = {name: v.m * B[name] + (1 - v.assimilation) * eaten[name] for name in B}  # eq. 19, 20
        dissolved = sum(v[f"beta_{name}"] * waste[name] for name in B)
        return {
            "N": v.r_DOM * v.DOM + v.r_POM * v.POM - taken_up,  # eq. 1
            **{name: gained[name] - eaten[name] - v.m * B[name] for name in B},  # eq. 2
            "DOM": dissolved - v.r_DOM * v.DOM,  # eq. 3
            "POM": sum(waste.values()) - dissolved - v.r_POM * v.POM,
        }

    def diagnose(self, v: Values) -> Changes:
        P = self.phytoplankton(v)
        return {
            "DON": v.DOM,
            "PON": v.POM + P + v.Z if self.pon_includes_plankton else v.POM,
            "Chla": v.theta * P,
        }
