"""The density of bottles' errors, with each event's intercepts and slopes integrated out.

Given those effects the bottles are independent, so each is a factor in the part f of its error that they make.
A measured bottle's factor is Gaussian, and the integral is then exact. A censored bottle's is a normal
distribution function. Expectation propagation puts a Gaussian in its place, which for such probabilities is
good to about a thousandth (Cunningham, Hennig and Lacoste-Julien 2011).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.systems.column.errors import BottleErrors, Spreads

#: All censored factors move at once, so each goes only part of the way. The count is fixed, so that a set's
#: value does not depend on the rest of its batch.
_SWEEPS, _PACE = 12, 0.6
#: Below this many SDs, the ratio of the normal's density to its tail has lost its digits.
_DEEPEST = -1e3


class _Factors(NamedTuple):
    """exp(shift f - precision f**2 / 2) times a constant, for some bottles as [sets, bottles]."""

    shift: Tensor
    precision: Tensor


class _Sums(NamedTuple):
    """What factors add to each event's effects: the intercepts, and then the slopes."""

    shift: Tensor  # [sets, events, effects]
    precision: Tensor  # [sets, events, effects, effects]


class _Group:
    """The measured bottles, or the censored ones."""

    def __init__(self, errors: BottleErrors, spreads: Spreads, residuals: Tensor, chosen: Tensor) -> None:
        self.residuals = residuals[:, chosen]
        self.side = errors.side[chosen]
        self.variance = spreads.own[:, chosen].square()
        self._loadings = torch.stack([spreads.intercept[:, chosen], spreads.slope[:, chosen]])
        self._shape = (errors.event_count, len(errors.variables))
        self._cells = (errors.event * len(errors.variables) + errors.variable)[chosen]

    def by_event(self, terms: Tensor) -> Tensor:
        """Their sums, from [sets, bottles]."""
        events, variables = self._shape
        return terms.new_zeros(len(terms), events).index_add(1, self._cells // variables, terms)

    def sums(self, factors: _Factors) -> _Sums:
        a, b = self._loadings
        terms = [factors.shift * a, factors.shift * b, *(factors.precision * x for x in (a * a, a * b, b * b))]
        zeros = a.new_zeros(len(a), math.prod(self._shape))
        on_a, on_b, *of_pairs = (zeros.index_add(1, self._cells, x).unflatten(1, self._shape) for x in terms)
        aa, ab, bb = map(torch.diag_embed, of_pairs)
        precision = torch.cat([torch.cat([aa, ab], -1), torch.cat([ab, bb], -1)], -2)
        return _Sums(torch.cat([on_a, on_b], -1), precision)

    def moments(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each bottle's f, from those of the effects."""
        size = self._shape[1]

        def at_bottles(values: Tensor) -> Tensor:
            return values.flatten(1)[:, self._cells]

        mean_a, mean_b = map(at_bottles, mean.split(size, -1))
        aa, bb = map(at_bottles, covariance.diagonal(0, -2, -1).split(size, -1))
        ab = at_bottles(covariance.diagonal(size, -2, -1))
        a, b = self._loadings
        return a * mean_a + b * mean_b, a * a * aa + 2 * a * b * ab + b * b * bb


class _Effects:
    """Each event's effects given some factors. They are `root` times standard normals beforehand."""

    def __init__(self, root: Tensor, *parts: _Sums) -> None:
        shift, precision = (sum(fields[1:], fields[0]) for fields in zip(*parts, strict=True))
        self._root = root
        whitened = root.mT @ precision @ root + torch.eye(root.shape[-1], dtype=root.dtype)
        self._cholesky, self._failed = torch.linalg.cholesky_ex(whitened)
        self._score = self._solved(root.mT @ shift[..., None])

    def _solved(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky, right, upper=False)

    def moments(self) -> tuple[Tensor, Tensor]:
        half = self._solved(self._root.mT)
        return (half.mT @ self._score)[..., 0], half.mT @ half

    def log_integral(self) -> Tensor:
        """Of the factors without their constants, as [sets, events]."""
        terms = self._score[..., 0].square() / 2 - self._cholesky.diagonal(0, -2, -1).log()
        return torch.where(self._failed != 0, math.nan, terms.sum(2))


def log_density(errors: BottleErrors, spreads: Spreads, residuals: Tensor) -> Tensor:
    """As [sets, events]. `residuals` are the values or limits less the predictions, as [sets, bottles]."""
    root = torch.kron(torch.eye(2, dtype=residuals.dtype), spreads.root)[:, None]
    measured = _Group(errors, spreads, residuals, ~errors.censored)
    known = measured.sums(_Factors(measured.residuals / measured.variance, 1 / measured.variance))
    squares = measured.residuals.square() / measured.variance
    of_the_measured = measured.by_event(-(squares + torch.log(2 * math.pi * measured.variance)) / 2)
    if not errors.censored.any():
        return of_the_measured + _Effects(root, known).log_integral()

    censored = _Group(errors, spreads, residuals, errors.censored)
    factors = _Factors(torch.zeros_like(censored.residuals), torch.zeros_like(censored.residuals))
    with torch.no_grad():  # once they have settled, the density is stationary in them
        for _ in range(_SWEEPS):
            cavity = _cavity(censored, factors, _Effects(root, known, censored.sums(factors)))
            wanted = _matching(censored, *cavity)
            factors = _Factors(*(old.lerp(new, _PACE) for old, new in zip(factors, wanted, strict=True)))
    effects = _Effects(root, known, censored.sums(factors))
    constants = _constants(censored, factors, *_cavity(censored, factors, effects))
    return of_the_measured + censored.by_event(constants) + effects.log_integral()


def _cavity(group: _Group, factors: _Factors, effects: _Effects) -> tuple[Tensor, Tensor]:
    """The mean and variance of each bottle's f, given all factors but its own."""
    mean, variance = group.moments(*effects.moments())
    kept = 1 - factors.precision * variance
    return (mean - factors.shift * variance) / kept, variance / kept


def _matching(group: _Group, mean: Tensor, variance: Tensor) -> _Factors:
    """The factors that give f the same mean and variance as the censoring does."""
    total = group.variance + variance
    z = (group.side * (group.residuals - mean) / total.sqrt()).clamp_min(_DEEPEST)
    ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    slope = -group.side * ratio / total.sqrt()
    curvature = ratio * (ratio + z) / total
    kept = 1 - curvature * variance
    return _Factors((slope + curvature * mean) / kept, curvature / kept)


def _constants(group: _Group, factors: _Factors, mean: Tensor, variance: Tensor) -> Tensor:
    """The log constants that give each factor the same integral over its cavity as the censoring has."""
    wanted = torch.special.log_ndtr(group.side * (group.residuals - mean) / (group.variance + variance).sqrt())
    widening = 1 + factors.precision * variance
    exponent = factors.shift * (factors.shift * variance + 2 * mean) - factors.precision * mean.square()
    return wanted - (exponent / widening - widening.log()) / 2
