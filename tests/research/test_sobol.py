"""Sobol indices whose values are known."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import torchbgc
from tests.methods.jobs import blooms
from tests.recipes.combined import Combined
from tests.released.user_models import Relaxing
from tests.support import Linear, joint
from torchbgc import InputError, plots

#: The variances that a, b, and a and c together explain.
_PARTS = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
_A, _B, _A_AND_C = _PARTS / _PARTS.sum()
ISHIGAMI = {"first_order": np.array([_A, _B, 0]), "total_order": np.array([_A + _A_AND_C, _B, _A_AND_C])}


class Ishigami(torchbgc.Model):
    parameters = {name: torchbgc.Parameter(Uniform(-math.pi, math.pi)) for name in "abc"}
    states = {"f": torchbgc.State(positive=False)}

    def initial(self, v, noise):
        return {"f": torch.sin(v.a) + 7 * torch.sin(v.b) ** 2 + 0.1 * v.c**4 * torch.sin(v.a)}

    def rates(self, v):
        return {"f": 0.0}

    def outputs(self, v):
        return {"product": torch.exp(v.a + 2 * v.b), "patchy": torch.log(v.a + 2.5)}


def assert_within_the_intervals(indices, wanted):
    """Twice a 95% margin is four standard errors."""
    estimate, _, high = indices.values
    assert (np.abs(estimate - wanted) <= 2 * (high - estimate) + 1e-5).all()


def test_the_ishigami_function():
    run = torchbgc.sensitivity(Ishigami, of="f", end=1)
    assert run.summary().trusted and run.summary().scores.filter(like="margin").max(axis=None) < 0.005
    for order, wanted in ISHIGAMI.items():
        assert_within_the_intervals(run[order]["f"].isel(time=-1), wanted)
    assert run.summary().scores.loc["f: b", "first_order"] == pytest.approx(
        ISHIGAMI["first_order"][1], abs=0.005
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_variance_that_lies_in_a_far_tail_is_not_trusted(seed):
    class Growing(Relaxing):
        def initial(self, v, noise):
            return {"x": torch.exp(2 * v.level + 0.5 * noise.normal())}

    assert "may be off" in torchbgc.sensitivity(Growing, end=1, samples=4096, seed=seed).summary().problems[0]


def test_the_process_noise_is_a_factor_over_time():
    run = torchbgc.sensitivity(Linear, end=8, samples=8192, output="run.nc")
    days = np.arange(9)
    of_the_noise = joint(days, 0)[1].diagonal() / joint(days, 0, 2)[1].diagonal()
    assert run["total_order"]["factor"].values.tolist() == ["level", "process noise"]
    for order in ("first_order", "total_order"):
        assert_within_the_intervals(run[order]["x"], [1 - of_the_noise, of_the_noise])
    assert "Sensitivity" in torchbgc.report("run.nc", "page.html").read_text()


def test_logarithms_of_an_output():
    run = torchbgc.sensitivity(Ishigami, of="product", log=True, end=1, samples=1024)
    assert_within_the_intervals(run["first_order"]["product"].isel(time=0), [0.2, 0.8, 0])
    rough = torchbgc.sensitivity(Ishigami, of="product", end=1, samples=128)
    assert "may be off" in rough.summary().problems[0]


def test_failures_and_constants_are_reported():
    run = torchbgc.sensitivity(Ishigami, of="patchy", end=1, samples=1024)
    assert "some run failed" in run.summary().problems[-1]
    assert run.facts["failed_samples"] == pytest.approx(1024 * (1 - (0.5 + 1.25 / math.pi) ** 2), abs=30)
    total = torchbgc.sensitivity(Relaxing, end=2, samples=1024)["total_order"]["x"].sel(statistic="estimate")
    np.testing.assert_allclose(total, [[np.nan, 1, 1]], atol=0.05)


@pytest.mark.parametrize("kind", ["sites", "column", "network"])
def test_each_kind_of_model(kind):
    model, options, axes = {
        "sites": (Combined, {"sites": ["a", "b"], "end": 2, "of": ["x", "export"]}, {"site", "pool"}),
        "column": (torchbgc.load_model("column", layers=4, size_classes=2), {"end": 2, "of": "N"}, {"depth"}),
        "network": (blooms()[0], {"of": "density"}, {"polygon"}),
    }[kind]
    run = torchbgc.sensitivity(model, samples=128, **options)
    assert axes <= run["total_order"].sizes.keys() and run.summary().scores["total_order"].max() > 0.1
    assert plots.plot_sensitivity(run).axes


@pytest.mark.parametrize(
    "model, options, words",
    [
        (Ishigami, {"of": "g"}, "no state or output named 'g'"),
        (Ishigami, {"of": "f", "log": True}, "not always positive"),
        (Relaxing, {"params": {"level": 1}}, "Every parameter is fixed"),
        (Relaxing, {"priors": {"level": "Flat()"}}, "prior of level is flat"),
    ],
)
def test_bad_requests(model, options, words):
    with pytest.raises(InputError, match=words):
        torchbgc.sensitivity(model, end=1, samples=128, **options)
