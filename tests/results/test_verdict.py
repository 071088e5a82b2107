"""The verdict lists its checks, and keeps what the user was warned of."""

import html
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbgc
from tests.released.jobs import STORED
from tests.support import OBS, Linear, printed_by

pytestmark = pytest.mark.filterwarnings("ignore::torchbgc.TorchbgcWarning")
NPZD = type(torchbgc.load_model("npzd"))
FEW = {"particles": 64, "paths": 4, "progress": False}
BOTTLES = pd.DataFrame({"time": [1, 2, 3], "station": ["A", "B", "A"], "N": [170.0, 180.0, 175.0]})


def notes(run):
    return " ".join(run.summary().notes)


def stored(name):
    return torchbgc.open_run(STORED / "50d54a8" / f"{name}.nc")


def test_every_form_of_a_reopened_run_has_its_checks_and_its_warnings():
    with warnings.catch_warnings(action="ignore"):
        torchbgc.filter("npzd", BOTTLES, output="run.nc", **FEW)
    run = torchbgc.open_run("run.nc")
    forms = [
        " ".join(str(run).split()),
        html.unescape(run._repr_html_()),
        json.dumps(printed_by("summary run.nc")),
        html.unescape(torchbgc.report(run, "run.html").read_text().split("<h2>Inputs")[0]),
    ]
    for form in forms:
        for words in ("one particle took", "far outside", "Station Papa", "one place", "mg N m-3 was assumed"):
            assert words in form
    assert run.summary().trusted


@pytest.mark.parametrize(
    "name, checks",
    [
        ("dram", {"warm-up", "R-hat", "ESS", "sticking"}),
        ("dram-algae", {"warm-up", "runaways", "R-hat", "ESS", "sticking"}),
        ("pmmh-npzd", {"warm-up", "R-hat", "ESS", "sticking", "noise"}),
        ("simulate-hab", {"finite states"}),
        ("svi-hab", {"ELBO", "detections", "season", "sampling"}),
    ],
)
def test_an_old_result_lists_what_was_checked_then(name, checks):
    assert set(stored(name).summary().checks) == checks


@pytest.mark.parametrize("checks", [[], ["has checks"]])
def test_a_run_with_no_check_is_no_clean_bill(checks):
    run = stored("ukf")
    run.tree.attrs["checks"] = json.dumps(checks)
    assert "Nothing was checked" in str(run) and "no reason" not in str(run)
    assert run.summary().to_dict()["checks"] == [] and not run.summary().trusted


def test_a_check_of_ones_own_is_shown_by_its_name():
    run = stored("ukf")
    run.tree.attrs["checks"] = json.dumps(["Pareto <k>"])
    assert run.summary().to_dict()["checks"] == ["Pareto <k>"]
    assert "Pareto &lt;k&gt;" in run._repr_html_()


def test_a_check_that_could_not_run_is_not_listed():
    run = torchbgc.filter(Linear, OBS, params={"sigma": 1e-30}, **FEW)
    assert run.summary().checks == ["solver", "zero likelihood"]


def test_blooms_that_overflow_are_a_problem():
    model = torchbgc.load_model("hab", polygons=2, weeks=40, season=(1, 12))
    run = torchbgc.simulate(model, params={"alpha": 300, "mu0": 5, "tau0": 0.99}, progress=False)
    assert "not finite" in run.summary().problems[0]


def test_a_simulation_names_station_papa_without_raising_a_warning():
    with warnings.catch_warnings(action="error", category=torchbgc.TorchbgcWarning):
        run = torchbgc.simulate("npzd", end=8, output="data.nc", progress=False)
        again = torchbgc.filter("npzd", "data.nc", **FEW)
        third = torchbgc.filter("npzd", again, **FEW)
        ahead = torchbgc.forecast(run, 10, members=4, progress=False)
    for each in (run, again, third, ahead):
        assert "Station Papa" in notes(each) and each.summary().trusted


def test_the_climatology_in_an_old_result_is_named():
    old = stored("pmmh-npzd")
    assert "Station Papa" in notes(torchbgc.filter("npzd", old, **FEW))


def test_other_forcing_is_not_called_station_papas():
    class Elsewhere(NPZD):
        forcing = {
            name: replace(one, climatology=one.climatology and [1.1 * mean for mean in one.climatology])
            for name, one in NPZD.forcing.items()
        }

    class Warmer(NPZD):
        forcing = {**NPZD.forcing, "temperature": Elsewhere.forcing["temperature"]}

    own = torchbgc.simulate(Elsewhere, end=8, progress=False)
    for run in (own, torchbgc.filter("npzd", own, **FEW)):
        assert "climatology" in notes(run) and "Papa" not in notes(run)
    assert "Papa (for par, mld, deep_nitrate)" in notes(torchbgc.simulate(Warmer, end=2, progress=False))

    measured = pd.DataFrame({"time": np.arange(9), "temp": 6, "par": 20, "mld": 50, "deep_nitrate": 200})
    at_papa = torchbgc.simulate("npzd", end=8, progress=False)
    assert "climatology" not in notes(torchbgc.filter("npzd", at_papa, forcing=measured, **FEW))


def test_plausible_units_and_chosen_depths_are_noted_without_a_warning():
    pd.DataFrame({"time": [1, 2, 3], "depth": [0, 5, 80], "Chla": 0.5}).to_csv("chl.csv", index=False)
    with warnings.catch_warnings(action="error", category=torchbgc.TorchbgcWarning):
        run = torchbgc.filter("npz", "chl.csv", reading=torchbgc.Reading(where={"depth": "0:10"}), **FEW)
    assert "was assumed" in notes(run) and "'depth' takes 2 values" in notes(run)
    Path("chl.csv").unlink()
    assert notes(torchbgc.filter("npz", run, **FEW)) == notes(run)


def test_stated_units_and_an_earlier_commands_warnings_leave_no_note():
    torchbgc.filter("npzd", BOTTLES, **FEW)
    stated = torchbgc.Reading(units={"Chla": "mg m-3"})
    assert notes(torchbgc.filter("npz", {"time": [1, 2], "Chla": [0.5, 0.5]}, reading=stated, **FEW)) == ""
