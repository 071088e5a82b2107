"""Edits to propose for the epochs and the new blooms. The edits of one batch do not depend on one another."""

from collections.abc import Sequence

import numpy as np
import torch

from torchbgc.likelihoods.blooms.history import Edits, History, Landscape, log_density_of_seeds

#: A bloom is moved by up to so many weeks. Its mass would then be outside what new blooms have.
_FURTHEST_SHIFT = 3
#: The shares of shifts that go to a neighbour, and that draw the mass anew in place of keeping its effect.
_TO_A_NEIGHBOUR, _WITH_A_NEW_MASS = 0.4, 0.3
#: A bloom that keeps its effect changes its log mass by this much beside that, which is the error of the guess.
_JITTER = 0.15
#: This share of flips changes two weeks, up to so many apart. That moves a spell, or makes a short one.
_IN_PAIRS, _FURTHEST_PAIR = 0.5, 6
#: On the smallest network, about this many births are offered in a sweep.
_FEWEST_BIRTHS = 10
#: Where blooms are so common, the filter redraws them more cheaply than edits do. So only this many are edited.
_MOST_BLOOMS_EDITED = 80
#: It keeps a record with no week in season from dividing by 0.
_LEAST_ODDS = 1e-200
#: A polygon counts as keeping at least this share, so that a shift's guess stays finite.
_LEAST_KEPT = 0.01


def shifts(landscape: Landscape, history: History, source: np.random.Generator) -> Edits:
    """One for each bloom: to a nearby week, in its own polygon or a neighbour."""
    A = history.A.numpy()
    _, weeks, polygons = A.shape
    chain, week, polygon = np.nonzero(A)
    count = len(chain)
    new_week = week + source.integers(-_FURTHEST_SHIFT, _FURTHEST_SHIFT + 1, count)
    is_inside = (new_week > 0) & (new_week < weeks)
    new_week = np.where(is_inside, new_week, week)

    own, other = landscape.density.neighbours
    degrees = np.bincount(own)
    neighbour = other[np.searchsorted(own, polygon) + source.integers(degrees[polygon])]
    new_polygon = np.where(source.random(count) < _TO_A_NEIGHBOUR, neighbour, polygon)

    old_mass = A[chain, week, polygon]
    growths = [_log_growth(landscape, history, chain, one, week, new_week) for one in (polygon, new_polygon)]
    kept_mass = old_mass * np.exp(np.mean(growths, 0) + _JITTER * source.standard_normal(count))
    is_new = source.random(count) < _WITH_A_NEW_MASS
    mass = np.where(is_new, _seeds(landscape, chain, source), kept_mass)

    def log_prior(masses: np.ndarray) -> np.ndarray:
        return log_density_of_seeds(landscape.fields, torch.from_numpy(chain), torch.from_numpy(masses)).numpy()

    logits = landscape.logits.numpy()
    log_odds = logits[chain, new_week, new_polygon] - logits[chain, week, polygon]
    log_odds += np.log(degrees[polygon] / degrees[new_polygon])
    log_odds += np.where(is_new, 0, log_prior(mass) - log_prior(old_mass))
    places = np.zeros((count, 4), int)
    places[:, 0] = week * polygons + polygon
    places[:, 1] = new_week * polygons + new_polygon
    return _chosen(Edits(chain, places, mass, log_odds), is_inside & (mass > 0))


def births_and_deaths(
    landscape: Landscape, history: History, share: float, source: np.random.Generator
) -> Edits:
    """A death for each bloom, and births in about this share of the empty cells that are in season, or a few.

    Those cells are an auxiliary draw, as in Rao and Teh (2013). Given it, each cell's edit is a plain flip.
    """
    A = history.A.numpy().reshape(len(history.A), -1)
    logits = landscape.logits.flatten(1)
    odds = logits.clamp_max(0).exp().numpy() * landscape.density.can_bloom
    expected = max(_FEWEST_BIRTHS, share * landscape.density.can_bloom.sum())
    boost = np.maximum(1, expected / odds.sum(1, keepdims=True).clip(_LEAST_ODDS))
    chances = np.minimum(1, boost * odds)
    chain, cell = np.nonzero((A > 0) | (source.random(A.shape) < chances))
    is_birth = A[chain, cell] == 0
    for_a_birth = logits.numpy()[chain, cell] - np.log(chances[chain, cell])
    places = np.zeros((len(chain), 4), int)
    places[np.arange(len(chain)), is_birth.astype(int)] = cell
    seeds = _seeds(landscape, chain, source)
    return Edits(chain, places, seeds * is_birth, np.where(is_birth, for_a_birth, -for_a_birth))


def flips(landscape: Landscape, chains: int, share: float, source: np.random.Generator) -> Edits:
    """Of the epochs, in this share of the weeks that are in season."""
    in_season = landscape.density.system.network.in_season.copy()
    in_season[0] = False
    chain, week = np.nonzero((source.random((chains, len(in_season))) < share) & in_season)
    second = week + source.integers(1, _FURTHEST_PAIR + 1, len(week))
    is_a_pair = (source.random(len(week)) < _IN_PAIRS) & np.r_[in_season, [False] * _FURTHEST_PAIR][second]
    places = np.zeros((len(week), 4), int)
    places[:, 2] = week
    places[:, 3] = second * is_a_pair
    return Edits(chain, places, np.zeros(len(week)), np.zeros(len(week)))


def affordable_share(landscape: Landscape) -> np.ndarray:
    """Of the edits, for each chain. It depends on the parameters alone, so every edit keeps its balance."""
    expected = landscape.chances["chance"].flatten(1).numpy()[:, landscape.density.can_bloom].sum(1)
    return _MOST_BLOOMS_EDITED / expected.clip(_MOST_BLOOMS_EDITED)


def shuffled(batches: Sequence[Edits], share: np.ndarray, source: np.random.Generator) -> Edits:
    """Each chain's share of them as one batch, in a random order."""
    edits = Edits(*map(np.concatenate, zip(*batches, strict=True)))
    edits = _chosen(edits, source.random(len(edits.chain)) < share[edits.chain])
    return _chosen(edits, np.lexsort([source.random(len(edits.chain)), edits.chain]))


def _chosen(edits: Edits, which: np.ndarray) -> Edits:
    return Edits(*(field[which] for field in edits))


def _seeds(landscape: Landscape, chain: np.ndarray, source: np.random.Generator) -> np.ndarray:
    """New blooms' masses from their prior."""
    a, b = (landscape.fields.named[name].numpy()[chain] for name in "ab")
    return (source.gamma(a) / b).clip(np.finfo(float).tiny)


def _log_growth(
    landscape: Landscape,
    history: History,
    chain: np.ndarray,
    polygon: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
) -> np.ndarray:
    """About what a seed in one week has come to by another. Swapping the weeks changes only its sign."""
    network = landscape.density.system.network
    fields = landscape.fields
    weeks = np.minimum(start, end)[:, None] + np.arange(1, _FURTHEST_SHIFT + 1)
    is_between = weeks <= np.maximum(start, end)[:, None]
    weeks = weeks.clip(max=len(network.weeks) - 1)
    chain, polygon = chain[:, None], polygon[:, None]
    cells = (chain, history.E.numpy()[chain, weeks].astype(int), weeks, polygon)
    kept = np.sqrt(network.residency[weeks, polygon] * network.retention[weeks, polygon])  # some comes back
    eta = landscape.sigma_eta.numpy()[chain] * history.w.numpy()[chain, weeks - 1, polygon]
    weekly = fields.before.numpy()[cells] + fields.after.numpy()[cells] + np.log(kept.clip(_LEAST_KEPT)) + eta
    return np.sign(end - start) * (weekly * is_between).sum(1)
