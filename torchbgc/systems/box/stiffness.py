"""Find out whether a box's rates are stiff: whether some process settles far faster than its steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import warn, warnings_so_far
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise
from torchbgc.modelling.time_units import declares
from torchbgc.solvers.elimination import multiply_adds
from torchbgc.solvers.settings import ROSENBROCK, Solver
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.timeline import Timeline

#: An explicit method takes a step for about every three e-folds of the fastest process. Beyond so many in one
#: of the model's steps, on average, the Rosenbrock method is the faster by several times.
_STIFF = 300.0
#: The Jacobian is taken at so many times, spread over the run.
_TIMES = 16
#: From the start, implicit steps of these shares of the model's step let the fast processes settle.
_SETTLING = (1e-4, 1e-3, 1e-2, 0.1, 0.3)
#: Each state is nudged by this share of itself, or of the smallest other if it is 0.
_NUDGE = 1e-7
#: Unasked, the Rosenbrock method is not taken if its factors have more multiply-adds: they compile slowly.
_MOST_MULTIPLY_ADDS = 4000


class Stiffness(NamedTuple):
    #: The rate of the fastest decay, on average over the times.
    rate: float = 0.0
    #: The state that it moves most, and the places in the Jacobian that are not 0.
    state: str = ""
    places: frozenset[tuple[int, int]] = frozenset()

    def is_stiff(self, equations: Equations) -> bool:
        return self.rate * equations.model.step > _STIFF

    def described(self, equations: Equations) -> str:
        model = equations.model
        rate = f"{self.rate:.2g} per {model.time_unit}"
        return f"{model.name} is stiff: {self.state} settles at a rate of about {rate}."


class _Points:
    """Some members at some segments, in float64. Their states are [states, points]."""

    def __init__(
        self, equations: Equations, timeline: Timeline, parameters: Tensor, segments: np.ndarray
    ) -> None:
        self.equations = equations
        self.p = list(parameters.double().expand(len(segments), -1).T)
        held = [timeline.held[name] for name in equations.model.forcing]
        columns = [*held, timeline.grid[timeline.steps], timeline.times]
        self.f = [torch.tensor(column[segments], dtype=torch.float64) for column in columns]

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rates [points, moving], and their Jacobian [points, moving, moving] by differences."""
        moving = self.equations.integrated
        sizes = x[moving].abs()
        smallest = torch.where(sizes > 0, sizes, torch.inf).amin(0).nan_to_num(1.0, 1.0)
        nudges = _NUDGE * torch.where(sizes > 0, sizes, smallest)
        nudged = x[:, None].repeat(1, len(moving) + 1, 1)
        nudged[moving, list(range(1, len(moving) + 1))] += nudges
        rates = _as_a_tensor(self.equations.rates(list(nudged), self.p, self.f), like=nudged[0])
        differences = (rates[:, 1:] - rates[:, :1]) / nudges
        return rates[:, 0].T.nan_to_num(0, 0, 0), differences.movedim(2, 0).nan_to_num(0, 0, 0)

    def stiffness(self, x: Tensor) -> Stiffness:
        """A single point may lie on a threshold, so the fastest counts only as much as the next."""
        jacobians = self.slopes(x)[1].numpy()
        rates, modes = np.linalg.eig(jacobians)
        decays = (-rates.real).max(1)
        order = np.argsort(decays)
        point = order[-min(2, len(order))]
        mode = np.abs(modes[point, :, rates[point].real.argmin()])
        relative = mode / (x[self.equations.integrated, point].abs().numpy() + _NUDGE * mode.max())
        state = self.equations.states[self.equations.integrated[int(np.nanargmax(np.nan_to_num(relative)))]]
        places = frozenset((row, column) for row, column in np.argwhere(jacobians.any(0)).tolist())
        return Stiffness(float(decays.clip(0, max(0, decays[point])).mean()), state, places)


def _as_a_tensor(values: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack([torch.as_tensor(one, dtype=like.dtype).expand(like.shape) for one in values])


@torch.no_grad()
def at_the_start(equations: Equations, timeline: Timeline, parameters: Tensor) -> Stiffness:
    """From the initial states, under the forcing of times all along the run. It needs no kernel."""
    if not equations.integrated or len(timeline.times) < 2:
        return Stiffness()
    points = _Points(
        equations, timeline, parameters, np.linspace(1, len(timeline.times) - 1, _TIMES).astype(int)
    )
    zero = torch.zeros_like(points.f[-1])
    x = _as_a_tensor(equations.initial(points.p, points.f, CountedNoise(zero)), zero)
    x = _as_a_tensor(equations.before_step(list(x), points.p, points.f, CountedNoise(zero)), zero)
    moving = equations.integrated
    floors = zero.new_tensor([0 if equations.positive[n] else -torch.inf for n in moving])[:, None]
    for share in _SETTLING:
        rates, jacobians = points.slopes(x)
        matrices = torch.eye(len(moving)) / (share * equations.model.step) - jacobians
        moved = x[moving] + torch.linalg.solve_ex(matrices, rates).result.T.nan_to_num(0, 0, 0)
        x[moving] = torch.where(moved < floors, x[moving] / 10, moved)
    return points.stiffness(x)


@torch.no_grad()
def along(equations: Equations, timeline: Timeline, parameters: Tensor, paths: Tensor) -> Stiffness:
    """At points of these paths [segments, states, members], as far as each has not failed."""
    segments, members = (~paths[1:, 0].isnan()).nonzero().T
    if not equations.integrated or not len(segments):
        return Stiffness()
    chosen = np.linspace(0, len(segments) - 1, _TIMES).astype(int)
    segments, members = segments[chosen] + 1, members[chosen]
    points = _Points(equations, timeline, parameters[members], segments.numpy())
    return points.stiffness(paths[segments, :, members].double().T)


def on_a_trial_run(propagator: Propagator, parameters: Tensor) -> Stiffness:
    """It finds a stiffness that sets in later, as when a nutrient runs out."""
    paths = propagator.paths(parameters, draw_keys(random_source(0, "stiffness"), 1))
    return along(propagator.equations, propagator.timeline, parameters, paths)


def suited_solver(solver: Solver, equations: Equations, stiffness: Stiffness, was_asked_for: bool) -> Solver:
    """For stiff rates it is the Rosenbrock method, unless the user has chosen. Either way they are told."""
    if not stiffness.is_stiff(equations):
        return solver
    is_large = multiply_adds(stiffness.places, len(equations.integrated)) > _MOST_MULTIPLY_ADDS
    if was_asked_for or declares(equations.written, "solver") or is_large:
        slow_to_compile = ", though a system this large is slow to compile" * is_large
        _warn_once(stiffness, equations, f"{advice(solver)}{slow_to_compile}.")
        return solver
    remedy = "So the solver is rosenbrock. To choose for yourself, set `solver` in the model, or give --solver."
    _warn_once(stiffness, equations, remedy)
    return replace(solver, method=ROSENBROCK)


def _warn_once(stiffness: Stiffness, equations: Equations, remedy: str) -> None:
    """Each site, and each half of a twin, finds a rate of its own."""
    if not any(message.endswith(remedy) for message in warnings_so_far()):
        warn(f"{stiffness.described(equations)} {remedy}")


def advice(solver: Solver) -> str:
    return f"That makes {solver.method} slow, and --solver rosenbrock should be much faster"
