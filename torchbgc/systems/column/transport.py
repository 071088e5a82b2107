"""Vertical transport as matrices that act on profiles from the right. All are non-negative."""

import torch
from torch import Tensor

#: Backward Euler steps in one application of diffusion.
IMPLICIT_STEPS = 4


def _exchanges(diffusivity: Tensor, widths: Tensor, dt: float) -> Tensor:
    return diffusivity * (dt / IMPLICIT_STEPS) / ((widths[1:] + widths[:-1]) / 2)


def diffusion_factors(diffusivity: Tensor, widths: Tensor, dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """One of `diffusion`'s steps by Thomas's algorithm: each layer's share of itself, and of its neighbours."""
    exchange = torch.nn.functional.pad(_exchanges(diffusivity, widths, dt), (1, 1))
    pivots: list[Tensor] = []
    for n, width in enumerate(widths):
        above, below = exchange[..., n], exchange[..., n + 1]
        pivots.append(width + above + below - (above**2 / pivots[-1] if n else 0))
    pivot = torch.stack(pivots, -1)
    return widths / pivot, exchange[..., :-1] / pivot, exchange[..., 1:] / pivot


def diffusion(diffusivity: Tensor, widths: Tensor, dt: float) -> Tensor:
    """Four backward Euler steps with no flux at either end, from diffusivity [..., layers - 1] in m2/d.

    It is stable at any diffusivity, and conserves the depth integral.
    """
    exchange = _exchanges(diffusivity, widths, dt)
    loss = torch.nn.functional.pad(exchange, (1, 0)) + torch.nn.functional.pad(exchange, (0, 1))
    implicit = torch.diag_embed(widths + loss) - torch.diag_embed(exchange, 1) - torch.diag_embed(exchange, -1)
    return torch.linalg.matrix_power(widths[:, None] * torch.linalg.inv(implicit).clamp_min(0), IMPLICIT_STEPS)


def sinking(speed: Tensor, widths: Tensor, dt: float) -> Tensor:
    """The exact solution of upwind sinking at speeds [...] in m/d. What leaves the last layer is lost."""
    generator = torch.diag(1 / widths[1:], 1) - torch.diag(1 / widths)
    return torch.linalg.matrix_exp(speed[..., None, None] * dt * generator).clamp_min(0)


def optical_path(widths: Tensor) -> Tensor:
    """Takes the attenuation in each layer to the optical depth at each midpoint."""
    return widths[:, None].expand(-1, len(widths)).triu(1) + torch.diag(widths / 2)
