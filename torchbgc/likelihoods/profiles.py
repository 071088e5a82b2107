"""The misfit between water columns and bottles, as a differentiable function of the parameters."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.likelihoods.standardise import Standardiser, fit_standardiser
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.space import ParameterSpace
from torchbgc.systems.box.backends import make_column
from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.forcing import ColumnForcing


class ProfileCost:
    """Call it on the tuned parameters [sets, names] for the cost of eq. 25. Gradients flow through it."""

    def __init__(
        self, model: ColumnModel, forcing: ColumnForcing, matched: Matched, compute: Compute, scales: Any = None
    ) -> None:
        self.model, self.forcing, self.matched, self.compute = model, forcing, matched, compute
        self.table, self._scales = matched.table, scales
        self.used = np.unique(matched.trajectories[matched.trajectories >= 0])
        self.solver = make_column(model, forcing.select(self.used), compute.target())
        self.target = target = self.solver.target
        self.space = ParameterSpace(model.parameters, target.device)
        #: The tuned parameters, in order.
        self.names = self.space.names
        self.days, event_days = np.unique(matched.days, return_inverse=True)
        present = matched.trajectories >= 0
        present = present[:, : present.sum(1).max()]
        members = np.searchsorted(self.used, matched.trajectories[:, : present.shape[1]].clip(self.used[0]))
        self._where = target.tensor(event_days[:, None], torch.int64), target.tensor(members, torch.int64)
        self._shares = target.tensor(present / present.sum(1, keepdims=True))
        wet = self.solver.wet[forcing.row(matched.days)[:, None], members].sum(2).amin(1).cpu().numpy()
        position = np.interp(self.table["depth"], model.midpoints, np.arange(model.layers)).clip(
            max=wet[self.table["event"]] - 1
        )
        self._layers = [target.tensor(rounded(position), torch.int64) for rounded in (np.floor, np.ceil)]
        self._fraction = target.tensor(position % 1, torch.float64)
        self._events = target.tensor(self.table["event"].to_numpy(), torch.int64)
        self.rows = dict(self.table.groupby("variable", sort=False).indices)

    def __reduce__(self) -> Any:
        return ProfileCost, (self.model, self.forcing, self.matched, self.compute, self.scales)

    def nearest_only(self) -> "ProfileCost":
        """A cheaper likeness, with one trajectory for each event."""
        if (self.matched.trajectories[:, 1:] < 0).all():
            return self
        matched = replace(self.matched, trajectories=self.matched.trajectories[:, :1])
        return ProfileCost(self.model, self.forcing, matched, self.compute, self.scales)

    @cached_property
    def scales(self) -> dict[str, Standardiser]:
        return self._scales or standardisers(self.model, self.table)

    def predict(self, values: Tensor) -> Tensor:
        """The model at every bottle, as [sets, bottles]."""
        parameters = self.space.complete(values)
        fields, parts = self.solver.observable(self.solver.run(parameters, self.days.tolist()), parameters), []
        for name, rows in self.rows.items():
            profiles = (fields[name].transpose(0, 1)[:, *self._where] * self._shares[..., None]).sum(2).double()
            upper, lower = (profiles[:, self._events[rows], layers[rows]] for layers in self._layers)
            parts.append(upper + self._fraction[rows] * (lower - upper))
        return torch.cat(parts, 1)

    def standardised(self, values: Tensor) -> Tensor:
        return torch.cat([self.scales[name](values[..., rows]) for name, rows in self.rows.items()], -1)

    def residuals(self, values: Tensor) -> Tensor:
        observed = self.target.tensor(self.table["value"].to_numpy(), torch.float64)
        return self.standardised(self.predict(values)) - self.standardised(observed)

    def __call__(self, values: Tensor) -> Tensor:
        return (
            self.residuals(values.reshape(-1, len(self.names)).double())
            .square()
            .mean(1)
            .reshape(values.shape[:-1])
        )


def standardisers(model: ColumnModel, table: Any) -> dict[str, Standardiser]:
    return {
        name: fit_standardiser(
            name,
            rows["value"].to_numpy(),
            rows["depth"].to_numpy(),
            rows["event"].to_numpy(),
            model.observed[name].logarithmic,
            model.standardise == "spline",
        )
        for name, rows in table.groupby("variable", sort=False)
    }
