"""What every back end of the column does: run parameter sets x trajectories x layers through some days."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.devices import sent
from torchbgc.kernels.powers import safe_for
from torchbgc.kernels.target import Target
from torchbgc.modelling.values import Values
from torchbgc.systems.column import transport
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.day import MOVES
from torchbgc.systems.column.derivatives import Taken, Tensors
from torchbgc.systems.column.forcing import ColumnForcing

#: A day that is asked for is held this many times over: as made, stacked, and as a result.
COPIES_OF_A_DAY = 3


class Span(NamedTuple):
    """The `days` to run through, with so many `steps` in each, and those whose ends are `wanted`."""

    days: range
    wanted: Sequence[int]
    steps: int

    @property
    def move(self) -> float:
        """The length of one move of transport, in days."""
        return 1 / (MOVES * self.steps)


class Solution(NamedTuple):
    """On the wanted days, as [sets, days, rows, trajectories, layers]. Only the tracers have doubts."""

    profiles: Tensor
    doubts: Tensor


def as_row(table: Tensor) -> list[Tensor]:
    """Its columns, shaped to meet [sets, trajectories, layers]."""
    return list(table.T[..., None, None])


class ColumnSolver(ABC):
    """It takes the steps that it is told to, on plain tensors.

    A `table` holds the parameters and then the constants, as [sets, names]. A `start` holds profiles, as
    [sets, tracers + 1, trajectories, layers]. Their last row is the trend in attenuation.

    What it takes and gives is on the host. Its attributes and the steps themselves are on the device.
    """

    #: The most steps a day that are worth trying unasked.
    most_steps: int

    def __init__(self, biology: Biology, forcing: ColumnForcing, target: Target) -> None:
        self.biology = biology
        self.model = biology.model
        self.forcing = forcing
        self.target = target
        self.trajectories = forcing.par.shape[1]
        self.widths = target.tensor(self.model.widths, torch.float64)

        wet = self.model.midpoints < forcing.sea_bed[..., None]
        wet[..., 0] = True
        self.has_bed = not wet.all()
        self.wet_on_the_host = torch.tensor(wet)
        # These are [days, trajectories, layers], or spread to it.
        self.wet = target.tensor(wet, torch.bool)
        self.bottom = self.wet & ~torch.nn.functional.pad(self.wet[..., 1:], (0, 1))
        self.diffusivity = target.tensor(forcing.diffusivity * wet[..., 1:], torch.float64)
        self.temperature = target.tensor(forcing.temperature)
        self.par = target.tensor(forcing.par)[..., None]
        #: A model with no tracer of the nutrient's name has nothing to hold.
        self.held = None
        if forcing.bottom_nitrate is not None and self.model.nutrient in self.model.tracers:
            self.held = target.tensor(forcing.bottom_nitrate)[..., None]

    def solve(self, span: Span, table: Tensor, start: Tensor) -> Solution:
        return Solution(*(part.cpu() for part in self.solve_on_device(span, *self._sent(table, start))))

    def derivative(self, span: Span, taken: Taken, tensors: Tensors) -> Tensors:
        """Of the map from a table and a start to the solution's profiles."""
        return tuple(part.cpu() for part in self.derivative_on_device(span, taken, self._sent(*tensors)))

    @abstractmethod
    def solve_on_device(self, span: Span, table: Tensor, start: Tensor) -> Solution: ...

    @abstractmethod
    def derivative_on_device(self, span: Span, taken: Taken, tensors: Tensors) -> Tensors: ...

    def _sent(self, *tensors: Tensor) -> Tensors:
        return tuple(sent(tensor, self.target.device) for tensor in tensors)

    def span(self, wanted: Sequence[int], steps: int) -> Span:
        """From the start of the run, and of any spin-up. The day before the first stands for the start."""
        return Span(range(1 - self.forcing.spin_up_days, wanted[-1] + 1), wanted, steps)

    def table(self, parameters: Tensor) -> Tensor:
        """From [sets, parameters] in float64."""
        named = dict(zip(self.model.parameters, parameters.T, strict=True))
        zero = torch.zeros_like(parameters[:, 0])
        with safe_for(parameters):
            constants = [value + zero for value in self.model.constants(Values(named)).values()]
        return torch.stack([*named.values(), *constants], 1).to(self.target.dtype)

    def start(self, table: Tensor) -> Tensor:
        """The profiles that have taken no step yet."""
        nitrate = torch.tensor(self.forcing.nitrate, dtype=self.target.dtype)
        phytoplankton = torch.tensor(self.forcing.phytoplankton, dtype=self.target.dtype)
        v = self.biology.values([], as_row(table), nitrate=nitrate, phytoplankton=phytoplankton)
        with safe_for(table):
            given = self.model.initial(v)
        zero = nitrate.new_zeros(len(table), *nitrate.shape)
        return torch.stack([*(zero + given[name] for name in self.model.tracers), zero], 1)

    def speeds(self, table: Tensor) -> Tensor:
        """Those of the sinking tracers, as [sets, sinking tracers]."""
        return table[:, [self.biology.names.index(speed) for speed in self.model.sinking.values()]]

    def sinking(self, table: Tensor, days: float, differentiable: bool = True) -> Tensor:
        """Over so many days, as [sets, sinking tracers, layers, layers]."""
        speeds = self.speeds(table).double()
        return self.target.tensor(transport.sinking(speeds, self.widths, days, differentiable))

    def observable(self, profiles: Tensor, table: Tensor) -> dict[str, Tensor]:
        """The tracers and observed quantities of a solution, each [days, sets, trajectories, layers]."""
        fields = dict(zip(self.model.tracers, profiles.transpose(0, 1).unbind(2), strict=False))
        x = list(fields.values())
        with safe_for(profiles, table):
            diagnosed = self.model.diagnose(self.biology.values(x, as_row(table)))
        return fields | {name: torch.zeros_like(x[0]) + value for name, value in diagnosed.items()}

    def require_room(self, copies: float, profiles: Tensor) -> None:
        needed = copies * profiles.numel() * profiles.itemsize
        self.target.require_memory_for_results(
            needed, "This run of the column", "Use fewer trajectories or sets."
        )
