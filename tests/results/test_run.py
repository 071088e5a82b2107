from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import torchbgc
from torchbgc.results.diagnostics import convergence, crps


def test_a_result_opens_without_torchbgc(linear_posterior):
    linear_posterior.save("run.nc")
    with xr.open_datatree("run.nc") as tree:
        assert {"posterior", "sample_stats", "observed_data", "states", "prior", "posterior_predictive"} <= set(
            tree.children
        )
        assert tree["posterior"]["level"].dims == ("chain", "draw") and tree.attrs["format_version"] == 1
    assert torchbgc.open_run("run.nc").summary().to_dict() == linear_posterior.summary().to_dict()


def test_a_result_is_read_afresh_while_the_user_holds_the_file_that_it_replaced():
    torchbgc.simulate("npz", end=5, output="run.nc", progress=False)
    with xr.open_datatree("run.nc"):
        torchbgc.simulate("npz", end=9, output="run.nc", overwrite=True, progress=False)
        assert torchbgc.open_run("run.nc")["states"]["time"][-1] == 9


def test_newer_and_foreign_files_are_refused(linear_posterior):
    tree = linear_posterior.tree.copy()
    tree.attrs["format_version"] = 99
    tree.to_netcdf("newer.nc")
    Path("text.nc").write_text("hello")
    for path, words in (
        ("newer.nc", "Upgrade"),
        ("text.nc", "not a torchbgc result"),
        ("absent.nc", "no result file"),
    ):
        with pytest.raises(torchbgc.InputError, match=words):
            torchbgc.open_run(path)


def test_text_stays_text_in_a_spreadsheet():
    counts = pd.DataFrame({"time": [0, 7], "site": ["=1+1", "@home"], "density": [0.02, 0.03]})
    run = torchbgc.simulate(
        "hab", design=torchbgc.Design(like=counts), polygons=torchbgc.Polygons(retention=0.5)
    )
    run.to_csv("tables")
    assert set(pd.read_csv("tables/states.csv")["polygon"].dropna()) == {"'=1+1", "'@home"}


def test_diagnostics_against_closed_forms():
    source = np.random.default_rng(0)
    assert crps(source.normal(size=(200_000, 1)), np.ones(1))[0] == pytest.approx(
        2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - np.pi**-0.5, abs=0.006
    )
    draws = source.normal(size=(4, 20_000, 1))
    for n in range(1, 20_000):
        draws[:, n] += 0.6 * draws[:, n - 1]
    assert convergence(draws)["ess_bulk"][0] == pytest.approx(80_000 * 0.4 / 1.6, rel=0.1)
    assert convergence(draws + np.arange(4)[:, None, None])["r_hat"][0] > 1.2
