"""Results and checkpoints that a release wrote open whole, and go on. They stand for users' own files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import torchbgc
from tests.released.jobs import INTERRUPTED_JOBS, JOBS, RELEASES, STORED, assert_has_tables
from tests.released.user_models import Linear
from tests.support import (
    OBS,
    assert_normal_draws,
    exact_log_likelihood,
    exact_states,
    level_without_noise,
    printed_by,
)
from torchbgc import plots

pytestmark = pytest.mark.filterwarnings("ignore:No --forcing")
RESULTS = [path for release in RELEASES for path in sorted(release.glob("*.nc"))]
#: Other columns are diagnostics, whose estimators a library may improve.
PLAIN_COLUMNS = {"mean", "sd", "2.5%", "97.5%", "estimate", "standard_error", "truth"}


def assert_opens_whole(path):
    """All of it is read at once, so the file may then be replaced or deleted."""
    copy = Path(shutil.copy(path, "copy.nc"))
    run = torchbgc.open_run(copy)
    copy.unlink()
    with xr.open_datatree(path) as raw:
        for name, group in raw.children.items():
            xr.testing.assert_identical(run[name][list(group.variables)], group.to_dataset())
        assert json.loads(raw.attrs["facts"]).keys() <= run.facts.keys()
        assert json.loads(raw.attrs["settings"]).items() <= run.settings.items()
        assert set(json.loads(raw.attrs["problems"])) <= set(run.summary().problems)
        assert set(json.loads(raw.attrs["notes"])) <= set(run.summary().notes)


def assert_says(says, said, place):
    """The same values, at every depth. There may be more keys."""
    if isinstance(said, dict):
        for key in said:
            assert_says(says[key], said[key], f"{place}.{key}")
    else:
        assert says == said, place


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_result_opens_whole_and_says_what_it_said(path):
    assert_opens_whole(path)
    released = json.loads(path.with_suffix(".json").read_text())
    run = torchbgc.open_run(path)
    said, says = released["printed"], run.summary().to_dict()
    for name in said.keys() - {"trusted", "warnings", "notes", "parameters"}:
        assert_says(says[name], said[name], name)
    assert said["trusted"] or not says["trusted"]  # new checks may find new faults
    for name, row in said["parameters"].items():
        assert row.keys() <= says["parameters"][name].keys()
        for column in PLAIN_COLUMNS & row.keys():
            assert says["parameters"][name][column] == pytest.approx(row[column], rel=1e-9)
    assert_has_tables(run, released["tables"])
    run.save("again.nc")
    assert torchbgc.open_run("again.nc").summary().to_dict() == says


@pytest.mark.parametrize(
    "name, figures",
    [
        ("pmmh-ukf", "states parameters traces ess"),
        ("pmmh-hab", "pairs map residency"),
        ("simulate-npzd", "forcing"),
        ("svi-hab", "elbo blooms"),
        ("forecast-hab", "risk"),
        ("least-squares", "sections profiles residuals"),
    ],
)
def test_a_result_is_drawn_from_its_path(release, name, figures):
    for figure in figures.split():
        drawn = getattr(plots, f"plot_{figure}")(release / f"{name}.nc")
        assert isinstance(drawn, Figure) and any(axes.has_data() for axes in drawn.axes), figure


def test_a_result_serves_as_an_input(release):
    run = torchbgc.filter("npz", release / "simulate-npz.nc", particles=16, paths=0)
    xr.testing.assert_allclose(
        run["observed_data"], torchbgc.open_run(release / "simulate-npz.nc")["observed_data"]
    )
    fixed = torchbgc.simulate(Linear, params=release / "smc2.nc", end=1).settings["model"]["fixed"]
    assert fixed["level"] == np.median(torchbgc.open_run(release / "smc2.nc")["posterior"]["level"])


def test_a_stored_drift_comes_back_in_a_forecast(release):
    ahead = torchbgc.forecast(release / "particle-npz.nc", "2019-04-13", members=2000)["predictions"]
    change = np.log(ahead["g_t"].isel(time=1) / ahead["g_t"].isel(time=0)).values.ravel()
    assert_normal_draws(change, 0, 0.02, 2000)


def resumed(release, name, more, marks):
    """The stored run, and the job once it has gone on from its checkpoint.

    A run that started afresh would repeat the stored one, since it has the same seed. To tell the two apart,
    `marks` are added to entries of the copied checkpoint that have no bearing on the later steps.
    """
    shutil.copy(release / f"{name}.nc", ".")
    with np.load(release / f"{name}.nc.checkpoint") as archive:
        entries = dict(archive)
    for entry, mark in marks.items():
        entries[entry] = entries[entry] + mark
    with Path(f"{name}.nc.checkpoint").open("wb") as file:
        np.savez(file, **entries)
    line = (JOBS | INTERRUPTED_JOBS)[name]
    assert "interrupted" not in printed_by(f"{line} -o {name}.nc --resume {more}")
    return torchbgc.open_run(release / f"{name}.nc"), torchbgc.open_run(f"{name}.nc")


def level_with_noise():
    return exact_states([1000], level=0, level_sd=2)


def assert_chains_find(run, exact):
    row = run.summary().table.loc["level"]
    assert row["ess_bulk"] > 100
    assert_normal_draws(run["posterior"]["level"].values.ravel(), *exact, min(row["ess_bulk"], row["ess_tail"]))


@pytest.mark.parametrize(
    "name, draws, exact",
    [
        ("pmmh-npzd", 10, None),
        ("pmmh-hab", 10, None),
        ("dram-algae", 10, None),
        ("pmmh-ukf", 150, level_with_noise),
        ("dram", 150, level_without_noise),
    ],
)
def test_chains_go_on_from_their_stored_draws(release, name, draws, exact):
    old, new = resumed(release, name, f"--draws {draws}", {"history log_likelihood": 1})
    assert new["posterior"].sizes["draw"] == draws
    xr.testing.assert_equal(new["posterior"].isel(draw=slice(8)), old["posterior"])
    xr.testing.assert_equal(new["warmup_posterior"], old["warmup_posterior"])
    estimates = [run["sample_stats"]["log_likelihood_estimate"][:, :8] for run in (new, old)]
    np.testing.assert_allclose(estimates[0] - estimates[1], 1.0)
    if exact:
        assert_chains_find(new, exact())


def test_chains_go_on_from_within_their_warm_up(release):
    old, new = resumed(release, "pmmh-interrupted", "--draws 150", {"history log_likelihood": 1})
    before = xr.concat([old["warmup_sample_stats"], old["sample_stats"]], "draw")["log_likelihood_estimate"]
    after = new["warmup_sample_stats"]["log_likelihood_estimate"]
    assert before.sizes["draw"] == 3 and after.sizes["draw"] == 6
    np.testing.assert_allclose(after.values[:, :3] - before.values, 1.0)
    assert_chains_find(new, level_with_noise())


def test_a_finished_population_comes_back_as_it_was(release):
    old, new = resumed(release, "smc2", "", {"evidence": 100})
    assert new.facts["log_evidence"] == pytest.approx(old.facts["log_evidence"] + 100)
    xr.testing.assert_allclose(new["posterior"], old["posterior"])


def test_a_population_takes_in_the_rest_of_the_data(release):
    old, new = resumed(release, "smc2-interrupted", "", {"evidence": 100})
    assert (old.facts["rows_used"], new.facts["rows_used"]) == (5, 9)
    # Over 60 seeds, this job's log evidence has an SD of 0.13, and its members are worth 180 independent draws.
    assert abs(new.facts["log_evidence"] - 100 - exact_log_likelihood(0, level_sd=2)) < 4 * 0.13
    assert_normal_draws(new["posterior"]["level"].values.ravel(), *level_with_noise(), 180)


def test_a_gaussian_fit_goes_on_from_its_stored_steps(release):
    old, new = resumed(release, "svi", "--steps 2000", {"elbo": -1})
    np.testing.assert_allclose(new["elbo"]["elbo"][:, :50], old["elbo"]["elbo"] - 1)
    assert new.facts["converged"]
    # The guide's family holds the exact posterior, and over 20 seeds the fit is worth 700 independent draws.
    assert_normal_draws(new["posterior"]["level"].values.ravel(), *level_without_noise(), 700)


def test_a_bloom_fit_goes_on_from_each_restart(release):
    old, new = resumed(release, "svi-hab", "--steps 100", {"0:elbo": -1, "1:elbo": -1})
    assert new["elbo"]["elbo"].shape == (2, 100)
    before, after = (np.sort(run["elbo"]["elbo"][:, :50].mean("step")) for run in (old, new))
    np.testing.assert_allclose(after, before - 1)


def test_least_squares_goes_on_from_its_best_point(release):
    mark = np.zeros((3, 9))
    mark[1, -2] = 100  # the cost that the second start reached
    old, new = resumed(release, "least-squares", "--steps 30", {"runs": mark})
    np.testing.assert_allclose(new["estimate"]["cost_of_start"], old["estimate"]["cost_of_start"] + [0, 100])
    assert new.facts["cost"] < old.facts["cost"]


def test_a_run_made_in_python_opens_forecasts_and_resumes():
    for path in STORED.glob("format-1.nc*"):
        shutil.copy(path, ".")
    assert_opens_whole("format-1.nc")
    old = torchbgc.open_run("format-1.nc")
    assert list(old.summary().table.index) == ["level"]
    assert torchbgc.forecast(old, 14, model=Linear)["predictions"].sizes["time"] == 3
    longer = torchbgc.sample(
        Linear, OBS, particles=20, warmup=4, draws=12, paths=4, output="format-1.nc", resume=True
    )
    xr.testing.assert_equal(longer["posterior"].isel(draw=slice(8)), old["posterior"])
