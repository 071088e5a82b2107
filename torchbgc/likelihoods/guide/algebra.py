"""One segment of the Gaussian filter, forwards and backwards.

A segment takes the coordinates u to u' = F(u, e), where e holds its guided standard normal draws. It is
replaced by a linear step. The data from some time on are summed up by a function psi of the coordinates
(Whiteley and Lee 2014; Guarniero, Johansen and Lee 2017).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.matrices import Bench, Matrix

#: Sigma points at this many SDs match a Gaussian's fourth moment.
SPREAD = math.sqrt(3)
#: Each variance is raised by this share, and this much more, so that a singular covariance has a root.
_JITTER, _LEAST_VARIANCE = 1e-8, 1e-40
#: The lookahead takes the misfit's variance as this many times what the sigma points saw, since they miss
#: products and rare jumps. One that is too sure loses paths for good, while one that is unsure wastes only a few
#: particles. On twins of `npzd`, 4 to 8 were best, and saved as much noise as ten times the particles would.
_CAUTION = 6.0


class Law(NamedTuple):
    """A Gaussian on the coordinates."""

    mean: Matrix
    covariance: Matrix


class Linear(NamedTuple):
    """u' = A u + B e + b + w + C f, where the misfit w has the covariance Q, and f holds the blind draws."""

    A: Matrix
    B: Matrix
    b: Matrix
    Q: Matrix
    C: Matrix


class Lookahead(NamedTuple):
    """log psi(u) = eta u - u L u / 2, up to a constant."""

    eta: Matrix
    L: Matrix

    def slope_at(self, u: Matrix) -> Matrix:
        return self.eta - self.L @ u


class Shift(NamedTuple):
    """Given u and the later data, e has the mean `mean + gain u`, and the precision `sharpness sharpness'`."""

    mean: Matrix
    gain: Matrix
    #: A lower triangle, and the transpose of its inverse. The latter is a root of e's covariance.
    sharpness: Matrix
    root: Matrix


class Site(NamedTuple):
    """What stands for one observation: exp(eta u - precision u^2 / 2), in one coordinate u."""

    eta: Tensor
    precision: Tensor


#: From points in (u, e, blind draws) as columns, where a segment takes them. NaN is a failure.
SigmaStep = Callable[[Matrix], Matrix]


def blind_shift(bench: Bench, states: int, draws: int) -> Shift:
    identity = bench.identity(draws)
    return Shift(bench.full(draws, 1, 0.0), bench.full(draws, states, 0.0), identity, identity)


def root_of(covariance: Matrix) -> Matrix:
    padded = covariance.map(lambda entry: entry)
    padded.diagonal().fill(lambda variance: variance * (1 + _JITTER) + _LEAST_VARIANCE, covariance.diagonal())
    return padded.cholesky()


def smoothed(filtered: Law, later: Lookahead) -> Law:
    """The law given the later data too."""
    root = root_of(filtered.covariance)
    covariance = _sharpness(root, later.L @ root).solve(root.T).T.outer_square()
    return Law(filtered.mean + covariance @ later.slope_at(filtered.mean), covariance)


def linearised(step: SigmaStep, around: Law, shift: Shift, blind_draws: int) -> Linear:
    """By central differences, which fit the step over the whole law (Norgaard, Poulsen and Ravn 2000).

    Second differences correct the mean, and give the misfit.
    """
    bench = around.mean.bench
    states, draws = shift.gain.columns, shift.gain.rows
    of_u, of_e, of_blind = slice(states), slice(states, states + draws), slice(states + draws, None)
    size = states + draws + blind_draws

    root = root_of(around.covariance)
    centre = bench.full(size, 1, 0.0)
    centre.part(of_u).assign(around.mean)
    centre.part(of_e).assign(shift.mean + shift.gain @ around.mean)
    axes = bench.identity(size)
    axes.part(of_u, of_u).assign(root)
    axes.part(of_e, of_u).assign(shift.gain @ root)
    axes.part(of_e, of_e).assign(shift.root)

    middle, plus, minus = _about_the_centre(step, centre, axes)
    slopes = plus.map(_slope, minus, middle)
    bends = plus.map(_bend, minus, middle)
    mean = middle + bends @ bench.full(size, 1, 1.0)

    B = slopes.part(columns=of_e) @ shift.sharpness.T
    A = slopes.part(columns=of_u) @ root.inverse() - B @ shift.gain
    b = mean - A @ around.mean - B @ centre.part(of_e)
    Q = bends.outer_square().map(lambda entry: (SPREAD**2 - 1) * entry)
    return Linear(A, B, b, Q, slopes.part(columns=of_blind))


def _about_the_centre(step: SigmaStep, centre: Matrix, axes: Matrix) -> list[Matrix]:
    """The images of the centre, of a point along each axis, and of one against it."""
    size = axes.columns
    middle, plus, minus = slice(1), slice(1, 1 + size), slice(1 + size, None)
    points = centre.bench.matrix(size, 1 + 2 * size)
    points.part(columns=middle).assign(centre)
    points.part(columns=plus).fill(lambda at, along: at + SPREAD * along, centre, axes)
    points.part(columns=minus).fill(lambda at, along: at - SPREAD * along, centre, axes)
    images = step(points)
    return [images.part(columns=some) for some in (middle, plus, minus)]


def _slope(plus: Tensor, minus: Tensor, middle: Tensor) -> Tensor:
    """If one side has failed, the other serves alone."""
    rise, fall = plus - middle, middle - minus
    one_sided = torch.where(torch.isnan(rise), torch.where(torch.isnan(fall), 0.0, fall), rise)
    both = (rise + fall) / 2
    return torch.where(torch.isnan(both), one_sided, both) / SPREAD


def _bend(plus: Tensor, minus: Tensor, middle: Tensor) -> Tensor:
    bend = ((plus - middle) + (minus - middle)) / (2 * SPREAD**2)
    return torch.where(torch.isnan(bend), 0.0, bend)


def predicted(before: Law, step: Linear) -> Law:
    A, B, b, Q, C = step
    carried = (A @ before.covariance).times(A.T, symmetric=True)
    covariance = carried.map(lambda old, noise, misfit: old + noise + misfit, B.outer_square(), Q)
    return Law(A @ before.mean + b, covariance + C.outer_square() if C.columns else covariance)


def correct(law: Law, coordinate: int, site: Site) -> None:
    """Take in one observation, in place."""
    column = law.covariance.column(coordinate).map(lambda entry: entry)
    shrinking = 1 / (1 + site.precision * column[coordinate, 0])
    pull = (site.eta - site.precision * law.mean[coordinate, 0]) * shrinking
    taken = site.precision * shrinking
    law.mean.fill(lambda mean, shared: mean + pull * shared, law.mean, column)
    law.covariance.fill(lambda entry, a, b: entry - taken * (a * b), law.covariance, column, column.T)


def include(later: Lookahead, coordinate: int, site: Site) -> None:
    """Add one observation, in place."""
    later.eta[coordinate, 0] = later.eta[coordinate, 0] + site.eta
    later.L[coordinate, coordinate] = later.L[coordinate, coordinate] + site.precision


class PulledBack(NamedTuple):
    #: That before the segment.
    later: Lookahead
    #: The best law for the segment's draws.
    shift: Shift
    #: How much of what the later data say, in log-likelihood, the misfit has blurred. It is 0 for a linear step.
    blur: Tensor


def pulled_back(later: Lookahead, step: Linear) -> PulledBack:
    """From the lookahead after a segment."""
    A, B, b, Q, C = step
    blurred = _averaged(later, root_of(Q.map(lambda entry: _CAUTION * entry)))
    later = _averaged(blurred.lookahead, C).lookahead if C.columns else blurred.lookahead
    later, sharpness, h, V = _averaged(later, B)
    root = sharpness.inverse().T
    shift = Shift(root @ (h - V @ b), (root @ (V @ A)).map(torch.neg), sharpness, root)
    before = Lookahead(A.T @ later.slope_at(b), A.T.times(later.L @ A, symmetric=True))
    return PulledBack(before, shift, log_determinant(blurred.sharpness))


class _Averaged(NamedTuple):
    """The mean of psi(v + W z) over standard normals z. Given v, `sharpness' z` has the mean h - V v."""

    lookahead: Lookahead
    sharpness: Matrix
    h: Matrix
    V: Matrix


def _averaged(later: Lookahead, W: Matrix) -> _Averaged:
    LW = later.L @ W
    sharpness = _sharpness(W, LW)
    V = sharpness.solve(LW.T)
    h = sharpness.solve(W.T @ later.eta)
    return _Averaged(Lookahead(later.eta - V.T @ h, later.L - V.T.outer_square()), sharpness, h, V)


def _sharpness(W: Matrix, LW: Matrix) -> Matrix:
    """The root of I + W' L W."""
    precision = W.T.times(LW, symmetric=True)
    precision.diagonal().fill(lambda entry: entry + 1, precision.diagonal())
    return precision.cholesky()


def log_determinant(triangle: Matrix) -> Tensor:
    return (triangle.bench.full(1, triangle.rows, 1.0) @ triangle.diagonal().map(torch.log))[0, 0]
