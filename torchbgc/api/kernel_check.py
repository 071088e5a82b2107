"""Run each kind of kernel on a GPU and on the CPU, compare them, and time them."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.api.binding import bind
from torchbgc.api.loading import load_model
from torchbgc.api.simulate import simulate
from torchbgc.compute import Compute
from torchbgc.errors import InputError, remembering_warnings, warnings_so_far
from torchbgc.kernels.philox import draw_keys, no_keys, random_source
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guide.maker import Care
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.one_pass import OnePass
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.modelling.base import Configurable
from torchbgc.quiet import quietly
from torchbgc.results.progress import Progress
from torchbgc.systems.base import System
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.sensitivity import DifferentiableSolve
from torchbgc.systems.box.system import BoxSystem, as_box
from torchbgc.systems.column.derivatives import Derivative
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.waiting import waits_told_by

#: The filters or members of a batch, the particles of a large filter, and the trajectories of a column. They
#: fill a GPU, and take two cores some seconds.
_SETS, _MANY_PARTICLES, _TRAJECTORIES = 4096, 2**20, 512
#: Over a longer run, float32's rounding would grow past any useful bound.
_DAYS, _DAYS_BETWEEN_SAMPLES = 60, 10
#: The relative difference that counts as agreement, which is the solver's tolerance.
_AGREEMENT = 1e-3
#: Rounding can tip a resampling or a solver's step, so a few results may differ by more. A whole lane may not.
_SHARE_COMPARED = 0.99
#: Several times the relative SD of these log-likelihoods, times the root of the particles.
_NOISE_OF_A_PARTICLE = 5
#: A result is judged against at least this share of the median size, since it may be near 0.
_LEAST_SIZE = 1e-3


class _Trial(NamedTuple):
    run: Callable[[], Tensor]
    #: The members times the steps that one run takes.
    steps: int
    agreement: float = _AGREEMENT


def check_kernels(progress: Progress) -> dict[str, dict[str, object]]:
    """A row for each. One that fails gives its reason, and the others go on."""
    if not torch.cuda.is_available():
        raise InputError("PyTorch finds no GPU to check. For the CPU, run `torchbgc doctor` without --gpu.")
    on_a_gpu = Compute("fused", "cuda")
    with remembering_warnings(), quietly():
        if on_a_gpu.target().backend != "fused":
            raise InputError(f"The GPU's kernels cannot be checked. {warnings_so_far()[0]}")
    rows = {}
    for number, (name, prepare) in enumerate(_TRIALS.items(), 1):
        progress.say(f"{number} of {len(_TRIALS)}: {name} ...")
        try:
            with quietly(), waits_told_by(progress.say):
                rows[name] = _compared(prepare(on_a_gpu), prepare(replace(on_a_gpu, device="cpu")))
        except Exception as error:  # whatever went wrong is the finding
            rows[name] = {
                "works": False,
                "reason": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}",
            }
    return rows


def _compared(on_a_gpu: _Trial, on_the_cpu: _Trial) -> dict[str, object]:
    """The first run of each compiles. A race between a GPU's threads would make the second differ from it."""
    first, first_seconds = _timed(on_a_gpu)
    again, seconds = _timed(on_a_gpu)
    on_the_cpu.run()
    reference, cpu_seconds = _timed(on_the_cpu)
    differences = _differences(again, reference)
    difference = float(np.quantile(differences, _SHARE_COMPARED, method="higher"))
    largest = float(differences.max())
    reason = None
    if not (difference < on_a_gpu.agreement and np.isfinite(largest)):
        reason = "It disagrees with the CPU."
    elif not np.array_equal(first, again, equal_nan=True):
        reason = "Two runs differ."
    return {
        "works": reason is None,
        "difference": _rounded(difference),
        "largest": _rounded(largest),
        "first_s": _rounded(first_seconds),
        "gpu_s": _rounded(seconds),
        "cpu_s": _rounded(cpu_seconds),
        "speed_up": _rounded(cpu_seconds / seconds),
        "steps_per_s": _rounded(on_a_gpu.steps / seconds),
        "reason": reason,
    }


def _timed(trial: _Trial) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    found = trial.run().double().numpy()
    return found, time.perf_counter() - began


def _differences(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """They are relative, and infinite where only one side is finite."""
    sizes = np.abs(reference)
    least = _LEAST_SIZE * np.median(sizes[np.isfinite(sizes) & (sizes > 0)])
    relative = np.abs(found - reference) / np.maximum(sizes, least)
    return np.where(np.isfinite(relative), relative, np.inf)[np.isfinite(found) | np.isfinite(reference)]


def _rounded(number: float) -> float | None:
    return float(f"{number:.3g}") if np.isfinite(number) else None


def _with_made_up_data(model: Configurable, compute: Compute, **inputs: object) -> System:
    twin = simulate(model, compute=Compute(device="cpu"), progress=False, **inputs)  # type: ignore[arg-type]
    return bind(model, Inputs(twin), Polygons(), compute)


def _box(name: str, compute: Compute) -> System:
    if name == "hab":
        return _with_made_up_data(load_model(name, polygons=3, weeks=_DAYS // 3), compute)
    design = Design({"Chla": _DAYS_BETWEEN_SAMPLES})
    return _with_made_up_data(load_model(name), compute, design=design, end=_DAYS)


def _batch(system: System, sets: int) -> tuple[Tensor, Tensor]:
    """Parameters a tenth of the way from the typical ones to draws from the prior, and their keys."""
    space = system.space
    source = random_source(0, "doctor")
    typical = space.unconstrain(space.typical())
    u = typical + (space.starting_points(source, sets) - typical) / 10
    return space.parameters_at(u), draw_keys(source, sets)


def _ensemble(compute: Compute) -> _Trial:
    system = as_box(_box("npzd", compute), "The check")
    propagator = system.propagator
    parameters, keys = _batch(system, _SETS)
    last = propagator.slots(np.array([system.steps]))
    members = 32  # for each set

    def run() -> Tensor:
        return propagator.run(propagator.ensemble(parameters, keys, members), last, count=1)

    return _Trial(run, _SETS * members * system.steps)


def _filter(name: str, is_large: bool, guided: bool, compute: Compute, dtype: str = "float32") -> _Trial:
    system = _box(name, replace(compute, dtype=dtype))
    sets, particles = (1, _MANY_PARTICLES) if is_large else (_SETS, 64)
    options = FilterOptions(particles)
    likelihood = (
        GuidedLikelihood(system, options, Care(2, True)) if guided else ParticleLikelihood(system, options)
    )
    batch = _batch(system, sets)
    # Among so many some are always tipped, and the two estimates then differ as independent ones would.
    agreement = _NOISE_OF_A_PARTICLE / particles**0.5 if is_large else _AGREEMENT
    return _Trial(lambda: likelihood(*batch).log_likelihood, sets * particles * system.steps, agreement)


def _paths(compute: Compute) -> _Trial:
    system = _box("npzd", compute)
    likelihood = ParticleLikelihood(system, FilterOptions(32))
    batch = _batch(system, _SETS)
    return _Trial(lambda: likelihood.paths(*batch), _SETS * 32 * system.steps)


def _gaussian(compute: Compute) -> _Trial:
    system = _box("npzd", compute)
    likelihood = GaussianLikelihood(system)
    batch = _batch(system, _SETS)
    return _Trial(lambda: likelihood(*batch).log_likelihood, _SETS * system.steps)


def _algae(compute: Compute) -> tuple[BoxSystem, Tensor]:
    days = np.arange(_DAYS + 1.0)
    forcing = {"time": days, "flushing": 0 * days + 0.05, "temperature": 10 + days / 6, "P_in": 0 * days + 9}
    system = as_box(_with_made_up_data(load_model("algae"), compute, forcing=forcing), "The check")
    factors = torch.linspace(0.9, 1.1, _SETS, dtype=torch.float64)[:, None]
    return system, system.space.complete(system.space.typical() * factors)


def _solves(compute: Compute) -> _Trial:
    system, parameters = _algae(compute)
    likelihood = OnePass(system)
    return _Trial(lambda: likelihood(parameters, no_keys(parameters)).log_likelihood, _SETS * system.steps)


def _derivatives(compute: Compute) -> _Trial:
    system, parameters = _algae(compute)
    solve = DifferentiableSolve(system.propagator, np.array([system.steps]), system.space)
    return _Trial(lambda: solve.derivative(parameters, 1), _SETS * len(system.space) * system.steps)


def _column(mode: str, compute: Compute) -> _Trial:
    model = load_model("column", trajectories=_TRAJECTORIES)
    system = bind(model, Inputs(end=_DAYS // 6), Polygons(), compute, design=Design())
    assert isinstance(system, ColumnSystem)
    solver = system.solver
    table = solver.table(_batch(system, len(system.space))[0])
    start = solver.start(table)
    span = solver.span([_DAYS // 6], system.model.steps_per_day)
    runs: dict[str, Callable[[], Tensor]] = {
        "values": lambda: solver.solve(span, table, start).profiles,
        "tangents": lambda: solver.derivative(span, (Derivative("forward", 2),), (table, start, table, start))[
            0
        ],
        "adjoint": lambda: solver.derivative(span, (Derivative("reverse", 2),), (table, start, start[:, None]))[
            0
        ],
    }
    return _Trial(runs[mode], len(table) * _TRAJECTORIES * len(span.days) * span.steps * system.model.layers)


_TRIALS: dict[str, Callable[[Compute], _Trial]] = {
    "npzd ensemble": _ensemble,
    "npzd filters": partial(_filter, "npzd", False, False),
    "npzd filters, float64": partial(_filter, "npzd", False, False, dtype="float64"),
    "npzd large filter": partial(_filter, "npzd", True, False),
    "npzd paths": _paths,
    "npzd Gaussian filters": _gaussian,
    "npzd guided filters": partial(_filter, "npzd", False, True),
    "npzd large guided filter": partial(_filter, "npzd", True, True),
    "npz filters": partial(_filter, "npz", False, False),
    "hab filters": partial(_filter, "hab", False, False),
    "algae likelihoods": _solves,
    "algae derivatives": _derivatives,
    **{f"column {mode}": partial(_column, mode) for mode in ("values", "tangents", "adjoint")},
}
