"""Gradients of a deterministic solve, at the speed of the fused kernels.

Each member carries one column of the Jacobian beside its states, so the lanes that a single solve
would leave idle do the differentiation. The torch back end uses plain autograd.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.derivatives import push_forward
from torchbgc.kernels.graph import Node
from torchbgc.kernels.philox import no_keys
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import Noise
from torchbgc.modelling.values import Row
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Propagator


class _WithTangents(Equations):
    """States and parameters are doubled: the values, then their derivatives in one direction."""

    def __init__(self, equations: Equations) -> None:
        vars(self).update(vars(equations))
        size = len(equations.states)
        self.inner = equations
        self.observations = {}
        self.states = [*equations.states, *(f"d {name}" for name in equations.states)]
        self.parameters = [*equations.parameters, *(f"d {name}" for name in equations.parameters)]
        self.positive = equations.positive + [False] * size
        self.integrated = equations.integrated + [size + n for n in equations.integrated]

    def _both(self, function: Callable[[Row, Row], Row], x: Row, p: Row, f: Row) -> list[Tensor]:
        """The function's outputs, and then their derivatives."""
        graph = cast(Node, f[-1]).graph
        states = len(x) // 2
        parameters = len(p) // 2
        inputs = [graph.copy(value) for value in (*x[:states], *p[:parameters])]
        outputs = [graph.constant(value) for value in function(inputs[:states], inputs[states:])]
        return [*outputs, *push_forward(inputs, outputs, [*x[states:], *p[parameters:]])]

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda _, p: self.inner.initial(p, f, noise), [], p, f)

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.before_step(x, p, f, noise), x, p, f)

    def rates(self, x: Row, p: Row, f: Row) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.rates(x, p, f), x, p, f)

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.after_step(x, p, f, noise), x, p, f)

    def diagnose(self, x: Row, p: Row, f: Row) -> list[Tensor]:
        return self._both(lambda x, p: self.inner.diagnose(x, p, f), x, p, f)


class DifferentiableSolve:
    """Parameters [points, parameters] to the states at some segments, [segments, states, points]."""

    def __init__(self, propagator: Propagator, segments: np.ndarray) -> None:
        self.propagator = propagator
        self.slots = propagator.slots(segments)
        self.count = len(segments)

    @cached_property
    def tangents(self) -> Propagator:
        plain = self.propagator
        return FusedPropagator(_WithTangents(plain.equations), plain.timeline, plain.solver, plain.target)

    def run(self, propagator: Propagator, parameters: Tensor) -> Tensor:
        return propagator.run(propagator.ensemble(parameters, no_keys(parameters)), self.slots, self.count)

    def __call__(self, parameters: Tensor) -> Tensor:
        wants_gradient = parameters.requires_grad and torch.is_grad_enabled()
        if wants_gradient and isinstance(self.propagator, FusedPropagator):
            return _ThroughTangents.apply(parameters, self)
        return self.run(self.propagator, parameters)


class _Saved(Protocol):
    """What autograd keeps between the two passes."""

    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _ThroughTangents(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Saved, parameters: Tensor, solve: DifferentiableSolve) -> Tensor:
        points, size = parameters.shape
        directions = torch.eye(size, dtype=parameters.dtype, device=parameters.device).repeat(points, 1)
        both = solve.run(solve.tangents, torch.cat([parameters.repeat_interleave(size, 0), directions], 1))
        values, jacobian = both.unflatten(2, (points, size)).chunk(2, 1)
        ctx.save_for_backward(jacobian)
        return values[..., 0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: _Saved, gradient: Tensor) -> tuple[Tensor, None]:
        return (gradient[..., None].double() * ctx.saved_tensors[0]).sum((0, 1)), None
