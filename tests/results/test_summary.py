"""The summary and the exported tables, on draws whose properties are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import torchbgc
from tests.released.jobs import STORED

CHAINS = 4


def normal_draws(count):
    return np.random.default_rng(0).normal(size=(CHAINS, count))


def summary_of(posterior, prior=None):
    """That of a DRAM run, had it given these draws."""
    tree = torchbgc.open_run(STORED / "50d54a8" / "dram.nc").tree.copy()
    dims = ("chain", "draw")
    tree["posterior"] = xr.Dataset({"level": (dims, posterior)})
    tree["sample_stats"] = xr.Dataset({"log_likelihood_estimate": (dims, -(posterior**2) / 2)})
    if prior is not None:
        tree["prior"] = xr.Dataset({"level": (dims, prior)})
    return torchbgc.Run(tree).summary()


@pytest.mark.parametrize("offset, agree", [(0.25, True), (0.45, False)])
def test_chains_disagree_above_an_r_hat_of_1_05(offset, agree):
    """With half the chains at each of -offset and +offset, split R-hat squared is 1 + offset² 8/7."""
    summary = summary_of(normal_draws(5000) + offset * np.array([[-1], [1], [-1], [1]]))
    assert summary.table["r_hat"]["level"] == pytest.approx(np.sqrt(1 + offset**2 * 8 / 7), abs=0.01)
    assert any("do not agree" in problem for problem in summary.problems) != agree


@pytest.mark.parametrize("count, enough", [(10, False), (60, True)])
def test_a_run_needs_100_effective_draws(count, enough):
    problems = summary_of(normal_draws(count)).problems
    assert any("effective draws" in problem for problem in problems) != enough


def test_gewekes_p_value_is_two_sided():
    """The first tenth lies 0.674 standard errors from the last half. That error is itself known to about 5%."""
    draws = normal_draws(4000)
    early, late = draws[:, :400], draws[:, 2000:]
    early += 0.674 * np.sqrt(1 / early.size + 1 / late.size) - early.mean()
    late -= late.mean()
    assert summary_of(draws).table["geweke"]["level"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("scale", [np.asarray, np.exp], ids=["any sign", "positive"])
def test_the_width_is_given_against_the_priors(scale):
    draws = normal_draws(1000)
    assert summary_of(scale(0.3 * draws), scale(draws)).table["sd/prior"]["level"] == pytest.approx(
        0.3, abs=1e-3
    )


def test_exported_bands_are_the_quantiles_that_they_are_named_for():
    """The start of `npzd` is log-normal, with median 175 and a log-SD of 0.3."""
    members = 20_000
    torchbgc.simulate("npzd", members=members, end=1).to_csv("tables")
    start = pd.read_csv("tables/states.csv").query("variable == 'N' and time == 0").iloc[0]
    for column, level in {"2.5%": 0.025, "25%": 0.25, "median": 0.5, "75%": 0.75, "97.5%": 0.975}.items():
        reached = stats.lognorm(0.3, scale=175).cdf(start[column])
        assert abs(reached - level) < 4 * np.sqrt(level * (1 - level) / members), column
