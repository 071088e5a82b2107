"""The Nile against the Kalman filter, and each unit of time against the same data in plain steps."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.datasets import nile

import torchbgc as bgc
from tests.recipes.manual import log_likelihood, recipe

Level = recipe("Level")["Level"]
NILE = nile.load_pandas().data.rename(columns={"volume": "flow"}).astype({"year": int})


def kalman(flows, change=40.0, error=120.0):
    mean, variance, total = 1100.0, 200.0**2 - change**2, 0.0
    for y in flows:
        variance += change**2
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + error**2))
        gain = variance / (variance + error**2)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    return total, mean, variance


def test_the_nile_from_a_column_of_years():
    NILE.to_csv("nile.csv", index=False)
    exact, mean, variance = kalman(NILE["flow"])
    assert log_likelihood(Level, "nile.csv", method="gaussian") == pytest.approx(exact, abs=2e-3)
    run = bgc.filter(Level, "nile.csv", method="guided", paths=4000, output="run.nc")
    assert run.facts["log_likelihood"] == pytest.approx(exact, abs=2e-3) and run.summary().trusted
    assert run["states"]["time"].values.tolist() == NILE["year"].tolist()
    for until in (1980, "1980-01-01"):
        last = bgc.forecast("run.nc", until, model=Level)["predictions"]["flow"].isel(time=-1)
        assert last["time"] == 1980
        assert last.mean() == pytest.approx(mean, abs=4 * (variance + 10 * 40**2) ** 0.5 / 4000**0.5)
    assert log_likelihood(Level, "run.nc", method="gaussian") == pytest.approx(exact, abs=2e-3)


STEPS = np.arange(30)
TIMES = [
    ("year", {"date": pd.date_range("1950-07-01", periods=30, freq="12MS")}),
    ("year", {"year": 1950.5 + STEPS}),
    ("year", {"year": 90 + STEPS}),
    ("year", {"time": STEPS}),
    ("month", {"date": pd.date_range("2003-04-30", periods=30, freq="ME")}),
    ("month", {"year": 2003 + STEPS // 12, "month": STEPS % 12 + 1}),
    ("month", {"year": 2003 + (STEPS + 0.5) / 12}),
    ("month", {"month": STEPS + 1}),
    ("week", {"week": STEPS}),
    ("week", {"day": 7 * STEPS}),
    ("week", {"date": pd.date_range("2003-04-30", periods=30, freq="7D")}),
    ("hour", {"time (min)": 60 * STEPS}),
    ("hour", {"hours": STEPS}),
    ("hour", {"date": pd.date_range("2003-04-30 06:00", periods=30, freq="h")}),
]


@pytest.mark.parametrize("unit, times", TIMES)
def test_each_row_is_one_step(unit, times):
    model = type("Other", (Level,), {"time_unit": unit})
    data = pd.DataFrame(times | {"flow": NILE["flow"][:30].to_numpy()})
    run = bgc.filter(model, data, method="gaussian", paths=2)
    assert run.facts["log_likelihood"] == pytest.approx(kalman(data["flow"])[0], abs=1e-3)
    assert run["states"].sizes["time"] == 30
    if "date" in times:
        np.testing.assert_array_equal(run["states"]["time"], times["date"])


def test_forcing_with_dates_beside_a_column_of_years():
    class Dammed(Level):
        forcing = {"taken": bgc.Forcing()}

        def after_step(self, v, noise):
            return {"flow": v.flow - v.taken + v.change * noise.normal()}

    forcing = {
        "date": pd.date_range("1871-01-01", periods=100, freq="YS"),
        "taken": 250.0 * (NILE["year"] == 1899),
    }
    exact = kalman(NILE["flow"] + 250 * (NILE["year"] >= 1899))[0]
    assert log_likelihood(Dammed, NILE, forcing=pd.DataFrame(forcing), method="gaussian") == pytest.approx(
        exact, abs=2e-3
    )


class Undeclared(bgc.Model):
    parameters, states, observed = Level.parameters, Level.states, Level.observed
    initial, after_step = Level.initial, Level.after_step


@pytest.mark.parametrize("unit, times", [TIMES[n] for n in (0, 1, 5, 6, 8)])
def test_a_model_that_declares_none_is_warned(unit, times):
    data = pd.DataFrame(times | {"flow": 1000.0})[:4]
    with pytest.warns(bgc.TorchbgcWarning, match=f'time_unit = "{unit}"'):
        log_likelihood(Undeclared, data, particles=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bgc.TorchbgcWarning)
        log_likelihood(type("Daily", (Undeclared,), {"time_unit": "day"}), data, particles=2)


def test_an_unknown_unit():
    with pytest.raises(bgc.ModelError, match="Did you mean 'year'"):
        bgc.simulate(type("Wrong", (Level,), {"time_unit": "yaer"}))
