"""Climb to the peaks of a regression's posterior by Gauss-Newton steps, and put a Gaussian on each.

The means are taken as linear, by their Jacobian. The errors' density and the prior are cheap, and stay whole.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbgc.likelihoods.abilities import Regression
from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.methods.base import Context
from torchbgc.methods.mixture import Gaussian, Mixture

#: A step is tried with these multiples of the last one's damping (Levenberg and Marquardt), in one batch.
_DAMPINGS = (0.03, 0.3, 3.0, 30.0)
#: Against a prior's curvature, less damping than the first is none. If the second gains nothing, no step will.
_LEAST_DAMPING, _MOST_DAMPING = 0.3, 1e7
#: A climb ends when so many steps in a row gain less than this, which a search makes up at once.
_PATIENCE, _LEAST_GAIN = 3, 0.1
#: Even a long, curved valley takes fewer steps.
_MOST_STEPS = 60
#: No coordinate moves further in a step. Beyond that, a bounded one has crossed most of its range.
_LONGEST_STEP = 2.0
#: The curvature is the change in the gradient over this distance.
_NUDGE = 1e-5
#: No direction is taken as flatter than a uniform prior, whose points have a variance of pi**2 / 3.
_LEAST_CURVATURE = 3 / math.pi**2
#: A peak whose log mass is this far below the best is left out. The Gaussians are too rough to say more.
_NEGLIGIBLE = 12.0


class Peak(NamedTuple):
    """One climb, at its highest unconstrained point so far."""

    u: Tensor
    #: The log posterior after each step.
    levels: tuple[float, ...] = ()
    #: As it was found before the latest step.
    covariance: Tensor | None = None
    damping: float = 10.0
    finished: bool = False

    @property
    def level(self) -> float:
        return self.levels[-1] if self.levels else -math.inf


class _Quadratic(NamedTuple):
    """The log posterior at a point, its gradient, and minus its Hessian under linear means."""

    level: float
    gradient: Tensor
    curvature: Tensor


def climbed(
    likelihood: Regression, moving: list[int], peaks: Sequence[Peak], context: Context
) -> tuple[Peak, ...]:
    """After one more step of all that go on. `moving` are the columns that the means depend on."""
    space = likelihood.system.space
    going = [peak for peak in peaks if not peak.finished]
    quadratics = _quadratics(likelihood, moving, torch.stack([peak.u for peak in going]))
    plans = [_planned(peak, quadratic) for peak, quadratic in zip(going, quadratics, strict=True)]
    tried = torch.cat([points for points, _ in plans])
    levels = context.evaluate(likelihood, space.parameters_at(tried)).log_likelihood + space.log_prior(tried)

    moved = [peak for peak in peaks if peak.finished]
    found = levels.split(len(_DAMPINGS))
    for peak, quadratic, (points, covariance), own in zip(going, quadratics, plans, found, strict=True):
        best = int(own.argmax())
        has_risen = bool(own[best] > quadratic.level)
        damping = max(_LEAST_DAMPING, peak.damping * _DAMPINGS[best if has_risen else -1])
        level = float(own[best]) if has_risen else quadratic.level
        moved.append(Peak(points[best] if has_risen else peak.u, (*peak.levels, level), covariance, damping))
    highest = max(peak.level for peak in moved)
    return tuple(peak._replace(finished=peak.finished or _has_ended(peak, highest)) for peak in moved)


def contenders(peaks: Sequence[Peak]) -> list[Peak]:
    """Those that have any mass to speak of."""
    footed = [(peak, peak.covariance) for peak in peaks if peak.covariance is not None]
    log_masses = [peak.level + float(covariance.logdet()) / 2 for peak, covariance in footed]
    least = max(log_masses, default=0) - _NEGLIGIBLE
    return [peak for (peak, _), log_mass in zip(footed, log_masses, strict=True) if log_mass > least]


def distinct(peaks: Sequence[Peak]) -> list[Peak]:
    """The highest, and then each that is negligible beside the last one kept, so surely another peak."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.level):
        if peak.level < (kept[-1].level - _NEGLIGIBLE if kept else math.inf):
            kept.append(peak)
    return kept


def mixture_of(peaks: Sequence[Peak]) -> Mixture:
    """With equal shares."""
    parts = [Gaussian(peak.u, peak.covariance).mixture() for peak in peaks if peak.covariance is not None]
    return Mixture.joining(parts, [1.0] * len(parts))


def _has_ended(peak: Peak, highest: float) -> bool:
    """At its top, or so far below another that it would not catch up at its present pace."""
    steps_left = _MOST_STEPS - len(peak.levels)
    if peak.covariance is None or peak.damping > _MOST_DAMPING or steps_left <= 0:
        return True
    if len(peak.levels) <= _PATIENCE:
        return False
    gain = peak.level - peak.levels[-1 - _PATIENCE]
    return gain < _LEAST_GAIN or peak.level + gain * steps_left < highest - _NEGLIGIBLE


def _planned(peak: Peak, quadratic: _Quadratic) -> tuple[Tensor, Tensor | None]:
    """The points to try, and the covariance. Where the solve fails there is none, and the climb stays."""
    if not (quadratic.gradient.isfinite().all() and quadratic.curvature.isfinite().all()):
        return peak.u.repeat(len(_DAMPINGS), 1), None
    sizes, directions = torch.linalg.eigh(quadratic.curvature)
    sizes = sizes.abs().clamp_min(_LEAST_CURVATURE)
    damped = sizes + peak.damping * sizes.new_tensor(_DAMPINGS)[:, None]
    moves = (quadratic.gradient @ directions) / damped @ directions.T
    shortening = (_LONGEST_STEP / moves.abs().amax(1, keepdim=True)).clamp_max(1)
    return peak.u + shortening * moves, directions / sizes @ directions.T


def _quadratics(likelihood: Regression, moving: list[int], points: Tensor) -> list[_Quadratic]:
    """All of the Jacobians come from one batch."""
    space = likelihood.system.space
    identity = torch.eye(len(space), dtype=points.dtype)
    directions = identity[moving]
    with forward_ad.dual_level():
        duals = forward_ad.make_dual(
            points.repeat_interleave(len(moving), 0), directions.repeat(len(points), 1)
        )
        means, tangents = forward_ad.unpack_dual(likelihood.means(space.parameters_at(duals)))

    quadratics = []
    for u, mean, jacobian in zip(points, means[:: len(moving)], tangents.split(len(moving)), strict=True):
        with torch.enable_grad():
            nudges = torch.cat([torch.zeros_like(u[None]), _NUDGE * identity]).requires_grad_()
            linear = mean + nudges @ directions.T @ jacobian
            levels = likelihood.given_means(linear, space.parameters_at(u + nudges)) + space.log_prior(
                u + nudges
            )
            (gradients,) = torch.autograd.grad(levels.sum(), nudges)
        curvature = (gradients[0] - gradients[1:]) / _NUDGE
        level = float(impossible_if_nan(levels[0].detach()))
        quadratics.append(_Quadratic(level, gradients[0], (curvature + curvature.T) / 2))
    return quadratics
