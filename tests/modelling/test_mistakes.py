import inspect
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbgc
from tests.support import OBS, Linear


def branching(self, v):
    return {"x": v.x if v.x > 0 else -v.x}


def misspelt(self, v):
    return {"x": v.levle}


def with_math(self, v):
    return {"x": math.exp(v.x)}


def own_noise(self, v):
    return {"x": torch.randn_like(v.x)}


def in_place(self, v):
    return {"x": v.x.mul_(2)}


@pytest.mark.parametrize(
    "rates, words",
    [
        (branching, "torch.where"),
        (misspelt, "Did you mean 'level'"),
        (with_math, "torch.exp"),
        (own_noise, "from `noise`"),
        (in_place, "in place"),
    ],
)
def test_a_mistake_points_at_its_line(rates, words):
    with pytest.raises(torchbgc.ModelError, match=words) as caught:
        torchbgc.filter(type("Wrong", (Linear,), {"rates": rates}), OBS)
    assert f"test_mistakes.py, line {rates.__code__.co_firstlineno + 1}" in str(caught.value)
    assert inspect.getsource(rates).split("\n")[1].strip() in str(caught.value)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"states": {"x": torchbgc.State(), "y": torchbgc.State()}}, "'y' has no rate"),
        ({"rates": lambda self, v: {"xx": v.x}}, "no state named 'xx'"),
        ({"rates": lambda self, v: v.x}, "must return a dict"),
        ({"initial": lambda self, v, noise: {}}, "no initial value"),
        ({"observed": {"x": torchbgc.NormalError("sigmaa")}}, "Did you mean 'sigma'"),
        ({"parameters": {"x": torchbgc.Parameter(value=1)}}, "already used"),
    ],
)
def test_a_wrong_declaration_is_named(changes, words):
    with pytest.raises(torchbgc.ModelError, match=words):
        torchbgc.simulate(type("Wrong", (Linear,), changes), end=2)


def test_an_operation_that_kernels_lack_falls_back_with_its_name():
    model = type("Odd", (Linear,), {"rates": lambda self, v: {"x": -torch.atan(v.x)}})
    with pytest.warns(torchbgc.TorchbgcWarning, match="torch.atan") as warned:
        run = torchbgc.filter(model, OBS, particles=50)
    assert len(warned) == 1 and run.facts["backend"] == "torch" and np.isfinite(run.facts["log_likelihood"])


def test_a_model_in_a_file_is_never_run_unasked():
    Path("mine.py").write_text("from tests.support import Linear\nclass Mine(Linear):\n    pass\n")
    torchbgc.filter("mine.py:Mine", OBS, particles=500, output="run.nc")
    with pytest.raises(torchbgc.InputError, match="--model file.py:Name"):
        torchbgc.forecast("run.nc", 15)
    assert torchbgc.forecast("run.nc", 15, model="mine.py:Mine")["predictions"].sizes["time"] == 4
    with pytest.raises(torchbgc.InputError, match="Did you mean 'Mine'"):
        torchbgc.load_model("mine.py:Mien")
    Path("mine.py").write_text("x = 1\ny = z\n")
    with pytest.raises(torchbgc.ModelError, match="line 2: NameError"):
        torchbgc.load_model("mine.py:Mine")


class Arctangent(torchbgc.Observation):
    def log_prob(self, y, state, v):
        return -torch.atan((y - state) ** 2)

    def sample(self, state, v, noise):
        return state + noise.normal()


class ByDistributions(Arctangent):
    def log_prob(self, y, state, v):
        return torch.distributions.Laplace(state, 1.0, validate_args=False).log_prob(y)


@pytest.mark.parametrize("observation", [Arctangent, ByDistributions])
def test_an_observation_that_falls_back_shows_its_line(observation):
    with pytest.warns(torchbgc.TorchbgcWarning) as warned:
        torchbgc.filter(type("Odd", (Linear,), {"observed": {"x": observation(over=2)}}), OBS, particles=50)
    (warning,) = warned
    assert inspect.getsource(observation.log_prob).split("\n")[1].strip() in str(warning.message)


def test_an_error_of_torch_in_the_middle_of_a_run_shows_its_line():
    def rates(self, v):
        return {"x": torch.distributions.Normal(0.0, 5 - v.now).scale.to(v.x) - v.x}

    with (
        pytest.warns(torchbgc.TorchbgcWarning),
        pytest.raises(torchbgc.ModelError, match=r"(?s)line.*5 - v.now.*ValueError.*validate_args=False"),
    ):
        torchbgc.filter(type("Late", (Linear,), {"rates": rates}), OBS, particles=5)
