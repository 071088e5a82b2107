"""A linear model with windows and an error for each row, against its exact likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchbgc as bgc
from tests.recipes.manual import exact_density, loadings, log_likelihood
from tests.released.user_models import Linear, Relaxing
from tests.support import assert_normal_draws

#: Windows that overlap, leave a gap, open within a day, and have a replicate.
DATA = pd.DataFrame(
    {
        "time": [3.0, 4.5, 4.5, 6.0, 7.25, 12.0, 15.0],
        "x": [0.4, 1.1, 0.7, 1.9, 1.2, 1.8, 1.0],
        "sd": [0.3, 0.8, 0.2, 0.5, 0.0, 1.0, 0.4],
        "n": [1, 4, 2, 1, 3, 5, 2],
        "days": [3.0, 2.0, 2.0, 5.5, 3.0, 0.5, 3.0],
    }
)
SDS = np.sqrt(DATA["sd"] ** 2 / DATA["n"] + 0.25**2)
ERROR = {"sd": bgc.FromData("sd"), "replicates": bgc.FromData("n"), "extra_sd": 0.25}


def observing(base=Linear, **window):
    return type("Windowed", (base,), {"observed": {"x": bgc.NormalError(**ERROR, **window)}})


WINDOWS = {
    "none": ({}, loadings(DATA["time"])),
    "fixed": ({"over": 3}, loadings(DATA["time"], 3.0)),
    "by row": ({"over": bgc.FromData("days")}, loadings(DATA["time"], DATA["days"])),
    "total": (
        {"over": bgc.FromData("days"), "total": True},
        loadings(DATA["time"], DATA["days"]) * DATA[["days"]].values,
    ),
}
AT = {"start": 0, "params": {"level": 1.5}}


@pytest.mark.parametrize(
    "window, method, backend",
    [
        *((window, "gaussian", "fused") for window in WINDOWS),
        ("by row", "gaussian", "torch"),
        ("by row", "guided", "fused"),
        ("total", "ukf", "fused"),
        ("by row", "particle", "fused"),
        ("fixed", "particle", "torch"),
    ],
)
def test_the_likelihood(window, method, backend):
    """The bootstrap filter's SD is 0.012. The others are exact, but for the solver."""
    how, rows = WINDOWS[window]
    particles = {"particles": 40_000} if method == "particle" else {}
    found = log_likelihood(
        observing(**how), DATA, method=method, compute=bgc.Compute(backend), **AT, **particles
    )
    assert found == pytest.approx(exact_density(DATA["x"], rows, SDS, 1.5), abs=0.05 if particles else 3e-3)


def test_the_posterior_its_evidence_and_its_file():
    how, rows = WINDOWS["by row"]
    model = observing(**how)
    run = bgc.sample(model, DATA, start=0, draws=300, output="run.nc")
    level = rows[:, -1]
    weighed = np.linalg.solve(rows[:, :-1] @ rows[:, :-1].T + np.diag(SDS**2), level)
    precision = 1 / 4 + weighed @ level
    effective = run.summary().table["ess_bulk"].iloc[0]
    assert_normal_draws(
        run["posterior"]["level"].values.ravel(), weighed @ DATA["x"] / precision, precision**-0.5, effective
    )
    assert run.facts["log_evidence"] == pytest.approx(exact_density(DATA["x"], rows, SDS, 0, 2.0), abs=0.03)
    assert list(run["states"]) == ["x"] and run.summary().trusted

    again = log_likelihood(model, "run.nc", method="gaussian", params=AT["params"])
    assert again == pytest.approx(exact_density(DATA["x"], rows, SDS, 1.5), abs=3e-3)
    later = DATA[:2].assign(time=[16.0, 20.0])
    with pytest.warns(bgc.TorchbgcWarning, match="Left out 1 values of x"):
        assert bgc.forecast("run.nc", 20, model=model, obs=later).summary().scores.loc["x", "count"] == 1


def test_a_deterministic_model_and_its_gradient():
    how, rows = WINDOWS["total"]
    posterior = bgc.log_posterior(observing(Relaxing, **how), DATA, start=0)
    level = posterior.locate().mean.new_tensor([1.5]).requires_grad_()
    found = posterior(level)
    found.backward()
    misses = DATA["x"] - 1.5 * rows[:, -1]
    assert found.item() == pytest.approx(
        stats.norm.logpdf(misses, 0, SDS).sum() + stats.norm.logpdf(1.5, 0, 2), rel=1e-4
    )
    assert level.grad.item() == pytest.approx((misses * rows[:, -1] / SDS**2).sum() - 1.5 / 4, rel=1e-4)


def test_a_run_starts_where_the_first_window_opens():
    run = bgc.filter(observing(over=3), DATA.assign(time=DATA["time"] + 10), particles=64, paths=2)
    assert run["states"]["time"].values[0] == 10


class Steady(bgc.Model):
    states = {"chl": bgc.State("mg m-3")}

    def diagnose(self, v):
        return {"chl": 2.0}


@pytest.mark.parametrize(
    "error, header, sds, density",
    [
        (
            bgc.NormalError(bgc.FromData("err")),
            "err",
            [300, 500],
            lambda y: stats.norm.logpdf(y, 2, [0.3, 0.5]),
        ),
        (
            bgc.NormalError(bgc.FromData("err")),
            "err (ug/L)",
            [0.3, 0.5],
            lambda y: stats.norm.logpdf(y, 2, [0.3, 0.5]),
        ),
        (
            bgc.NormalError(bgc.FromData("err")),
            "err (%)",
            [10, 20],
            lambda y: stats.norm.logpdf(y, 2, [0.15, 0.6]),
        ),
        (
            bgc.NormalError(variance=bgc.FromData("err")),
            "err",
            [9e4, 25e4],
            lambda y: stats.norm.logpdf(y, 2, [0.3, 0.5]),
        ),
        (
            bgc.StudentTError(bgc.FromData("err"), 3),
            "err",
            [300, 500],
            lambda y: stats.t.logpdf(y, 3, 2, [0.3, 0.5]),
        ),
        (
            bgc.LogNormalError(bgc.FromData("err")),
            "err",
            [0.3, 0.5],
            lambda y: stats.lognorm.logpdf(y, [0.3, 0.5], 0, 2),
        ),
        (
            bgc.LogNormalError(bgc.FromData("err", absolute=True)),
            "err",
            [300, 1500],
            lambda y: stats.lognorm.logpdf(y, np.sqrt(np.log1p([0.04, 0.25])), 0, 2),
        ),
    ],
)
def test_a_column_of_errors_is_converted_with_its_values(error, header, sds, density):
    model = type("Measured", (Steady,), {"observed": {"chl": error}})
    pd.DataFrame({"time": [0, 1], "chl (ng/L)": [1500, 3000], header: sds}).to_csv("data.csv", index=False)
    run = bgc.filter(model, "data.csv", paths=2)
    assert run.facts["log_likelihood"] == pytest.approx(density([1.5, 3.0]).sum(), rel=1e-5)
    assert log_likelihood(model, run) == pytest.approx(run.facts["log_likelihood"])


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"sd": [0.3, np.nan]}, "line 3.*has no 'sd' beside it"),
        ({"n": [0, 1]}, "line 2.*'n' that is not positive"),
        ({"days": [3, -1]}, "'days' that is not positive"),
        ({"time": [4.0, 4.0]}, "end at one time and differ"),
        ({"sd": None}, "no column named 'sd'.*--map sd=COLUMN"),
    ],
)
def test_bad_columns(changes, words):
    DATA[:2].assign(**changes).dropna(axis=1, how="all").to_csv("data.csv", index=False)
    with pytest.raises(bgc.InputError, match=words):
        bgc.filter(observing(over=bgc.FromData("days")), "data.csv", start=0)
