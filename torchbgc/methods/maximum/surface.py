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
#: A point of zero likelihood counts as this far below the start, so that the line search steps back.
_CLIFF = 1e3


class Peak(NamedTuple):
    u: Tensor
    height: float
    converged: bool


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

    def drawn_in(self, u: Tensor, held: int | None) -> Tensor:
        centre = (self.low + self.high) / 2
        is_drawn = self.is_far_out(u) & (torch.arange(len(u)) != (-1 if held is None else held))
        return torch.where(is_drawn, centre + (u - centre).sign(), u)

    def axes(self, held: int | None) -> Tensor:
        """Columns along which the rough fit is a standard normal, given the coordinate that is held."""
        if held is None:
            return self.rough.root
        size = len(self.low)
        order = torch.tensor([held, *(n for n in range(size) if n != held)])
        return root_of(self.rough.covariance[order][:, order])[order.argsort(), 1:]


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
    from scipy.optimize import minimize

    axes = terrain.axes(task.held)
    start = task.start.clamp(terrain.low, terrain.high)
    best = Peak(start, -math.inf, converged=True)
    first_height: float | None = None

    def depth(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, first_height
        whitened = torch.tensor(position, requires_grad=True)
        with torch.enable_grad():
            u = (start + axes @ whitened).clamp(terrain.low, terrain.high)
            parameters = likelihood.system.space.parameters_at(u[None])
            found = likelihood(parameters, no_keys(parameters)).log_likelihood[0]
        height = float(found.detach())
        if not math.isfinite(height):
            return _CLIFF, np.zeros_like(position)
        if height > best.height:
            best = Peak(u.detach(), height, converged=True)
        first_height = height if first_height is None else first_height
        (slopes,) = torch.autograd.grad(found, whitened)
        return first_height - height, -slopes.nan_to_num(0, 0, 0).numpy()

    origin = np.zeros(axes.shape[1])
    if not len(origin):
        depth(origin)
        return best
    options = {"ftol": task.tolerance, "gtol": task.tolerance, "maxfun": task.most_evaluations}
    result = minimize(depth, origin, jac=True, method="L-BFGS-B", options=options)
    return best._replace(converged=result.status != 1)  # a line search that fails has met the solver's noise
