"""What the released attributes, methods, flags and aliases do, as a user's program relies on it."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
import xarray as xr
from scipy import stats

import torchbgc
from tests.released.interface import read_record
from tests.released.jobs import STORED
from tests.released.user_models import Linear, Relaxing
from tests.support import OBS, level_without_noise, printed_by, run_command

EAGER = torchbgc.Compute(backend="torch")


def test_a_run_and_its_summary():
    run = torchbgc.filter(Linear, "linear.csv", particles=500, paths=7, seed=3, output="run.nc")
    assert isinstance(run.tree, xr.DataTree) and isinstance(run["states"], xr.Dataset)
    assert run["states"]["x"].shape == (1, 7, 13)
    assert "states" in run and "posterior" not in run
    with pytest.raises(torchbgc.InputError, match="Did you mean 'states'"):
        run["state"]
    assert run.facts["particles"] == 500 and run.settings["seed"] == 3
    assert isinstance(run.model, Linear)
    summary = run.summary()
    assert isinstance(summary, torchbgc.Summary) and summary.trusted is True and summary.problems == []
    assert summary.to_dict()["log_likelihood"] == run.facts["log_likelihood"]
    assert summary.scores.loc["x", "count"] == 9 and summary.table.empty
    with pytest.raises(torchbgc.InputError, match="exists"):
        run.save("run.nc")
    assert Path("tables/states.csv") in run.to_csv("tables")


def test_a_run_with_a_problem_is_not_trusted_and_still_exits_with_0():
    printed = printed_by("filter models.py:Linear --obs linear.csv --particles 2 --set sigma=0.01")
    assert printed["trusted"] is False and "particle" in printed["warnings"][0]
    summary = torchbgc.open_run(STORED / "format-1.nc").summary()
    assert summary.trusted is False and "Do not trust" in str(summary)


def test_a_model_is_copied_and_never_changed():
    model = torchbgc.load_model("npz")
    before = torchbgc.describe(model)
    assert torchbgc.describe(model.with_values({"g": 2}))["parameters"]["g"]["value"] == 2
    assert torchbgc.describe(model.with_priors({"N_0": "Uniform(1, 3)"}))["parameters"]["N_0"]["value"] == 2
    assert torchbgc.describe(model.with_drift({"g": 0.1}))["parameters"]["drift_g"]["value"] == 0.1
    assert model.with_step(0.5).step == 0.5
    assert torchbgc.describe(model) == before and model.step == 1 and not model.drifting


def test_the_log_posterior_and_its_parts():
    """`level` is unbounded, so its coordinate is its value. That of `sigma` is its logarithm."""
    obs = pd.read_csv("linear.csv")
    shape = 1 - np.exp(-0.3 * obs["time"])
    model = Relaxing().with_priors({"sigma": "LogNormal(0, 0.5)"})
    posterior = torchbgc.log_posterior(model, obs, compute=torchbgc.Compute(dtype="float64", rtol=1e-8))
    u = torch.tensor([1.5, -0.4], dtype=torch.float64)
    exact = stats.norm(1.5 * shape, np.exp(-0.4)).logpdf(obs["x"]).sum()
    exact += stats.norm(0, 2).logpdf(1.5) + stats.norm(0, 0.5).logpdf(-0.4)
    assert posterior.names == ["level", "sigma"]
    assert float(posterior(u)) == pytest.approx(exact, abs=1e-5)
    assert posterior(u.expand(3, 4, 2)).shape == (3, 4)
    values = {name: float(value) for name, value in posterior.values(u).items()}
    assert values == pytest.approx({"level": 1.5, "sigma": np.exp(-0.4)})
    trace = pyro.poutine.trace(pyro.condition(posterior.pyro_model, {"u": u})).get_trace()
    assert float(trace.log_prob_sum()) == pytest.approx(exact, abs=1e-5)


def test_locate_finds_a_rough_mean_and_covariance():
    exact_mean, exact_sd = level_without_noise()
    mean, covariance = torchbgc.log_posterior(Relaxing, OBS).locate()
    assert mean.shape == (1,) and covariance.shape == (1, 1)
    assert abs(float(mean) - exact_mean) < exact_sd / 2
    assert exact_sd**2 / 2 < float(covariance) < exact_sd**2 * 2


def test_the_profile_cost_and_its_parts():
    """A residual is the model less the bottle, on the scale and over the SD that `standardise` uses."""
    cost = torchbgc.profile_cost("column", "bottles.csv", forcing="station.nc")
    bottles = torchbgc.standardise("column", "bottles.csv")
    assert {"variable", "time", "depth", "value", "event", "standardised", "method"} <= set(bottles)
    parameters = torchbgc.describe("column")["parameters"]
    values = torch.tensor([[parameters[name]["value"] for name in cost.names]], dtype=torch.float64)
    predicted = cost.predict(values)[0].numpy()
    residuals = cost.residuals(values)[0].numpy()
    assert float(cost(values)) == pytest.approx(np.mean(residuals**2))
    for name, scale in (("N", np.asarray), ("Chla", np.log)):
        rows = (bottles["variable"] == name).to_numpy()
        assert bottles["standardised"][rows].std(ddof=0) == pytest.approx(1)
        sd = (scale(predicted[rows]) - scale(bottles["value"][rows])) / residuals[rows]
        assert sd.min() > 0 and np.ptp(sd) < 1e-6 * sd.min()


def test_the_flags_reach_the_run():
    Path("obs.csv").write_text("day;pigment;site\n01/02/2020;0,5;a\n03/02/2020;gone;a\n04/02/2020;0,01;a\n")
    Path("values.json").write_text('{"mu": 1.5, "k": 0.3}')
    printed_by(
        "sample npz --obs obs.csv -o run.nc --params values.json --set k=0.4 --prior 'g=Uniform(0.5, 2)' "
        "--drift mu=0.01 --step 0.5 --start 2020-01-31 --end 2020-02-05 --map Chla=pigment --map time=day "
        "--units Chla=ug/L --detection-limit Chla=0.05 --where site=a --missing gone --date-order dmy "
        "--decimal , --encoding utf-8 --origin 2020-01-01 --max-gap 9.5 --seed 7 --backend fused --device cpu "
        "--dtype float64 --threads 1 --solver dopri5 --rtol 1e-4 --method pmmh --particles 17 --chains 3 "
        "--warmup 2 --draws 5 --paths 6 --resampling stratified --ess-threshold 0.7"
    )
    run = torchbgc.open_run("run.nc")
    settings = run.settings
    wanted = {"seed": 7, "start": "2020-01-31", "end": "2020-02-05", "method": "pmmh", "particles": 17}
    assert wanted.items() | {("resampling", "stratified"), ("ess_threshold", 0.7)} <= settings.items()
    wanted = {"backend": "fused", "device": "cpu", "dtype": "float64", "threads": 1, "solver": "dopri5"}
    assert (wanted | {"rtol": 1e-4}).items() <= settings["compute"].items()
    wanted = {"date_order": "dmy", "decimal": ",", "encoding": "utf-8", "origin": "2020-01-01", "max_gap": 9.5}
    assert (wanted | {"units": {"Chla": "ug/L"}, "where": {"site": "a"}}).items() <= settings["reading"].items()
    assert {"mu": 1.5, "k": 0.4, "drift_mu": 0.01}.items() <= settings["model"]["fixed"].items()
    assert run["posterior"]["g"].min() > 0.5 and run["posterior"]["g"].max() < 2
    assert run["posterior"]["g"].shape == (3, 5) and run["warmup_posterior"]["g"].shape == (3, 2)
    assert run["states"]["mu_t"].shape == (3, 2, 11) and run["states"]["mu_t"].dtype == np.float64
    np.testing.assert_allclose(run["observed_data"]["Chla"], [0.5, 0.05])
    assert run["observed_data"]["Chla_censored"].values.tolist() == [0, 1]


def test_overwrite_and_quiet(capsys):
    line = "simulate models.py:Linear --end 2 --backend torch -o run.nc"
    assert run_command(f"{line} --quiet")[0] == 0 and capsys.readouterr().err == ""
    assert run_command(line)[0] == 2
    assert run_command(f"{line} --overwrite")[0] == 0 and "Read" in capsys.readouterr().err


def test_summary_writes_tables():
    shutil.copy(STORED / "50d54a8" / "smc2.nc", ".")
    printed_by("summary smc2.nc --csv tables")
    draws = torchbgc.open_run("smc2.nc")["posterior"]["level"].values.ravel()
    np.testing.assert_allclose(pd.read_csv("tables/posterior.csv")["level"], draws)


def test_the_demo_writes_its_files_and_returns_the_fit():
    run = torchbgc.demo("tour", draws=4, progress=False)
    written = {path.name for path in Path("tour").iterdir()}
    assert written >= {"data.nc", "posterior.nc", "forecast.nc", "report.html", "states.png"}
    assert run["posterior"].sizes["draw"] == 4 and "predictions" not in run


def aliases(model, table):
    """The released names and aliases, each with the name that it stands for."""
    promises = read_record().get(f"model {model}, {table}", [])
    pairs = [tuple(promise.split(" means ")) for promise in promises if " means " in promise]
    return pairs + [(name, name) for name in names(model, table)]


def names(model, table):
    promises = read_record().get(f"model {model}, {table}", [])
    return [re.split(" in ", promise)[0] for promise in promises if " means " not in promise]


@pytest.mark.parametrize("model", ["npzd", "npzd-libbi"])
def test_each_alias_of_a_parameter_sets_it(model):
    for alias, name in aliases(model, "parameters"):
        assert torchbgc.load_model(model).with_values({alias: 0.123}).parameters[name].value == 0.123


@pytest.mark.filterwarnings("ignore::torchbgc.TorchbgcWarning")  # these values are not plausible
@pytest.mark.parametrize("model", ["npzd", "npzd-libbi", "algae", "npz"])
def test_each_alias_of_a_column_is_read(model):
    def forcing_with(**columns):
        return {"time": [0, 1]} | columns if columns else None

    usual = dict.fromkeys(names(model, "forcing"), [1.0, 1.0])
    for alias, name in aliases(model, "forcing"):
        others = {other: values for other, values in usual.items() if other != name}
        run = torchbgc.simulate(model, forcing=forcing_with(**others, **{alias: [2.0, 2.0]}), compute=EAGER)
        assert run["constant_data"][name].values.tolist() == [2, 2], alias
    libbi = [(f"{name}_obs", name) for name in names(model, "observed")]
    for alias, name in aliases(model, "observed") + libbi:
        obs = {"time": [1], alias: [2.0]}
        run = torchbgc.filter(model, obs, forcing=forcing_with(**usual), particles=1, paths=0, compute=EAGER)
        assert run["observed_data"][name].values.tolist() == [2], alias


@pytest.mark.parametrize(
    "name, released",
    [
        ("diffusivity", "K Kz Kv AKt"),
        ("temperature", "temp T thetao"),
        ("par", "par_surface light"),
        ("nitrate", "nitrate_climatology NO3"),
        ("phytoplankton", "phy"),
        ("sea_bed", "bottom_depth bathymetry"),
        ("latitude", "lat"),
        ("longitude", "lon"),
    ],
)
def test_each_alias_of_a_water_columns_forcing_is_read(name, released):
    fields = {"diffusivity": 1e-4, "temperature": 12.0, "par": 90.0, "nitrate": 4.0, "phytoplankton": 0.7}
    fields |= {"sea_bed": 500.0, "latitude": 50.0, "longitude": 5.0}
    for alias in released.split():
        forcing = xr.Dataset(fields).rename({name: alias})
        run = torchbgc.simulate(torchbgc.load_model("column", period=0), forcing=forcing, end=1, compute=EAGER)
        np.testing.assert_allclose(run["constant_data"][name], fields[name], rtol=1e-6, err_msg=alias)


@pytest.mark.parametrize("count", ["density", "count", "counts", "cells", "concentration", "abundance"])
@pytest.mark.parametrize("site", ["site", "location", "polygon", "station"])
def test_each_alias_of_a_bloom_count_is_read(count, site):
    design = torchbgc.Design(like={"time": [0, 7], site: ["a", "b"], count: [0.5, 0.7]})
    run = torchbgc.simulate("hab", members=2, design=design, polygons=torchbgc.Polygons(retention=0.5))
    assert run["observed_data"]["density"].values.tolist() == [0.5, 0.7]
    assert run["observed_data"]["site"].values.tolist() == ["a", "b"]
