"""Measure the errors of a box's solve against a tighter one in float64."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.modelling.base import NEGLIGIBLE
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.values import Row
from torchbgc.solvers.settings import NEGLIGIBLE_IN_FLOAT64, TORCHDIFFEQ, USUAL_RTOL, Solver
from torchbgc.systems.box.propagator import Propagator

#: Below these, the default absolute tolerance is no longer small beside a state.
SMALLEST = {torch.float32: NEGLIGIBLE / USUAL_RTOL, torch.float64: NEGLIGIBLE_IN_FLOAT64 / USUAL_RTOL}
#: The tighter solve's error is about this many times smaller, which is enough to measure the other by.
_TIGHTER = 30
#: A state is judged against at least this share of its peak. If it comes back from below, its error shows then.
_SHARE_OF_PEAK = 1e-6
#: It is judged against at least this share of its latest change, since a pool that has run out has no size.
_SHARE_OF_CHANGE = 0.01
#: A residual's rounding is far below this share of the largest state.
_SHARE_FOR_RESIDUALS = 0.01
#: Two stochastic paths with the same noise may drift apart, but seldom by this factor.
_ASTRAY = 10


class Runs(NamedTuple):
    """Free runs, as `Propagator.paths` takes them."""

    parameters: Tensor
    keys: Tensor
    start: Tensor | None
    particles: int


class Errors(NamedTuple):
    #: [segments, states, members]. They are 0 once a member has failed, which is reported in its own right,
    #: and infinite where only the tighter solve has failed.
    relative: Tensor
    segments: np.ndarray
    #: The places of the states that are judged.
    states: list[int]


def tighter(propagator: Propagator, equations: Equations | None = None) -> Propagator:
    solver = propagator.solver
    tight = Solver(
        "dopri5" if solver.method in TORCHDIFFEQ else solver.method,
        min(solver.rtol, USUAL_RTOL) / _TIGHTER,
        solver.atol if solver.atol == NEGLIGIBLE else solver.atol * _SHARE_OF_PEAK,
        solver.max_attempts * _TIGHTER,
    )
    target = replace(propagator.target, dtype=torch.float64)
    return type(propagator)(equations or propagator.equations, propagator.timeline, tight, target)


def along_paths(equations: Equations, paths: Tensor, reference: Tensor) -> Errors:
    """Both are [segments, states, members]."""
    states = [n for n, name in enumerate(equations.states) if name in equations.carried]
    exact = reference[:, states]
    before = torch.cat([exact[:1], exact[:-1]])
    least = _least_sizes(equations, states, exact, _SHARE_OF_PEAK)
    return Errors(_relative(paths[:, states], exact, before, least), np.arange(len(paths)), states)


def step_by_step(propagator: Propagator, runs: Runs, paths: Tensor, segments: np.ndarray) -> Errors:
    """Each of these segments is taken again from the states before it, with the same noise."""
    equations = _UpToTheRates(propagator.equations)
    if not equations.set_late.isdisjoint(equations.moving):  # otherwise its own kernel serves
        propagator = type(propagator)(equations, propagator.timeline, propagator.solver, propagator.target)
    states = equations.integrated

    def ends(by: Propagator) -> Tensor:
        ensemble = by.ensemble(runs.parameters, runs.keys, runs.particles)
        found = []
        for segment in segments.tolist():
            ensemble.states = by.target.tensor(paths[segment - 1]).clone().view_as(ensemble.states)
            ensemble.failures.zero_()
            by.advance(ensemble, segment, segment + 1)
            found.append(ensemble.states[states].flatten(1))
        return torch.stack(found).cpu()

    exact = ends(tighter(propagator, equations))
    least = _least_sizes(equations, states, paths[:, states].double(), share_of_peak=0)
    return Errors(_relative(ends(propagator), exact, paths[segments - 1][:, states], least), segments, states)


def astray_after_underflow(propagator: Propagator, runs: Runs, paths: Tensor) -> Tensor:
    """Where a state has fallen out of the precision's range, and has come back far off.

    No single step shows that. It is [segments, states, members].
    """
    equations = propagator.equations
    is_pool = [positive and n in equations.integrated for n, positive in enumerate(equations.positive)]
    in_range = paths >= SMALLEST[paths.dtype]
    fallen = (~in_range & in_range.cummax(0).values & in_range.new_tensor(is_pool)[:, None]) & ~paths.isnan()
    if not fallen.any():
        return fallen
    exact = tighter(propagator).paths(*runs)
    larger = torch.maximum(paths, exact)
    visible = larger > _SHARE_OF_PEAK * larger.nan_to_num(0).amax(0)
    return fallen.cummax(0).values & visible & (larger > _ASTRAY * torch.minimum(paths, exact))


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


def _least_sizes(equations: Equations, states: list[int], paths: Tensor, share_of_peak: float) -> Tensor:
    """As [states, members]. A state with a sign goes by its peak, and a budget's residual by the largest."""
    peaks = paths.abs().nan_to_num(0).amax(0)
    sizes = []
    for state, peak in zip(states, peaks, strict=True):
        if state in equations.residuals:
            sizes.append(torch.maximum(peak, _SHARE_FOR_RESIDUALS * peaks.amax(0)))
        else:
            sizes.append(share_of_peak * peak if equations.positive[state] else peak)
    return torch.stack(sizes)


def _relative(ours: Tensor, exact: Tensor, before: Tensor, least: Tensor) -> Tensor:
    size = torch.maximum(exact.abs(), _SHARE_OF_CHANGE * (exact - before).abs())
    size = torch.maximum(size, least).clamp_min(SMALLEST[ours.dtype])
    relative = ((ours - exact).abs() / size).nan_to_num(torch.inf, torch.inf)
    return torch.where(ours.isnan(), 0.0, relative)
