"""The command `doctor`: which back ends work on this machine, whether they agree, and how fast they are."""

import platform
import time
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from torchbgc.api.kernel_check import check_kernels
from torchbgc.compute import Compute
from torchbgc.errors import InputError, remembering_warnings, warnings_so_far
from torchbgc.kernels import cpu
from torchbgc.kernels.devices import UnusableDeviceError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.modelling.equations import Equations
from torchbgc.models.npzd import NPZD
from torchbgc.quiet import quietly
from torchbgc.results.progress import Progress
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem
from torchbgc.version import VERSION

#: The paths that are compared. Over a longer run, float32's rounding would grow past any useful bound.
_DAYS, _MEMBERS = 30, 100
#: The largest relative difference that counts as agreement: ten times the solver's tolerance.
_AGREEMENT = 1e-2
#: The particles that are timed: enough to fill a GPU, a CPU, and the patience for Triton's interpreter.
_ON_A_GPU, _ON_A_CPU, _INTERPRETED = 2**20, 2**14, 64
#: The first pass compiles, so the best of several is taken.
_PASSES = 3


def doctor(*, gpu: bool = False, progress: bool = True) -> dict[str, Any]:
    """Run NPZD on each back end, against the torch back end in float64 on the CPU.

    With `gpu`, every kind of kernel is also checked against the CPU's, and timed. That takes some minutes.
    `failed` then counts the kernels and back ends that do not work.
    """
    kernels = check_kernels(Progress(progress)) if gpu else {}
    reference = _paths(_system(Compute("torch", "cpu", "float64")))
    backends = {
        f"{backend} on {device}": _examined(Compute(backend, device), reference)
        for device in ("cpu", "cuda")
        for backend in ("fused", "torch")
    }
    machine = {
        "system": platform.platform(),
        "processor": cpu.host().name,
        "cores": cpu.available_cores(),
        "lanes": cpu.host().lanes("f32"),
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
    }
    if machine["gpu"]:
        properties = torch.cuda.get_device_properties("cuda")
        machine |= {
            "multiprocessors": properties.multi_processor_count,
            "gpu_gb": properties.total_memory // 10**9,
        }
    libraries = {name: _version(name) for name in ("torch", "llvmlite", "triton", "pyro-ppl")}
    versions = {"torchbgc": VERSION, "python": platform.python_version(), **libraries}
    findings: dict[str, Any] = {"machine": machine, "versions": versions, "backends": backends}
    if gpu:
        findings["kernels"] = kernels
        findings["failed"] = sum(not row["works"] for row in (*backends.values(), *kernels.values()))
    return findings


def _examined(compute: Compute, reference: Tensor) -> dict[str, object]:
    try:
        system = _system(compute)
        difference = float(((_paths(system) - reference) / reference).abs().max())
        speed = _nanoseconds(system)
    except Exception as error:  # whatever went wrong is the finding
        return {
            "works": False,
            "reason": error.reason if isinstance(error, UnusableDeviceError) else str(error),
        }
    agrees = difference < _AGREEMENT
    return {
        "works": agrees,
        "reason": None if agrees else "It disagrees with the reference.",
        "largest_difference": difference,
        "ns_per_particle_day": speed,
    }


def _system(compute: Compute) -> BoxSystem:
    equations = Equations(NPZD())
    timeline = Design({"N": _DAYS / 2}).schedule(build_timeline(equations, end=_DAYS), equations.model)
    timeline.values[:] = NPZD.parameters["N_0"].typical
    with remembering_warnings(), quietly():
        system = BoxSystem(equations, timeline, compute)
        if warnings_so_far():  # falling back is a failure here
            raise InputError(warnings_so_far()[0])
    return system


def _paths(system: BoxSystem) -> Tensor:
    parameters = system.space.typical_parameters().expand(_MEMBERS, -1)
    return system.simulate(parameters, draw_keys(random_source(0), _MEMBERS)).double().cpu()


def _nanoseconds(system: BoxSystem) -> float:
    """For each particle and day of a filter."""
    particles = _INTERPRETED if system.target.uses_triton else _ON_A_CPU
    if system.target.device.type == "cuda":
        particles = _ON_A_GPU
    parameters = system.space.typical_parameters()
    keys = draw_keys(random_source(0), 1)
    seconds = []
    for _ in range(_PASSES):
        began = time.perf_counter()
        float(ParticleFilter(system.propagator, particles).run(parameters, keys).log_likelihood)
        seconds.append(time.perf_counter() - began)
    return 1e9 * min(seconds) / particles / _DAYS


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
