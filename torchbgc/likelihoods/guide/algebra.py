"""One segment of the Gaussian filter, forwards and backwards.

A segment takes the coordinates u to u' = F(u, e), where e holds its guided standard normal draws. It is
replaced by a linear step. The data from some time on are summed up by a function psi of the coordinates
(Whiteley and Lee 2014; Guarniero, Johansen and Lee 2017).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.matrices import Bench, Count, Matrix

#: Sigma points at this many SDs match a Gaussian's fourth moment.
SPREAD = math.sqrt(3)
#: A point between two axes goes this far along each, and so lies as far out.
_PAIR_SPREAD = SPREAD / math.sqrt(2)
#: A push is a small correction, and a large one can make the passes diverge. It fades beyond this size, in z.
_LARGEST_PUSH = 0.08
#: Each variance is raised by this share, and this much more, so that a singular covariance has a root.
_JITTER, _LEAST_VARIANCE = 1e-8, 1e-40
#: A draw that the data say nothing of counts as having lost this much of its variance.
_LEAST_TAKEN = 1e-4
#: The lookahead takes the misfit's variance as this many times what the sigma points saw, since they miss
#: products and rare jumps. One that is too sure loses paths for good, while one that is unsure wastes only a
#: few particles. On twins of `npzd`, 4 to 8 were best, and saved as much noise as ten times the particles
#: would.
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
    #: Paths are also weighed by exp(push u). See `push_of`.
    push: Matrix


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


def softness_of(shift: Shift) -> Matrix:
    """For each draw, one over the variance that later data take from it. Its pull has about as much."""
    left = shift.root.map(lambda entry: entry * entry).row_sums()
    return left.map(lambda variance: 1 / (abs(1 - variance) + _LEAST_TAKEN))


def root_of(covariance: Matrix) -> Matrix:
    padded = covariance.copy()
    padded.diagonal().fill(lambda variance: variance * (1 + _JITTER) + _LEAST_VARIANCE, covariance.diagonal())
    return padded.cholesky()


def smoothed(filtered: Law, later: Lookahead) -> Law:
    """The law given the later data too."""
    root = root_of(filtered.covariance)
    covariance = _sharpness(root, later.L @ root).solve(root.T).T.outer_square()
    return Law(filtered.mean + covariance @ later.slope_at(filtered.mean), covariance)


class Stencil(NamedTuple):
    """A segment's central differences, which fit it over a whole law (Norgaard, Poulsen and Ravn 2000).

    In the law's own standard normals z, the segment is about mean + slopes z + bends (z^2 - 1).
    """

    #: The law's mean in (u, e, blind draws), and a root of its covariance.
    centre: Matrix
    axes: Matrix
    #: The inverse of that root's part in u.
    whitening: Matrix
    #: The image of the centre.
    middle: Matrix
    slopes: Matrix
    bends: Matrix


def stencil_about(step: SigmaStep, around: Law, shift: Shift, blind_draws: int) -> Stencil:
    bench = around.mean.bench
    of_u, of_e, _ = _kinds_of_axis(shift)
    size = of_e.stop + blind_draws
    root = root_of(around.covariance)
    centre = bench.full(size, 1, 0.0)
    centre.part(of_u).assign(around.mean)
    centre.part(of_e).assign(shift.mean + shift.gain @ around.mean)
    axes = bench.identity(size)
    axes.part(of_u, of_u).assign(root)
    axes.part(of_e, of_u).assign(shift.gain @ root)
    axes.part(of_e, of_e).assign(shift.root)

    columns = slice(1), slice(1, 1 + size), slice(1 + size, None)
    points = bench.matrix(size, 1 + 2 * size)
    points.part(columns=columns[0]).assign(centre)
    points.part(columns=columns[1]).fill(lambda at, along: at + SPREAD * along, centre, axes)
    points.part(columns=columns[2]).fill(lambda at, along: at - SPREAD * along, centre, axes)
    images = step(points)
    middle, plus, minus = (images.part(columns=some) for some in columns)
    slopes, bends = (plus.map(difference, minus, middle) for difference in (_slope, _bend))
    return Stencil(centre, axes, root.inverse(), middle, slopes, bends)


def _kinds_of_axis(shift: Shift) -> tuple[slice, slice, slice]:
    """Those of u, of e and of the blind draws."""
    states, draws = shift.gain.columns, shift.gain.rows
    return slice(states), slice(states, states + draws), slice(states + draws, None)


def linearised(stencil: Stencil, shift: Shift, push: Matrix) -> Linear:
    """The bends correct the mean, and make the misfit."""
    centre, _, whitening, middle, slopes, bends = stencil
    of_u, of_e, of_blind = _kinds_of_axis(shift)
    B = slopes.part(columns=of_e) @ shift.sharpness.T
    A = slopes.part(columns=of_u) @ whitening - B @ shift.gain
    b = middle + bends.row_sums() - A @ centre.part(of_u) - B @ centre.part(of_e)
    Q = bends.outer_square().map(lambda entry: (SPREAD**2 - 1) * entry)
    return Linear(A, B, b, Q, slopes.part(columns=of_blind), push)


def push_of(step: SigmaStep, stencil: Stencil, L: Matrix) -> Matrix:
    """A slope in u that the linear step leaves out of log psi, where L is psi's curvature after the segment.

    Where a segment spreads its paths less, more of them meet the later data. Without this the passes settle
    near the mode of the paths, which can lie an SD from their mean, and the filter misses much of them. With
    the segment's second derivatives H in z, it is the mean slope of the cubic part of log psi(F):

        push_i = - sum over j of  H_ij' L slope_j
    """
    centre, axes, whitening, middle, slopes, bends = stencil
    bench = L.bench
    states = whitening.rows
    points = bench.matrix(centre.rows, states * (states - 1))
    for i, j, column in _pairs(bench, states):
        for side, reach in enumerate([_PAIR_SPREAD, -_PAIR_SPREAD]):
            points.column(column + side).fill(
                partial(_along_both, reach), centre, axes.column(i), axes.column(j)
            )
    images = step(points)

    pulls = L @ slopes.part(columns=slice(states))
    push = pulls.map(lambda pull, bend: -2 * pull * bend, bends.part(columns=slice(states))).T.row_sums()
    for i, j, column in _pairs(bench, states):
        H = middle.map(
            _mixed_bend, images.column(column), images.column(column + 1), bends.column(i), bends.column(j)
        )
        push[i, 0] = push[i, 0] - H.dot(pulls.column(j))
        push[j, 0] = push[j, 0] - H.dot(pulls.column(i))
    shrinking = 1 / (1 + push.dot(push) / _LARGEST_PUSH**2)
    return (whitening.T @ push).map(lambda entry: shrinking * entry)


def _pairs(bench: Bench, size: int) -> Iterator[tuple[Count, Count, Count]]:
    """Each pair of axes, and the first of two columns that are its own."""
    for i in bench.range(1, size):
        for j in bench.range(0, i):
            yield i, j, i * (i - 1) + 2 * j


def _along_both(reach: float, at: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return at + reach * (one + other)


def _mixed_bend(middle: Tensor, plus: Tensor, minus: Tensor, one_bend: Tensor, other_bend: Tensor) -> Tensor:
    mixed = ((plus - middle) + (minus - middle)) / (2 * _PAIR_SPREAD**2) - one_bend - other_bend
    return torch.where(torch.isnan(mixed), 0.0, mixed)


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
    A, B, b, Q, C, push = step
    carried = (A @ before.covariance).times(A.T, symmetric=True)
    covariance = carried.map(lambda old, noise, misfit: old + noise + misfit, B.outer_square(), Q)
    mean = A @ (before.mean + before.covariance @ push) + b
    return Law(mean, covariance + C.outer_square() if C.columns else covariance)


def correct(law: Law, coordinate: int, site: Site) -> None:
    """Take in one observation, in place."""
    column = law.covariance.column(coordinate).copy()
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
    #: How much of what the later data say, in log-likelihood, the misfit has blurred. It is 0 for a linear
    #: step.
    blur: Tensor


def pulled_back(later: Lookahead, step: Linear) -> PulledBack:
    """From the lookahead after a segment."""
    A, B, b, Q, C, push = step
    blurred = _averaged(later, root_of(Q.map(lambda entry: _CAUTION * entry)))
    later = _averaged(blurred.lookahead, C).lookahead if C.columns else blurred.lookahead
    later, sharpness, h, V = _averaged(later, B)
    root = sharpness.inverse().T
    shift = Shift(root @ (h - V @ b), (root @ (V @ A)).map(torch.neg), sharpness, root)
    before = Lookahead(A.T @ later.slope_at(b) + push, A.T.times(later.L @ A, symmetric=True))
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
    return triangle.diagonal().map(torch.log).T.row_sums()[0, 0]
