"""A name that a result cannot hold is met before the work."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr

import torchbgc
from torchbgc import Forcing, ModelError, NormalError, Parameter, State, TorchbgcWarning
from torchbgc.methods.driver import Driver

pytestmark = pytest.mark.filterwarnings("error::torchbgc.TorchbgcWarning", "ignore:No --forcing")
SMALL = {"chains": 2, "warmup": 1, "draws": 2, "paths": 2, "progress": False}


def sampled(free="k", fixed="c", hidden="Y", observed="Z", forcing="F", units="1", drifting=(), **options):
    class Named(torchbgc.Model):
        def diagnose(self, v):
            return dict.fromkeys(self.states, v[free])

    Named.parameters = {free: Parameter(torchbgc.log_normal(1, 1), units), fixed: Parameter(value=1)}
    Named.states = dict.fromkeys(["X", hidden, observed], State())
    Named.forcing = {forcing: Forcing(climatology=[1.0] * 12)}
    Named.observed = dict.fromkeys(["X", observed], NormalError(0.5))
    Named.drifting = dict.fromkeys(drifting, torchbgc.RandomWalk(0.1))
    obs = {"time": [0, 1], "X": [1, "<2"], observed: [1, 1]}
    return torchbgc.sample(Named, obs, compute=torchbgc.Compute("torch"), **SMALL | options)


@pytest.fixture
def no_work():
    with mock.patch.object(Driver, "run", side_effect=AssertionError("the work began")):
        yield


@pytest.mark.parametrize(
    "names, words",
    [
        ({"free": "C/N"}, "slash"),
        ({"hidden": "C/N"}, "slash"),
        ({"forcing": "Q/V"}, "slash"),
        ({"fixed": "C/N", "drifting": ["C/N"]}, "slash"),
        ({"hidden": 3}, "must be text"),
        ({"observed": "time_X"}, "the times of X"),
        ({"observed": "X_censored"}, "the limits of X"),
        ({"hidden": "k_t", "drifting": ["k"]}, "the path of k"),
        ({"hidden": "time"}, "the clock"),
    ],
)
def test_a_name_that_no_result_can_hold_is_refused(no_work, names, words):
    with pytest.raises(ModelError, match=words):
        sampled(**names)


@pytest.mark.parametrize(
    "names",
    [{"free": " k"}, {"hidden": ""}, {"forcing": "F "}, {"observed": "Z" * 252}, {"units": None}],
    ids=lambda names: next(iter(names)),
)
def test_a_name_that_no_file_can_hold_is_refused_only_with_an_output(names):
    with (
        mock.patch.object(Driver, "run", side_effect=AssertionError),
        pytest.raises(ModelError, match="run.nc"),
    ):
        sampled(**names, output="run.nc")
    with pytest.warns(TorchbgcWarning, match="cannot be saved"):
        run = sampled(**names)
    with pytest.raises((ValueError, TypeError, RuntimeError)):
        run.tree.to_netcdf("run.nc", engine="netcdf4")


def test_odd_names_that_a_file_can_hold_are_kept():
    sampled(free="µ max", fixed="C/N", hidden="time_X", observed="1st", forcing="now", units=1, output="run.nc")
    run = torchbgc.open_run("run.nc")
    assert "µ max" in run["posterior"] and {"time_X", "1st"} <= set(run["states"])


def test_a_parameter_may_be_named_time():
    run = sampled(free="time", output="run.nc")
    assert np.isfinite(torchbgc.open_run("run.nc").summary().table.loc["time", "mean"])
    assert torchbgc.forecast(run, 2, members=2, progress=False)["predictions"].sizes["time"] == 2


@pytest.mark.parametrize("tracer, profile", [("depth", "Z"), ("Y", "trajectory"), ("Y", "depth_N")])
def test_a_columns_axes_are_not_for_its_variables(no_work, tracer, profile):
    class Named(torchbgc.ColumnModel):
        parameters = {"k": Parameter(torchbgc.log_normal(1, 1))}
        tracers = {"N": State(), tracer: State()}
        observed = dict.fromkeys(["N", profile], torchbgc.Profile("1"))

        def initial(self, v):
            return dict.fromkeys(self.tracers, v.nitrate)

        def rates(self, v):
            return dict.fromkeys(self.tracers, -v.k * v.N)

        def diagnose(self, v):
            return {profile: v.N}

    forcing = xr.Dataset(
        {"temperature": 12.0, "par": 100.0, "diffusivity": ((), 1e-4, {"units": "m2 s-1"}), "nitrate": 4.0}
    )
    bottles = {"time": [0, 1, 1], "depth": [5, 30, 90], "N": [1, 2, 3]}
    with pytest.raises(ModelError, match="needs another name"):
        torchbgc.fit(
            Named(layers=3), bottles, forcing=forcing, compute=torchbgc.Compute("torch"), progress=False
        )


def test_a_covariate_with_a_slash_is_stored_under_another_name():
    def log_likelihood(name):
        counts = {"time": [0, 7, 14], "site": ["bay"] * 3, "count": [1.0, 2.0, 4.0], name: [16.0, 12.0, 9.0]}
        model = torchbgc.load_model("hab", covariates=name, season=(1, 12))
        params = {f"beta2_{name}": 0.5, "mu0": 3.0, "tau0": 0.9}
        options = {"particles": 32, "polygons": torchbgc.Polygons(retention=0.5), "output": f"{len(name)}.nc"}
        return torchbgc.filter(model, counts, params=params, **options).facts["log_likelihood"]

    assert log_likelihood("N/P") == log_likelihood("ratio") > -np.inf
    assert torchbgc.open_run("3.nc")["constant_data"]["N_per_P"].values.ravel().tolist() == [16, 12, 9]
