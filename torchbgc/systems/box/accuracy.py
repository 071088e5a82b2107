"""Check a box's solve against a tighter one in float64.

A solver bounds its error in each step, by an estimate. This finds what those errors add up to, and what the
estimate or float32 has missed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.values import Row
from torchbgc.results.findings import Findings
from torchbgc.solvers.settings import NEGLIGIBLE_IN_FLOAT64, TORCHDIFFEQ, USUAL_RTOL, Solver
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.system import BoxSystem

#: A larger relative error in a state is a reason for distrust. Few measurements of plankton are this good.
MOST_ERROR = 0.02
#: The tighter solve's error is about this many times smaller, which is enough to measure the other by.
_TIGHTER = 30
#: A state is judged against no less than this share of its peak. If it comes back from below, its
#: error shows then.
_SHARE_OF_PEAK = 1e-6
#: Nor against less than this share of its latest change, since a pool that has just run out has no size.
_SHARE_OF_CHANGE = 0.01
#: A residual's rounding is far below this share of the largest state.
_SHARE_FOR_RESIDUALS = 0.01
#: Below these, the default absolute tolerance is no longer small beside a state.
_SMALLEST = {torch.float32: NEGLIGIBLE / USUAL_RTOL, torch.float64: NEGLIGIBLE_IN_FLOAT64 / USUAL_RTOL}
#: Two stochastic paths with the same noise may drift apart, but seldom by this factor.
_ASTRAY = 10
#: Members times steps. It covers 4,000 members over three years, in a second or two.
_BUDGET = 4.5e6
#: Each step that is judged on its own costs a launch, or on the torch back end thousands of operations.
_MOST_STEPS = {"fused": 2000, "torch": 8}
#: A few steps show whether a run's particles are well solved, and its other work should dwarf the check.
_STEPS_FOR_INFERENCE = 100
#: There each set has this many free runs, which lets them use the kernel that its filter has compiled.
_PARTICLES_FOR_INFERENCE = 16
#: An error that varies by this SD among the draws moves a posterior by up to as many of its own SDs.
_MOST_SPREAD = 0.25
#: A log-likelihood may be off by this much, or by this share of itself where the fit is poor anyway.
_MOST_SHIFT, _SHARE_OF_LOG_LIKELIHOOD = 0.5, 1e-3


class Errors(NamedTuple):
    #: [segments, states, members]. They are 0 once a member has failed, which is reported in its own right.
    relative: Tensor
    segments: np.ndarray
    #: The numbers of the states that are judged.
    states: list[int]


def solver_findings(
    system: BoxSystem, parameters: Tensor, keys: Tensor, *, with_data: bool, start: Tensor | None = None
) -> Findings:
    """For free runs at these parameters, or as many as the budget allows.

    Noise soon hides a small error, and chaos can magnify it, so a stochastic model is judged step by step.
    """
    equations = system.equations
    if not system.steps or not (equations.integrated if system.noise_size else equations.carried):
        return Findings()
    count = max(1, int(_BUDGET / system.steps))
    if with_data and system.noise_size:
        count = math.ceil(min(count, len(parameters)) / _PARTICLES_FOR_INFERENCE)
    chosen = np.unique(np.linspace(0, len(parameters) - 1, min(count, len(parameters))).astype(int))
    parameters, keys = parameters[chosen], keys[chosen]
    start = None if start is None else start[chosen]

    with torch.no_grad():
        if system.noise_size:
            particles = _PARTICLES_FOR_INFERENCE if with_data else 1
            paths = system.propagator.paths(parameters, keys, start, particles)
            errors = _step_by_step(system, parameters, keys, paths, with_data)
            findings = _state_findings(system, errors, " in a single step")
            return findings + _underflow_findings(system, parameters, keys, start, paths)
        paths = system.simulate(parameters, keys, start)
        reference = _tighter(system.propagator, equations).paths(parameters, keys, start)
        findings = _state_findings(system, _along_paths(equations, paths, reference), "")
        if with_data and not findings.problems:
            ours, exact = (_log_likelihood(system, parameters, states) for states in (paths, reference))
            findings += _likelihood_findings(system, ours, exact)
        return findings


def _tighter(propagator: Propagator, equations: Equations) -> Propagator:
    solver = propagator.solver
    tight = Solver(
        "dopri5" if solver.method in TORCHDIFFEQ else solver.method,
        min(solver.rtol, USUAL_RTOL) / _TIGHTER,
        solver.atol if solver.atol == NEGLIGIBLE else solver.atol * _SHARE_OF_PEAK,
        solver.max_attempts * _TIGHTER,
    )
    target = replace(propagator.target, dtype=torch.float64)
    return type(propagator)(equations, propagator.timeline, tight, target)


def _along_paths(equations: Equations, paths: Tensor, reference: Tensor) -> Errors:
    states = [n for n, name in enumerate(equations.states) if name in equations.carried]
    exact = reference[:, states]
    peak = exact.abs().nan_to_num(0).amax(0)
    positive = exact.new_tensor([equations.positive[n] for n in states], dtype=torch.bool)[:, None]
    least = torch.where(positive, _SHARE_OF_PEAK * peak, peak)
    least = _at_least_rounding(equations, states, least, peak)
    size = torch.maximum(_size(exact, torch.cat([exact[:1], exact[:-1]])), least)
    return Errors(_relative(paths[:, states], exact, size), np.arange(len(paths)), states)


def _step_by_step(
    system: BoxSystem, parameters: Tensor, keys: Tensor, paths: Tensor, with_data: bool
) -> Errors:
    """Each step is taken again from the states before it, with the same noise."""
    plain = system.propagator
    particles = paths.shape[2] // len(parameters)
    equations = _UpToTheRates(system.equations)
    if not equations.set_late.isdisjoint(equations.moving):
        plain = type(plain)(equations, plain.timeline, plain.solver, plain.target)
    propagators = (plain, _tighter(plain, equations))
    ensembles = [propagator.ensemble(parameters, keys, particles) for propagator in propagators]
    states = equations.integrated
    count = min(
        system.steps, _MOST_STEPS[plain.target.backend], _STEPS_FOR_INFERENCE if with_data else system.steps
    )
    segments = np.unique(np.linspace(1, system.steps, count).round().astype(int))

    ends: list[list[Tensor]] = [[], []]
    for segment in segments.tolist():
        for propagator, ensemble, found in zip(propagators, ensembles, ends, strict=True):
            ensemble.states = propagator.target.tensor(paths[segment - 1]).clone().view_as(ensemble.states)
            ensemble.failures.zero_()
            propagator.advance(ensemble, segment, segment + 1)
            found.append(ensemble.states[states].flatten(1))
    ours, exact = (torch.stack(found) for found in ends)

    size = _size(exact, paths[segments - 1][:, states])
    signed = ~exact.new_tensor([equations.positive[n] for n in states], dtype=torch.bool)[:, None]
    peak = paths[:, states].double().abs().nan_to_num(0).amax(0)
    least = torch.where(signed, peak, _SMALLEST[plain.target.dtype])
    size = torch.maximum(size, _at_least_rounding(equations, states, least, peak))
    return Errors(_relative(ours, exact, size), segments, states)


class _UpToTheRates(Equations):
    """A step that ends with the integral of its rates. After that, a tiny error could tip a random choice."""

    def __init__(self, equations: Equations) -> None:
        vars(self).update(vars(equations))
        self.observations = {}

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return [torch.zeros_like(f[-1])] * len(self.states)

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return list(x)

    def diagnose(self, x: Row, p: Row, f: Row) -> list[Tensor]:
        return list(x)


def _at_least_rounding(equations: Equations, states: list[int], least: Tensor, peak: Tensor) -> Tensor:
    """The least sizes [states, members] to judge by. A budget's residual goes by the states that it sums."""
    is_residual = least.new_tensor([n in equations.residuals for n in states], dtype=torch.bool)[:, None]
    return torch.where(is_residual, torch.maximum(least, _SHARE_FOR_RESIDUALS * peak.amax(0)), least)


def _underflow_findings(
    system: BoxSystem, parameters: Tensor, keys: Tensor, start: Tensor | None, paths: Tensor
) -> Findings:
    """A population that falls out of the precision's range comes back at the wrong time.

    No single step shows it.
    """
    equations = system.equations
    states = [n for n in equations.integrated if equations.positive[n]]
    ours = paths[:, states].double()
    smallest = _SMALLEST[paths.dtype]
    vanished = ((ours < smallest) & (ours.cummax(0).values >= smallest)).cummax(0).values
    if not vanished.any():
        return Findings()
    particles = paths.shape[2] // len(parameters)
    exact = _tighter(system.propagator, equations).paths(parameters, keys, start, particles)[:, states]
    larger = torch.maximum(ours, exact)
    visible = larger > _SHARE_OF_PEAK * larger.nan_to_num(0).amax(0)
    astray = vanished & visible & (larger > _ASTRAY * torch.minimum(ours, exact))
    if not astray.any():
        return Findings()
    segment, state, _ = astray.nonzero()[0].tolist()
    when = system.timeline.describe(system.timeline.times[segment])
    problem = (
        f"{equations.states[states[state]]} falls below {smallest:g}, where the solver loses track of it, "
        "and is "
        f"far off when it comes back at {when}. Use --dtype float64, or give it a small source."
    )
    return Findings(problems=[problem])


def _size(exact: Tensor, before: Tensor) -> Tensor:
    return torch.maximum(exact.abs(), _SHARE_OF_CHANGE * (exact - before).abs())


def _relative(ours: Tensor, exact: Tensor, size: Tensor) -> Tensor:
    """It is infinite where only the tighter solve has failed."""
    relative = ((ours - exact).abs() / size.clamp_min(_SMALLEST[ours.dtype])).nan_to_num(torch.inf, torch.inf)
    return torch.where(ours.isnan(), 0.0, relative)


def _state_findings(system: BoxSystem, errors: Errors, within: str) -> Findings:
    relative = errors.relative
    worst = float(relative.max())
    problems = []
    if worst > MOST_ERROR:
        off = relative > MOST_ERROR
        first, state, _ = off.nonzero()[0].tolist()
        name = system.equations.states[errors.states[state]]
        when = system.timeline.describe(system.timeline.times[errors.segments[first]])
        amount = f"by up to {worst:.1%}" if worst < 1 else "by more than a state's own size"
        members = f"{int(off.any(0).any(0).sum()):,} of the {off.shape[2]:,} members that were checked"
        problems.append(
            f"The solve differs from a tighter one {amount}{within}. That is over {MOST_ERROR:.0%} for "
            f"{members}, first in {name} at {when}. {_advice(system)}"
        )
    return Findings(facts={"solver_error": worst}, problems=problems, checks=["solver"])


def _log_likelihood(system: BoxSystem, parameters: Tensor, paths: Tensor) -> Tensor:
    timeline = system.timeline
    total = parameters.new_zeros(len(parameters))
    for name, series in timeline.observations.items():
        states = paths[timeline.segments[name]].double().unbind(1)
        prediction = system.equations.predict(name, states, parameters.T.unbind())
        values = parameters.new_tensor(series.values)[:, None]
        terms = prediction.log_prob(values)
        if series.censored.any():
            censored = system.target.tensor(series.censored, torch.bool)[:, None]
            terms = torch.where(censored, prediction.log_cdf(values), terms)
        total = total + terms.sum(0)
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
