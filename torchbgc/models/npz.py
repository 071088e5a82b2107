"""NPZ with a deep nutrient flux, for one satellite chlorophyll series."""

import math

import torch
from torch.distributions import Beta, Normal

from torchbgc.modelling.base import Model, State
from torchbgc.modelling.families import log_normal
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import LogNormalError
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Changes, Values

NITROGEN = "mmol N m-3"
_AT_START = {"N": 0.1, "P": 0.1, "Z": 0.01, "Phi": 0.1}


def _positive(median: float, log_sd: float, units: str, description: str) -> Parameter:
    return Parameter(log_normal(median, log_sd), units, description, lower=0)


class NPZ(Model):
    """NPZ with a wandering nutrient flux, seen through chlorophyll. Any parameter can drift."""

    source = "npz"
    time_unit = "day"
    parameters = {
        "mu": _positive(2.0, 0.5, "d-1", "maximum growth rate"),
        "k": _positive(0.5, 0.5, NITROGEN, "half-saturation of growth"),
        "g": _positive(1.0, 0.5, "m3 (mmol N)-1 d-1", "grazing rate"),
        "gamma": Parameter(Beta(15.0, 1.95), "1", "assimilation efficiency", lower=0, upper=1),
        "eps_P": _positive(0.02, 0.5, "d-1", "linear loss of phytoplankton"),
        "eps_Z": _positive(0.01, 0.5, "d-1", "linear loss of zooplankton"),
        "eps2_P": _positive(0.1, 0.5, "m3 (mmol N)-1 d-1", "quadratic loss of phytoplankton"),
        "eps2_Z": _positive(0.1, 0.5, "m3 (mmol N)-1 d-1", "quadratic loss of zooplankton"),
        **{
            f"sigma_{name}": _positive(0.03, 0.8, "d-0.5", f"log-SD of the noise in {name}")
            for name in _AT_START
        },
        "c": Parameter(Normal(math.log(2), 0.5), "1", "log of the Chl:P ratio"),
        "sigma_obs": _positive(0.06, 1.0, "1", "log-SD of an observation"),
        **{
            f"{name}_0": Parameter(None, "as the state", f"median of {name} at the start", x, lower=0)
            for name, x in _AT_START.items()
        },
        "sigma_0": Parameter(None, "1", "log-SD of the states at the start", 1.0, lower=0),
    }
    states = {
        "N": State(NITROGEN, "nutrient"),
        "P": State(NITROGEN, "phytoplankton"),
        "Z": State(NITROGEN, "zooplankton"),
        "Phi": State("mmol N m-3 d-1", "nutrient flux from below"),
        "Chla": State("mg m-3", "chlorophyll a", plausible=(0.01, 50)),
    }
    observed = {
        "Chla": LogNormalError("sigma_obs", aliases=("chlorophyll", "chl", "chlor_a", "MeanChl", "mean"))
    }

    def initial(self, v: Values, noise: Noise) -> Changes:
        return {name: v[f"{name}_0"] * torch.exp(v.sigma_0 * noise.normal()) for name in _AT_START}

    def rates(self, v: Values) -> Changes:
        uptake, grazing = v.mu * v.N / (v.k + v.N) * v.P, v.g * v.P * v.Z
        return {
            "P": uptake - grazing - v.eps_P * v.P - v.eps2_P * v.P**2,  # eq. 1
            "Z": v.gamma * grazing - v.eps_Z * v.Z - v.eps2_Z * v.Z**2,  # eq. 2
            "N": -uptake + (1 - v.gamma) * grazing + v.eps_P * v.P + v.eps_Z * v.Z + v.Phi,  # eq. 3
        }

    def after_step(self, v: Values, noise: Noise) -> Changes:
        root = math.sqrt(self.step)
        return {
            name: v[name] * torch.exp(root * v[f"sigma_{name}"] * noise.normal()) for name in _AT_START
        }  # eq. 5

    def diagnose(self, v: Values) -> Changes:
        return {"Chla": torch.exp(v.c) * v.P}  # eq. 4
