"""The model's value at each bottle: the mean of an event's trajectories, at the bottle's depth."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.solver import ColumnSolver


class BottleSampler:
    """`trajectories` are the numbers of those that the solver runs, in its order."""

    def __init__(self, solver: ColumnSolver, matched: Matched, trajectories: np.ndarray) -> None:
        target = solver.target
        model = solver.model
        table = matched.table
        #: The rows of the table that hold each variable. They follow one another.
        self.rows: dict[str, np.ndarray] = dict(table.groupby("variable", sort=False).indices)
        #: The days on which there are bottles.
        self.days, day_of_event = np.unique(matched.days, return_inverse=True)

        present = matched.trajectories >= 0
        present = present[:, : present.sum(1).max()]
        numbers = matched.trajectories[:, : present.shape[1]].clip(trajectories[0])  # padding gets no share
        members = np.searchsorted(trajectories, numbers)
        self._day_of_event = target.tensor(day_of_event[:, None], torch.int64)
        self._members = target.tensor(members, torch.int64)
        self._shares = target.tensor(present / present.sum(1, keepdims=True))

        wet_layers = solver.wet[solver.forcing.row(matched.days)[:, None], members].sum(2).amin(1).cpu().numpy()
        layer = np.interp(table["depth"], model.midpoints, np.arange(model.layers))
        layer = layer.clip(max=wet_layers[table["event"]] - 1)
        self._events = target.tensor(table["event"].to_numpy(), torch.int64)
        self._upper = target.tensor(np.floor(layer), torch.int64)
        self._lower = target.tensor(np.ceil(layer), torch.int64)
        self._fraction = target.tensor(layer % 1, torch.float64)

    def __call__(self, fields: Mapping[str, Tensor]) -> Tensor:
        """From fields on `days`, each [days, sets, trajectories, layers], to [sets, bottles]."""
        parts = []
        for name, rows in self.rows.items():
            nearby = fields[name].transpose(0, 1)[:, self._day_of_event, self._members]
            profiles = (nearby * self._shares[..., None]).sum(2).double()  # [sets, events, layers]
            upper = profiles[:, self._events[rows], self._upper[rows]]
            lower = profiles[:, self._events[rows], self._lower[rows]]
            parts.append(upper + self._fraction[rows] * (lower - upper))
        return torch.cat(parts, 1)
