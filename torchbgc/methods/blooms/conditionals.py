"""Draw the parameters that act only on the epochs and the new blooms, given those. No mass need be found."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.likelihoods.blooms.fields import SIGMAS, Fields
from torchbgc.likelihoods.blooms.history import Density, History, log_chance_of_no_bloom, log_density_of_seeds
from torchbgc.methods.mixture import root_of

#: A block of parameters is picked from its own point and so many others. A call costs more than its arithmetic,
#: unless that takes in every week and polygon.
_CANDIDATES, _IF_IT_INITIATES = 23, 9
#: They scatter by the posterior's spread times a factor in this range, since the history narrows it.
_NARROWING = (0.25, 0.9)

#: For each set of some fields, which come chain by chain with equally many for each.
Factor = Callable[[Fields, History], Tensor]


class _Block(NamedTuple):
    columns: list[int]
    factors: list[Factor]


def _of_epochs(fields: Fields, history: History) -> Tensor:
    pairs = (2 * history.E[:, :-1] + history.E[:, 1:]).long()
    moves = fields.moves[:, 1:].flatten(2).unflatten(0, (len(pairs), -1))
    return moves.take_along_dim(pairs[:, None, :, None], 3).sum((2, 3)).flatten()


def _of_initiations(fields: Fields, history: History) -> Tensor:
    each = fields.shape[0] // len(history.E)
    shared = None if history.shared is None else history.shared.repeat_interleave(each, 0)
    return _weekly_initiations(fields.initiation(shared).unflatten(0, (-1, each)), history).sum(2).flatten()


def _weekly_initiations(logits: Tensor, history: History) -> Tensor:
    """From [chains, sets, weeks, polygons] to the log chance of each week's blooms, with no last axis."""
    totals = log_chance_of_no_bloom(logits) * history.E[:, None]
    chain, week, polygon = history.A.nonzero(as_tuple=True)
    return totals.mT.index_put((chain, week), logits[chain, :, week, polygon], accumulate=True).mT


def _of_seeds(fields: Fields, history: History) -> Tensor:
    each = fields.shape[0] // len(history.E)
    cells = history.A.nonzero(as_tuple=True)
    sets = (cells[0][:, None] * each + torch.arange(each)).flatten()
    terms = log_density_of_seeds(fields, sets, history.A[cells].repeat_interleave(each))
    return terms.new_zeros(fields.shape[0]).index_add(0, sets, terms)


class Conditionals:
    def __init__(self, density: Density) -> None:
        self.density = density
        names = density.space.names
        readers = density.readers
        factors = {_of_epochs: readers.epochs, _of_initiations: readers.initiation, _of_seeds: {"a", "b"}}
        blocks: dict[tuple[Factor, ...], list[int]] = {}
        for column, name in enumerate(names):
            if name not in {*readers.growth, *SIGMAS}:
                blocks.setdefault(tuple(one for one, read in factors.items() if name in read), []).append(
                    column
                )
        self._blocks = [_Block(columns, list(own)) for own, columns in blocks.items()]

    def drawn(self, history: History, covariance: Tensor, source: np.random.Generator) -> History:
        for block in self._blocks:
            history = history._replace(u=self._picked(block, history, covariance, source))
        return history if history.shared is None else self._with_shared_effects(history, history.shared, source)

    def _picked(
        self, block: _Block, history: History, covariance: Tensor, source: np.random.Generator
    ) -> Tensor:
        """It and its rivals scatter alike about a centre, so density alone picks one (Tjelmeland 2004)."""
        chains = len(history.u)
        root = root_of(covariance[block.columns][:, block.columns])
        count = 1 + (_IF_IT_INITIATES if _of_initiations in block.factors else _CANDIDATES)
        z = source.standard_normal((chains, count, len(root))) * source.uniform(*_NARROWING, (chains, 1, 1))
        scatter = torch.from_numpy(z) @ root.T
        points = history.u[:, None].repeat(1, count, 1)
        points[..., block.columns] += scatter - scatter[:, :1]
        flat = points.flatten(0, 1)
        fields = self.density.fields(flat)
        levels = sum((factor(fields, history) for factor in block.factors), self.density.space.log_prior(flat))
        noisy = impossible_if_nan(levels).view(chains, -1) + torch.from_numpy(
            source.gumbel(size=points.shape[:2])
        )
        return points[range(chains), noisy.argmax(1)]

    def _with_shared_effects(self, history: History, shared: Tensor, source: np.random.Generator) -> History:
        """Each week turns towards a new draw from the prior, by a random angle, and is accepted on its own."""
        angles = torch.from_numpy(np.pi / 2 * source.random((*history.E.shape, 1)) ** 2)
        tried = angles.cos() * shared + angles.sin() * torch.from_numpy(source.standard_normal(shared.shape))
        fields = self.density.fields(history.u)
        old, new = _weekly_initiations(
            torch.stack([fields.initiation(x) for x in (shared, tried)], 1), history
        ).unbind(1)
        is_accepted = new - old > -torch.from_numpy(source.exponential(size=old.shape))
        return history._replace(shared=torch.where(is_accepted[..., None], tried, shared))
