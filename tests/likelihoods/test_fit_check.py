"""The check of fit, on values whose distance from the model is known."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbgc
from tests.released.user_models import Linear, Relaxing
from tests.support import joint
from torchbgc.results.misfit import Compared, Comparison, misfit

AT_LEVEL_0 = {"params": {"level": 0}, "start": 0, "paths": 0, "particles": 256, "progress": False}


class CauchyError(torchbgc.Observation):
    def log_prob(self, y, state, v):
        return -torch.log(torch.pi * (1 + (y - state) ** 2))

    def sample(self, state, v, noise):
        return state + noise.normal() / noise.normal()


class HeavyTailed(Relaxing):
    observed = {"x": CauchyError()}


def misfits(run):
    assert "fit" in run.summary().checks
    return [problem for problem in run.summary().problems if "The worst is at" in problem]


def daily(x):
    return pd.DataFrame({"time": np.arange(1, len(x) + 1), "x": x})


def normal(count):
    return np.random.default_rng(0).standard_normal(count)


def judged(z, **fields):
    comparison = Comparison(z, z, stats.norm.cdf(z), z * 0 - 1.96, z * 0 + 1.96)
    return misfit(Compared("x", z, np.zeros(len(z), bool), np.arange(len(z)), None, comparison, **fields))


@pytest.mark.parametrize("count", [3, 10, 30, 300, 5000])
def test_the_rules_seldom_fire_on_standard_normals(count):
    """Five rules at a chance of 1e-4 each give at most 0.25 alarms here, on average."""
    source = np.random.default_rng(count)
    alarms = [judged(source.standard_normal(count), fitted=True, error_inferred=True) for _ in range(500)]
    assert sum(alarm is not None for alarm in alarms) <= 2


def test_thousands_of_values_do_not_make_a_small_flaw_a_problem():
    assert judged(1.1 * normal(5000) + 0.3, fitted=True, error_inferred=True) is None
    assert "far outside" in judged(2.5 * normal(5000))


@pytest.mark.parametrize(
    "residuals, words",
    [
        (normal(40) + 50, "40 of the 40 values of x lie above"),
        (np.r_[normal(15), 1000], "1 of the 16 values of x lies far outside the scatter"),
        (normal(60) + 10 * np.sin(np.arange(60) / 5), "for long stretches"),
    ],
    ids=["bias", "outlier", "shape"],
)
def test_an_error_that_has_widened_does_not_hide_a_misfit(residuals, words):
    z = residuals / np.sqrt(np.mean(residuals**2))
    assert words in judged(z, fitted=True, error_inferred=True)


@pytest.mark.parametrize("method", ["particle", "ukf"])
def test_an_outlier_is_named_with_its_time_and_its_distance(method):
    """The Kalman filter's answer: x on day 9 given the 8 days before, which are all 0."""
    covariance = joint(np.arange(1, 10), 0)[1] + 0.36 * np.eye(9)
    sd = np.linalg.inv(covariance)[-1, -1] ** -0.5
    options = AT_LEVEL_0 | {"particles": None}
    (words,) = misfits(torchbgc.filter(Linear, daily([0] * 8 + [12 * sd]), method=method, **options))
    assert "1 of the 9 values of x" in words and "at day 9" in words
    assert float(re.search(r"is ([\d.]+) SD", words)[1]) == pytest.approx(12, rel=0.05)


def test_three_values_can_show_a_misfit():
    assert not misfits(torchbgc.filter(Relaxing, daily(0.6 * np.array([2.5, -2, 2])), **AT_LEVEL_0))
    assert misfits(torchbgc.filter(Relaxing, daily(0.6 * np.array([4.5, -4.5, 4.5])), **AT_LEVEL_0))


def test_a_heavy_tailed_error_may_give_what_a_gaussian_may_not():
    data = daily(stats.cauchy.ppf((np.random.default_rng(0).permutation(2000) + 0.5) / 2000))
    assert not misfits(torchbgc.filter(HeavyTailed, data, **AT_LEVEL_0))
    assert misfits(torchbgc.filter(Relaxing, data, **AT_LEVEL_0))
    assert misfits(torchbgc.filter(HeavyTailed, daily([0, 1e12, 0]), **AT_LEVEL_0))


def test_a_censored_value_is_a_misfit_only_under_the_predictions():
    assert not misfits(torchbgc.filter(Relaxing, daily(["<50"] * 40), **AT_LEVEL_0))
    (words,) = misfits(
        torchbgc.filter(Relaxing, daily(["<50"] * 39 + ["<1"]), **AT_LEVEL_0 | {"params": {"level": 9}})
    )
    assert "day 40: under 1 is" in words


def test_the_order_of_replicates_raises_no_alarm():
    """They are stored from least to greatest, so each lies above the mean of those before it."""
    times = np.repeat([10.0, 20.0, 30.0], 100)
    data = pd.DataFrame({"time": times, "x": 0.6 * normal(300)})
    assert not misfits(torchbgc.filter(Linear, data, **AT_LEVEL_0))


def test_a_small_filter_that_loses_track_is_not_taken_for_a_misfit():
    mean, covariance = joint(np.arange(1, 61), 0)
    x = np.random.default_rng(0).multivariate_normal(mean, covariance + 0.01**2 * np.eye(60))
    options = AT_LEVEL_0 | {"params": {"level": 0, "sigma": 0.01}, "particles": 2}
    assert not misfits(torchbgc.filter(Linear, daily(x), **options))


@pytest.mark.parametrize("score, distance", [(5.6, 3.9), (5.6, 8.2), (5.6, np.inf)])
def test_the_worst_value_is_said_to_be_as_far_out_as_the_rule_asks(score, distance):
    """Under a thin tail, a value's chance is smaller than its distance from the 95% range suggests."""
    one = np.ones(1)
    comparison = Comparison(score * one, distance * one, one, 0 * one, one)
    words = misfit(Compared("x", 2 * one, one < 0, one, None, comparison))
    rule, worst = map(float, re.findall(r"([\d.]+) SD", words))
    assert rule == 5 < worst == (8.2 if distance == 8.2 else 5.6)
