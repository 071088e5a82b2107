"""Store the profiles of an ensemble. Each member holds every day, layer and trajectory, so few fit a file."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes
from torchbgc.systems.column.groups import state_group
from torchbgc.systems.column.system import ColumnSystem

#: The stored profiles hold at most about this many numbers, which is 67 MB in float32.
_MOST_NUMBERS = 2**24
#: With fewer members, the ends of a 95% band are extremes. So trajectories are left out first.
_FEWEST_MEMBERS = 80


class Room(NamedTuple):
    members: int
    #: The numbers of those that are stored.
    trajectories: np.ndarray


def room_for(system: ColumnSystem, members: int) -> Room:
    model = system.model
    for_a_column = len(system.data.forcing.grid) * model.layers * len({*model.tracers, *model.observed})
    columns = _MOST_NUMBERS // for_a_column
    members = min(members, max(_FEWEST_MEMBERS, columns // len(system.trajectories)))
    count = int(np.clip(columns // members, 1, len(system.trajectories)))
    return Room(members, system.trajectories[np.linspace(0, len(system.trajectories) - 1, count).astype(int)])


def ensemble_findings(system: ColumnSystem, parameters: Tensor, axes: DrawAxes, room: Room) -> Findings:
    """The states of these sets, and the check of their solves."""
    shown = system.of_trajectories(room.trajectories)
    group = state_group(shown.solver, shown.daily_fields(parameters), room.trajectories, axes)
    return Findings({"states": group}, notes=left_out(system, room)) + shown.accuracy_findings(parameters)


def left_out(system: ColumnSystem, room: Room) -> list[str]:
    if len(room.trajectories) == len(system.trajectories):
        return []
    return [
        f"To keep the result small, it holds the profiles of {len(room.trajectories)} of the "
        f"{len(system.trajectories)} trajectories."
    ]
