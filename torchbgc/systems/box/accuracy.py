"""Check a box's solve against a tighter one in float64.

A solver bounds its error in each step, by an estimate. This finds what those errors add up to, and what the
estimate or float32 has missed.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import warnings_so_far
from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.results.findings import Findings
from torchbgc.solvers.settings import ROSENBROCK
from torchbgc.systems.box import reference, stiffness
from torchbgc.systems.box.reference import Errors, Runs
from torchbgc.systems.box.system import BoxSystem

#: A larger relative error in a state is a reason for distrust. Few measurements of plankton are this good.
_MOST_ERROR = 0.02
#: Members times steps. It covers 4,000 members over three years, in a second or two.
_BUDGET = 4.5e6
#: Each step that is judged on its own costs a launch, or on the torch back end thousands of operations.
_MOST_STEPS = {"fused": 2000, "torch": 8}
#: With data, a few steps show whether the particles are well solved, and the run should dwarf its check.
_STEPS_WITH_DATA = 100
#: Each set then has this many free runs, which lets them use the kernel that its filter has compiled.
_PARTICLES_WITH_DATA = 16
#: Data keep a filter's particles from the extremes of free runs, unless more than this share go there.
_SHARE_ASTRAY_WITH_DATA = 0.5
#: An error that varies by this SD among the draws moves a posterior by up to as many of its own SDs.
_MOST_SPREAD = 0.25
#: A log-likelihood may be off by this much, or by this share of itself where the fit is poor anyway.
_MOST_SHIFT, _SHARE_OF_LOG_LIKELIHOOD = 0.5, 1e-3


@torch.no_grad()
def solver_findings(
    system: BoxSystem, parameters: Tensor, keys: Tensor, *, with_data: bool, start: Tensor | None = None
) -> Findings:
    """For free runs at these parameters, or as many as the budget allows.

    Noise soon hides a small error, and chaos can magnify it, so a stochastic model is judged step by step.
    """
    equations = system.equations
    if not system.steps or not (equations.integrated if system.noise_size else equations.carried):
        return Findings()
    particles = _PARTICLES_WITH_DATA if with_data and system.noise_size else 1
    count = math.ceil(min(len(parameters), _BUDGET / system.steps) / particles)
    system = system.suited_to(count * particles)
    chosen = np.linspace(0, len(parameters) - 1, count).astype(int)
    runs = Runs(parameters[chosen], keys[chosen], None if start is None else start[chosen], particles)
    paths = system.propagator.paths(*runs)
    judge = _of_single_steps if system.noise_size else _of_whole_paths
    return judge(system, runs, paths, with_data) + _late_stiffness(system, runs, paths)


def _late_stiffness(system: BoxSystem, runs: Runs, paths: Tensor) -> Findings:
    """One that did not show at the typical parameters, from the start."""
    solver = system.propagator.solver
    if solver.method == ROSENBROCK or any(" is stiff: " in message for message in warnings_so_far()):
        return Findings()
    parameters = runs.parameters.repeat_interleave(runs.particles, 0)
    found = stiffness.along(system.equations, system.timeline, parameters, paths)
    if not found.is_stiff(system.equations):
        return Findings()
    return Findings(notes=[f"{found.described(system.equations)} {stiffness.advice(solver)}."])


def _of_whole_paths(system: BoxSystem, runs: Runs, paths: Tensor, with_data: bool) -> Findings:
    exact_paths = reference.tighter(system.propagator).paths(*runs)
    findings = _state_findings(system, reference.along_paths(system.equations, paths, exact_paths), "")
    if not with_data or findings.problems:
        return findings
    ours, exact = (_log_likelihood(system, runs.parameters, states) for states in (paths, exact_paths))
    return findings + _likelihood_findings(system, ours, exact)


def _of_single_steps(system: BoxSystem, runs: Runs, paths: Tensor, with_data: bool) -> Findings:
    count = min(
        system.steps, _MOST_STEPS[system.target.backend], _STEPS_WITH_DATA if with_data else system.steps
    )
    segments = np.linspace(1, system.steps, count).round().astype(int)
    errors = reference.step_by_step(system.propagator, runs, paths, segments)
    findings = _state_findings(system, errors, " in a single step")

    astray = reference.astray_after_underflow(system.propagator, runs, paths)
    members = int(astray.any(0).any(0).sum())
    if members <= (_SHARE_ASTRAY_WITH_DATA * paths.shape[2] if with_data else 0):
        return findings
    segment, state, _ = astray.nonzero()[0].tolist()
    problem = (
        f"In {members:,} of {paths.shape[2]:,} members a state falls below "
        f"{reference.SMALLEST[paths.dtype]:g}, "
        "where the solver loses track of it, and is far off when it comes back. The first is "
        f"{_place(system, state, segment)}. Use --dtype float64, or give it a small source."
    )
    return findings + Findings(problems=[problem])


def _state_findings(system: BoxSystem, errors: Errors, within: str) -> Findings:
    worst = float(errors.relative.max())
    problems = []
    if worst > _MOST_ERROR:
        off = errors.relative > _MOST_ERROR
        segment, state, _ = off.nonzero()[0].tolist()
        first = _place(system, errors.states[state], errors.segments[segment])
        amount = f"by up to {worst:.1%}" if worst < 1 else "by more than a state's own size"
        members = f"{int(off.any(0).any(0).sum()):,} of the {off.shape[2]:,} members that were checked"
        problems.append(
            f"The solve differs from a tighter one {amount}{within}. That is over {_MOST_ERROR:.0%} for "
            f"{members}, first in {first}. {_advice(system)}"
        )
    return Findings(facts={"solver_error": worst}, problems=problems, checks=["solver"])


def _place(system: BoxSystem, state: int, segment: int) -> str:
    return f"{system.equations.states[state]} at {system.timeline.describe(system.timeline.times[segment])}"


def _log_likelihood(system: BoxSystem, parameters: Tensor, paths: Tensor) -> Tensor:
    timeline = system.timeline
    total = parameters.new_zeros(len(parameters))
    for name, series in timeline.observations.items():
        states = paths[timeline.segments[name]].double().unbind(1)
        prediction = system.equations.predict(
            name, states, parameters.T.unbind(), series.details_like(parameters)
        )
        values = parameters.new_tensor(series.values)[:, None]
        censored = torch.tensor(series.censored)[:, None] if series.censored.any() else None
        above = None if series.above is None else torch.tensor(series.above)[:, None]
        total = total + prediction.log_likelihood(values, censored, above).sum(0)
    return total


def _likelihood_findings(system: BoxSystem, ours: Tensor, exact: Tensor) -> Findings:
    """Precise data can feel an error that is small beside the states."""
    usable = ours.isfinite() & exact.isfinite()
    error = (ours - exact)[usable]
    allowed = (_SHARE_OF_LOG_LIKELIHOOD * exact[usable].abs()).clamp_min(_MOST_SHIFT)
    uneven = len(error) > 1 and error.std() > _MOST_SPREAD
    if not uneven and not (error.abs() > allowed).any():
        return Findings()
    problem = f"A tighter solve changes the log-likelihood by up to {error.abs().max():.2g}. {_advice(system)}"
    return Findings(problems=[problem])


def _advice(system: BoxSystem) -> str:
    solver = system.propagator.solver
    flags = f"--rtol {solver.rtol / 100:g}"
    if system.target.dtype != torch.float64:
        flags += " --dtype float64"
    return f"Run again with {flags}{', and a smaller atol' if solver.atol > NEGLIGIBLE else ''}."
