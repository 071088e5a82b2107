"""A deterministic solve with first and second derivatives, under `torch.autograd` and `torch.func`.

Each member carries one column of the Jacobian beside its states, so the lanes that a single solve would leave
idle do the differentiation. The solver controls the error of those columns as it does that of the states.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError, warn
from torchbgc.kernels.philox import no_keys
from torchbgc.modelling.space import ParameterSpace
from torchbgc.solvers.settings import TORCHDIFFEQ
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.tangents import WithTangents
from torchbgc.systems.differentiating import differentiably, prior_widths


class DifferentiableSolve:
    """Parameters [points, parameters] to the states at some segments, as [points, segments, states] in float64.

    Derivatives are with respect to the free parameters. The others count as constants.
    """

    def __init__(self, propagator: Propagator, segments: np.ndarray, space: ParameterSpace) -> None:
        self._by_order = [propagator]
        self._slots = propagator.slots(segments)
        self._count = len(segments)
        #: The columns of the free parameters.
        self.free = space.free_columns
        self._space = space

    def __call__(self, parameters: Tensor) -> Tensor:
        plain = self._by_order[0]
        if plain.target.backend == "torch" and plain.equations.has_own_weights:
            return self.derivative(parameters, 0)  # plain autograd, which reaches those weights too
        return differentiably(self, parameters)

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
        return prior_widths(self._space)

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
