"""What every back end does: carry an ensemble along a timeline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.target import Target
from torchbgc.modelling.equations import Equations
from torchbgc.solvers.stepping import Solver
from torchbgc.systems.box.timeline import Timeline


@dataclass
class Ensemble:
    """Sets of parameters, each with its own key and its own particles."""

    parameters: Tensor  # [sets, parameters]
    keys: Tensor  # [sets, 2]
    states: Tensor  # [states, sets, particles]
    log_weights: Tensor  # [sets, particles], float64
    #: 0 for a sound member, otherwise 1 + segment * states + state of its failure.
    failures: Tensor  # [sets, particles], int32


class Propagator(ABC):
    def __init__(self, equations: Equations, timeline: Timeline, solver: Solver, target: Target) -> None:
        self.equations, self.timeline, self.solver, self.target = equations, timeline, solver, target
        self.forcing = target.tensor(timeline.forcing_table)
        self.values = target.tensor(timeline.values)

    def ensemble(self, parameters: Tensor, keys: Tensor, particles: int = 1) -> Ensemble:
        """An ensemble that is ready for segment 0."""
        target, shape = self.target, (len(parameters), particles)
        return Ensemble(
            target.tensor(parameters),
            target.tensor(keys, torch.int64),
            torch.zeros(len(self.equations.states), *shape, dtype=target.dtype, device=target.device),
            torch.zeros(shape, dtype=torch.float64, device=target.device),
            torch.zeros(shape, dtype=torch.int32, device=target.device),
        )

    def slots(self, segments: np.ndarray) -> Tensor:
        """For `advance`: where to record each of these distinct segments, and -1 for the others."""
        slots = np.full(len(self.timeline.times), -1)
        slots[segments] = np.arange(len(segments))
        return self.target.tensor(slots, torch.int64)

    @abstractmethod
    def advance(
        self,
        ensemble: Ensemble,
        begin: int,
        end: int,
        row: int = -1,
        record: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Run the segments from `begin` up to `end`, then weigh the members by a row of observations.

        `record` is (slots, out). The states after segment s go to out[slots[s]], as [states, members].
        A member that fails holds NaN from then on, and gets zero weight.
        """

    def run(self, ensemble: Ensemble, slots: Tensor, count: int, begin: int = 0) -> Tensor:
        """Run to the end, and return the `count` recorded states as [count, states, members]."""
        shape = (count, len(self.equations.states), ensemble.failures.numel())
        size = np.prod(shape, dtype=float) * self.target.dtype.itemsize
        self.target.require_memory(3 * size, f"Storing {shape[2]:,} paths", "Ask for fewer members or days.")
        out = torch.empty(shape, dtype=self.target.dtype, device=self.target.device)
        self.advance(ensemble, begin, len(self.timeline.times), record=(slots, out))
        return out

    def describe_failure(self, code: int) -> str:
        segment, state = divmod(code - 1, len(self.equations.states))
        return f"{self.equations.states[state]} at {self.timeline.describe(self.timeline.times[segment])}"
