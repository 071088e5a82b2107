"""Random numbers for proposals, and Metropolis steps on a batch of them."""

import numpy as np
import torch
from torch import Tensor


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


def held_entries(own: Tensor, offered: Tensor, holding: Tensor) -> Tensor:
    """The entries that `holding` names, among `own` [chains, ...] and `offered` [steps * chains, ...]."""
    return torch.cat([own, offered])[(holding + 1) * len(own) + torch.arange(len(own), device=own.device)]
