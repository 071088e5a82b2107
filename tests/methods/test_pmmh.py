import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma

import torchbgc
from tests.support import OBS, Linear, assert_normal_draws, double, exact_log_likelihood, exact_states
from torchbgc.methods.proposals import independent_steps


def test_parameters_states_and_forecasts_are_exact(linear_posterior):
    run = linear_posterior
    effective = min(run.summary().table["ess_bulk"].iloc[0], 2400) * 0.8
    assert run.summary().trusted and effective > 1000
    assert_normal_draws(run["posterior"]["level"].values.ravel(), *exact_states([1000], 0, 2), effective)
    assert_normal_draws(run["states"]["x"].values.reshape(-1, 13), *exact_states(range(13), 0, 2), effective)
    ahead = torchbgc.forecast(run, 20, members=2400)
    assert_normal_draws(ahead["predictions"]["x"].values[0], *exact_states(range(12, 21), 0, 2), effective)


def test_the_start_and_warm_up_are_stored_apart(linear_posterior):
    sizes = {
        group: linear_posterior[group]["level"].shape for group in ("start", "warmup_posterior", "posterior")
    }
    assert sizes == {"start": (16, 1), "warmup_posterior": (16, 20), "posterior": (16, 150)}


@pytest.mark.parametrize("method", ["pmmh", "smc2"])
def test_a_bounded_parameter_matches_quadrature(method):
    grid = np.linspace(1e-3, 3, 600)
    weights = np.exp([exact_log_likelihood(1, sigma=sigma) for sigma in grid]) * stats.gamma(3, scale=0.25).pdf(
        grid
    )
    mean = np.average(grid, weights=weights)
    sd = math.sqrt(np.average((grid - mean) ** 2, weights=weights))
    effort = {"draws": 3000} if method == "smc2" else {"chains": 16, "warmup": 20, "draws": 150}
    run = torchbgc.sample(
        Linear, OBS, method=method, params={"level": 1}, priors={"sigma": Gamma(3.0, 4.0)}, paths=0, **effort
    )
    assert_normal_draws(run["posterior"]["sigma"].values.ravel(), mean, sd, 1000)


class Cliff(Linear):
    """The solve fails above a level of 1.5, which cuts the posterior there."""

    def rates(self, v):
        return {"x": torch.where(v.level > 1.5, math.nan, 0.3 * (v.level - v.x))}


def test_a_zero_likelihood_is_an_ordinary_rejection():
    run = torchbgc.sample(Cliff, OBS, chains=8, warmup=20, draws=150, paths=0)
    (mean,), (sd,) = exact_states([1000], 0, 2)
    cut, draws = stats.truncnorm(-np.inf, (1.5 - mean) / sd, mean, sd), run["posterior"]["level"].values.ravel()
    assert draws.max() <= 1.5 and "failed" in run.summary().notes[0]
    assert_normal_draws(draws, cut.mean(), cut.std(), 600)


def test_no_usable_start_is_explained():
    with pytest.raises(torchbgc.InputError, match="every member's solve had failed"):
        torchbgc.sample(Cliff, OBS, priors={"level": "Uniform(2, 3)"})


def test_a_nan_ratio_is_a_rejection():
    assert independent_steps(double([0.0]), double([[math.nan], [1.0]]), double([[-1.0], [-1.0]])).tolist() == [
        [-1],
        [1],
    ]


def test_a_stuck_chain_is_reported_with_its_remedy():
    run = torchbgc.sample(
        Linear, OBS, likelihood="particle", params={"sigma": 0.03}, particles=2, warmup=5, draws=60, paths=0
    )
    assert any("stuck" in text and "--particles 8" in text for text in run.summary().problems)
