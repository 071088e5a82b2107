"""Values that lay above a limit."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as d
from scipy import stats

import torchbgc
from tests.api.test_scores import CERTAIN, HALF_STAYS
from torchbgc import Compute, InputError, LogNormalError, Model, NormalError, Parameter, State

OBS = pd.DataFrame({"time": [1, 2, 3, 4], "x": ["2.5", ">3", "<1", ">40"]})


class Logistic(NormalError):
    def log_prob(self, y, state, v):
        return -(y - state) - 2 * (1 + (state - y).exp()).log()

    def log_cdf(self, limit, state, v):
        return -(state - limit).exp().log1p()


def level_model(error):
    class Level(Model):
        states = {"x": State()}
        parameters = {"level": Parameter(d.LogNormal(0.5, 1.0), value=2.0, lower=0)}
        observed = {"x": error}

        def initial(self, v, noise):
            return {"x": v.level}

        def rates(self, v):
            return {"x": 0 * v.x}

    return Level


def by_scipy(law):
    return law.logpdf(2.5) + law.logsf(3) + law.logcdf(1) + law.logsf(40)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(
    "error, law", [(LogNormalError(sd=0.3), stats.lognorm(0.3, scale=2)), (Logistic(sd=1), stats.logistic(2))]
)
def test_the_likelihood_of_limits_on_both_sides(error, law, backend):
    options = {"particles": 4, "paths": 0, "compute": Compute(backend, dtype="float64")}
    run = torchbgc.filter(level_model(error), OBS, **options)
    assert run.facts["log_likelihood"] == pytest.approx(by_scipy(law))
    assert run["observed_data"]["x_censored"].values.tolist() == [0, 2, 1, 2]
    again = torchbgc.filter(level_model(error), run, **options)
    assert again.facts["log_likelihood"] == run.facts["log_likelihood"]


def test_the_posterior_density_counts_them():
    density = torchbgc.log_posterior(level_model(LogNormalError(sd=0.3)), OBS, compute=Compute(dtype="float64"))
    levels = np.array([2.0, 5.0])
    exact = [by_scipy(stats.lognorm(0.3, scale=x)) + stats.norm(0.5, 1).logpdf(np.log(x)) for x in levels]
    assert [float(density(u)) for u in torch.tensor(np.log(levels))[:, None]] == pytest.approx(exact)


def bloom(*counts, first_day=0):
    return pd.DataFrame({"time": first_day + 7 * np.arange(len(counts)), "site": "bay", "count": counts})


def filtered(counts):
    """Week n is certain to have density n."""
    model = torchbgc.load_model("hab", season=(1, 12))
    return torchbgc.filter(model, counts, params=CERTAIN, particles=32, polygons=HALF_STAYS)


def test_a_bloom_model_weighs_and_stores_them():
    run = filtered(bloom("1", ">3", "<2", ">0.1"))
    first, second, third, fourth = (stats.lognorm(0.5, scale=week) for week in (1, 2, 3, 4))
    wanted = first.logpdf(1) + second.logsf(3) + third.logcdf(2) + fourth.logsf(0.1)
    assert run.facts["log_likelihood"] == pytest.approx(wanted, abs=1e-3)
    assert run["observed_data"]["density_censored"].values.tolist() == [0, 2, 1, 2]
    assert filtered(run).facts["log_likelihood"] == pytest.approx(wanted, abs=1e-3)
    assert run.summary().trusted


def test_a_bloom_that_falls_far_short_of_a_limit_is_a_misfit():
    assert "over 300 is" in " ".join(filtered(bloom("1", "2", ">300")).summary().problems)


def forecast_of(*later, earlier=(1, 2, 3, 4)):
    run = filtered(bloom(*earlier))
    return torchbgc.forecast(run, 42, obs=bloom(*later, first_day=28), threshold=5.5, members=8).summary()


def test_a_limit_that_settles_whether_the_threshold_was_passed_is_scored():
    brier = forecast_of(">5.5", "<5.5", "4").scores["brier"]
    chances = stats.lognorm(0.5, scale=[5, 6, 7]).sf(5.5)
    assert brier["one week ahead"] == pytest.approx(np.mean((chances - [1, 0, 0]) ** 2), abs=1e-3)
    assert brier["persistence"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(("count", "advice"), [(">2", "from 0 to 2 "), ("<8", "from 8 to inf")])
def test_a_limit_that_leaves_it_open_casts_doubt_on_the_scores(count, advice):
    with pytest.warns(torchbgc.TorchbgcWarning, match=f"scores may be wrong: 1 of.*--threshold {advice}"):
        summary = forecast_of("6", count, "4")
    assert (summary.scores["count"] == 3).all() and "scores may be wrong" in " ".join(summary.notes)
    with pytest.warns(torchbgc.TorchbgcWarning, match=f"baselines may be wrong: 1 of.*--threshold {advice}"):
        forecast_of("6", "5", "4", earlier=(1, count, 3, 4))
    with pytest.warns(torchbgc.TorchbgcWarning, match="2 of their counts.*No threshold can"):
        forecast_of(">2", "<8", "4")


@pytest.mark.parametrize("count", ["TNTC (>2)", "2+", ">"])
def test_a_limit_that_cannot_be_read_is_not_advised_away(count):
    with pytest.raises(InputError, match="row 1, column 'count'.*as in >500"):
        filtered(bloom("1", count, "3"))


@pytest.mark.parametrize("count", [">0", ">-1"])
def test_a_count_cannot_lie_above_a_limit_of_nothing(count):
    with pytest.raises(InputError, match="row 1, column 'count'.*the most that could be counted"):
        filtered(bloom("1", count))


@pytest.mark.parametrize("count", ["TNTC", "too many to count", "Too numerous to count"])
def test_a_count_over_an_unknown_limit_is_left_out_with_the_remedy(count):
    with pytest.warns(torchbgc.TorchbgcWarning, match="too low.*>LIMIT"):
        run = filtered(bloom("1", count, "3"))
    assert run["observed_data"]["density"].values.tolist() == [1, 3]


@pytest.mark.parametrize("limit", [0.001, 0.01, 0.1], ids=["below a new bloom", "near one", "far above one"])
def test_a_large_network_finds_the_rare_blooms_that_only_a_limit_shows(limit):
    """One week at separate sites. Blooms must have started at two, and the other counts say nothing."""
    counts = pd.DataFrame(
        {"time": 0, "site": list("abcdefghijklm"), "count": [f">{limit}"] * 2 + ["<1e6"] * 11}
    )
    values = {
        "tau0": 1,
        "tau1": 1,
        "mu0": -6,
        "lambda0": 0,
        "a": 4,
        "b": 400,
        "sigma_eta": 0.5,
        "sigma_eps": 0.5,
    }
    model = torchbgc.load_model("hab", season=(1, 12)).with_values(values)
    runs = [torchbgc.filter(model, counts, polygons=HALF_STAYS, paths=0, seed=seed) for seed in range(12)]
    passes = stats.gamma(4, scale=1 / 400).expect(lambda A: stats.lognorm(0.5**0.5, scale=A).sf(limit), ub=1)
    ratios = np.exp([run.facts["log_likelihood"] for run in runs]) / (stats.logistic.cdf(-6) * passes) ** 2
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.25
