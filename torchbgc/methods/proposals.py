"""Random numbers for proposals, and Metropolis steps on a batch of them."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.likelihoods.resampling import invert


def _like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values)


def normals(source: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    return _like(source.standard_normal(shape), like)


def uniforms(source: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    return _like(source.random(shape), like)


def log_uniforms(source: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    return _like(-source.standard_exponential(shape), like)


def independent_steps(held: Tensor, offered: Tensor, log_uniform: Tensor) -> Tensor:
    """Several Metropolis steps with independent proposals. A NaN ratio is a rejection.

    `held` [chains] and `offered` [steps, chains] are log target less log proposal. Returns what each
    chain holds after each step: the step whose proposal it is, or -1 for its own point.
    """
    holding = torch.full_like(held, -1, dtype=torch.int64)
    after = []
    for step, (weight, bar) in enumerate(zip(offered, offered - log_uniform, strict=True)):
        accepted = held < bar
        held = torch.where(accepted, weight, held)
        holding = holding.masked_fill(accepted, step)
        after.append(holding)
    return torch.stack(after)


def picks_by_weight(held: Tensor, offered: Tensor, picks: int, source: np.random.Generator) -> Tensor:
    """So many picks for each chain, from its `offered` [steps, chains] and the point that it holds.

    The picks are an even comb that starts anywhere and wraps round. So each is a pick by weight, and the
    repeats of a point lie together, where the ESS sees them. The result is as that of `independent_steps`.
    """
    log_weights = impossible_if_nan(torch.cat([held[None], offered]).T)
    comb = (uniforms(source, held, len(held), 1) + torch.arange(picks).to(held) / picks) % 1
    picked = invert(log_weights.softmax(1).nan_to_num(1.0), comb)
    is_dead = log_weights.amax(1, keepdim=True) == -math.inf
    return picked.masked_fill(is_dead, 0).T - 1


def held_entries(own: Tensor, offered: Tensor, holding: Tensor) -> Tensor:
    """The entries that `holding` names, among `own` [chains, ...] and `offered` [steps * chains, ...]."""
    return torch.cat([own, offered])[(holding + 1) * len(own) + torch.arange(len(own))]
