"""What every back end of the column does: run parameter sets x trajectories x layers through some days."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.kernels.target import Target
from torchbgc.modelling.values import Values
from torchbgc.systems.column import transport
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.forcing import ColumnForcing

#: A day that is asked for is held this many times over: as made, stacked, and as a result.
COPIES_OF_A_DAY = 3


class Setting(NamedTuple):
    """What follows from the parameters alone."""

    #: The parameters and then the constants, as [sets, names].
    table: Tensor
    #: Sinking over half a step and over a whole one, as [tracers, sets, layers, layers].
    half_sinking: Tensor
    whole_sinking: Tensor

    @property
    def row(self) -> list[Tensor]:
        return _as_row(self.table)


def _as_row(table: Tensor) -> list[Tensor]:
    """Its columns, shaped to meet [sets, trajectories, layers]."""
    return list(table.T[..., None, None])


class ColumnSolver(ABC):
    """Profiles are [tracers + 1, sets, trajectories, layers]. The last row is the trend in attenuation."""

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
        # These are [days, trajectories, layers], or spread to it.
        self.wet = target.tensor(wet, torch.bool)
        self.bottom = self.wet & ~torch.nn.functional.pad(self.wet[..., 1:], (0, 1))
        self.diffusivity = target.tensor(forcing.diffusivity * wet[..., 1:], torch.float64)
        self.temperature = target.tensor(forcing.temperature)
        self.par = target.tensor(forcing.par)[..., None]
        self.held = None if forcing.bottom_nitrate is None else target.tensor(forcing.bottom_nitrate)[..., None]

    @abstractmethod
    def advance(self, setting: Setting, profiles: Tensor, days: range, wanted: Sequence[int]) -> Tensor:
        """Run through `days`. Returns the profiles after each of the `wanted` ones, on a new first axis."""

    def setting(self, parameters: Tensor) -> Setting:
        """From [sets, parameters] in float64."""
        model = self.model
        named = dict(zip(model.parameters, parameters.T, strict=True))
        zero = 0 * parameters[:, 0]
        speeds = [named[model.sinking[name]] if name in model.sinking else zero for name in model.tracers]
        half = transport.sinking(torch.stack(speeds), self.widths, self.biology.dt / 2)
        return Setting(self._table(parameters), self.target.tensor(half), self.target.tensor(half @ half))

    def _table(self, parameters: Tensor) -> Tensor:
        named = dict(zip(self.model.parameters, parameters.T, strict=True))
        zero = 0 * parameters[:, 0]
        constants = [value + zero for value in self.model.constants(Values(named)).values()]
        return self.target.tensor(torch.stack([*named.values(), *constants], 1))

    def initial(self, setting: Setting) -> Tensor:
        """The tracers at the start, as [tracers, sets, trajectories, layers]."""
        nitrate = self.target.tensor(self.forcing.nitrate)
        phytoplankton = self.target.tensor(self.forcing.phytoplankton)
        given = self.model.initial(
            self.biology.values([], setting.row, nitrate=nitrate, phytoplankton=phytoplankton)
        )
        zero = setting.table.new_zeros(len(setting.table), *nitrate.shape)
        return torch.stack([zero + given[name] for name in self.model.tracers])

    def run(self, parameters: Tensor, days: Sequence[int], start: Tensor | None = None) -> Tensor:
        """The tracers after these rising days, as [days, tracers, sets, trajectories, layers].

        Any spin-up runs before day 1. The day before the first that runs gives the initial tracers.
        """
        setting = self.setting(parameters)
        tracers = self.initial(setting) if start is None else start
        first = 1 - self.forcing.spin_up_days
        later = [day for day in days if day >= first]
        if not later:
            return tracers[None]
        moved = self.advance(setting, with_no_trend(tracers), range(first, later[-1] + 1), later)[:, :-1]
        return moved if len(later) == len(days) else torch.cat([tracers[None], moved])

    def observable(self, states: Tensor, parameters: Tensor) -> dict[str, Tensor]:
        """The tracers and observed quantities of a `run`, each [days, sets, trajectories, layers]."""
        x = list(states.unbind(1))
        diagnosed = self.model.diagnose(self.biology.values(x, _as_row(self._table(parameters))))
        fields = dict(zip(self.model.tracers, x, strict=True))
        return fields | {name: torch.as_tensor(value) for name, value in diagnosed.items()}

    def require_room(self, copies: float, profiles: Tensor) -> None:
        needed = copies * profiles.numel() * profiles.itemsize
        self.target.require_memory(needed, "This run of the column", "Use fewer trajectories or sets.")


def with_no_trend(tracers: Tensor) -> Tensor:
    """Profiles that have taken no step yet."""
    return torch.cat([tracers, torch.zeros_like(tracers[:1])])
