"""The summary and the exported tables, on draws whose properties are known."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import torchbgc
from tests.released.jobs import STORED
from tests.support import printed_by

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


def test_the_median_is_given_beside_the_mean():
    """For a standard log-normal they are 1 and 1.65. The median's standard error is 1.25 / sqrt(draws)."""
    draws = np.exp(normal_draws(5000))
    table = summary_of(draws).table
    assert table["median"]["level"] == pytest.approx(1, abs=4 * 1.25 / draws.size**0.5)
    assert list(table.columns[:4]) == ["mean", "sd", "2.5%", "97.5%"]
    assert table.astype(float).equals(table)


class Labelled(torchbgc.Model):
    parameters = {
        "rate": torchbgc.Parameter(torchbgc.log_normal(0.3, 0.5), "d-1", "loss <of> cells"),
        "start": torchbgc.Parameter(torchbgc.log_normal(2, 0.5), "cells mL-1", "a patch's cells", shape=(2,)),
    }
    states = {"x": torchbgc.State()}
    observed = {"x": torchbgc.LogNormalError(0.2)}

    def initial(self, v, noise):
        return {"x": v.start.sum()}

    def rates(self, v):
        return {"x": -v.rate * v.x}


DECAY = {"time": [0, 1, 2, 3, 4], "x": [4.1, 3.0, 2.1, 1.7, 1.2]}


@pytest.mark.parametrize("command", ["sample", "mle"])
def test_every_view_gives_each_parameters_meaning_and_units(command):
    if command == "sample":
        torchbgc.sample(Labelled, DECAY, draws=20, paths=0, output="run.nc", progress=False)
    else:
        torchbgc.fit(Labelled, DECAY, method="mle", profile=[], output="run.nc", progress=False)
    run = torchbgc.open_run("run.nc")
    wanted = {"rate": {"units": "d-1", "meaning": "loss <of> cells"}}
    wanted |= dict.fromkeys(["start[0]", "start[1]"], {"units": "cells mL-1", "meaning": "a patch's cells"})
    assert printed_by("summary run.nc --csv tables")["labels"] == wanted
    assert pd.read_csv("tables/summary.csv", index_col="name")[["units", "meaning"]].to_dict("index") == wanted

    assert re.search(r"^rate .* d-1 +loss <of> cells$", repr(run), re.MULTILINE)
    for page in (run._repr_html_(), torchbgc.report(run, "run.html").read_text()):
        assert "loss &lt;of&gt; cells" in page and "cells mL-1" in page


@pytest.mark.parametrize("draws", [10, 200], ids=["too short", "long enough"])
def test_a_forecast_carries_its_posteriors_convergence(draws):
    run = torchbgc.sample(Labelled, DECAY, chains=4, draws=draws, progress=False)
    torchbgc.forecast(run, 6, members=10, output="ahead.nc", progress=False)
    fitted, ahead = run.summary(), torchbgc.open_run("ahead.nc").summary()
    pd.testing.assert_frame_equal(ahead.table, fitted.table)
    assert ahead.to_dict()["earlier_run"]["facts"] == run.facts
    assert len(ahead.problems) == len(fitted.problems) and ahead.trusted == (draws == 200)
    assert f"largest R-hat is {fitted.table['r_hat'].max():.3f}" in repr(ahead)
    page = torchbgc.report("ahead.nc", "ahead.html").read_text()
    assert f"least bulk ESS is {fitted.table['ess_bulk'].min():,.0f}" in page and f"draws {draws}," in page


def test_a_forecast_from_an_estimate_shows_it_and_says_what_its_bands_leave_out():
    best = torchbgc.fit(Labelled, DECAY, method="mle", params={"start": 2}, progress=False)
    ahead = torchbgc.forecast(best, 6, members=10, progress=False)
    pd.testing.assert_frame_equal(ahead.summary().table, best.summary().table)
    assert "taken as known" in torchbgc.report(ahead, "ahead.html").read_text()


def test_a_forecast_keeps_its_runs_notes():
    run = torchbgc.filter("npz", {"time": [1, 2, 3], "Chla": [0.2, 0.3, 0.4]}, method="ukf", progress=False)
    (caveat,) = [note for note in run.summary().notes if "approximation" in note]
    notes = torchbgc.forecast(run, 5, members=10, progress=False).summary().notes
    assert sum(note.endswith(caveat) for note in notes) == 1 and not any("as known" in note for note in notes)


def test_the_first_releases_results_give_the_right_meaning_of_a_mu():
    meanings = torchbgc.open_run(STORED / "50d54a8" / "forecast-npzd.nc").summary().labels["meaning"]
    today = torchbgc.load_model("npzd").parameters
    assert meanings.to_dict() == {name: today[name].description for name in meanings.index}
