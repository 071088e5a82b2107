"""A deterministic solve with first and second derivatives, under `torch.autograd` and `torch.func`.

Each member carries one column of the Jacobian beside its states, so the lanes that a single solve would leave
idle do the differentiation. The solver controls the error of those columns as it does that of the states.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError, warn
from torchbgc.kernels.philox import no_keys
from torchbgc.modelling.space import ParameterSpace
from torchbgc.solvers.settings import TORCHDIFFEQ
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.tangents import WithTangents

#: A wider prior is vague, and says nothing of its parameter's scale. Its square would also overflow float32.
_WIDEST = 1e15


class DifferentiableSolve:
    """Parameters [points, parameters] to the states at some segments, as [points, segments, states] in float64.

    Derivatives are with respect to the free parameters. The others count as constants.
    """

    def __init__(self, propagator: Propagator, segments: np.ndarray, space: ParameterSpace) -> None:
        self._by_order = [propagator]
        self._slots = propagator.slots(segments)
        self._count = len(segments)
        #: The columns of the free parameters.
        self.free = [list(space.parameters).index(name) for name in space.names]
        self._space = space

    def __call__(self, parameters: Tensor) -> Tensor:
        plain = self._by_order[0]
        if plain.target.backend == "torch" and plain.equations.has_own_weights:
            return self.derivative(parameters, 0)  # plain autograd, which reaches those weights too
        return _Derivative.apply(parameters, self, 0)

    def derivative(self, parameters: Tensor, order: int) -> Tensor:
        """With one more axis, over the free parameters, for each order."""
        if order > 2:
            raise InputError("A model's solve has first and second derivatives, and no third.")
        points, size = parameters.shape
        # Each direction is as long as a large change of its parameter, so a derivative compares with its state.
        lengths = torch.maximum(parameters[:, self.free].abs(), self._widths.to(parameters))
        directions = torch.eye(size).to(parameters)[self.free] * lengths[..., None]  # [points, free, size]
        members = parameters
        scale = parameters.new_ones(points)
        for done in range(order):
            along = directions.reshape(points, *[1] * done, *directions.shape[1:])
            along = torch.nn.functional.pad(along, (0, members.shape[-1] - size))
            members = torch.cat(torch.broadcast_tensors(members[..., None, :], along), -1)
            scale = scale[..., None] * lengths.reshape(points, *[1] * done, -1)

        propagator = self._propagator(order)
        batch = members.flatten(0, -2)
        found = propagator.run(propagator.ensemble(batch, no_keys(batch)), self._slots, self._count)
        highest = found[:, -len(self._by_order[0].equations.states) :].double()
        result = (highest.unflatten(2, scale.shape) / scale).movedim(2, 0)
        if order and result.isnan().any():
            self._explain_failures(parameters[result.flatten(1).isnan().any(1)])
        return result

    @cached_property
    def _widths(self) -> Tensor:
        """Those of the priors. A value near 0 does not show how far its parameter may move."""
        quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
        widths = quartiles.new_tensor(
            [float(one.quantile(quartiles).diff()) for one in self._space.free.values()]
        )
        return torch.where((widths > 0) & (widths < _WIDEST), widths, 1.0)

    def _explain_failures(self, parameters: Tensor) -> None:
        """Where the states themselves fail, the likelihood is 0 and needs no derivative."""
        if not self.derivative(parameters, 0).flatten(1).isnan().any(1).all():
            warn(
                "Some derivatives of the states are NaN. Either they are infinite, or a state slides along a "
                "threshold of its own rate. Use a smooth switch such as torch.sigmoid, or `sample`."
            )

    def _propagator(self, order: int) -> Propagator:
        while len(self._by_order) <= order:
            last = self._by_order[-1]
            # torchdiffeq does not stop at switches, where derivatives jump.
            solver = replace(last.solver, method="dopri5") if last.solver.method in TORCHDIFFEQ else last.solver
            self._by_order.append(type(last)(WithTangents(last.equations), last.timeline, solver, last.target))
        return self._by_order[order]


class _Saved(Protocol):
    """What autograd keeps between the passes."""

    solve: DifferentiableSolve
    order: int
    saved_tensors: tuple[Tensor, ...]

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Derivative(torch.autograd.Function):
    """The derivative of some order, whose own derivative in either mode is that of the next."""

    @staticmethod
    def forward(parameters: Tensor, solve: DifferentiableSolve, order: int) -> Tensor:
        return solve.derivative(parameters.detach(), order)

    @staticmethod
    def setup_context(ctx: _Saved, inputs: tuple[Tensor, DifferentiableSolve, int], output: Tensor) -> None:
        parameters, ctx.solve, ctx.order = inputs
        ctx.save_for_forward(parameters)
        ctx.save_for_backward(parameters)

    @staticmethod
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, None, None]:
        (parameters,) = ctx.saved_tensors
        higher = _Derivative.apply(parameters, ctx.solve, ctx.order + 1)
        of_free = (gradient[..., None] * higher).sum(list(range(1, gradient.dim())))
        by_column = dict(zip(ctx.solve.free, of_free.unbind(1), strict=True))
        zero = torch.zeros_like(parameters[:, 0])
        return (
            torch.stack([by_column.get(column, zero) for column in range(parameters.shape[1])], 1),
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensor:
        (parameters,) = ctx.saved_tensors
        higher = _Derivative.apply(parameters, ctx.solve, ctx.order + 1)
        return _Along.apply(higher, changes[0], ctx.solve)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, ...], parameters: Tensor, solve: DifferentiableSolve, order: int
    ) -> tuple[Tensor, int]:
        """The mapped axis joins the points."""
        batches = parameters.movedim(axes[0], 0)
        return _Derivative.apply(batches.flatten(0, 1), solve, order).unflatten(0, batches.shape[:2]), 0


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
    def forward(derivative: Tensor, change: Tensor, solve: DifferentiableSolve) -> Tensor:
        return _along(derivative, change, solve.free)

    @staticmethod
    def setup_context(ctx: _Saved, inputs: tuple[Tensor, Tensor, DifferentiableSolve], output: Tensor) -> None:
        *factors, ctx.solve = inputs
        ctx.save_for_forward(*factors)
        ctx.save_for_backward(*factors)

    @staticmethod
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        pull_back = torch.func.vjp(partial(_along, free=ctx.solve.free), *ctx.saved_tensors)[1]
        of_derivative, of_change = pull_back(gradient)
        return of_derivative, of_change, None

    @staticmethod
    def jvp(ctx: _Saved, *changes: Tensor) -> Tensor:
        derivative, change = ctx.saved_tensors
        return _along(changes[0], change, ctx.solve.free) + _along(derivative, changes[1], ctx.solve.free)
