"""What a tilted proposal still gets wrong under a noisy likelihood, by regressions on the log-weights.

A posterior often has a shoulder along one parameter, on which the others shift. No quadratic can show that. And
where a filter is noisy, its logarithms lie low, although that is just where the most proposals are needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.methods.regression import Evaluated, ridge, trust_in
from torchbgc.methods.warping import Proposal

#: The regressions are on ramps between these knots, in SDs. Beyond them all is level, so none can run off.
_KNOTS = (-2.0, -1.2, -0.4, 0.4, 1.2, 2.0)
#: Further out than so many SDs, a coordinate counts for no more.
_FURTHEST = 3.0
#: Nor does a residual above this, which is luck. A lean is kept within it too, since its draws would thin out.
_HIGHEST = 3.0
#: A point counts half at so many median residuals, and a shoulder is fitted so many times with such weights.
_OUTLYING, _REFITS = 3.0, 3
#: The variance that is expected of a shoulder's coefficients, and of those of the noise's variance.
_USUAL_SHOULDER, _USUAL_NOISE = 0.25, 0.05
#: A shoulder must lower the squared residuals by this many variances for each term, twice what chance would.
_PRICE = 2.0
#: The best proposal leans by the variance of the logarithms, if they are normal. Their upper tail is heavier.
_LEAN = 1.5


class _Shoulder(NamedTuple):
    coordinate: int
    coefficients: Tensor
    #: By how many variances it lowers the squared residuals.
    gain: float

    def at(self, z: Tensor) -> Tensor:
        return _shoulder_terms(z, self.coordinate) @ self.coefficients


def log_leans(proposal: Proposal, points: Evaluated, u: Tensor) -> Tensor:
    """The log of a better proposal's density over this one's fit, at `u`, which are this one's draws."""
    weights = points.weights / points.weights.mean()
    centre, spread = u.median(0).values, u.std(0)
    known, wanted = ((some - centre) / spread for some in (points.u, u))
    residuals = points.heights_over(proposal)
    residuals = residuals - residuals.median()

    leans = torch.zeros_like(u[:, 0])
    shoulder = _best_shoulder(known, residuals, weights)
    if shoulder is not None:
        residuals = residuals - shoulder.at(known)
        leans = shoulder.at(wanted)
    leans = leans + _LEAN * _variances(known, residuals, weights, wanted)
    return (leans - leans.median()).nan_to_num(0).clamp(-_HIGHEST, _HIGHEST)


def _best_shoulder(z: Tensor, residuals: Tensor, weights: Tensor) -> _Shoulder | None:
    trust = trust_in(residuals, weights, _OUTLYING)
    best = max((_shoulder(z, n, residuals, trust) for n in range(z.shape[1])), key=lambda one: one.gain)
    if not best.gain > _PRICE * len(best.coefficients):
        return None
    for _ in range(_REFITS - 1):
        trust = trust_in(residuals - best.at(z), weights, _OUTLYING)
        best = _shoulder(z, best.coordinate, residuals, trust)
    return best


def _shoulder(z: Tensor, coordinate: int, residuals: Tensor, trust: Tensor) -> _Shoulder:
    terms = _shoulder_terms(z, coordinate)
    before = trust @ residuals.square()
    variance = before / trust.sum()
    coefficients = ridge(terms, residuals, trust, variance / _USUAL_SHOULDER)
    after = trust @ (residuals - terms @ coefficients).square()
    return _Shoulder(coordinate, coefficients, float((before - after) / variance))


def _shoulder_terms(z: Tensor, coordinate: int) -> Tensor:
    """A height and a slope in each coordinate, all of which change along this one."""
    one = torch.ones_like(z[:, :1])
    along = torch.cat([one, _ramps(z[:, coordinate]) - 0.5], 1)
    across = torch.cat([one, z.clamp(-_FURTHEST, _FURTHEST)], 1)
    return (along[:, :, None] * across[:, None]).flatten(1)


def _variances(known: Tensor, residuals: Tensor, weights: Tensor, wanted: Tensor) -> Tensor:
    """At the wanted points, up to a constant. Only residuals above 0 count, since only they hold a chain."""
    squares = 2 * residuals.clamp(0, _HIGHEST).square()
    terms = _ramps(known).flatten(1)
    coefficients = ridge(terms - terms.mean(0), squares - squares.mean(), weights, squares.var() / _USUAL_NOISE)
    return _ramps(wanted).flatten(1) @ coefficients


def _ramps(z: Tensor) -> Tensor:
    """How far each value has climbed from each knot to the next, from 0 to 1, on a new last axis."""
    knots = z.new_tensor(_KNOTS)
    return ((z[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
