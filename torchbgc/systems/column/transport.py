"""Vertical transport as matrices that act on profiles from the right. All are non-negative."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class DiffusionFactors(NamedTuple):
    """One implicit step by Thomas's algorithm: each layer's share of itself, and of its neighbours."""

    own: Tensor
    from_above: Tensor
    from_below: Tensor


def _exchanges(diffusivity: Tensor, widths: Tensor, dt: float) -> Tensor:
    """The metres of water that each pair of layers exchanges in one implicit step."""
    return diffusivity * dt / ((widths[1:] + widths[:-1]) / 2)


def diffusion(diffusivity: Tensor, widths: Tensor, dt: float) -> Tensor:
    """A backward Euler step with no flux at either end, from diffusivity [..., layers - 1] in m2/d.

    It is stable at any diffusivity, and conserves the depth integral.
    """
    exchange = _exchanges(diffusivity, widths, dt)
    loss = pad(exchange, (1, 0)) + pad(exchange, (0, 1))
    implicit = torch.diag_embed(widths + loss) - torch.diag_embed(exchange, 1) - torch.diag_embed(exchange, -1)
    return widths[:, None] * torch.linalg.inv(implicit).clamp_min(0)


def diffusion_factors(diffusivity: Tensor, widths: Tensor, dt: float) -> DiffusionFactors:
    """The step of `diffusion`, for a kernel, which solves it in place."""
    exchange = pad(_exchanges(diffusivity, widths, dt), (1, 1))
    pivots: list[Tensor] = []
    for n, width in enumerate(widths):
        above = exchange[..., n]
        below = exchange[..., n + 1]
        eliminated = above**2 / pivots[-1] if n else 0
        pivots.append(width + above + below - eliminated)
    pivot = torch.stack(pivots, -1)
    return DiffusionFactors(widths / pivot, exchange[..., :-1] / pivot, exchange[..., 1:] / pivot)


def _exponentials(matrices: Tensor) -> Tensor:
    """One at a time. Torch takes another series for a batch, so a set's rounding would depend on its batch."""
    each = [torch.linalg.matrix_exp(matrix) for matrix in matrices.reshape(-1, *matrices.shape[-2:])]
    return torch.stack(each).view_as(matrices) if each else matrices


def sinking(speed: Tensor, widths: Tensor, dt: float, differentiable: bool = True) -> Tensor:
    """The exact solution of upwind sinking at speeds [...] in m/d. What leaves the last layer is lost."""
    generator = torch.diag(1 / widths[1:], 1) - torch.diag(1 / widths)
    distance = speed[..., None, None] * dt
    shares = _exponentials(distance.detach() * generator)
    shares = torch.where(distance < 0, shares, shares.clamp_min(0))
    if not differentiable:
        return shares
    # This factor is the identity. It carries the derivatives, which the clamp would cut at a speed of 0.
    return shares @ torch.linalg.matrix_exp((distance - distance.detach()) * generator)
