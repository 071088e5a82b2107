"""A deterministic likelihood as one kernel, which weighs each row as the solve passes it.

On a wide batch, weighing the recorded states in tensors takes several times as long as the solve.
"""

import math
from typing import Self

import torch
from torch import Tensor

from torchbgc.kernels.members import Members
from torchbgc.kernels.philox import no_keys
from torchbgc.kernels.program import Program
from torchbgc.likelihoods.base import Evaluation
from torchbgc.likelihoods.deterministic import DeterministicLikelihood
from torchbgc.systems.base import System
from torchbgc.systems.box.block import Block
from torchbgc.systems.box.fused import WORTH_THREADS, FusedPropagator
from torchbgc.systems.differentiating import differentiably


class OnePass(DeterministicLikelihood):
    """Its derivatives are those of the plain one, which also serves on the `torch` back end."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.free = self.system.space.free_columns

    def __reduce__(self) -> tuple[type[Self], tuple[System]]:
        return type(self), (self.system,)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        if self.system.target.backend != "fused" or parameters.requires_grad:
            return super().__call__(parameters, keys)
        return Evaluation(differentiably(self, parameters)[:, 0])

    def derivative(self, parameters: Tensor, order: int) -> Tensor:
        """Only forward-mode differentiation asks for an order above 0."""
        propagator = self.system.propagator
        assert isinstance(propagator, FusedPropagator)
        if order == 0:
            return weighed_in_one_pass(propagator, parameters)[:, None]
        with torch.enable_grad():
            followed = parameters.clone().requires_grad_()
            found = super().__call__(followed, no_keys(followed)).log_likelihood[:, None]
            for _ in range(order):
                found = self._slopes(found, followed)
        return found.detach()

    def _slopes(self, found: Tensor, followed: Tensor) -> Tensor:
        entries = found.flatten(1).unbind(1)
        slopes = [torch.autograd.grad(entry.sum(), followed, create_graph=True)[0] for entry in entries]
        return torch.stack(slopes, 1)[..., self.free].view(*found.shape, -1)


def weighed_in_one_pass(propagator: FusedPropagator, parameters: Tensor) -> Tensor:
    """The log-likelihood of each set, which is minus infinity where a solve fails."""
    target = propagator.target
    kernel = propagator.kernel("one pass", lambda k: write_pass(k, propagator))
    sets = len(parameters)
    totals = torch.empty(sets, dtype=torch.float64, device=target.device)
    arguments = {
        **propagator.tables,
        "parameters": target.tensor(parameters),
        "keys": no_keys(totals),
        "totals": totals,
        "sets": sets,
        "rows": len(propagator.timeline.stops),
    }
    threads = target.threads if sets * len(propagator.timeline.times) >= WORTH_THREADS else 1
    kernel(math.ceil(sets / kernel.lanes), threads, arguments)
    return totals.cpu()


def write_pass(k: Program, propagator: FusedPropagator) -> None:
    """Each lane is a set."""
    stops = k.buffer("stops", "i64")
    with k.tasks() as task:
        start = task * k.lanes
        present = k.integer("sets") - start
        set_ = k.where(k.lane < present, start + k.lane, start)
        block = Block(Members(k), propagator.equations, propagator.solver, set_)
        block.set([k.constant(0.0)] * len(block.states))
        block.failure.set(torch.where(k.lane < present, k.constant(0, "u32"), 1))
        total = k.variable(0.0, "f64")
        reached = k.variable(0, "i64", wide=False)
        with k.range(0, k.integer("rows")) as row:
            block.run(reached.get(), stops[row], k.lane)
            reached.set(stops[row])
            total.set(block.weighed(total.get(), row, propagator.timeline.kinds))
        k.buffer("totals", "f64").write(start, present, total.get())
