"""Resampling schemes, batched over sets. Weights and uniforms are float64, as [sets, particles]."""

from collections.abc import Callable

import torch
from torch import Tensor

#: Whole numbers up to this are exact in float64.
_WHOLE = 2.0**52


def invert(weights: Tensor, points: Tensor) -> Tensor:
    """The particle that holds each point of [0, 1). It always has positive weight."""
    cumulative = _running_sums(weights)
    total = cumulative[..., -1:]
    last = torch.searchsorted(cumulative, total.contiguous())
    return torch.minimum(torch.searchsorted(cumulative, points * total, right=True), last)


def _running_sums(weights: Tensor) -> Tensor:
    """In proportion to the true ones. A GPU sums floats in no fixed order, so it takes whole numbers."""
    if weights.device.type == "cpu":
        return weights.cumsum(-1)
    shares = weights / weights.sum(-1, keepdim=True)
    return (shares.nan_to_num(0) * _WHOLE).long().cumsum(-1).to(weights.dtype)


def _positions(like: Tensor) -> Tensor:
    return torch.arange(like.shape[-1], device=like.device)


def systematic(weights: Tensor, uniforms: Tensor) -> Tensor:
    return stratified(weights, uniforms[..., :1].expand_as(weights))


def stratified(weights: Tensor, uniforms: Tensor) -> Tensor:
    return invert(weights, (_positions(uniforms) + uniforms) / uniforms.shape[-1])


def residual(weights: Tensor, uniforms: Tensor) -> Tensor:
    """Each particle gets the whole part of its expected copies. The places that are left are drawn."""
    expected = weights * (weights.shape[-1] / weights.sum(-1, keepdim=True))
    certain = expected.floor()
    filled = certain.long().cumsum(-1).to(weights.dtype)
    positions = _positions(weights).to(weights.dtype).expand_as(weights)
    copies = torch.searchsorted(filled, positions.contiguous(), right=True)
    return torch.where(positions < filled[..., -1:], copies, invert(expected - certain, uniforms))


SCHEMES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": invert,
    "residual": residual,
}
