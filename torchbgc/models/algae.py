"""The lake model of the Algae example in Marko Laine's MCMC toolbox."""

from torch.distributions import InverseGamma, Normal, Uniform

from torchbgc.modelling.base import Forcing, Model, State
from torchbgc.modelling.families import Flat
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.observation import NormalError
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.values import Changes, Values


def _variance(series: str, scale: float) -> Parameter:
    """Scaled inverse chi-squared with 4 degrees of freedom."""
    return Parameter(InverseGamma(2.0, 2.0 * scale), "1", f"error variance of {series}", lower=0)


class Algae(Model):
    """Algae, zooplankton and phosphorus in a lake: a deterministic ODE (Laine's MCMC toolbox)."""

    source = "algae"
    time_unit = "day"
    parameters = {
        "mumax": Parameter(Flat(), "d-1", "maximum growth rate", value=0.5, lower=0),
        # With the source's flat prior, rhoa and mumax have a tail so long that they have no mean.
        "rhoa": Parameter(Uniform(0.0, 0.4), "d-1", "loss rate of algae", value=0.03, lower=0),
        "rhoz": Parameter(Flat(), "d-1", "loss rate of zooplankton", value=0.1, lower=0),
        # With the source's flat prior, mumax and k can grow together for ever.
        "k": Parameter(Uniform(0.0, 20.0), "1", "half-saturation of growth", lower=0),
        "alpha": Parameter(Flat(), "d-1", "grazing rate", value=0.02, lower=0),
        "th": Parameter(Normal(1.14, 0.2), "1", "temperature coefficient", lower=0),
        "A0": Parameter(Normal(0.77, 2.0), "1", "algae at the start", lower=0),
        "Z0": Parameter(Normal(1.3, 2.0), "1", "zooplankton at the start", lower=0),
        "P0": Parameter(Normal(10.0, 2.0), "1", "phosphorus at the start", lower=0),
        "sigma2_A": _variance("A", 1.0),
        "sigma2_Z": _variance("Z", 1.0),
        "sigma2_P": _variance("P", 2.0),
    }
    # The source gives no units for the concentrations.
    states = {"A": State("1", "algae"), "Z": State("1", "zooplankton"), "P": State("1", "phosphorus")}
    forcing = {
        "flushing": Forcing("d-1", "outflow over volume", ("Q/V",), lower=0),
        "temperature": Forcing("degC", "water temperature", ("Temp", "T"), plausible=(-2, 40)),
        "P_in": Forcing("1", "phosphorus in the inflow", lower=0),
    }
    observed = {
        "A": NormalError(variance="sigma2_A", aliases=("algae", "phytoplankton")),
        "Z": NormalError(variance="sigma2_Z", aliases=("zooplankton",)),
        "P": NormalError(variance="sigma2_P", aliases=("phosphorus",)),
    }

    def initial(self, v: Values, noise: Noise) -> Changes:
        return {"A": v.A0, "Z": v.Z0, "P": v.P0}

    def rates(self, v: Values) -> Changes:
        mu = v.mumax * v.th ** (v.temperature - 20) * v.P / (v.k + v.P)
        return {
            "A": (mu - v.rhoa - v.flushing - v.alpha * v.Z) * v.A,
            "Z": (v.alpha * v.A - v.rhoz) * v.Z,
            "P": -v.flushing * (v.P - v.P_in) + (v.rhoa - mu) * v.A + v.rhoz * v.Z,
        }
