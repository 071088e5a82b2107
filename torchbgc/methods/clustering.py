"""Fit a mixture to weighted points, with as many components as they can support.

A component is split in two for as long as that fits better by more than chance would give. So separate modes
get a component each, and a curved ridge gets a chain of them.
"""

import torch
from torch import Tensor

from torchbgc.likelihoods.resampling import invert
from torchbgc.methods.mixture import Gaussian, Mixture, root_of

#: More components or points than these would make fitting a mixture cost more than sampling from it.
_MOST_COMPONENTS, _MOST_POINTS = 6, 6000
#: A comb with so many teeth for each effective point, and at least so many in all, loses next to nothing.
_TEETH_FOR_A_POINT, _FEWEST_TEETH = 3, 400
#: A proposal need only be near the posterior, so expectation-maximisation stops after this many rounds.
_ROUNDS = 6
#: A split must raise the log-likelihood by this much for each number that it adds. Akaike's rule has 1, but a
#: split is the best of several.
_PRICE = 1.25
#: This much of a mixture's weight is shared out equally, to favour the small components in the tails.
_EVEN_SHARE = 0.25


def fit_mixture(points: Tensor, weights: Tensor, effective: float) -> Mixture:
    """The points are worth so many independent ones."""
    whole = Gaussian.fit(points, weights).mixture()
    points, counts = thinned(points, weights, effective, _MOST_POINTS)
    counts = counts * min(effective, _MOST_POINTS) / counts.sum()
    mixture = whole
    while len(mixture.shares) < _MOST_COMPONENTS:
        owners = mixture.log_gaussians(points).max(0).indices
        parts = []
        room = _MOST_COMPONENTS - len(mixture.shares)
        for n in range(len(mixture.shares)):
            halves = _split(points[owners == n], counts[owners == n]) if room else None
            room -= halves is not None
            parts.append(halves or Mixture(whole.shares, mixture.means[n : n + 1], mixture.roots[n : n + 1]))
        if all(len(part.shares) == 1 for part in parts):
            break
        mixture = Mixture.joining(parts, mixture.shares.tolist())
        for _ in range(_ROUNDS if len(parts) > 1 else 0):
            mixture = _refitted(mixture, points, counts)
    return mixture._replace(shares=(1 - _EVEN_SHARE) * mixture.shares + _EVEN_SHARE / len(mixture.shares))


def thinned(points: Tensor, weights: Tensor, effective: float, most: int) -> tuple[Tensor, Tensor]:
    """Those that an even comb picks by weight, and how often it picks each."""
    teeth = min(most, max(_FEWEST_TEETH, round(_TEETH_FOR_A_POINT * effective)))
    comb = (torch.arange(teeth).to(weights) + 0.5) / teeth
    picked, counts = invert(weights, comb).unique_consecutive(return_counts=True)
    return points[picked], counts.to(weights)


def _split(points: Tensor, counts: Tensor) -> Mixture | None:
    size = points.shape[1]
    price = _PRICE * (size * (size + 3) / 2 + 1)
    if counts.sum() < 4 * (size + 1):  # each half needs twice the points that span its space
        return None
    one = Gaussian.fit(points, counts)
    z = torch.linalg.solve_triangular(one.root, (points - one.mean).T, upper=False).T
    best = None
    bar = float(counts @ one.mixture().log_gaussians(points)[0]) + price
    for side in _cuts(z, counts / counts.sum()):
        halves = _from_memberships(points, torch.stack([side, ~side]) * counts)
        for _ in range(_ROUNDS):
            halves = _from_memberships(points, halves.log_gaussians(points).softmax(0) * counts)
        level = float(counts @ halves.log_gaussians(points).logsumexp(0))
        if level > bar:
            best, bar = halves, level
    return best


def _cuts(z: Tensor, weights: Tensor) -> list[Tensor]:
    """Two guesses at how to halve whitened points: across the flattest axis, and across the most crooked.

    Two modes show as a low fourth moment, and a bend or a small mode as large third moments.
    """
    weighted = z * weights[:, None]
    fourth = (weighted * z.square().sum(1, keepdim=True)).T @ z
    third = torch.stack([(weighted * column[:, None]).T @ z for column in z.T]).flatten(1)
    flattest = torch.linalg.eigh(fourth.nan_to_num())[1][:, 0]
    crooked = torch.linalg.eigh((third @ third.T).nan_to_num())[1][:, -1]
    return [z @ axis > 0 for axis in (flattest, crooked)]


def _refitted(mixture: Mixture, points: Tensor, counts: Tensor) -> Mixture:
    memberships = mixture.log_gaussians(points).softmax(0) * counts
    return _from_memberships(points, memberships, mixture.roots @ mixture.roots.mT)


def _from_memberships(points: Tensor, memberships: Tensor, usual: Tensor | None = None) -> Mixture:
    """From each component's count of each point.

    A few made-up points keep a component from shrinking onto a heavy one. They have the `usual` covariance, or
    else the mean of all components'.
    """
    size = points.shape[1]
    memberships = memberships + 1e-12  # no component may end with no weight
    totals = memberships.sum(1)
    means = memberships @ points / totals[:, None]
    centred = points - means[:, None]
    scatters = (centred.mT * memberships[:, None]) @ centred
    usual = scatters.sum(0) / totals.sum() if usual is None else usual
    return Mixture(
        totals / totals.sum(), means, root_of((scatters + size * usual) / (totals + size)[:, None, None])
    )
