"""Print likelihoods, costs and ELBOs at fixed parameters and keys, as JSON.

It uses only the public interface, so that compare_release.py can run it against any release.
"""

import json
from collections.abc import Callable, Iterator

import numpy as np
import torch

import torchbgc

QUIET = {"progress": False}
Values = Iterator[tuple[str, list[float]]]


def filtered(name: str, model: object, obs: object, particles: int, **options: object) -> Values:
    """Three seeds are three keys."""
    for backend, dtype in (("fused", "float32"), ("fused", "float64"), ("torch", "float64")):
        options |= {"particles": particles, "paths": 0, "compute": torchbgc.Compute(backend, "cpu", dtype)}
        runs = [torchbgc.filter(model, obs, seed=seed, **options, **QUIET) for seed in range(3)]
        yield f"{name} log-likelihood, {backend} {dtype}", [run.facts["log_likelihood"] for run in runs]


def with_gradient(name: str, function: Callable[[torch.Tensor], torch.Tensor], points: torch.Tensor) -> Values:
    values = function(points.requires_grad_())
    yield name, values.tolist()
    yield f"{name}, gradient", torch.autograd.grad(values.sum(), points)[0].flatten().tolist()


def boxes() -> Values:
    yield from filtered("npzd", "npzd", "osp", 256, forcing="osp", params="osp", end=1460)
    drifting = torchbgc.load_model("npz").with_drift({"g": 0.02})
    chlorophyll = torchbgc.simulate(drifting, end=200, **QUIET)
    yield from filtered("npz", drifting, chlorophyll, 256)
    yield (
        "npz UKF log-likelihood",
        [torchbgc.filter("npz", chlorophyll, method="ukf", **QUIET).facts["log_likelihood"]],
    )
    yield from filtered("algae", "algae", "algae", 1)
    posterior = torchbgc.log_posterior("algae", "algae")
    yield from with_gradient("algae log posterior", posterior, posterior.locate()[0][None])
    yield (
        "algae ELBO",
        torchbgc.fit("algae", "algae", steps=50, **QUIET)["elbo"]["elbo"].values.ravel().tolist(),
    )


def columns() -> Values:
    model = torchbgc.load_model("column", trajectories=8)
    bottles = torchbgc.simulate(model, end=100, **QUIET)
    for backend, dtype in (("fused", "float32"), ("fused", "float64"), ("torch", "float64")):
        cost = torchbgc.profile_cost(model, bottles, compute=torchbgc.Compute(backend, "cpu", dtype))
        typical = np.array([model.parameters[name].typical for name in cost.names])
        points = torch.tensor(typical * np.random.default_rng(0).uniform(0.8, 1.2, (3, len(typical))))
        yield from with_gradient(f"column cost, {backend} {dtype}", cost, points)


def blooms() -> Values:
    small = torchbgc.load_model("hab", polygons=3, weeks=30, covariates="warmth").with_values({"mu0": -2})
    yield from filtered("hab", small, torchbgc.simulate(small, **QUIET), 4096)


if __name__ == "__main__":
    print(json.dumps({"package": torchbgc.__file__, **dict([*boxes(), *columns(), *blooms()])}))
