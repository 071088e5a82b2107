"""Coverage, risk and Brier scores, against cases that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchbgc
from tests.released.user_models import Linear, Relaxing

#: Each week a bloom of mass 1 starts, and growth makes up for the half that leaves. So week n has density n.
CERTAIN = {"tau0": 1, "tau1": 1, "mu0": 30, "lambda0": 0, "a": 1e10, "b": 1e10, "sigma_eta": 1e-6}
CERTAIN |= {"alpha": np.log(2), "lambda2": 0, "sigma_eps": 0.5}
HALF_STAYS = torchbgc.Polygons(retention=0.5)


def test_one_step_coverage_counts_the_central_90_percent():
    """With no noise and a level of 0 the state stays at 0, so each value is its own z-score."""
    z = np.array([-2.0, -1.7, -1.6, -1.4, 0.0, 1.3, 1.6, 1.7])
    run = torchbgc.filter(Relaxing, {"time": np.arange(8), "x": z}, params={"level": 0, "sigma": 1})
    np.testing.assert_allclose(run["one_step_ahead"]["x"], stats.norm.cdf(z), atol=1e-6)
    assert run.summary().scores["one_step_coverage_90"]["x"] == 5 / 8


def test_a_twin_counts_the_days_on_which_its_band_holds_the_truth():
    """A band from 8 paths is too narrow, so the truth passes it on both sides."""
    run = torchbgc.twin(Linear, design=torchbgc.Design({"x": 5}), end=100, warmup=4, draws=2, chains=4, paths=8)
    low, high = np.quantile(run["states"]["x"], [0.025, 0.975], axis=(0, 1))
    truth = run["true_states"]["x"].values
    below, above = np.mean(truth < low), np.mean(truth > high)
    assert below > 0 and above > 0
    assert run.summary().scores["truth_inside_95"]["x"] == pytest.approx(1 - below - above)


def test_the_risk_of_a_bloom_and_its_brier_scores():
    counts = pd.DataFrame({"time": [0, 7, 14, 21], "site": "bay", "count": [1.0, 6.0, 3.0, 4.0]})
    model = torchbgc.load_model("hab", season=(1, 12))
    run = torchbgc.filter(model, counts, params=CERTAIN, particles=32, polygons=HALF_STAYS)
    later = pd.DataFrame({"time": [28, 35, 49], "site": "bay", "count": [9.0, 2.0, 8.0]})
    ahead = torchbgc.forecast(run, 49, obs=later, threshold=5.5, members=50)
    counted = stats.norm.cdf(np.log(np.array([5, 6, 7, 8]) / 5.5) / 0.5)
    assert ahead["risk"]["exceedance"].values.ravel().tolist() == [0, 1, 1, 1]
    np.testing.assert_allclose(ahead["risk"]["count_exceedance"].squeeze(), counted, atol=1e-4)
    happened = np.array([1, 0, 1])
    forecasts = {
        "from the end of the run": counted[[0, 1, 3]],
        "one week ahead": counted[[0, 1, 3]],  # the counts can teach nothing, since the path is certain
        "persistence": np.array([0, 1, 0]),  # the counts before were 4, 9 and 2
        "climatology": np.array([0.25, 0.25, 0.25]),  # one of the four fitted counts passed the threshold
    }
    for name, chances in forecasts.items():
        wanted = np.mean((chances - happened) ** 2)
        assert ahead.summary().scores["brier"][name] == pytest.approx(wanted, abs=1e-3), name


def test_a_forecast_standardises_covariates_as_its_run_did():
    """The run's warmth has mean 10 and SD 2. So 14 is 2 SDs up, and growth then multiplies mass by 4."""
    warmth = {"time": np.arange(-7, 36, 7), "warmth": [8, 12, 8, 12, 14, 14, 14]}
    values = CERTAIN | {"beta0_warmth": 0, "beta2_warmth": np.log(2)}
    model = torchbgc.load_model("hab", season=(1, 12), covariates="warmth")
    counts = {"time": [0, 14], "site": ["bay", "bay"], "count": [1.0, 4.0]}
    run = torchbgc.filter(model, counts, forcing=warmth, params=values, particles=32, polygons=HALF_STAYS)
    ahead = torchbgc.forecast(run, 28, forcing=warmth, threshold=1, members=1)
    np.testing.assert_allclose(run["states"]["density"][0, 0].squeeze(), [1, 1.5, 4], rtol=1e-3)
    np.testing.assert_allclose(ahead["predictions"]["density"].squeeze(), [17, 69], rtol=1e-3)
