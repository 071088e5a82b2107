"""Samplers, fits and forecasts say when the data lie far outside their predictions."""

import numpy as np
import pandas as pd
import pytest
from torch.distributions import LogNormal, Uniform

import torchbgc
from tests.methods.jobs import column
from tests.released.user_models import Linear, Relaxing
from tests.support import OBS

SHORT = {"chains": 4, "warmup": 20, "draws": 20, "progress": False}


def misfits(run):
    assert "fit" in run.summary().checks
    return " ".join(problem for problem in run.summary().problems if "The worst is at" in problem)


@pytest.mark.parametrize("model", [Linear, Relaxing])
def test_a_level_forced_out_of_its_prior_is_found_with_no_paths(model):
    options = SHORT | {"paths": 0, "particles": 32 if model is Linear else None}
    assert not misfits(torchbgc.sample(model, OBS, **options))
    assert "values of x" in misfits(torchbgc.sample(model, OBS.assign(x=OBS["x"] * 100), **options))


@pytest.mark.parametrize("prior", [LogNormal(-0.5, 0.5), Uniform(0.0, 1e4)], ids=["narrow", "vague"])
def test_an_inferred_error_does_not_hide_the_wrong_units(prior):
    data = pd.DataFrame({"time": np.arange(1, 31), "x": np.random.default_rng(0).normal(1000, 200, 30)})
    assert "values of x" in misfits(torchbgc.fit(Relaxing, data, priors={"sigma": prior}, steps=100))


def test_a_column_names_the_bottle():
    model, synthetic = column()
    assert not misfits(torchbgc.fit(model, synthetic, restarts=1, steps=6))
    spoilt = synthetic.tree.copy(deep=True)
    chlorophyll = synthetic["observed_data"]["Chla"]
    spoilt["observed_data"]["Chla"] = chlorophyll * 1e4
    words = misfits(torchbgc.fit(model, spoilt, restarts=1, steps=6))
    assert f"{chlorophyll.size} values of Chla" in words and " m): " in words


def test_a_network_names_the_site():
    model = torchbgc.load_model("hab", polygons=2, weeks=20, sampled=1)
    synthetic = torchbgc.simulate(model, params={"mu0": -1}, progress=False)
    options = {"params": {"sigma_eps": 0.5, "sigma_eta": 0.3}, "restarts": 1, "steps": 50}
    counts = synthetic["observed_data"]["density"]
    synthetic.tree["observed_data"]["density"] = counts.where(counts < counts.max(), counts * 1e6)
    site = counts["site"].values[counts.values.argmax()]
    assert f"({site}): " in misfits(torchbgc.fit(model, synthetic, **options))


def test_a_forecast_is_judged_by_later_values_and_keeps_its_runs_checks_and_warnings():
    stations = OBS.assign(station=np.arange(len(OBS)) % 2)
    with pytest.warns(torchbgc.TorchbgcWarning, match="one place"):
        torchbgc.filter(Linear, stations, params={"level": 1.5}, particles=512, output="run.nc")

    def ahead(**options):
        return torchbgc.forecast("run.nc", 20, model=Linear, progress=False, **options)

    unscored = ahead().summary()
    assert "fit" not in unscored.checks and "earlier run: weights" in unscored.checks
    assert "one place" in " ".join(unscored.notes) and unscored.trusted
    assert not misfits(ahead(obs={"time": [15, 20], "x": [1.0, 3.0]}))
    assert "at day 20" in misfits(ahead(obs={"time": [15, 20], "x": [1.0, 30.0]}))
