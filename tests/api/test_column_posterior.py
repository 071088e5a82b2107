"""`sample`, `forecast` and the advice of `fit` for water columns whose answers are known in closed form."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from torch.distributions import Uniform

import torchbgc
from tests.api.test_column_inputs import DegreeDays, column, drifters, predicted, still_water
from torchbgc import InputError, Parameter, plots

QUIET = {"progress": False}
EVENTS, DEPTHS = 12, [5.0, 15.0, 30.0, 45.0]


def warm(days):
    return still_water({"time": [0.0, float(days)]}, temperature=("time", [1.0, 1.0]))


def bottles(seed, gain=1.2, first=1):
    """Each event has an offset with an SD of 1, and each bottle an error with one of 0.5."""
    source = np.random.default_rng(seed)
    days = np.repeat(np.arange(first, first + EVENTS, dtype=float), len(DEPTHS))
    errors = np.repeat(source.normal(0, 1, EVENTS), len(DEPTHS)) + source.normal(0, 0.5, len(days))
    return pd.DataFrame({"time": days, "depth": DEPTHS * EVENTS, "heat": gain * days + errors})


@pytest.fixture(scope="module")
def run():
    return torchbgc.sample(column(), bottles(0), forcing=warm(EVENTS), params={"error_tilt": 0}, **QUIET)


def on_a_grid(table):
    """The log joint density of gain, SD and rho, from the sums of squares within and between events."""
    axes = np.linspace(0.9, 1.5, 241), np.linspace(-1.2, 1.8, 150), np.linspace(0.0025, 0.9975, 200)
    gain, log_sd, rho = np.meshgrid(*axes, indexing="ij", sparse=True)
    size = len(DEPTHS)
    means = table.groupby("time")["heat"].mean()
    within = ((table["heat"] - table["time"].map(means)) ** 2).sum()
    between = size * sum((mean - gain * day) ** 2 for day, mean in means.items())
    own, shared = np.exp(2 * log_sd) * (1 - rho), np.exp(2 * log_sd) * (1 + (size - 1) * rho)
    determinant = EVENTS * ((size - 1) * np.log(2 * np.pi * own) + np.log(2 * np.pi * shared))
    log_prior = stats.norm.logpdf(log_sd, np.log(0.1), 2) - np.log(1.5)
    log_cell = sum(np.log(axis[1] - axis[0]) for axis in axes)
    values = {"gain": gain, "error_sd_heat": np.exp(log_sd), "error_rho_heat": rho}
    return values, log_prior + log_cell - (within / own + between / shared + determinant) / 2


def test_the_posterior_and_the_evidence_are_those_of_a_sum_over_a_grid(run):
    values, log_joint = on_a_grid(bottles(0))
    weights = special.softmax(log_joint)
    table = run.summary().table
    assert list(table.index) == list(values) and run.summary().trusted
    for name, value in values.items():
        mean = (weights * value).sum()
        sd = np.sqrt((weights * (value - mean) ** 2).sum())
        assert table["mean"][name] == pytest.approx(mean, abs=4 * table["mcse"][name])
        assert table["sd"][name] == pytest.approx(sd, rel=4 / np.sqrt(table["ess_tail"][name]))
    error = 4 * run.facts["log_evidence_se"]
    assert run.facts["log_evidence"] == pytest.approx(special.logsumexp(log_joint), abs=error)


def test_the_stored_states_are_those_of_their_draws(run):
    last = run["states"]["heat"].isel(time=-1, depth=0, trajectory=0)
    gains = run["posterior"]["gain"].sel(chain=last["chain"], draw=last["draw"])
    np.testing.assert_allclose(last, EVENTS * gains, rtol=1e-6)


def test_the_predictive_checks_find_a_profile_that_the_model_lacks():
    table = bottles(1)
    table["heat"] += 3.0 * (table["depth"] == 15)
    summary = torchbgc.sample(column(), table, forcing=warm(EVENTS), draws=100, paths=0, **QUIET).summary()
    assert summary.scores["p_of_bias"]["heat"] == 0
    assert any("At 15 m, heat lies above the model" in problem for problem in summary.problems)


def test_censored_bottles_are_stored_as_censored():
    reading = torchbgc.Reading(detection_limit={"heat": 4.0})
    how = {"forcing": warm(EVENTS), "warmup": 4, "draws": 4, "paths": 0, **QUIET}
    stored = torchbgc.sample(column(), bottles(2), reading=reading, **how)
    again = torchbgc.sample(column(), stored, **how)["observed_data"]
    assert again["heat_censored"].sum() == (bottles(2)["heat"] <= 4).sum() > 0
    assert set(again["heat"].values[again["heat_censored"] == 1]) == {4.0}


def test_too_few_bottles_for_a_fit_still_have_a_posterior():
    errors = {"error_sd_heat": 0.1, "error_rho_heat": 0, "error_tilt": 0}
    one = pd.DataFrame({"time": [2.0], "depth": [5.0], "heat": [2.4]})
    table = torchbgc.sample(column(), one, forcing=warm(3), params=errors, paths=0, **QUIET).summary().table
    assert table["mean"]["gain"] == pytest.approx(1.2, abs=4 * table["mcse"]["gain"])
    assert table["sd"]["gain"] == pytest.approx(0.05, rel=4 / np.sqrt(table["ess_tail"]["gain"]))


def test_a_forecast_goes_on_from_each_draw_under_the_new_forcing(run, tmp_path):
    run.save(tmp_path / "run.nc")
    hotter = still_water({"time": [float(EVENTS), 30.0]}, temperature=("time", [2.0, 2.0]))
    ahead = torchbgc.forecast(tmp_path / "run.nc", 20, forcing=hotter, model=DegreeDays, members=50, **QUIET)
    heat = ahead["predictions"]["heat"].isel(chain=0, trajectory=0, depth=0)
    assert heat["time"].values.tolist() == list(range(EVENTS, 21))
    np.testing.assert_allclose(heat[:, -1], heat[:, 0] * (EVENTS + 2 * 8) / EVENTS, rtol=1e-6)
    assert (
        np.abs(heat[:, 0].values[:, None] / EVENTS - run["posterior"]["gain"].values.ravel()).min(1).max()
        < 1e-6
    )


def test_a_forecast_is_scored_with_the_inferred_errors(run, tmp_path):
    later = bottles(3, first=EVENTS + 1)
    ahead = torchbgc.forecast(run, 2 * EVENTS, forcing=warm(30), obs=later, **QUIET)
    scores = ahead.summary().scores.loc["heat"]
    assert scores["count"] == len(later) and scores["inside_95"] >= 0.75 * len(later)
    assert ahead.summary().trusted
    assert "Layers" in torchbgc.report(ahead, tmp_path / "page.html").read_text()
    far_off = torchbgc.forecast(run, 2 * EVENTS, forcing=warm(30), obs=later.assign(heat=99.0), **QUIET)
    assert not far_off.summary().trusted


def test_a_scenario_begins_at_the_end_of_the_run(run):
    ahead = torchbgc.forecast(
        run, EVENTS + 5, forcing=warm(30), model=column().with_values({"gain": 2}), **QUIET
    )
    heat = ahead["predictions"]["heat"].isel(chain=0, trajectory=0, depth=0)
    assert heat[:, 0].std() > 0.1
    np.testing.assert_allclose(heat[:, -1] - heat[:, 0], 10, rtol=1e-5)


def test_forcing_that_repeats_goes_on_repeating():
    cycle = still_water({"time": [1.0, 2.0, 3.0]}, temperature=("time", [1.0, 10.0, 100.0]))
    past = torchbgc.simulate(column(period=3, spin_up=1), forcing=cycle, **QUIET)
    before = past["states"]["heat"].isel(depth=0).values.ravel()
    after = torchbgc.forecast(past, 9, **QUIET)["predictions"]["heat"].isel(depth=0).values.ravel()
    assert after[0] == before[-1]
    np.testing.assert_allclose(np.diff(after), np.tile(np.diff(before), 2), rtol=1e-5)


@pytest.mark.parametrize(
    "until, forcing, words",
    [(20, None, "needs --forcing"), (EVENTS, warm(30), "a day or more after"), (40, warm(30), "temperature")],
)
def test_a_forecast_that_cannot_be_made_says_why(run, until, forcing, words):
    with pytest.raises(InputError, match=words):
        torchbgc.forecast(run, until, forcing=forcing, **QUIET)


def test_a_forecast_refuses_trajectories_in_another_order():
    forcing = drifters([1.0, 2.0], latitude=[60.0, 20.0])
    past = torchbgc.simulate(column(), forcing=forcing, end=2, **QUIET)
    assert "predictions" in torchbgc.forecast(past, 4, forcing=forcing, **QUIET)
    with pytest.raises(InputError, match="begins 4,448 km from"):
        torchbgc.forecast(past, 4, forcing=forcing.isel(trajectory=[1, 0]), **QUIET)


def test_a_forecast_from_a_fit_keeps_its_estimates_and_says_when_its_scores_assume_the_errors():
    fitted = torchbgc.fit(column(), bottles(0), forcing=warm(EVENTS), **QUIET)
    ahead = torchbgc.forecast(fitted, 2 * EVENTS, forcing=warm(30), obs=bottles(3, first=EVENTS + 1), **QUIET)
    assert any("inferred no error for heat" in note for note in ahead.summary().notes)
    assert len(fitted.summary().table) and ahead.summary().table.equals(fitted.summary().table)


def test_the_figures_show_the_bands(run):
    assert len(plots.plot_profiles(run).axes[0].collections) == 2
    assert [axis.get_title() for axis in plots.plot_sections(run, "heat").axes[:2]][1].endswith("95% band")


class Leaky(torchbgc.ColumnModel):
    """Only the product of `a` and `b` matters. The data need `offset`, and `idle` does nothing."""

    parameters = {
        "a": Parameter(Uniform(0.1, 10.0), value=1.0),
        "b": Parameter(Uniform(0.1, 10.0), value=1.0),
        "idle": Parameter(None, value=3.0, lower=0),
        "offset": Parameter(None, value=4.0, lower=0),
    }
    tracers = DegreeDays.tracers
    observed = DegreeDays.observed

    def initial(self, v):
        return {"N": v.nitrate, "heat": v.offset + 0 * v.nitrate}

    def rates(self, v):
        return {"N": 0 * v.N, "heat": v.a * v.b**2 * v.temperature}


def test_a_fit_names_what_to_free_and_what_the_data_determine():
    table = bottles(4, gain=2.0)
    table["heat"] += 20
    model = Leaky(layers=3, depth=60.0)
    first = torchbgc.fit(model, table, forcing=warm(EVENTS), **QUIET)
    flags = dict(re.findall(r"--prior '(\w+)=(.*?)'", repr(first)))
    assert flags == {"offset": "Uniform(0.4,40)"}
    assert first["freeing"]["share_of_cost_left"].sel(fixed="idle") == pytest.approx(1)

    second = torchbgc.fit(model, table, forcing=warm(EVENTS), priors=flags, **QUIET)
    assert second.facts["cost"] < 0.1 * first.facts["cost"] and "--prior '" not in repr(second)
    assert any(problem.startswith("Not identified: a, b.") for problem in second.summary().problems)
    product = second["combinations"].isel(combination=0)
    assert product["coefficient"].values == pytest.approx([0.5, 1, 0], abs=0.01)
    assert product["value"] == pytest.approx(
        np.log(np.polyfit(table["time"], table["heat"], 1)[0]) / 2, abs=0.01
    )


def test_a_fit_cannot_infer_the_errors():
    with pytest.raises(InputError, match="cannot infer error_sd_heat. Use `sample`"):
        torchbgc.fit(
            column(), bottles(0), forcing=warm(EVENTS), priors={"error_sd_heat": "Exponential(1)"}, **QUIET
        )


@pytest.mark.parametrize(
    "options, mean",
    [({}, 1.5), ({"match_radius": 50}, 7 / 3), ({"match_radius": 50, "match_trajectories": 1}, 1)],
)
def test_the_matching_of_trajectories_has_options(options, mean):
    forcing = drifters([1.0, 2.0, 4.0], latitude=[50.0, 50.1, 50.4])
    where = {"time": [1.0] * 4, "latitude": 50.0, "longitude": 0.0}
    assert predicted(column(**options), forcing, **where) == pytest.approx([mean] * 4)


def test_a_column_takes_a_step_and_says_why_it_takes_no_drift():
    stepped = torchbgc.simulate(column().with_step(1 / 24), forcing=warm(2), **QUIET)
    assert stepped.facts["steps_per_day"] == 24
    with pytest.raises(InputError, match="at most 1 day"):
        column().with_step(7)
    with pytest.raises(InputError, match="needs a filter"):
        column().with_drift({"gain": 0.1})
