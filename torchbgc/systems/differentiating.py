"""Put a function that knows its own derivatives under `torch.autograd` and `torch.func`."""

from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchbgc.modelling.space import ParameterSpace

#: A wider prior is vague, and says nothing of its parameter's scale. Its square would also overflow float32.
_WIDEST = 1e15


class Derivatives(Protocol):
    """A function from [points, all parameters] to [points, ...], with at least one more axis."""

    #: The columns of the parameters that it is differentiated by. The others count as constants.
    free: list[int]

    def derivative(self, parameters: Tensor, order: int) -> Tensor:
        """With one more axis, over the free parameters, for each order."""
        ...


def differentiably(function: Derivatives, parameters: Tensor) -> Tensor:
    return _Derivative.apply(parameters, function, 0)


def prior_widths(space: ParameterSpace) -> Tensor:
    """For each free parameter. A value near 0 does not show how far it may move."""
    quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
    widths = quartiles.new_tensor([float(one.quantile(quartiles).diff()) for one in space.free.values()])
    return torch.where((widths > 0) & (widths < _WIDEST), widths, 1.0)


class _Saved(Protocol):
    """What autograd keeps between the passes."""

    function: Derivatives
    order: int
    saved_tensors: tuple[Tensor, ...]

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Derivative(torch.autograd.Function):
    """The derivative of some order, whose own derivative in either mode is that of the next."""

    @staticmethod
    def forward(parameters: Tensor, function: Derivatives, order: int) -> Tensor:
        return function.derivative(parameters.detach(), order)

    @staticmethod
    def setup_context(ctx: _Saved, inputs: tuple[Tensor, Derivatives, int], output: Tensor) -> None:
        parameters, ctx.function, ctx.order = inputs
        ctx.save_for_forward(parameters)
        ctx.save_for_backward(parameters)

    @staticmethod
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, None, None]:
        (parameters,) = ctx.saved_tensors
        higher = _Derivative.apply(parameters, ctx.function, ctx.order + 1)
        of_free = (gradient[..., None] * higher).sum(list(range(1, gradient.dim())))
        by_column = dict(zip(ctx.function.free, of_free.unbind(1), strict=True))
        zero = torch.zeros_like(parameters[:, 0])
        return (
            torch.stack([by_column.get(column, zero) for column in range(parameters.shape[1])], 1),
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensor:
        (parameters,) = ctx.saved_tensors
        higher = _Derivative.apply(parameters, ctx.function, ctx.order + 1)
        return _Along.apply(higher, changes[0], ctx.function)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, ...], parameters: Tensor, function: Derivatives, order: int
    ) -> tuple[Tensor, int]:
        """The mapped axis joins the points."""
        batches = parameters.movedim(axes[0], 0)
        return _Derivative.apply(batches.flatten(0, 1), function, order).unflatten(0, batches.shape[:2]), 0


def _along(derivative: Tensor, change: Tensor, free: list[int]) -> Tensor:
    of_free = change[:, free]
    return (derivative * of_free.reshape(len(of_free), *[1] * (derivative.dim() - 2), len(free))).sum(-1)


class _Along(torch.autograd.Function):
    """A derivative, times a change of the parameters.

    Plain operations within a `jvp` are hidden from an outer forward pass, which would then find a second
    derivative of 0. A function of this kind is not.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, change: Tensor, function: Derivatives) -> Tensor:
        return _along(derivative, change, function.free)

    @staticmethod
    def setup_context(ctx: _Saved, inputs: tuple[Tensor, Tensor, Derivatives], output: Tensor) -> None:
        *factors, ctx.function = inputs
        ctx.save_for_forward(*factors)
        ctx.save_for_backward(*factors)

    @staticmethod
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        pull_back = torch.func.vjp(partial(_along, free=ctx.function.free), *ctx.saved_tensors)[1]
        of_derivative, of_change = pull_back(gradient)
        return of_derivative, of_change, None

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensor:
        derivative, change = ctx.saved_tensors
        return _along(changes[0], change, ctx.function.free) + _along(derivative, changes[1], ctx.function.free)
