"""`doctor`: which back ends work on this machine, whether they agree, and how fast they are."""

import platform
import time
import warnings
from importlib import metadata
from typing import Any

import torch

from torchbgc.api.simulating import Design
from torchbgc.compute import Compute
from torchbgc.kernels import cpu
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.models.npzd import NPZD
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import Problem
from torchbgc.version import VERSION

_DAYS, _AGREEMENT = 30, 1e-2


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _problem(compute: Compute) -> Problem:
    equations = Equations(NPZD())
    timeline = Design({"N": 15}).schedule(build_timeline(equations, end=_DAYS))
    timeline.values[:] = NPZD.parameters["N_0"].typical
    with warnings.catch_warnings(action="error", category=UserWarning):  # falling back is a failure here
        return Problem(equations, timeline, compute)


def _paths(problem: Problem) -> torch.Tensor:
    parameters = problem.space.complete(problem.space.typical()).expand(100, -1)
    return problem.simulate(parameters, draw_keys(random_source(0), 100)).double().cpu()


def _check(compute: Compute, reference: torch.Tensor) -> dict[str, Any]:
    problem = _problem(compute)
    difference = float(((_paths(problem) - reference) / reference).abs().max())
    particles = 2**20 if compute.device == "cuda" else 64 if problem.target.uses_triton else 2**14
    arguments, seconds = (
        (problem.space.complete(problem.space.typical())[None], draw_keys(random_source(0), 1)),
        [],
    )
    for _ in range(3):
        began = time.perf_counter()
        float(problem.filter(particles).run(*arguments).log_likelihood)
        seconds.append(time.perf_counter() - began)
    reason = None if difference < _AGREEMENT else "It disagrees with the reference."
    return {
        "works": reason is None,
        "reason": reason,
        "largest_difference": difference,
        "ns_per_particle_day": 1e9 * min(seconds) / particles / _DAYS,
    }


def doctor() -> dict[str, Any]:
    """Run NPZD on each back end, against the torch back end in float64 on the CPU."""
    reference, backends = _paths(_problem(Compute("torch", "cpu", "float64"))), {}
    for device in ("cpu", "cuda"):
        for backend in ("fused", "torch"):
            try:
                backends[f"{backend} on {device}"] = _check(Compute(backend, device), reference)
            except Exception as error:  # whatever went wrong is the finding
                backends[f"{backend} on {device}"] = {
                    "works": False,
                    "reason": str(error).split(" Use --device")[0],
                }
    machine = {"system": platform.platform(), "processor": cpu.host().name, "cores": cpu.available_cores()}
    machine |= {
        "lanes": cpu.host().lanes("f32"),
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
    }
    versions = {"torchbgc": VERSION, "python": platform.python_version()} | {
        name: _version(name) for name in ("torch", "llvmlite", "triton", "pyro-ppl")
    }
    return {"machine": machine, "versions": versions, "backends": backends}
