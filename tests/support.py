"""A linear-Gaussian model with its exact answers, and short ways to set a problem up."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbgc
from tests.released.user_models import Linear as Linear
from torchbgc.data.assemble import build_timeline
from torchbgc.inference.problem import Problem
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.model.equations import Equations

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHBGC_DATA") or ROOT.parent / "shared" / "data")


def real(name):
    if not (DATA / name).is_file():
        pytest.skip(f"{name} is not in the folder that TORCHBGC_DATA names")
    return DATA / name


#: Irregular, with a replicate and two times within one day.
OBS = pd.DataFrame(
    {"time": [0, 1, 2.25, 2.75, 4, 4, 7.5, 9, 12], "x": [0.3, 1.1, 1.9, 1.2, 0.4, 0.9, 1.8, 2.4, 1.0]}
)


def joint(times, level, level_sd=0.0):
    """The exact mean and covariance of x at these times."""
    t, kicks = np.asarray(times, dtype=float)[:, None], np.arange(100)
    loadings = np.hstack(
        [np.exp(-0.3 * t), 0.5 * np.exp(-0.3 * (t - kicks)) * (t > kicks), level_sd * (1 - np.exp(-0.3 * t))]
    )
    return level * (1 - np.exp(-0.3 * t[:, 0])), loadings @ loadings.T


def exact_log_likelihood(level, level_sd=0.0, sigma=0.6):
    mean, covariance = joint(OBS["time"], level, level_sd)
    return stats.multivariate_normal(mean, covariance + sigma**2 * np.eye(len(OBS))).logpdf(OBS["x"])


def exact_states(times, level, level_sd=0.0):
    """The mean and SD of x given all of OBS. At a time of 1000, x has forgotten its kicks and is `level`."""
    (mean, covariance), n = joint([*OBS["time"], *times], level, level_sd), len(OBS)
    gain = np.linalg.solve(covariance[:n, :n] + 0.36 * np.eye(n), covariance[:n, n:]).T
    return mean[n:] + gain @ (OBS["x"] - mean[:n]).to_numpy(), np.sqrt(
        np.diag(covariance[n:, n:] - gain @ covariance[:n, n:])
    )


def assert_normal_draws(draws, mean, sd, effective):
    """Means and SDs within 4 standard errors, for draws on the first axis."""
    assert np.all(np.abs(draws.mean(0) - mean) < 4 * sd / np.sqrt(effective))
    assert np.all(np.abs(draws.std(0) / sd - 1) < 4 / np.sqrt(2 * effective))


def problem(
    model, obs=None, end=None, forcing=None, resampling="systematic", threshold=0.5, reading=None, **compute
):
    equations = Equations(torchbgc.load_model(model))
    timeline = build_timeline(equations, obs, forcing, end=end, reading=reading)
    return Problem(equations, timeline, torchbgc.Compute(**{"device": "cpu"} | compute), resampling, threshold)


def keys(count, seed=0):
    return draw_keys(random_source(seed), count)


def typical(one, count=1):
    return one.space.complete(one.space.typical()).expand(count, -1).clone()


def from_prior(one, count):
    return one.space.complete(one.space.draw(random_source(1), count))


def double(values):
    return torch.tensor(values, dtype=torch.float64)
