"""Each kind of model from simulation to report."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import torchbgc
from tests.support import Linear
from torchbgc import Design, InputError, plots


def titles(run):
    page = torchbgc.report(run, "report.html", overwrite=True).read_text()
    assert "http" not in page.replace("http-equiv", "").split("base64")[0] and "<script" not in page
    return [part.split('"')[0] for part in page.split('<img alt="')[1:]]


def test_a_twin_recovers_its_truth_and_is_reported():
    run = torchbgc.twin(Linear, {"level": 3}, Design({"x": 1}, {"x": 0.3}), end=100, warmup=20, draws=100)
    row = run.summary().table.loc["level"]
    assert row["truth"] == 3 and abs(row["mean"] - 3) < 4 * row["sd"] < 1
    assert run.summary().scores["truth_inside_95"]["x"] > 0.85
    assert titles(torchbgc.forecast(run, 110)) == ["Parameters", "States", "Traces"]
    page = Path("report.html").read_text()
    assert page.index("no reason to distrust") < page.index("The data informed") < page.index("<table")
    labels = [text.get_text() for text in plots.plot_states(run).legends[0].texts]
    assert {"posterior, 95%", "an observation, 95%", "truth", "observed"} < set(labels)


def test_a_forecast_is_scored_against_the_prior():
    synthetic = torchbgc.simulate(Linear, params={"level": 3}, design=Design({"x": 2}), end=260)
    scores = (
        torchbgc.forecast(torchbgc.sample(Linear, synthetic, end=60, warmup=20, draws=100), 260, obs=synthetic)
        .summary()
        .scores
    )
    assert (
        scores["count"]["x"] == 100
        and scores["inside_95"]["x"] >= 85
        and scores["crps"]["x"] < scores["prior_crps"]["x"] / 2
    )


def test_a_column_twin_is_recovered_and_what_is_not_identified_is_named():
    model = torchbgc.load_model("column", trajectories=4, layers=6, size_classes=2, steps_per_day=1)
    model = model.with_values({name: p.typical for name, p in model.parameters.items()})
    truth, time = {"G_max": 2.5, "affinity_a": 0.6}, np.arange(41.0)
    forcing = xr.Dataset(
        {"temperature": 12.0, "par": ("time", 100 + 5 * time), "diffusivity": 1e-4, "nitrate": 1.0},
        {"time": time},
    )
    synthetic = torchbgc.simulate(model, forcing=forcing, params=truth)
    priors = {"G_max": "Uniform(0.1, 5)", "affinity_a": "Uniform(0.1, 5)", "k_P": "Uniform(0.0399, 0.0401)"}
    run = torchbgc.fit(model, synthetic, priors=priors, restarts=1, output="run.nc")
    table = run.summary().table
    for name, value in truth.items():
        assert abs(table["estimate"][name] - value) < 4 * table["standard_error"][name] < value / 2
    assert any("Not identified: k_P" in text for text in run.summary().problems)
    assert titles("run.nc") == ["Profiles", "Residuals", "Sections"]
    again = torchbgc.fit(model, synthetic, priors=priors, restarts=1, output="run.nc", resume=True)
    xr.testing.assert_equal(again["estimate"], run["estimate"])


def test_blooms_are_fitted_forecast_and_mapped():
    model, names = (
        torchbgc.load_model("hab", polygons=4, weeks=100, sampled=0.7, covariates="warmth"),
        [f"bay {n}" for n in range(1, 5)],
    )
    synthetic = torchbgc.simulate(model, params={"mu0": -2.5}, output="counts.nc")
    shapes = [
        {
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [[[n, 0], [n + 1, 0], [n, 1]]]},
        }
        for n, name in enumerate(names)
    ]
    Path("bays.json").write_text(json.dumps({"features": shapes}))
    run = torchbgc.fit(
        model,
        "counts.nc",
        end="2019-03-31",
        restarts=1,
        polygons=torchbgc.Polygons(geometry="bays.json"),
        output="fit.nc",
    )
    assert run.facts["converged"] and run.summary().table["mean"]["alpha"] == pytest.approx(1, rel=0.25)
    wrong = abs(run["probabilities"]["favourable"] - synthetic["states"]["favourable"][0, 0]) > 0.5
    assert wrong.mean() < 0.15
    ahead = torchbgc.forecast("fit.nc", "2019-12-01", obs="counts.nc", forcing="counts.nc", threshold=0.5)
    brier = ahead.summary().scores["brier"]
    assert brier["one week ahead"] < brier["climatology"] and ahead["risk"]["exceedance"].shape == (35, 4)
    assert titles(ahead) == [
        "Parameters",
        "Risk",
        "Blooms",
        "Map",
        "Residency and retention",
        "Pairs",
        "Convergence",
    ]
    with pytest.raises(InputError, match="--threshold"):
        torchbgc.forecast(run, "2019-12-01")


def test_users_text_stays_text_in_the_report():
    counts = {"time": [0, 7], "site": [r"$\broken{$", "<script>alert(1)</script>"], "density": [0.02, 0.03]}
    model = torchbgc.load_model("hab")._with(source="<script>alert(2)</script>")
    assert "Blooms" in titles(
        torchbgc.simulate(model, design=Design(like=counts), polygons=torchbgc.Polygons(retention=0.5))
    )
    assert "&lt;script&gt;alert(2)" in Path("report.html").read_text()
