"""Random numbers for proposals, and Metropolis steps on a batch of them."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.base import impossible_if_nan
from torchbgc.likelihoods.resampling import invert


def _like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device)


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
    """So many picks from each block of `offered` [blocks, steps, chains], together with the point then held.

    The picks of a block are an even comb in a random order, and the chain goes on from the last of them. The
    result is as that of `independent_steps`, with the steps counted through all blocks.
    """
    blocks, steps, chains = offered.shape
    teeth = source.permuted(np.tile(np.arange(picks), (blocks, chains, 1)), axis=2) + source.random(
        (blocks, chains, 1)
    )
    holding = torch.full_like(held, -1, dtype=torch.int64)[:, None]
    held = held[:, None]
    after = []
    for block, comb in enumerate(_like(teeth / picks, held)):
        log_weights = impossible_if_nan(torch.cat([held, offered[block].T], 1))
        is_dead = log_weights.amax(1, keepdim=True) == -math.inf
        picked = invert(log_weights.softmax(1).nan_to_num(1.0), comb).masked_fill(is_dead, 0)
        after.append(torch.where(picked == 0, holding, block * steps + picked - 1))
        holding, held = after[-1][:, -1:], log_weights.gather(1, picked[:, -1:])
    return torch.cat(after, 1).T


def held_entries(own: Tensor, offered: Tensor, holding: Tensor) -> Tensor:
    """The entries that `holding` names, among `own` [chains, ...] and `offered` [steps * chains, ...]."""
    return torch.cat([own, offered])[(holding + 1) * len(own) + torch.arange(len(own), device=own.device)]
