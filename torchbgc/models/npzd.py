"""The stochastic mixed-layer model of Parslow, Cressie, Campbell, Jones and Murray (2013).

Equation numbers are those of Ecological Applications 23, 679-698.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Normal

from torchbgc.data.climatology import STATION_PAPA, Climatology
from torchbgc.errors import InputError
from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.drift import Autoregressive
from torchbgc.modelling.families import log_normal
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import LogNormalError
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Changes, Values

NITROGEN = "mg N m-3"
_NOT_ZERO = 1e-30  # keeps eq. 15 and 19 at 0, not 0/0, in the dark with no nitrate

# Table 1: median, log-SD, units, meaning, LibBi's name for the median
_PHYTOPLANKTON = {
    "g_max": (1.2, 0.63, "d-1", "maximum growth rate", "muPgC"),
    "lambda_max": (0.03, 0.37, "mg Chla (mg C)-1", "maximum chlorophyll to carbon ratio", "muPCh"),
    "R_N": (0.25, 0.3, "1", "minimum over maximum N:C ratio", "muPRN"),
    "a_N": (0.3, 1.0, "m3 (mg N)-1 d-1", "maximum affinity for nitrogen", "muASN"),
}
_ZOOPLANKTON = {
    "I_Z": (4.7, 0.7, "d-1", "maximum ingestion rate", "muZin"),
    "Cl_Z": (0.2, 1.3, "m3 (mg N)-1 d-1", "maximum clearance rate", "muZCl"),
    "E_Z": (0.32, 0.25, "1", "zooplankton growth efficiency", "muZgE"),
    "r_D": (0.1, 0.5, "d-1", "remineralisation rate", "muDre"),
    "m_Q": (0.01, 1.0, "m3 (mg N)-1 d-1", "quadratic zooplankton mortality", "muZmQ"),
}
_RATES = _PHYTOPLANKTON | _ZOOPLANKTON
#: The days over which the rates of each community drift.
_TAU_P, _TAU_Z = 10, 30
_OUTPUTS = {
    "primary_production": State("mg C m-3 d-1", "net primary production"),
    "grazing": State(f"{NITROGEN} d-1", "grazing of phytoplankton"),
    "export": State("mg N m-2 d-1", "detritus that sinks out of the mixed layer"),
    "N_to_C": State("mg N (mg C)-1", "N:C ratio of phytoplankton"),
}
_AT_START = {"N": 175.0, "P": 2.0, "Z": 4.0, "D": 3.0, "Chla": 0.6}
_ALIASES = {
    "N": ("nitrate", "NO3", "DIN", "nitrat", "nit"),
    "P": ("phytoplankton",),
    "Z": ("zooplankton",),
    "D": ("detritus",),
    "Chla": ("chlorophyll", "chl", "chlor_a", "chlorophyll_a"),
}


def _inferred(median: float, log_sd: float, units: str, description: str, alias: str) -> Parameter:
    return Parameter(log_normal(median, log_sd), units, description, lower=0, aliases=(alias,))


def _fixed(value: float, units: str, description: str) -> Parameter:
    return Parameter(None, units, description, value=value, lower=0)


class _AtPapa(Climatology):
    """Monthly means of 1971-75."""

    place = STATION_PAPA


class NPZD(Model):
    """Stochastic NPZD in a mixed layer, with nine drifting rates (Parslow et al. 2013)."""

    source = "npzd"
    time_unit = "day"
    parameters = {
        "K_W": _inferred(0.03, 0.2, "m-1", "light attenuation by water", "Kw"),
        "a_Ch": _inferred(0.04, 0.3, "m2 (mg Chla)-1", "light attenuation by chlorophyll", "KCh"),
        "s_D": Parameter(Normal(5.0, 1.0), "m d-1", "sinking speed of detritus", lower=0, aliases=("Dsi",)),
        "f_D": _inferred(0.5, 0.1, "1", "share of grazing waste that becomes detritus", "ZgD"),
        "PDF": _inferred(0.15, 0.4, "1", "phytoplankton diversity factor", "PDF"),
        "ZDF": _inferred(0.15, 0.4, "1", "zooplankton diversity factor", "ZDF"),
        **{
            f"mu_{name}": _inferred(*row[:3], f"{row[3]}, median across species", row[4])
            for name, row in _RATES.items()
        },
        "Q10": _fixed(2.0, "1", "rise of rates for 10 degrees"),
        "T_ref": Parameter(None, "degC", "reference temperature", value=20.0),
        "upsilon": _fixed(2.0, "1", "grazing exponent"),
        "chi_max": _fixed(0.18, "mg N (mg C)-1", "maximum N:C ratio"),
        "quantum_yield": _fixed(1200.0, "mg C (mol photons)-1", "alpha over a_Ch"),
        "kappa": _fixed(1.0, "m d-1", "background mixing"),
        **{
            f"{name}_0": _fixed(x, "as the state", f"median of {name} at the start")
            for name, x in _AT_START.items()
        },
        "sigma_0": _fixed(0.3, "1", "log-SD of the states at the start"),
        **{f"sigma_{name}": _fixed(0.5, "1", f"log-SD of an observation of {name}") for name in _AT_START},
    }
    states = {
        "N": State(NITROGEN, "dissolved inorganic nitrogen", plausible=(25, 700)),
        "P": State(NITROGEN, "phytoplankton", plausible=(0.1, 300)),
        "Z": State(NITROGEN, "zooplankton", plausible=(0.1, 300)),
        "D": State(NITROGEN, "detritus", plausible=(0.1, 300)),
        "Chla": State("mg m-3", "chlorophyll a", plausible=(0.01, 50)),
        **{name: State(row[2], row[3]) for name, row in _RATES.items()},
        "E": State("mol photons m-2 d-1", "mean light in the mixed layer"),
    }
    drifting = {
        **{name: Autoregressive(_TAU_P, row[1], "PDF", f"mu_{name}") for name, row in _PHYTOPLANKTON.items()},
        **{name: Autoregressive(_TAU_Z, row[1], "ZDF", f"mu_{name}") for name, row in _ZOOPLANKTON.items()},
    }
    forcing = {
        "temperature": Forcing(
            "degC",
            "mixed-layer temperature",
            ("FT", "temp", "sst"),
            _AtPapa((5.2, 4.9, 4.7, 4.8, 5.0, 5.3, 5.6, 6.0, 6.3, 6.4, 5.9, 5.7)),
            plausible=(-2, 40),
        ),
        "par": Forcing(
            "mol photons m-2 d-1",
            "light at the surface",
            ("FE", "light"),
            _AtPapa((10, 16, 22, 27, 30, 32, 31, 27, 21, 16, 10, 8)),
            plausible=(0, 75),
            lower=0,
        ),
        "mld": Forcing(
            "m",
            "mixed-layer depth",
            ("FMLD", "mixed_layer_depth"),
            _AtPapa((111, 128, 117, 84, 48, 36, 22, 22, 31, 48, 69, 88)),
            plausible=(2, 2000),
            lower=1e-3,
        ),
        "deep_nitrate": Forcing(
            NITROGEN,
            "nitrate below the mixed layer",
            ("BCN",),
            _AtPapa((242, 287, 238, 216, 189, 172, 150, 129, 120, 131, 166, 189)),
            plausible=(45, 700),
            lower=0,
        ),
        "psi": Forcing("m d-1", "deepening of the mixed layer", change_of="mld"),  # eq. 44
    }
    observed = {name: LogNormalError(f"sigma_{name}", aliases=_ALIASES[name]) for name in _AT_START}
    observable = {name: LogNormalError(f"sigma_{name}") for name in (*_RATES, *_OUTPUTS)}
    output_info = _OUTPUTS
    tau_P: float = _TAU_P
    tau_Z: float = _TAU_Z

    def __init__(self, tau_P: float = _TAU_P, tau_Z: float = _TAU_Z) -> None:
        """The days over which the rates of phytoplankton drift, and those of zooplankton and detritus."""
        for option, tau, rates in (("tau_P", tau_P, _PHYTOPLANKTON), ("tau_Z", tau_Z, _ZOOPLANKTON)):
            if not (isinstance(tau, int | float) and self.step <= tau < math.inf):
                raise InputError(f"{option} must be a number of days, no less than the step, not {tau!r}.")
            if tau != getattr(NPZD, option):
                setattr(self, option, tau)
                self.drifting = {
                    name: replace(drift, tau=tau)
                    if name in rates and isinstance(drift, Autoregressive)
                    else drift
                    for name, drift in self.drifting.items()
                }

    def _spare_parameters(self) -> Mapping[str, Parameter]:
        return {
            f"sigma_{name}": _fixed(0.5, "1", f"log-SD of an observation of {name}") for name in NPZD.observable
        }

    def initial(self, v: Values, noise: Noise) -> Changes:
        x = {name: v[f"{name}_0"] * torch.exp(v.sigma_0 * noise.normal()) for name in _AT_START}
        return x | {"E": self.light(v, x["Chla"])}

    def before_step(self, v: Values, noise: Noise) -> Changes:
        return {"E": self.light(v, v.Chla)}

    def light(self, v: Values, Chla: Tensor) -> Tensor:
        Kz = (v.K_W + v.a_Ch * Chla) * v.mld  # eq. 51
        return v.par * (1 - torch.exp(-Kz)) / Kz  # eq. 50

    def temperature_factor(self, v: Values) -> Tensor:
        return v.Q10 ** ((v.temperature - v.T_ref) / 10)  # eq. 10

    def loss_factor(self, v: Values) -> Tensor | float:
        return self.temperature_factor(v)

    def nutrient_term(self, v: Values, Tc: Tensor) -> Tensor:
        return v.N / (v.g_max * Tc / v.a_N + v.N)  # eq. 17

    def light_term(self, v: Values) -> Tensor:
        return 1 - torch.exp(-(v.quantum_yield * v.a_Ch) * v.lambda_max * v.E / v.g_max)  # eq. 16

    def _grazing_rate(self, v: Values, Tc: Tensor) -> Tensor:
        A = (v.Cl_Z / v.I_Z * v.P) ** self.exponent(v)  # eq. 12
        return Tc * v.I_Z * A / (1 + A)  # eq. 11

    def _growth_rate(self, v: Values, Tc: Tensor) -> Tensor:
        h_E, h_N = self.light_term(v), self.nutrient_term(v, Tc)
        return Tc * v.g_max * h_E * h_N / (h_E + _NOT_ZERO + h_N)  # eq. 15

    def rates(self, v: Values) -> Changes:
        Tc = self.temperature_factor(v)
        gr = self._grazing_rate(v, Tc)
        m = self.loss_factor(v) * v.m_Q * v.Z  # eq. 13
        r = self.loss_factor(v) * v.r_D  # eq. 14
        g = self._growth_rate(v, Tc)
        E_Z, f_D = torch.clamp(v.E_Z, max=1), torch.clamp(v.f_D, max=1)
        mixing = (v.kappa + torch.clamp(v.psi, min=0)) / v.mld  # eq. 45
        grazing = gr * v.Z
        return {
            "P": (g - mixing) * v.P - grazing,  # eq. 46
            "Z": E_Z * grazing - (m + v.psi / v.mld) * v.Z,  # eq. 47
            "D": (1 - E_Z) * f_D * grazing + m * v.Z - (r + v.s_D / v.mld + mixing) * v.D,  # eq. 48
            "N": (1 - E_Z) * (1 - f_D) * grazing
            + r * v.D
            - g * v.P
            + mixing * (v.deep_nitrate - v.N),  # eq. 49
        }

    def exponent(self, v: Values) -> Tensor | float:
        """A fixed exponent goes in as a number, so that a square costs one product."""
        upsilon = self.parameters["upsilon"]
        return upsilon.typical if upsilon.prior is None and "upsilon" not in self.drifting else v.upsilon

    def diagnose(self, v: Values) -> Changes:
        Tc = self.temperature_factor(v)
        h_E, h_N = self.light_term(v), self.nutrient_term(v, Tc)
        return {"Chla": v.P * (v.lambda_max / v.chi_max) * h_N * Tc / (v.R_N * h_E + _NOT_ZERO + h_N)}  # eq. 19

    def outputs(self, v: Values) -> Changes:
        if type(self).rates is not NPZD.rates:  # these would not be the subclass's own flows
            return {}
        Tc = self.temperature_factor(v)
        h_E, h_N = self.light_term(v), self.nutrient_term(v, Tc)
        chi = v.chi_max * (v.R_N * h_E + _NOT_ZERO + h_N) / (h_E + _NOT_ZERO + h_N)  # eq. 18
        return {
            "primary_production": self._growth_rate(v, Tc) * v.P / chi,
            "grazing": self._grazing_rate(v, Tc) * v.Z,
            "export": v.s_D * v.D,
            "N_to_C": chi,
        }


class NPZDLibBi(NPZD):
    """NPZD as LibBi's package runs it, for those who move over and as an outside check."""

    source = "npzd-libbi"
    parameters = {
        **NPZD.parameters,
        "a_Ch": replace(NPZD.parameters["a_Ch"], prior=log_normal(0.02, 0.4)),
        "PDF": replace(NPZD.parameters["PDF"], prior=log_normal(0.2, 0.4)),
        "ZDF": replace(NPZD.parameters["ZDF"], prior=log_normal(0.2, 0.4)),
        "sigma_N": replace(NPZD.parameters["sigma_N"], value=0.2),
    }

    def loss_factor(self, v: Values) -> Tensor | float:
        return 1.0

    def nutrient_term(self, v: Values, Tc: Tensor) -> Tensor:
        return v.N / (1 + v.a_N / (v.g_max * Tc) * v.N)
