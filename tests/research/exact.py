"""More exact answers for `Linear`, whose level has the prior Normal(0, 2)."""

import numpy as np
from scipy import stats

from tests.support import OBS, joint


def left_out(sigma, level_sd=2.0):
    """The log density of each value of OBS, given the others."""
    _, covariance = joint(OBS["time"], 0.0, level_sd)
    precision = np.linalg.inv(covariance + sigma**2 * np.eye(len(OBS)))
    y = OBS["x"].to_numpy()
    return stats.norm(y - precision @ y / precision.diagonal(), precision.diagonal() ** -0.5).logpdf(y)


def one_step_scores(sigma):
    """For each time, its density given the earlier times, under the posterior that lacks that one factor."""
    levels = np.linspace(-8, 8, 801)
    shape, covariance = joint(OBS["time"], 1.0)
    covariance = covariance + sigma**2 * np.eye(len(OBS))
    residuals = OBS["x"].to_numpy() - levels[:, None] * shape
    ends = np.searchsorted(OBS["time"], OBS["time"].unique(), side="right")
    up_to = [stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(residuals[:, :n]) for n in ends]
    terms = np.diff(up_to, axis=0, prepend=0)
    posterior = stats.norm(0, 2).pdf(levels) * np.exp(terms.sum(0))
    return -np.log(np.exp(-terms) @ posterior / posterior.sum())


def narrowing(sampled, wanted, sigma=0.6):
    """1 less the posterior's SD of x over the prior's, at the wanted times. At 1000, x is the level."""
    _, covariance = joint([*sampled, *wanted], 0.0, 2.0)
    n = len(sampled)
    cross = covariance[:n, n:]
    explained = cross.T @ np.linalg.solve(covariance[:n, :n] + sigma**2 * np.eye(n), cross)
    return 1 - np.sqrt(1 - explained.diagonal() / covariance.diagonal()[n:])
