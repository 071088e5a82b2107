"""A path of masses for a thinly sampled network, by choosing where and when its blooms began.

A bloom is then first counted weeks after it starts, and no particle of a filter has guessed that start. But
without its noise the model is linear in the new blooms. So a sweep backwards in time can carry the effect
of a unit of mass on every later count, and add the blooms that explain most.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.network.solver import Named, NetworkSolver

#: The weeks of counts that judge a bloom. That is longer than a season.
_HORIZON = 45
#: The log-SD of a count about the path. It is wide, since the path has no process noise.
_SPREAD = 1.2
#: While forgiving, a count's error is Student's t with these degrees, and its log density at least this.
_DEGREES, _STRAY = 4, -9.0
#: A censored count costs nothing if the path lies this many SDs below its limit.
_SAFELY_BELOW = 0.5
#: What a new bloom must gain in each sweep. The bar falls, so that the best blooms are taken first.
_BARS = (80, 30, 12, 4, 0, 0)
_STRICT_BARS = (20, 0, 0)
#: The search's moves: which of growth, decay and a new bloom's mass to change, and by what log factor.
_MOVES = ((0, 0.25), (1, 0.5), (2, 1.2), (0, 0.1))
#: Each trial is six sweeps, so a move is repeated at most this often.
_MOST_REPEATS = 4


class Seeds:
    """The epochs `E` [weeks] and the new blooms `I` [weeks, polygons], each of the mean mass."""

    def __init__(self, solver: NetworkSolver, p: Named) -> None:
        self.solver = solver
        self.mass = float(p["a"] / p["b"])
        #: While this holds, a count far from the path has a fixed cost, so a wrong bloom gains nothing.
        self.forgiving = True
        linear = solver.linear_form(p)
        self.factors = linear.factors.float()
        self.logit = linear.initiation.float()
        self.moves = solver.epoch_log_probabilities(p, solver.tensor([0, 1]), slice(None))
        self.log_counts = solver.log_counts.float()
        #: Where each week's counts begin.
        self.first = np.searchsorted(solver.rows.cpu().numpy(), np.arange(len(self.logit) + _HORIZON))
        self.E: list[int] = (solver.in_season > 0).long().tolist()
        self.I = torch.zeros_like(self.logit)

    def masses(self) -> Tensor:
        masses = [self.I[0]]
        for week in range(1, len(self.E)):
            masses.append(self._along_links(masses[-1], week, self.E[week]) + self.mass * self.I[week])
        return torch.stack(masses)

    def score(self) -> float:
        """The log posterior of the epochs and the blooms, up to a constant."""
        epochs = self.moves[range(1, len(self.E)), self.E[:-1], self.E[1:]].sum()
        counts = self._fit(self.masses()[self.solver.rows, self.solver.polygons], slice(None))
        return float(counts + (self.I * self.logit).sum() + epochs)

    def sweep(self, bar: float) -> None:
        """Choose each week's epoch and blooms again, from the last week to the first."""
        solver = self.solver
        masses = self.masses()
        weeks, size = self.I.shape
        polygons = torch.arange(size, device=solver.device)
        links = torch.stack([solver.sources, solver.targets])
        effect = masses.new_zeros(
            size, 0
        )  # of a unit of mass in each polygon, on each count within the horizon
        from_later_blooms = torch.zeros_like(self.log_counts)
        for week in range(weeks - 1, 0, -1):
            which = slice(self.first[week], self.first[week + _HORIZON])
            counted_now = polygons[:, None] == solver.polygons[which.start : self.first[week + 1]]
            effect = torch.cat([counted_now.float(), effect], 1)[:, : which.stop - which.start]
            if solver.in_season[week] > 0:
                self._choose_week(week, masses[week - 1], from_later_blooms[which], effect, which, bar)
                from_later_blooms[which] += self.mass * self.I[week] @ effect
            factors = self.factors[self.E[week], week]
            effect = torch.sparse_coo_tensor(links, factors, (size, size), check_invariants=False) @ effect

    def _choose_week(
        self, week: int, before: Tensor, later: Tensor, effect: Tensor, which: slice, bar: float
    ) -> None:
        """Set its epoch and its blooms, given last week's masses and what later blooms add to the counts."""
        if_decaying = later + self._along_links(before, week, 0) @ effect
        if_growing = later + self._along_links(before, week, 1) @ effect
        I = self._choose_blooms(week, if_growing, self.mass * effect, which, bar)
        unfavourable = self._fit(if_decaying, which)
        favourable = self._fit(if_growing + self.mass * I @ effect, which) + I @ self.logit[week]
        scores = self.moves[week, self.E[week - 1]] + torch.stack([unfavourable, favourable])
        if week + 1 < len(self.E):
            scores += self.moves[week + 1, :, self.E[week + 1]]
        self.E[week] = int(scores.argmax())
        self.I[week] = self.E[week] * I

    def _choose_blooms(self, week: int, rest: Tensor, effect: Tensor, which: slice, bar: float) -> Tensor:
        """Drop those that no longer pay, then add the best in turn. Each adds its row of `effect` to `rest`."""
        I = self.I[week].clone()
        logit = self.logit[week]
        for polygon in I.nonzero()[:, 0].tolist():
            with_it = self._fit(rest + I @ effect, which) + logit[polygon]
            I[polygon] = 0
            I[polygon] = with_it > self._fit(rest + I @ effect, which)
        while True:
            now = rest + I @ effect
            gains = self._fit(now + effect, which) - self._fit(now, which) + logit
            gains = gains.masked_fill(I > 0, -np.inf)
            if not gains.max() > bar:
                return I
            I[gains.argmax()] = 1

    def _along_links(self, mass: Tensor, week: int, E: int) -> Tensor:
        moved = mass[self.solver.sources] * self.factors[E, week]
        return torch.zeros_like(mass).index_add(0, self.solver.targets, moved)

    def _fit(self, masses: Tensor, which: slice) -> Tensor:
        """The log density of some counts, given the masses that they sample."""
        z = (masses.clamp_min(1e-30).log() - self.log_counts[which]) / _SPREAD
        square = torch.where(self.solver.censored[which], (z + _SAFELY_BELOW).clamp_min(0), z).square()
        if self.forgiving:
            terms = (-(_DEGREES + 1) / 2 * torch.log1p(square / _DEGREES)).clamp_min(_STRAY)
        else:
            terms = -square / 2
        return terms.sum(-1).nan_to_num(-1e30, neginf=-1e30)


class _Trial(NamedTuple):
    score: float
    log_factors: np.ndarray
    seeds: Seeds


def seeded_path(
    solver: NetworkSolver, guess: Callable[[np.ndarray], Named], log_factors: np.ndarray
) -> tuple[np.ndarray, Tensor]:
    """`guess` gives parameters from log factors on growth, decay and a new bloom's mass.

    Returns the best factors near the given ones, and their path as log mass [weeks - 1, polygons].
    """

    def tried(log_factors: np.ndarray) -> _Trial:
        seeds = Seeds(solver, guess(log_factors))
        for bar in _BARS:
            seeds.sweep(bar)
        return _Trial(seeds.score(), log_factors, seeds)

    def followed(best: _Trial, move: np.ndarray) -> _Trial:
        for _ in range(_MOST_REPEATS):
            other = tried(best.log_factors + move)
            if not other.score > best.score:
                break
            best = other
        return best

    best = tried(log_factors)
    for axis, size in _MOVES:
        move = size * np.eye(len(log_factors))[axis]
        upward = followed(best, move)
        best = followed(best, -move) if upward is best else upward

    best.seeds.forgiving = False  # SVI cannot add a bloom, so every detection needs one now
    for bar in _STRICT_BARS:
        best.seeds.sweep(bar)
    mass = best.seeds.masses()[1:].double()
    return best.log_factors, (mass * (mass.log() > solver.log_extinction) + solver.background).log()
