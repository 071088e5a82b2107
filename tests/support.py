"""A linear-Gaussian model with its exact answers, and a way to run a command. It uses no internal module."""

import contextlib
import io
import json
import os
import runpy
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.released.user_models import Linear as Linear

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


def level_without_noise():
    """The exact posterior mean and SD for `Relaxing`, which is a linear regression."""
    shape = 1 - np.exp(-0.3 * OBS["time"])
    precision = 1 / 2.0**2 + shape @ shape / 0.6**2
    return shape @ OBS["x"] / 0.6**2 / precision, precision**-0.5


def assert_normal_draws(draws, mean, sd, effective):
    """Means and SDs within 4 standard errors, for draws on the first axis."""
    assert np.all(np.abs(draws.mean(0) - mean) < 4 * sd / np.sqrt(effective))
    assert np.all(np.abs(draws.std(0) / sd - 1) < 4 / np.sqrt(2 * effective))


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def run_command(line):
    """Run `torchbgc LINE` in this process. Returns its exit status and standard output."""
    printed = io.StringIO()
    with mock.patch("sys.argv", ["torchbgc", *shlex.split(line)]), contextlib.redirect_stdout(printed):
        try:
            runpy.run_module("torchbgc", run_name="__main__")
        except SystemExit as stopped:
            return stopped.code or 0, printed.getvalue()
    return 0, printed.getvalue()


def printed_by(line, status=0):
    """The JSON object that a command prints."""
    found_status, printed = run_command(f"{line} --json")
    assert found_status == status
    return json.loads(printed)
