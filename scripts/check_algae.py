"""The lake's posterior, and the far tail that the bound on rhoa cuts off."""

import numpy as np
import pandas as pd
import torch
from common import data, run_parts
from scipy import special, stats

import torchbgc
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.methods import Context
from torchbgc.methods.dram import DRAM
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem
from torchbgc.workers import Workers

#: From 1.5 million steps of an independent float64 sampler, with the bound on k. It seldom passed rhoa = 0.4.
_REFERENCE = pd.DataFrame(
    {
        "mean": [0.589, 0.081, 0.1010, 13.3, 0.02408, 1.0068, 0.971, 1.83, 8.96],
        "sd": [0.088, 0.063, 0.0055, 4.6, 0.0013, 0.0124, 0.29, 0.49, 0.87],
    },
    ["mumax", "rhoa", "rhoz", "k", "alpha", "th", "A0", "Z0", "P0"],
)


def posterior() -> None:
    """Default runs on three seeds, against the reference."""
    for seed in range(3):
        summary = torchbgc.sample("algae", data("algae/algaedata.mat"), seed=seed, progress=False).summary()
        table = summary.table.loc[_REFERENCE.index, ["mean", "sd", "r_hat", "ess_bulk"]]
        table["shift in SDs"] = (table["mean"] - _REFERENCE["mean"]) / _REFERENCE["sd"]
        table["ratio of SDs"] = table["sd"] / _REFERENCE["sd"]
        print(f"seed {seed}, {summary.facts['draws']} draws. {summary.verdict}\n{table.round(5).to_string()}")


def _log_density(sampler: DRAM, rhoa: float, z: np.ndarray) -> np.ndarray:
    """In coordinates that follow the ridge: mumax - rhoa, rhoz, k mumax, alpha, (th - 1) mumax, A0, Z0, P0."""
    mumax = rhoa + z[:, 0]
    v = np.c_[mumax, np.full(len(z), rhoa), z[:, 1], z[:, 2] / mumax, z[:, 3], 1 + z[:, 4] / mumax, z[:, 5:]]
    allowed = (v > 0).all(1) & (v[:, 3] < 20)
    v[~allowed] = v[allowed][0]
    u = sampler.walking.unconstrain(torch.tensor(v))
    unconstrained = sampler.marginal(sampler.terms(u, Context(np.random.default_rng(0), 0, Workers()))).numpy()
    jacobians = np.log(v).sum(1) + np.log1p(-v[:, 3] / 20) + 2 * np.log(v[:, 0])
    return np.where(allowed, unconstrained - jacobians, -np.inf)


def tail() -> None:
    """Under a flat prior, the marginal of rhoa on a grid, by importance sampling of the other eight."""
    equations = Equations(torchbgc.load_model("algae").with_priors({"rhoa": "Flat()"}))
    source = np.random.default_rng(0)
    timeline = build_timeline(equations, obs=data("algae/algaedata.mat"))
    system = BoxSystem(equations, timeline, torchbgc.Compute(device="cpu", dtype="float64"))
    sampler = DRAM(DeterministicLikelihood(system), 1)
    mean = np.array([0.5, 0.1, 8, 0.024, 0.004, 1, 1.8, 9])
    covariance = np.diag(np.square([0.07, 0.005, 2, 0.0013, 0.007, 0.3, 0.5, 0.9]))
    grid, masses = np.geomspace(1e-3, 1e3, 37), []
    for rhoa in grid:
        for _ in range(7):
            proposal = stats.multivariate_t(mean, covariance, 8, seed=source)
            z = proposal.rvs(8000)
            log_weights = _log_density(sampler, rhoa, z) - proposal.logpdf(z)
            weights = special.softmax(log_weights)
            while weights @ weights > 1 / 200:  # flatten them until the next proposal rests on enough points
                weights = weights**0.7 / np.sum(weights**0.7)
            mean, covariance = weights @ z, np.cov(z.T, aweights=weights)
        masses.append(special.logsumexp(log_weights) + np.log(rhoa))
    shares = special.softmax(masses)
    above = shares[::-1].cumsum()[::-1] - shares / 2
    for value in (0.4, 1, 10, 100):
        print(f"P(rhoa > {value}) = {np.exp(np.interp(np.log(value), np.log(grid), np.log(above))):.5f}")
    print("median and 97.5%:", np.exp(np.interp([0.5, 0.975], 1 - above, np.log(grid))).round(3))


if __name__ == "__main__":
    run_parts(posterior, tail)
