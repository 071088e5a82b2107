"""Climb a smooth log-likelihood by L-BFGS, on the unconstrained scale."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import no_keys
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.mixture import Gaussian, root_of

#: A parameter with a limit may go this far from the search's centre: a factor of 1,000, or in odds. One with
#: none may go so many of the search's SDs. Further out, the data are taken to leave it open.
_REACH_OF_A_LOGARITHM, _REACH_IN_SDS = 7.0, 1e4
#: On that scale, a parameter this far from the centre is far out: a factor of 12.
_FAR_OUT = 2.5
#: A slope at the edge counts if it would gain this much across the terrain.
_LEAST_PUSH = 2.0
#: A climb begins afresh at most so many times.
_MOST_LEGS = 4
#: A point of zero likelihood counts as this far below the start, so that the line search steps back.
_CLIFF = 1e3


class Peak(NamedTuple):
    u: Tensor
    height: float
    converged: bool
    #: Whether it would have climbed on beyond the terrain's edge.
    is_hemmed_in: bool = False


class Terrain(NamedTuple):
    """What the search found. It sets the scale and the reach of a climb, and no more."""

    rough: Gaussian
    low: Tensor
    high: Tensor
    has_a_limit: Tensor

    @classmethod
    def about(cls, rough: Gaussian, centre: Tensor, likelihood: Likelihood) -> "Terrain":
        _, _, has_two_limits, has_one = likelihood.system.space.mapping
        sd = rough.covariance.diagonal().sqrt()
        has_a_limit = has_two_limits + has_one > 0
        reach = torch.where(has_a_limit, _REACH_OF_A_LOGARITHM, _REACH_IN_SDS * sd)
        return cls(rough, centre - reach, centre + reach, has_a_limit)

    def is_far_out(self, u: Tensor) -> Tensor:
        """For each parameter. Near a limit, or near infinity, the unconstrained scale has all but no slope."""
        return self.has_a_limit & ((u - (self.low + self.high) / 2).abs() > _FAR_OUT)

    def hems_in(self, u: Tensor, slopes: Tensor, held: int | None) -> bool:
        """Whether a parameter at the edge still pushes outwards. One that nears a true limit has no slope."""
        pushes = slopes * (self.high - self.low)
        is_pushing = ((u >= self.high) & (pushes > _LEAST_PUSH)) | ((u <= self.low) & (pushes < -_LEAST_PUSH))
        return bool((is_pushing & _all_but(held, u)).any())

    def drawn_in(self, u: Tensor, held: int | None) -> Tensor:
        centre = (self.low + self.high) / 2
        is_drawn = self.is_far_out(u) & _all_but(held, u)
        return torch.where(is_drawn, centre + (u - centre).sign(), u)

    def axes(self, held: int | None) -> Tensor:
        """Columns along which the rough fit is a standard normal, given the coordinate that is held."""
        if held is None:
            return self.rough.root
        size = len(self.low)
        order = torch.tensor([held, *(n for n in range(size) if n != held)])
        return root_of(self.rough.covariance[order][:, order])[order.argsort(), 1:]


def _all_but(held: int | None, u: Tensor) -> Tensor:
    return torch.arange(len(u)) != (-1 if held is None else held)


class Climb(NamedTuple):
    start: Tensor
    #: It ends when an iteration gains less than this, or after so many evaluations.
    tolerance: float
    most_evaluations: int
    held: int | None = None


def climb(likelihood: Likelihood, terrain: Terrain, task: Climb) -> Peak:
    """A parameter that is far out could not come back, so a second climb begins with it drawn in."""
    peak = _climb(likelihood, terrain, task)
    again = terrain.drawn_in(peak.u, task.held)
    if task.held is None or torch.equal(again, peak.u):
        return peak
    return max(peak, _climb(likelihood, terrain, task._replace(start=again)), key=lambda one: one.height)


def _climb(likelihood: Likelihood, terrain: Terrain, task: Climb) -> Peak:
    """SciPy's tolerance is a share of all that it has gained, so after a long climb it begins afresh."""
    for _ in range(_MOST_LEGS):
        leg = _Leg(likelihood, terrain, task)
        peak = leg.run()
        if not peak.converged or not peak.height - leg.first_height > 1:
            break
        task = task._replace(start=peak.u)
    return peak


class _Leg:
    """One run of L-BFGS, in whitened coordinates about its start."""

    def __init__(self, likelihood: Likelihood, terrain: Terrain, task: Climb) -> None:
        self.likelihood = likelihood
        self.terrain = terrain
        self.task = task
        self.axes = terrain.axes(task.held)
        self.start = task.start.clamp(terrain.low, terrain.high)
        self.best = Peak(self.start, -math.inf, converged=True)
        self.first_height = math.nan

    def run(self) -> Peak:
        from scipy.optimize import minimize

        origin = np.zeros(self.axes.shape[1])
        if not len(origin):
            self._depth(origin)
            return self.best
        options = {
            "ftol": self.task.tolerance,
            "gtol": self.task.tolerance,
            "maxfun": self.task.most_evaluations,
        }
        result = minimize(self._depth, origin, jac=True, method="L-BFGS-B", options=options)
        return self.best._replace(converged=result.status != 1)  # a line search that fails has met only noise

    def _depth(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """How far the point lies below the start, and the gradient of that."""
        wanted = self.start + self.axes @ torch.from_numpy(position)
        u = wanted.clamp(self.terrain.low, self.terrain.high).requires_grad_()
        with torch.enable_grad():
            parameters = self.likelihood.system.space.parameters_at(u[None])
            found = self.likelihood(parameters, no_keys(parameters)).log_likelihood[0]
        height = float(found.detach())
        if not math.isfinite(height):
            return _CLIFF, np.zeros_like(position)
        slopes = torch.autograd.grad(found, u)[0].nan_to_num(0, 0, 0)
        u = u.detach()
        if height > self.best.height:
            self.best = Peak(u, height, True, self.terrain.hems_in(u, slopes, self.task.held))
        if math.isnan(self.first_height):
            self.first_height = height
        return self.first_height - height, -(torch.where(u == wanted, slopes, 0.0) @ self.axes).numpy()
