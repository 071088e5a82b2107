import numpy as np
import pandas as pd
import pytest
import torch

import torchbgc
from tests.internals import box, from_prior, keys
from tests.support import OBS, Linear, assert_normal_draws, double, exact_log_likelihood, exact_states
from torchbgc.likelihoods import smoothing
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.likelihoods.unscented import Moments, UnscentedFilter


def test_smoothed_states_and_their_forecast_are_exact():
    run = torchbgc.filter(Linear, OBS, params={"level": 1}, particles=100_000, paths=2000)
    assert_normal_draws(run["states"]["x"].values[0], *exact_states(range(13), 1), 1800)
    ahead = torchbgc.forecast(run, 16, members=2000)
    mean, sd = exact_states(range(12, 17), 1)
    assert_normal_draws(ahead["predictions"]["x"].values[0], mean, sd, 1800)
    assert_normal_draws(ahead["observable_predictions"]["x"].values[0], mean, np.hypot(sd, 0.6), 1800)


def test_a_long_series_does_not_collapse():
    obs = pd.DataFrame({"time": range(400), "x": np.random.default_rng(0).normal(size=400)})
    draws = torchbgc.filter(Linear, obs, particles=400, paths=100)["states"]["x"].values[0]
    assert min(len(np.unique(day)) for day in draws.T[:100]) >= 10


def test_the_unscented_filter_equals_the_kalman_filter():
    """Here no observation splits a day's noise from its start, and a batch holds two priors."""
    one = box(Linear, OBS, dtype="float64", rtol=1e-9)
    ukf = UnscentedFilter(one)
    found = ukf.run(Moments(double([[0.0], [1.0]]), double([[[4.0]], [[0.25]]])))
    for n, prior in enumerate([(0, 2), (1, 0.5)]):
        mean, sd = exact_states([12, 1000], *prior)
        assert float(found.log_likelihood[n]) == pytest.approx(exact_log_likelihood(*prior), abs=1e-4)
        np.testing.assert_allclose([found.means[-1, n], found.variances[-1, n].sqrt()], [mean, sd], atol=1e-4)


def test_the_unscented_filter_alone_and_as_the_first_proposal():
    mean, sd = exact_states([1000], 0, 2)
    alone = torchbgc.filter(Linear, OBS, method="ukf", paths=2000)
    assert_normal_draws(alone["posterior"]["level"].values[0], mean, sd, 2000)
    run = torchbgc.sample(Linear, OBS, method="pmmh-ukf", warmup=5, draws=100, paths=0)
    assert_normal_draws(run["posterior"]["level"].values.ravel(), mean, sd, 300)


@pytest.mark.parametrize("particles", [3, 40])
@pytest.mark.parametrize("filter_", [ParticleLikelihood, GuidedLikelihood])
def test_a_lineage_alone_repeats_its_path_in_the_whole_ensemble(filter_, particles, monkeypatch):
    """Draws from the prior need different solver steps, so the members of a block do not keep pace."""
    one = box("npz", {"time": [0, 3, 3, 4.5, 40], "Chla": [0.3, 0.5, 0.4, 0.8, 0.2]}, end=50)
    likelihood = filter_(one, FilterOptions(particles))
    alone = likelihood.paths(from_prior(one, 20), keys(20))
    monkeypatch.setattr(smoothing, "_replay_lineages", smoothing._replay_all)
    assert alone.isfinite().all() and torch.equal(alone, likelihood.paths(from_prior(one, 20), keys(20)))
