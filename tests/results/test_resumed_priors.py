"""A run goes on under the priors that it stored, unless its user changes one."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from torch import distributions

import torchbgc
from tests.released.jobs import HERE, STORED
from tests.support import OBS, Linear
from torchbgc.models.algae import Algae

SMALL = {"chains": 4, "warmup": 6, "paths": 4, "output": "run.nc", "resume": True, "progress": False}


def lake(draws, **options):
    return torchbgc.sample("algae", HERE / "inputs/lake.csv", draws=draws, **SMALL | options)


def test_the_first_releases_flat_prior_stands():
    stored = STORED / "50d54a8/dram-algae.nc"
    shutil.copy(f"{stored}.checkpoint", "run.nc.checkpoint")
    for changes in ({"priors": {"rhoa": "Uniform(0, 0.4)"}, "params": {"mumax": 0.5}}, {}):
        with pytest.raises(torchbgc.InputError, match="these differ: .*parameters"):
            lake(9, **changes)
    for draws in (9, 10):  # the second goes on from a checkpoint of this release
        with pytest.warns(torchbgc.TorchbgcWarning, match="default of rhoa is now Uniform"):
            assert lake(draws, params={"mumax": 0.5})["posterior"]["rhoa"].attrs["prior"] == "Flat()"
    forcing = {"time": [0, 100], "flushing": [0.1, 0.1], "temperature": [20, 20], "P_in": [5, 5]}
    ahead = torchbgc.forecast(stored, 45, forcing=forcing, members=4, progress=False)
    assert ahead.settings["model"]["priors"]["rhoa"] == "Flat()" and not ahead.settings["scenario"]


def test_a_later_change_of_a_default_is_told_from_the_users(monkeypatch):
    asked = {"priors": {"k": "Uniform(0, 30)"}}
    lake(2, **asked)
    with pytest.raises(torchbgc.InputError, match="these differ: .*parameters"):
        lake(3)
    monkeypatch.setitem(Algae.parameters, "th", replace(Algae.parameters["th"], prior=None, value=1.0))
    with pytest.warns(torchbgc.TorchbgcWarning, match="default of th"):
        assert lake(3, **asked)["posterior"]["th"].attrs["prior"] == "Normal(1.14, 0.2)"


def test_points_of_the_first_release_keep_their_meaning_under_a_narrower_support():
    """That release put this prior on the whole line, as the subclass does."""

    class OnTheLine(distributions.TransformedDistribution):
        def log_prob(self, value):
            return super().log_prob(value)

        def __repr__(self):
            return "TransformedDistribution()"

    def sampled(kind, draws, **options):
        prior = kind(distributions.Uniform(0.0, 1.0), distributions.AffineTransform(-2.0, 8.0))
        model = Linear().with_priors({"level": prior})
        return torchbgc.sample(model, OBS, particles=16, draws=draws, **SMALL | options)["posterior"]

    sampled(OnTheLine, 2)
    with np.load("run.nc.checkpoint") as archive:
        entries = dict(archive)
    header = json.loads(str(entries["header"]))
    del header["asked"], header["identity"]["priors"]
    with open("run.nc.checkpoint", "wb") as file:
        np.savez(file, **entries | {"header": json.dumps(header)})
    sampled(distributions.TransformedDistribution, 4)
    unbroken = sampled(OnTheLine, 6, output=None, resume=False)
    xr.testing.assert_equal(sampled(distributions.TransformedDistribution, 6), unbroken)


def test_a_change_that_no_text_shows_is_refused():
    def sampled(shift, lower=-9):
        prior = distributions.TransformedDistribution(
            distributions.Normal(0.0, 1.0), distributions.AffineTransform(shift, 1.0)
        )
        parameters = {**Linear.parameters, "level": torchbgc.Parameter(prior, lower=lower)}
        return torchbgc.sample(
            type("Own", (Linear,), {"parameters": parameters}), OBS, particles=16, draws=2, **SMALL
        )

    sampled(0.0)
    sampled(0.0)
    for change in ((0.5,), (0.0, -8)):
        with pytest.raises(torchbgc.InputError, match="these differ: priors"):
            sampled(*change)
