"""A user's model on each base class sees the same names in `v`, and its methods run in the same order.

Each has next to no noise, so its path can be worked out by hand.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import torchbgc
from torchbgc import Forcing, Parameter, Profile, State


class Tank(torchbgc.Model):
    """Each day it is halved, filled, and then leaks."""

    parameters = {"leak": Parameter(value=0.25), "gain": Parameter(value=2.0)}
    states = {"volume": State(), "double": State(), "clock": State()}
    forcing = {"inflow": Forcing()}
    drifting = {"gain": torchbgc.RandomWalk(sd=1e-9)}

    def initial(self, v, noise):
        return {"volume": 8.0}

    def before_step(self, v, noise):
        return {"volume": v.volume / 2}

    def rates(self, v):
        return {"volume": v.gain * v["inflow"]}

    def after_step(self, v, noise):
        return {"volume": v.volume - v.leak}

    def diagnose(self, v):
        return {"double": 2 * v.volume, "clock": v.time}


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_box(backend):
    forcing = {"time": [0, 1, 2], "inflow": [3.0, 3.0, 3.0]}
    states = torchbgc.simulate(Tank, forcing=forcing, compute=torchbgc.Compute(backend))["states"].squeeze()
    volume = np.array([8, 8 / 2 + 6 - 0.25, 9.75 / 2 + 6 - 0.25])
    np.testing.assert_allclose(states["volume"], volume, rtol=1e-6)
    np.testing.assert_allclose(states["double"], 2 * volume, rtol=1e-6)
    np.testing.assert_allclose(states["clock"], [0, 1, 2])
    np.testing.assert_allclose(states["gain_t"], 2, rtol=1e-6)


class Recorder(torchbgc.ColumnModel):
    """One tracer adds up the light and one the temperature. A third only sinks."""

    parameters = {"gain": Parameter(value=1.5), "speed": Parameter(value=2.0)}
    tracers = {"N": State(), "dose": State(), "heat": State(), "silt": State()}
    observed = {"total": Profile("1")}
    sinking = {"silt": "speed"}

    def constants(self, v):
        return {"twice_gain": 2 * v.gain}

    def initial(self, v):
        return {"N": v.nitrate, "dose": v.phytoplankton, "heat": 0 * v.nitrate, "silt": v.nitrate}

    def attenuation(self, v):
        return 0.01 * v.N

    def rates(self, v):
        return {"N": 0 * v.N, "dose": v.light, "heat": v.twice_gain * v.temperature, "silt": 0 * v.silt}

    def diagnose(self, v):
        return {"total": v.dose + v.heat}


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_water_column(backend):
    """Three layers over 60 m are 10, 20 and 30 m thick, with their middles at 5, 20 and 45 m."""
    fields = {"temperature": 10.0, "par": 100.0, "nitrate": 4.0, "phytoplankton": 0.5}
    forcing = xr.Dataset(fields | {"diffusivity": ((), 0.0, {"units": "m2 s-1"})})
    model = Recorder(layers=3, depth=60.0, period=0)
    run = torchbgc.simulate(model, forcing=forcing, end=1, compute=torchbgc.Compute(backend))
    last = run["states"].isel(time=-1).squeeze()
    dose = 0.5 + 100 * np.exp(-0.04 * np.array([5, 20, 45]))
    np.testing.assert_allclose(last["dose"], dose, rtol=1e-5)
    np.testing.assert_allclose(last["total"], dose + 2 * 1.5 * 10, rtol=1e-5)
    assert float(last["silt"][0]) == pytest.approx(4 * np.exp(-2.0 / 10), rel=1e-5)


class SteadyBlooms(torchbgc.NetworkModel):
    """Every week is favourable, and starts a bloom of mass a/b = 1 in each polygon."""

    parameters = {
        "a": Parameter(value=1e8),
        "b": Parameter(value=1e8),
        "sigma_eta": Parameter(value=1e-6),
        "sigma_eps": Parameter(value=0.1),
        "effect": Parameter(value=0.3),
    }

    def favourable(self, v, E):
        return 1.0 + 0 * v.effect * E

    def initiation(self, v):
        return 40.0 + 0 * v.logit_R

    def growth_before(self, v, E):
        return E * v.effect * v.logit_R

    def growth_after(self, v, E):
        return E * v.effect * v.warmth


def test_a_network():
    """Over the two sites, the standardised warmth is +1 and -1."""
    weeks = pd.date_range("2021-01-04", periods=3, freq="7D")
    warmth = pd.DataFrame({"date": weeks.repeat(2), "site": ["north", "south"] * 3, "warmth": [14.0, 10.0] * 3})
    run = torchbgc.simulate(
        SteadyBlooms(covariates=["warmth"]),
        forcing=warmth,
        polygons=torchbgc.Polygons("links.csv"),
        start="2021-01-04",
        end="2021-01-18",
    )
    shares = np.array([[0.7, 0.1], [0.2, 0.6]])  # from a column's site to a row's
    before = np.exp(0.3 * special.logit(np.diag(shares)))
    after = np.exp(0.3 * np.array([1, -1]))
    masses = [np.ones(2)]
    for _ in range(2):
        masses.append(1 + after * (shares @ (before * masses[-1])))
    np.testing.assert_allclose(run["states"]["density"].squeeze(), masses, rtol=1e-3)
