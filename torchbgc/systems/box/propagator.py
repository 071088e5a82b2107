"""What every back end does: carry an ensemble along a timeline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.target import Target
from torchbgc.modelling.equations import Equations
from torchbgc.solvers.settings import Solver
from torchbgc.systems.box.timeline import Timeline

#: Paths are held this many times over on their way to a result: as made, by step, and as stored.
COPIES_OF_PATHS = 3


@dataclass
class Ensemble:
    """Sets of parameters, each with its own key and its own particles. All lies on the device."""

    parameters: Tensor  # [sets, parameters]
    keys: Tensor  # [sets, 2]
    states: Tensor  # [states, sets, particles]
    log_weights: Tensor  # [sets, particles], float64
    #: 0 for a sound member, otherwise 1 + segment * states + state of its failure.
    failures: Tensor  # [sets, particles], int32
    #: [sets, numbers]. It has none unless the equations are `Steered`.
    guide: Tensor
    #: [sets, 1 or segments]: the number of each set's first particle. A particle's noise comes from its key
    #: and its number.
    first_numbers: Tensor

    def first_numbers_at(self, segment: int) -> Tensor:
        return self.first_numbers[:, min(segment, self.first_numbers.shape[1] - 1)]

    def copy(self) -> "Ensemble":
        """It shares what no run changes."""
        changing = {name: getattr(self, name).clone() for name in ("states", "log_weights", "failures")}
        return replace(self, **changing)


class Recording(NamedTuple):
    """The states after segment s go to out[slots[s]], as [states, members]. A slot of -1 records nothing."""

    slots: Tensor
    out: Tensor


class Propagator(ABC):
    """Carries an ensemble along a timeline."""

    def __init__(self, equations: Equations, timeline: Timeline, solver: Solver, target: Target) -> None:
        self.equations = equations
        self.timeline = timeline
        self.solver = solver
        self.target = target
        held = np.array([timeline.held[name] for name in equations.model.forcing])
        #: [segments, forcing]
        self.forcing = target.tensor(held.reshape(-1, len(timeline.times)).T)
        self.grid = target.tensor(timeline.grid, torch.float64)
        self.times = target.tensor(timeline.times, torch.float64)
        self.values = target.tensor(timeline.values)
        self.details = target.tensor(timeline.details)
        #: Its kernels, by name. Propagators that differ only in the observed values may share this table.
        self.compiled: dict[str, Any] = {}

    def ensemble(
        self, parameters: Tensor, keys: Tensor, particles: int = 1, guide: Tensor | None = None
    ) -> Ensemble:
        """An ensemble that is ready for segment 0."""
        self.check_batch(parameters, keys)
        target = self.target
        shape = (len(parameters), particles)
        return Ensemble(
            target.tensor(parameters),
            target.tensor(keys, torch.int64),
            torch.zeros(len(self.equations.states), *shape, dtype=target.dtype, device=target.device),
            torch.zeros(shape, dtype=torch.float64, device=target.device),
            torch.zeros(shape, dtype=torch.int32, device=target.device),
            target.tensor(parameters[:, :0] if guide is None else guide),
            torch.zeros(len(parameters), 1, dtype=torch.int64, device=target.device),
        )

    def check_batch(self, parameters: Tensor, keys: Tensor) -> None:
        wanted = [[len(keys), len(self.equations.parameters)], [len(keys), 2]]
        given = [list(parameters.shape), list(keys.shape)]
        if given != wanted:  # a kernel would read past their ends
            raise InputError(
                f"The parameters, fixed ones included, and their keys must be {wanted}, not {given}."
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
        record: Recording | None = None,
    ) -> None:
        """Run the segments from `begin` up to `end`, then weigh the members by a row of observations.

        A row of -1 weighs nothing. A member that fails holds NaN from then on, and gets zero weight.
        """

    def run(self, ensemble: Ensemble, slots: Tensor, count: int, begin: int = 0) -> Tensor:
        """Run to the end, and return the `count` recorded states to the host, as [count, states, members]."""
        shape = (count, len(self.equations.states), ensemble.failures.numel())
        size = np.prod(shape, dtype=float) * self.target.dtype.itemsize
        self.target.require_memory_for_results(
            COPIES_OF_PATHS * size, f"Storing {shape[2]:,} paths", "Ask for fewer members or days."
        )
        out = torch.empty(shape, dtype=self.target.dtype, device=self.target.device)
        self.advance(ensemble, begin, len(self.timeline.times), record=Recording(slots, out))
        return out.cpu()

    def whole_run(self, ensemble: Ensemble, begin: int = 0) -> Tensor:
        """The states after every segment."""
        count = len(self.timeline.times)
        return self.run(ensemble, self.slots(np.arange(count)), count, begin)

    def paths(
        self, parameters: Tensor, keys: Tensor, start: Tensor | None = None, particles: int = 1
    ) -> Tensor:
        """Free runs as [segments, states, members]. `start` [sets, states] replaces the initial states."""
        ensemble = self.ensemble(parameters, keys, particles)
        if start is None:
            return self.whole_run(ensemble)
        ensemble.states = self.target.tensor(start.T[..., None]).repeat(1, 1, particles)
        paths = self.whole_run(ensemble, begin=1)
        paths[0] = start.T.repeat_interleave(particles, 1)
        return paths

    def describe_failure(self, code: int) -> str:
        segment, state = divmod(code - 1, len(self.equations.states))
        return f"{self.equations.states[state]} at {self.timeline.describe(self.timeline.times[segment])}"
