"""A forecast is of the run's model, but for what the user changes on purpose."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from torch.distributions import Laplace, Weibull

import torchbgc
from tests.support import ROOT
from torchbgc import Compute, Design, LogNormalError, NormalError, Parameter, RandomWalk, State
from torchbgc.modelling.fingerprint import differences, fingerprint

pytestmark = pytest.mark.filterwarnings("error::torchbgc.TorchbgcWarning", "ignore:No --forcing")
EAGER = {"compute": Compute("torch", dtype="float64", rtol=1e-7), "progress": False}
FILE = """
import torchbgc as bgc
class Decay(bgc.Model):
    parameters = {{"loss": bgc.Parameter(value={loss}), "gain": bgc.Parameter(value=0.0)}}
    states = {{"P": bgc.State()}}
    observed = {{"P": bgc.LogNormalError(sd=0.1)}}
    def initial(self, v, noise):
        return {{"P": 1.0}}
    def rates(self, v):
        return {{"P": {factor} * (v.gain - v.loss) * v.P}}
"""


class Decay(torchbgc.Model):
    parameters = {"loss": Parameter(value=0.1, lower=0), "gain": Parameter(value=0.0)}
    states = {"P": State()}
    observed = {"P": LogNormalError(sd=0.1)}

    def __init__(self, speed=1.0):
        self.speed = speed

    def initial(self, v, noise):
        return {"P": 1.0}

    def rates(self, v):
        return {"P": self.speed * (v.gain - v.loss) * v.P}


def simulated(model=Decay, **options):
    torchbgc.simulate(model, end=2, output="run.nc", overwrite=True, **EAGER | options)
    return "run.nc"


def ahead(run, model, **options):
    return torchbgc.forecast(run, 4, model=model, members=1, **EAGER | options)


def rates_in(forecast):
    """Each member's rate of loss over the last day."""
    return -np.diff(np.log(forecast["predictions"]["P"].values[0]))[:, -1]


def assert_rate(forecast, rate, scenario=()):
    np.testing.assert_allclose(rates_in(forecast), rate, rtol=1e-4)
    assert forecast.settings["scenario"].keys() == {*scenario}
    assert any("scenario" in note for note in forecast.summary().notes) == bool(scenario)


def assert_same(first, second):
    assert first.tree.children.keys() == second.tree.children.keys()
    for group in first.tree.children:
        xr.testing.assert_equal(first[group], second[group])


def test_the_runs_values_stand_unless_a_copy_sets_others():
    run = simulated(params={"loss": 0.3, "gain": 0.05})
    assert_rate(ahead(run, Decay), 0.25)
    assert_rate(ahead(run, Decay()), 0.25)
    back_to_the_default = ahead(run, Decay().with_values({"loss": 0.1}))
    assert_rate(back_to_the_default, 0.05, ["parameters.loss"])
    assert back_to_the_default.settings["scenario"]["parameters.loss"] == {"run": 0.3, "forecast": 0.1}
    harsher = type("Harsher", (Decay,), {"parameters": {**Decay.parameters, "loss": Parameter(value=0.7)}})
    assert_rate(ahead(run, harsher), 0.65, ["parameters.loss"])


def test_a_model_that_the_run_overruled_is_no_scenario():
    model = Decay().with_values({"loss": 0.2})
    run = torchbgc.simulate(model, params={"loss": 0.3}, end=2, **EAGER)
    with pytest.warns(torchbgc.TorchbgcWarning, match="keeps the run's loss"):
        assert_rate(ahead(run, model), 0.3)
    assert_rate(ahead(run, run.model.with_values({"loss": 0.2})), 0.2, ["parameters.loss"])


def test_an_inferred_parameter_keeps_its_draws_or_is_fixed():
    run = simulated(priors={"loss": Weibull(0.3, 2.0)}, members=5)
    assert_rate(ahead(run, Decay), torchbgc.open_run(run)["prior"]["loss"].values[0])
    assert_rate(ahead(run, Decay().with_values({"loss": 0.4})), 0.4, ["parameters.loss"])
    with pytest.warns(torchbgc.TorchbgcWarning, match="new prior has no effect"):
        ahead(run, Decay().with_priors({"loss": "Uniform(0, 1)"}))


def test_a_filter_goes_on_at_the_values_that_it_ran_at():
    free = type("Decay", (Decay,), {"parameters": {**Decay.parameters, "loss": Parameter(Laplace(0.2, 0.01))}})
    run = torchbgc.filter(free, {"time": [0, 2], "P": [1, 0.7]}, paths=2, **EAGER)
    assert_rate(ahead(run, free), 0.2)
    assert_rate(ahead(run, free().with_values({"gain": 0.05})), 0.15, ["parameters.gain"])


def test_an_edited_file_is_followed_unless_the_run_set_that_value():
    def write(loss, factor=1):
        Path("decay.py").write_text(FILE.format(loss=loss, factor=factor))
        return "decay.py:Decay"

    run = simulated(write(0.1))
    with pytest.warns(torchbgc.TorchbgcWarning, match="loss has changed since the run"):
        assert_rate(ahead(run, write(0.5)), 0.5, ["parameters.loss"])
    with pytest.warns(torchbgc.TorchbgcWarning, match="differ in rates"):
        assert_rate(ahead(run, write(0.1, factor=1.001)), 0.1001)
    run = simulated(write(0.1), params={"loss": 0.1})
    assert_rate(kept := ahead(run, write(0.5)), 0.1)
    assert "keeps the run's loss" in kept.summary().notes[0]


def test_a_result_of_the_first_release_takes_only_a_copys_values():
    run = torchbgc.open_run(simulated(params={"loss": 0.3}))
    settings = run.settings
    settings["model"] = {
        key: settings["model"][key] for key in ("fixed", "priors", "options", "step", "drifting")
    }
    run.tree.attrs["settings"] = json.dumps(settings)
    assert_rate(ahead(run, Decay), 0.3)
    assert_rate(ahead(run, Decay().with_values({"gain": 0.1})), 0.2, ["parameters.gain"])


def test_a_walk_starts_again_from_a_changed_value_and_a_new_one_from_its_own():
    still = RandomWalk(1e-9)
    run = simulated(Decay().with_drift({"loss": still}))
    assert_rate(ahead(run, Decay().with_values({"loss": 0.5})), 0.5, ["parameters.loss"])
    assert_rate(ahead(simulated(), Decay().with_drift({"loss": still})), 0.1, ["drifting.loss"])


class Walking(Decay):
    drifting = {"loss": RandomWalk(0.05)}


def with_attributes(model, **attributes):
    vars(model).update(attributes)
    return model


@pytest.mark.parametrize(
    "model, options",
    [
        (Decay(speed=2.0).with_step(0.5), {"design": Design(errors={"P": 0.4})}),
        (with_attributes(Decay(), observed={"P": NormalError(variance=0.3)}, rtol=0.1, solver="dopri5"), {}),
        (Walking().with_drift({"loss": 0.3, "gain": 0.01}), {"priors": {"drift_gain": Weibull(0.1, 2.0)}}),
        (Walking().with_drift({"loss": torchbgc.Autoregressive(5, 0.3, 0.5)}), {}),
        (Decay(), {"compute": Compute("torch", dtype="float64", solver="dopri5", rtol=0.1, atol=0.1)}),
    ],
)
def test_all_that_defined_a_run_comes_back_from_its_file(model, options):
    options = {"compute": Compute("torch"), "progress": False} | options
    run = torchbgc.simulate(model, members=3, end=2, output="run.nc", **options)
    later = {"until": 4, "members": 6, "progress": False}
    from_the_file = torchbgc.forecast(
        "run.nc", model=type(model), compute=Compute("torch", dtype=options["compute"].dtype), **later
    )
    assert_same(from_the_file, torchbgc.forecast(run, compute=options["compute"], **later))
    assert not from_the_file.settings["scenario"]
    for key in ("fixed", "priors", "options", "step", "drifting", "observed", "solver", "rtol"):
        assert from_the_file.settings["model"][key] == run.settings["model"][key]


def test_an_observation_of_ones_own_is_asked_for():
    class Wider(NormalError):
        pass

    model = with_attributes(Decay(), observed={"P": Wider(0.3)})
    run = simulated(model)
    with pytest.raises(torchbgc.InputError, match="your own Wider"):
        ahead(run, Decay)
    assert_rate(ahead(run, model), 0.1)


def test_a_network_is_forecast_as_its_run_or_as_a_scenario():
    hab = type(torchbgc.load_model("hab"))
    model = hab(growth="both", polygons=2, weeks=4, season=(1, 12))
    run = torchbgc.simulate(
        model, params={"mu0": 2.0, "tau0": 0.9}, priors={"alpha": Weibull(0.5, 2.0)}, members=4, output="run.nc"
    )
    later = {"until": "2018-03-05", "threshold": 0.01, "members": 200, "progress": False}
    usual = torchbgc.forecast(run, **later)
    assert_same(usual, torchbgc.forecast("run.nc", **later))
    assert_same(usual, torchbgc.forecast("run.nc", model=hab, **later))
    barren = torchbgc.forecast("run.nc", model=model.with_values({"mu0": -50}), **later)
    assert usual["risk"]["initiation"].mean() > 0.3 and barren["risk"]["initiation"].max() == 0
    other = type("Other", (hab,), {"initiation": lambda self, v: v.mu0})
    with pytest.warns(torchbgc.TorchbgcWarning, match="differ in initiation"):
        torchbgc.forecast("run.nc", model=other, **later)


@pytest.mark.parametrize(
    "rate, first, second",
    [
        (lambda v, c: torch.where(c < v.P, -v.P, 0.0), 5000, 5001),
        (lambda v, c: torch.where(v.time - c > 0, -v.P, 0.0), 200, 200.01),
        (lambda v, c: torch.where(v.now > c * v.loss, -v.P, 0.0), 1e7, 1.1e7),
        (lambda v, c: -v.P.clamp(max=c), 1e12, 1e13),
        (lambda v, c: -torch.relu(v.P - c), 300, 301),
        (lambda v, c: -v.P / (c + v.P), 1e-9, 2e-9),
        (lambda v, c: torch.sin(2 * math.pi * v.now / c), 365, 365.25),
    ],
)
def test_a_changed_constant_shows_but_a_rewriting_does_not(rate, first, second):
    def of(rates):
        return fingerprint(type("Any", (Decay,), {"rates": rates})())

    original = of(lambda self, v: {"P": rate(v, first)})
    assert differences(original, of(lambda self, v: {"P": rate(v, second)})) == ["rates"]
    assert not differences(original, of(lambda self, v: {"P": rate(v, first) / 3 * 3}))


def test_fingerprints_agree_with_a_process_that_has_other_arithmetic():
    names = ["npzd", "npz", "algae", "hab"]
    program = (
        "import json, torchbgc; from torchbgc.modelling.fingerprint import fingerprint; "
        f"print(json.dumps([fingerprint(torchbgc.load_model(name)) for name in {names}]))"
    )
    scalar = {"PYTHONPATH": str(ROOT), "ATEN_CPU_CAPABILITY": "default", "MKL_ENABLE_INSTRUCTIONS": "SSE4_2"}
    printed = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | scalar, capture_output=True, check=True
    )
    for name, theirs in zip(names, json.loads(printed.stdout), strict=True):
        assert len(theirs) > 4 and not differences(theirs, fingerprint(torchbgc.load_model(name)))
