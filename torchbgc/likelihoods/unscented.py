"""The joint unscented Kalman filter over states and parameters (Parslow et al. 2013, appendix C).

Positive states are Gaussian on the log scale, and parameters on their unconstrained scale. The noise of
each step is part of the sigma points, so it may enter the equations in any way.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.modelling.observation import NormalError, works_by_sd
from torchbgc.systems.base import System
from torchbgc.systems.box.system import BoxSystem, as_box

#: Sigma points at this many SDs match a Gaussian's fourth moment.
_SPREAD = math.sqrt(3)
#: A prior's moments come from this many evenly spaced quantiles, which miss 0.1% of a Gaussian's variance.
_QUANTILES = 2000
#: Floors that keep a logarithm, a division and a Cholesky factor finite where a state or its variance is 0.
_LEAST_STATE, _LEAST_VARIANCE, _JITTER = 1e-30, 1e-24, 1e-12


class Moments(NamedTuple):
    """For each filter of a batch."""

    mean: Tensor  # [batch, size]
    covariance: Tensor  # [batch, size, size]


class Filtered(NamedTuple):
    """For each filter of a batch. A vector holds the states, then the free parameters."""

    means: Tensor  # [steps + 1, batch, size]
    variances: Tensor
    covariance: Tensor  # [batch, size, size], at the end
    log_likelihood: Tensor


class UnscentedFilter(Likelihood):
    """As a likelihood, it is the filter with no uncertainty in the parameters."""

    system: BoxSystem
    accuracy: Accuracy = "approximate"

    def __init__(self, system: System) -> None:
        if not system.continuous:
            raise InputError(f"The unscented Kalman filter cannot follow the discrete states of {system.name}.")
        self.system = as_box(system, "The unscented Kalman filter")
        for name, series in self.system.timeline.observations.items():
            if series.censored.any():
                raise InputError(
                    "The unscented Kalman filter cannot use censored values. Use the particle filter."
                )
            observation = self.system.equations.observations[name]
            if len(series.times) and not works_by_sd(observation):
                raise InputError(
                    f"The unscented Kalman filter needs Gaussian errors, and {name} has another kind. Use the "
                    "particle filter, or the Gaussian one."
                )
        self.space = system.space
        #: How many of a vector's entries are states.
        self.size = len(self.system.equations.states)
        self._positive = torch.tensor(self.system.equations.positive)

    def __reduce__(self) -> tuple[type["UnscentedFilter"], tuple[System]]:
        return UnscentedFilter, (self.system,)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        u = self.space.unconstrain(self.space.free_part(parameters))
        certain = Moments(u, torch.diag_embed(torch.zeros_like(u)))
        return Evaluation(impossible_if_nan(self.run(certain).log_likelihood))

    def prior(self) -> Moments:
        """Those of the free parameters, as a batch of one."""
        levels = (torch.arange(_QUANTILES, dtype=torch.float64) + 0.5) / _QUANTILES
        values = levels.new_empty(_QUANTILES, len(self.space))
        for column, parameter in enumerate(self.space.free.values()):
            values[:, column] = parameter.quantile(levels)
        u = self.space.unconstrain(values)
        variances = (u - u.mean(0)).square().mean(0)
        return Moments(u.mean(0)[None], torch.diag(variances)[None])

    def natural(self, states: Tensor) -> Tensor:
        """From the scale on which they are Gaussian."""
        return torch.where(self._positive, states.exp(), states)

    def run(self, parameters: Moments) -> Filtered:
        """Filter from Gaussians on the free parameters."""
        pad = torch.nn.functional.pad
        belief = Moments(pad(parameters.mean, (self.size, 0)), pad(parameters.covariance, (self.size, 0) * 2))
        log_likelihood = belief.mean.new_zeros(len(belief.mean))
        timeline = self.system.timeline
        means = []
        variances = []
        for number in range(self.system.steps + 1):
            belief = self._predict(belief, number)
            for row in timeline.rows_after(number):
                for column in np.flatnonzero(timeline.kinds[row]).tolist():
                    belief, log_density = self._correct(belief, row, column)
                    log_likelihood = log_likelihood + log_density
            means.append(belief.mean)
            variances.append(belief.covariance.diagonal(dim1=1, dim2=2).clamp_min(0))
        return Filtered(torch.stack(means), torch.stack(variances), belief.covariance, log_likelihood)

    def _members(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Sigma points [batch, points, size] as a system's states and parameters."""
        members = points.flatten(0, 1)
        return self.natural(members[:, : self.size]).T, self.space.parameters_at(members[:, self.size :])

    def _predict(self, belief: Moments, number: int) -> Moments:
        points, noise = _sigma_points(belief, self.system.noise_size)
        states, parameters = self._members(points)
        if number == 0:
            states = self.system.initial(parameters, noise.flatten(0, 1).T)
        else:
            states = self.system.step(states, parameters, number, noise.flatten(0, 1).T)
        moved = states.T.double().unflatten(0, points.shape[:2])
        moved = torch.where(self._positive, moved.clamp_min(_LEAST_STATE).log(), moved)
        return _moments(torch.cat([moved, points[..., self.size :]], 2))

    def _correct(self, belief: Moments, row: int, column: int) -> tuple[Moments, Tensor]:
        """Take in one measurement. Returns its log density too."""
        points, _ = _sigma_points(belief, 0)
        states, parameters = self._members(points)
        timeline = self.system.timeline
        name = list(timeline.observations)[column]
        y = points.new_tensor(timeline.values[row, column])
        details = [torch.full_like(states[0], one) for one in timeline.details[row, column]]
        error, state, v = self.system.equations.predict(name, list(states), list(parameters.T), details)
        assert isinstance(error, NormalError)
        sd = error.spread(v, state).view(points.shape[:2])[:, 0]  # at the central point
        predicted = error.to_normal(state).view(*points.shape[:2], 1)
        joint = _moments(torch.cat([points, predicted], 2))

        expected = joint.mean[:, -1]
        variance = joint.covariance[:, -1, -1] + sd**2
        gain = joint.covariance[:, :-1, -1] / variance[:, None]
        surprise = error.to_normal(y) - expected
        mean = belief.mean + gain * surprise[:, None]
        covariance = belief.covariance - variance[:, None, None] * gain[:, None] * gain[..., None]
        log_density = error.log_density(y, error.from_normal(expected), variance.sqrt())
        return Moments(mean, covariance), log_density


def _sigma_points(belief: Moments, noise_size: int) -> tuple[Tensor, Tensor]:
    """The centre and a pair of points along each axis, as [batch, points, size], and their noise."""
    mean, covariance = belief
    batch, size = mean.shape
    scale = covariance.diagonal(dim1=1, dim2=2).clamp_min(_LEAST_VARIANCE).sqrt()
    correlation = covariance / (scale[:, None] * scale[..., None])
    jitter = _JITTER * torch.eye(size, dtype=mean.dtype)
    root = scale[..., None] * torch.linalg.cholesky_ex(correlation + jitter)[0]
    axes = torch.eye(size + noise_size, dtype=mean.dtype) * _SPREAD
    offsets = torch.cat([torch.zeros_like(axes[:1]), axes, -axes])
    return mean[:, None] + offsets[:, :size] @ root.mT, offsets[:, size:].expand(batch, -1, -1)


def _moments(points: Tensor) -> Moments:
    """The mean, and a covariance that cannot lose definiteness: that of second-order divided differences."""
    half = points.shape[1] // 2
    centre = points[:, :1]
    points = torch.where(points.isfinite().all(2, keepdim=True), points, centre)  # a failed point adds nothing
    plus = points[:, 1 : half + 1] - centre
    minus = points[:, half + 1 :] - centre
    slope = (plus - minus) / (2 * _SPREAD)
    bend = (plus + minus) / (2 * _SPREAD**2)
    return Moments(centre[:, 0] + bend.sum(1), slope.mT @ slope + (_SPREAD**2 - 1) * bend.mT @ bend)
