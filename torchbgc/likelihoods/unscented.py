"""The joint unscented Kalman filter over states and parameters (Parslow et al. 2013, appendix C).

Positive states are Gaussian on the log scale, and parameters on their unconstrained scale. The noise of
each step is part of the sigma points, so it may enter the equations in any way.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.target import Target
from torchbgc.modelling.equations import Equations, Row
from torchbgc.modelling.noise import CountedNoise, Noise
from torchbgc.modelling.observation import MEASURED
from torchbgc.modelling.space import ParameterSpace
from torchbgc.solvers.stepping import Solver
from torchbgc.systems.box.backends import make_propagator
from torchbgc.systems.box.timeline import Timeline

_SPREAD = math.sqrt(3)  # sigma points at this many SDs match a Gaussian's fourth moment


class _GivenNoise(Equations):
    """The same equations, with their draws taken from extra parameters."""

    def __init__(self, equations: Equations) -> None:
        vars(self).update(vars(equations))
        self.width = max(equations.draws[0], sum(equations.draws[1:]))
        self.parameters = [*equations.parameters, *(f"draw {n}" for n in range(self.width))]

    def _given(self, p: Row, skip: int = 0) -> Noise:
        return CountedNoise(list(p[len(p) - self.width + skip :]))

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Any]:
        return super().initial(p, f, self._given(p))

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Any]:
        return super().before_step(x, p, f, self._given(p))

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Any]:
        return super().after_step(x, p, f, self._given(p, self.draws[1]))


class Gaussians(NamedTuple):
    """For each filter in the batch. A vector holds the states, then the free parameters."""

    means: Tensor  # [segments, batch, size]
    variances: Tensor
    covariance: Tensor  # [batch, size, size], at the end
    log_likelihood: Tensor


def _sigma_points(mean: Tensor, covariance: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """The centre and a pair of points along each axis, as [batch, points, size], and their noise."""
    scale = covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-24).sqrt()
    eye = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device)
    root = torch.linalg.cholesky_ex(covariance / (scale[:, None] * scale[..., None]) + 1e-12 * eye)[0]
    axes = torch.eye(mean.shape[1] + draws, dtype=mean.dtype, device=mean.device) * _SPREAD
    offsets = torch.cat([torch.zeros_like(axes[:1]), axes, -axes])
    points = mean[:, None] + offsets[:, : mean.shape[1]] @ (scale[..., None] * root).mT
    return points, offsets[:, mean.shape[1] :].expand(len(mean), -1, -1)


def _moments(points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and a covariance that cannot lose definiteness: that of second-order divided differences."""
    half, centre = points.shape[1] // 2, points[:, :1]
    points = torch.where(points.isfinite().all(2, keepdim=True), points, centre)  # a failed point adds nothing
    plus, minus = points[:, 1 : half + 1] - centre, points[:, half + 1 :] - centre
    slope, bend = (plus - minus) / (2 * _SPREAD), (plus + minus) / (2 * _SPREAD**2)
    return centre[:, 0] + bend.sum(1), slope.mT @ slope + (_SPREAD**2 - 1) * bend.mT @ bend


class UnscentedFilter:
    def __init__(
        self, equations: Equations, timeline: Timeline, target: Target, solver: Solver | None = None
    ) -> None:
        if (timeline.kinds > MEASURED).any():
            raise InputError("The unscented Kalman filter cannot use censored values. Use the particle filter.")
        self.equations, self.timeline, self.given = equations, timeline, _GivenNoise(equations)
        self.space = ParameterSpace(equations.model.parameters, target.device)
        self.propagator = make_propagator(self.given, timeline, target, solver)
        self.positive, self.size = target.tensor(equations.positive, torch.bool), len(equations.states)

    def prior(self) -> tuple[Tensor, Tensor]:
        """The moments of the free parameters' prior, as a batch of one."""
        levels = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
        columns = [parameter.quantile(levels) for parameter in self.space.free.values()]
        u = self.space.unconstrain(torch.stack([levels, *columns], 1)[:, 1:].to(self.positive.device))
        return u.mean(0)[None], torch.diag((u - u.mean(0)).square().mean(0))[None]

    def natural(self, states: Tensor) -> Tensor:
        return torch.where(self.positive, states.exp(), states)

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.natural(points[..., : self.size]), self.space.complete(
            self.space.constrain(points[..., self.size :])
        )

    def _predict(self, mean: Tensor, covariance: Tensor, segment: int) -> tuple[Tensor, Tensor]:
        points, noise = _sigma_points(mean, covariance, self.given.width)
        states, parameters = self._split(points)
        parameters = torch.cat([parameters, noise], 2).flatten(0, 1)
        ensemble = self.propagator.ensemble(parameters, parameters.new_zeros(len(parameters), 2))
        ensemble.states = self.propagator.target.tensor(states.flatten(0, 1).T[..., None])
        self.propagator.advance(ensemble, segment, segment + 1)
        moved = ensemble.states[..., 0].T.double().view_as(states)
        moved = torch.where(self.positive, moved.clamp_min(1e-30).log(), moved)
        return _moments(torch.cat([moved, points[..., self.size :]], 2))

    def _correct(self, mean: Tensor, covariance: Tensor, name: str, y: Tensor) -> Sequence[Tensor]:
        points, error = _sigma_points(mean, covariance, 0)[0], self.equations.errors[name]
        state, sd = self.equations.predicted(
            name, *(list(part.permute(2, 0, 1)) for part in self._split(points))
        )
        centre, joint = _moments(torch.cat([points, error.to_normal(state)[..., None]], 2))
        variance = joint[:, -1, -1] + sd[:, 0] ** 2
        gain, surprise = joint[:, :-1, -1] / variance[:, None], error.to_normal(y) - centre[:, -1]
        log_density = error.log_density(y, error.from_normal(centre[:, -1]), variance.sqrt())
        covariance = covariance - variance[:, None, None] * gain[:, None] * gain[..., None]
        return mean + gain * surprise[:, None], covariance, log_density

    def run(self, mean: Tensor, covariance: Tensor) -> Gaussians:
        """Filter from Gaussians on the free parameters, [batch, free] and [batch, free, free]."""
        pad, timeline = torch.nn.functional.pad, self.timeline
        mean, covariance = pad(mean, (self.size, 0)), pad(covariance, (self.size, 0, self.size, 0))
        total, means, variances, names = mean.new_zeros(len(mean)), [], [], list(self.equations.errors)
        values = mean.new_tensor(timeline.values)
        for segment in range(len(timeline.times)):
            mean, covariance = self._predict(mean, covariance, segment)
            for row in range(*np.searchsorted(timeline.stops, [segment + 1, segment + 2])):
                for column in np.flatnonzero(timeline.kinds[row]):
                    mean, covariance, term = self._correct(mean, covariance, names[column], values[row, column])
                    total = total + term
            means.append(mean)
            variances.append(covariance.diagonal(dim1=1, dim2=2).clamp_min(0))
        return Gaussians(torch.stack(means), torch.stack(variances), covariance, total)
