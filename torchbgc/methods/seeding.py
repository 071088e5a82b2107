"""A path of masses for a thinly sampled network, by choosing where and when its blooms began.

A bloom is then first counted weeks after it starts, and no particle of a filter has guessed that start. But
without its noise the model is linear in the new blooms. So a sweep backwards in time can carry the effect
of a unit of mass on every later count, and add the blooms that explain most.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.network.system import NetworkSolver

#: The weeks of counts that judge a bloom.
_HORIZON = 45
#: The log-SD of a count about the path, and the least log density of one that the path does not explain.
_SPREAD, _STRAY = 1.2, -9.0
#: What a new bloom must gain in each sweep. The bar falls, so that the best blooms are taken first.
_BARS = (80, 30, 12, 4, 0, 0)
#: The search's moves: which of growth, decay and a new bloom's mass to change, and by what log factor.
_MOVES = ((0, 0.25), (1, 0.5), (2, 1.2), (0, 0.1))


class Seeds:
    """The epochs `E` [weeks] and the new blooms `I` [weeks, polygons], each of the mean mass."""

    def __init__(self, solver: NetworkSolver, p: Mapping[str, Tensor]) -> None:
        self.solver, self.mass, self.forgiving = solver, float(p["a"] / p["b"]), True
        self.links, self.logit = (part.float() for part in solver.linear_form(p))
        self.moves = solver.epoch_log_probabilities(p, solver.tensor([0, 1]), slice(None))
        order = solver.rows.argsort(stable=True)
        self.rows, self.polygons, self.censored = (
            part[order] for part in (solver.rows, solver.polygons, solver.censored)
        )
        self.log_counts = solver.log_counts[order].float()
        self.first = np.searchsorted(self.rows.cpu().numpy(), np.arange(len(self.logit) + _HORIZON))
        self.E: list[int] = (solver.in_season > 0).long().tolist()
        self.I = torch.zeros_like(self.logit)

    def _carried(self, mass: Tensor, week: int, E: int) -> Tensor:
        moved = mass[self.solver.sources] * self.links[E, week]
        return torch.zeros_like(mass).index_add(0, self.solver.targets, moved)

    def masses(self) -> Tensor:
        masses = [self.I[0]]
        for week in range(1, len(self.E)):
            masses.append(self._carried(masses[-1], week, self.E[week]) + self.mass * self.I[week])
        return torch.stack(masses)

    def _fit(self, masses: Tensor, which: slice) -> Tensor:
        """While `forgiving`, a count far from the path has a fixed cost, so a wrong bloom gains nothing."""
        z = (masses.clamp_min(1e-30).log() - self.log_counts[which]) / _SPREAD
        square = torch.where(self.censored[which], (z + 0.5).clamp_min(0), z).square()
        terms = (-2.5 * torch.log1p(square / 4)).clamp_min(_STRAY) if self.forgiving else -square / 2
        return terms.sum(-1).nan_to_num(-1e30, neginf=-1e30)

    def score(self) -> float:
        epochs = self.moves[range(1, len(self.E)), self.E[:-1], self.E[1:]].sum()
        counts = self._fit(self.masses()[self.rows, self.polygons], slice(None))
        return float(counts + (self.I * self.logit).sum() + epochs)

    def _choose(self, week: int, rest: Tensor, effect: Tensor, which: slice, bar: float) -> Tensor:
        """This week's blooms. `effect` [polygons, counts] is what each would add to `rest`."""
        I, logit = self.I[week].clone(), self.logit[week]
        for polygon in I.nonzero()[:, 0].tolist():
            kept, I[polygon] = self._fit(rest + I @ effect, which) + logit[polygon], 0
            I[polygon] = kept > self._fit(rest + I @ effect, which)
        while True:
            now = rest + I @ effect
            gains = (self._fit(now + effect, which) - self._fit(now, which) + logit).masked_fill(I > 0, -np.inf)
            if not gains.max() > bar:
                return I
            I[gains.argmax()] = 1

    def sweep(self, bar: float) -> None:
        masses, (weeks, size), solver = self.masses(), self.I.shape, self.solver
        each, ends = torch.arange(size, device=solver.device), torch.stack([solver.sources, solver.targets])
        effect, later = masses.new_zeros(size, 0), torch.zeros_like(self.log_counts)
        for week in range(weeks - 1, 0, -1):
            which = slice(self.first[week], self.first[week + _HORIZON])
            counted = each[:, None] == self.polygons[which.start : self.first[week + 1]]
            effect = torch.cat([counted.float(), effect], 1)[:, : which.stop - which.start]
            if solver.in_season[week] > 0:
                off, on = (later[which] + self._carried(masses[week - 1], week, E) @ effect for E in (0, 1))
                I = self._choose(week, on, self.mass * effect, which, bar)
                added = self.mass * I @ effect
                scores = self.moves[week, self.E[week - 1]] + torch.stack(
                    [self._fit(off, which), self._fit(on + added, which) + I @ self.logit[week]]
                )
                if week + 1 < weeks:
                    scores += self.moves[week + 1, :, self.E[week + 1]]
                self.E[week] = int(scores.argmax())
                self.I[week] = self.E[week] * I
                later[which] += self.E[week] * added
            links = self.links[self.E[week], week]
            effect = torch.sparse_coo_tensor(ends, links, (size, size), check_invariants=False) @ effect


def seeded_path(
    solver: NetworkSolver, guess: Callable[[np.ndarray], Mapping[str, Tensor]], scales: np.ndarray
) -> tuple[np.ndarray, Tensor]:
    """`guess` gives parameters from log factors on growth, decay and a new bloom's mass.

    Returns the best factors near `scales`, and their path as log mass [weeks - 1, polygons].
    """

    def tried(scales: np.ndarray) -> tuple[float, np.ndarray, Seeds]:
        seeds = Seeds(solver, guess(scales))
        for bar in _BARS:
            seeds.sweep(bar)
        return seeds.score(), scales, seeds

    best = tried(scales)
    for axis, step in _MOVES:
        before = best
        for sign in (1, -1):
            for _ in range(4):
                if not (other := tried(best[1] + sign * step * np.eye(3)[axis]))[0] > best[0]:
                    break
                best = other
            if best is not before:
                break
    _, scales, seeds = best
    seeds.forgiving = False  # SVI cannot add a bloom, so every detection needs one now
    for bar in (20, 0, 0):
        seeds.sweep(bar)
    mass = seeds.masses()[1:].double()
    return scales, (mass * (mass.log() > solver.extinction) + solver.background).log()
