"""Outputs: stored, observed and added later. Those of `npzd` go against the paper's equations."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbgc as bgc
from tests.recipes.manual import exact_density, loadings, log_likelihood
from tests.recipes.test_sites import DATA, Several
from tests.support import OBS, Linear, printed_by
from torchbgc.api.binding import bind
from torchbgc.systems.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("ignore:No --forcing")


class Flowing(Linear):
    observed = {"flux": bgc.NormalError(0.2, over=2, total=True), "double": bgc.NormalError(0.5)}

    def outputs(self, v):
        return {"flux": 0.3 * v.x, "double": 2 * v.x, "unseen": torch.atan(v.x)}


class Seen(Flowing):
    def outputs(self, v):
        return {"flux": 0.3 * v.x, "double": 2 * v.x}


def test_observed_outputs():
    data = {"time": [2, 3.5, 6], "flux": [0.5, np.nan, 0.9], "double": [np.nan, 2.0, 3.0]}
    rows = np.r_[0.6 * loadings([2, 6], 2.0), 2 * loadings([3.5, 6])]
    run = bgc.filter(Seen, data, method="guided", start=0, params={"level": 1.5})
    exact = exact_density([0.5, 0.9, 2, 3], rows, [0.2, 0.2, 0.5, 0.5], 1.5)
    assert run.facts["log_likelihood"] == pytest.approx(exact, abs=3e-3)
    np.testing.assert_allclose(run["states"]["double"], 2 * run["states"]["x"])


def test_one_that_is_not_observed_changes_no_kernel():
    def source(model):
        system = bind(model(), Inputs(OBS), bgc.Polygons(), bgc.Compute())
        return system.propagator.advance_kernel(by_set=False).source

    assert source(type("More", (Flowing,), {"observed": Linear.observed})) == source(Linear)


def test_added_after_a_run_at_several_sites():
    run = bgc.simulate(Several, design=bgc.Design(like=DATA), sites="station", members=5)
    ahead = bgc.add_outputs(bgc.forecast(run, 10, members=15), lambda v: {"gap": v.level - v.x + v.time})
    for group, repeats in (("states", 1), ("predictions", 3)):
        paths = ahead[group]
        levels = np.tile(run["prior"]["level"].values, (1, repeats, 1))[..., None]
        np.testing.assert_allclose(paths["gap"], levels - paths["x"].values + paths["time"].values, atol=1e-5)
    assert "gap" not in run["states"]


def test_those_of_npzd():
    run = bgc.simulate("npzd", end=30, members=3, output="run.nc")
    x, p, f = run["states"], run["prior"], run["constant_data"]
    Tc = 2 ** ((f["temperature"] - 20) / 10)
    h_E = 1 - np.exp(-1200 * p["a_Ch"] * x["lambda_max"] * x["E"] / x["g_max"])
    h_N = x["N"] / (x["g_max"] * Tc / x["a_N"] + x["N"])
    chi = (0.18 * x["R_N"] * h_E + 0.18 * h_N) / (h_E + h_N)
    A = (x["Cl_Z"] * x["P"] / x["I_Z"]) ** 2
    wanted = {
        "N_to_C": chi,
        "primary_production": x["P"] / chi * Tc * x["g_max"] * h_E * h_N / (h_E + h_N),
        "grazing": x["Z"] * Tc * x["I_Z"] * A / (1 + A),
        "export": x["D"] * p["s_D"],
    }
    older = run.tree.copy()
    older["states"] = x.drop_vars(wanted)
    bgc.Run(older).save("older.nc")
    printed_by("outputs older.nc -o newer.nc")
    for name, values in wanted.items():
        np.testing.assert_allclose(x[name], values.transpose(*x[name].dims), rtol=1e-4)
        np.testing.assert_allclose(bgc.open_run("newer.nc")["states"][name], x[name], rtol=1e-5)


def test_a_rate_of_npzd_is_observed():
    """At the start it is log-normal about its mu, by eq. 66."""
    for tau in (10, 40):
        variance = np.log1p((2 * tau - 1) * np.expm1(0.63**2) * 0.15**2)
        model = bgc.load_model("npzd", tau_P=tau)
        found = log_likelihood(model, {"time": [0], "g_max": [2.0]}, params={"sigma_g_max": 0.2}, end=1)
        assert found == pytest.approx(stats.lognorm.logpdf(2, np.sqrt(variance + 0.04), 0, 1.2), abs=0.05)


def test_an_output_of_npzd_is_observed_once_it_is_asked_for():
    data = {"time": [5], "N": [170], "export": [9.0]}
    assert list(bgc.filter("npzd", data, particles=64, paths=0)["observed_data"]) == ["N"]
    asked = {"reading": bgc.Reading(map={"export": "export"}), "params": {"sigma_export": 0.3}}
    run = bgc.filter("npzd", data, particles=64, paths=8, output="run.nc", **asked)
    assert list(run["observed_data"]) == ["N", "export"]
    assert not [note for note in bgc.forecast("run.nc", 8, members=8).summary().notes if "sigma" in note]


def test_a_name_that_is_taken_or_misspelt_is_pointed_out():
    run = bgc.simulate(Linear, end=3)
    with pytest.warns(bgc.TorchbgcWarning, match="The output 'level' is left out"):
        assert "twice" in bgc.add_outputs(run, lambda v: {"level": v.x, "twice": 2 * v.x})["states"]
    with pytest.warns(bgc.TorchbgcWarning, match="Did you mean 'twice'"):
        bgc.add_outputs(run, lambda v: {"twice": 2 * v.x}, info={"twise": bgc.State()})
    with pytest.raises(bgc.InputError, match="one function of v"):
        bgc.add_outputs(run, {"twice": lambda v: 2 * v.x})


def test_an_output_of_npzd_is_observed_where_the_file_has_nothing_else():
    run = bgc.filter("npzd", {"time": [3, 6], "export": [0.1, 0.2]}, particles=16, paths=0)
    assert run["observed_data"]["export"].size == 2
