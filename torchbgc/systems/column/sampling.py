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
        # Places are in flattened tensors, since the gradient of `index_select` can be batched in every way.
        self._columns = torch.tensor(day_of_event[:, None] * len(trajectories) + members, dtype=torch.int64)
        self._shares = torch.tensor(present / present.sum(1, keepdims=True), dtype=solver.target.dtype)

        wet_layers = (
            solver.wet_on_the_host[solver.forcing.row(matched.days)[:, None], members].sum(2).amin(1).numpy()
        )
        layer = np.interp(table["depth"], model.midpoints, np.arange(model.layers))
        layer = layer.clip(max=wet_layers[table["event"]] - 1)
        surface = table["event"].to_numpy() * model.layers
        self._upper = torch.tensor(surface + np.floor(layer).astype(int), dtype=torch.int64)
        self._lower = torch.tensor(surface + np.ceil(layer).astype(int), dtype=torch.int64)
        self._fraction = torch.tensor(layer % 1, dtype=torch.float64)

    def __call__(self, fields: Mapping[str, Tensor]) -> Tensor:
        """From fields on `days`, each [days, sets, trajectories, layers], to [sets, bottles]."""
        return torch.cat([self.of_variable(name, fields[name]) for name in self.rows], 1)

    def of_variable(self, name: str, field: Tensor) -> Tensor:
        """At its own bottles alone."""
        rows = self.rows[name]
        columns = field.transpose(0, 1).flatten(1, 2)
        nearby = columns.index_select(1, self._columns.flatten()).unflatten(1, self._columns.shape)
        profiles = (nearby * self._shares[..., None]).sum(2).flatten(1)  # [sets, events x layers]
        upper = profiles.index_select(1, self._upper[rows])
        lower = profiles.index_select(1, self._lower[rows])
        return upper + self._fraction[rows] * (lower - upper)
