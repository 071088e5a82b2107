"""The misfit between water columns and bottles, once both are standardised (eq. 25)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.standardise import Standardiser, normality, standardisers
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, score_group, time_axis
from torchbgc.systems.column.groups import state_group
from torchbgc.systems.column.system import ColumnSystem

#: A variable that is missed by more than this many times its scatter is missed by more than chance.
_LARGE_MISS = 3


class ProfileLikelihood(Likelihood):
    """It takes the residuals as independent and standard normal, which is only a weighting of the bottles."""

    system: ColumnSystem
    accuracy: Accuracy = "approximate"
    differentiable = True

    def __init__(self, system: ColumnSystem, scales: Mapping[str, Standardiser] | None = None) -> None:
        self.system = system
        self._given_scales = scales
        self._table = system.bottles.table
        self.variables: Mapping[str, np.ndarray] = system.sampler.rows
        self.events = self._table["event"].to_numpy()

    def __reduce__(self) -> tuple[type[Self], tuple[ColumnSystem, Mapping[str, Standardiser]]]:
        return type(self), (self.system, self.scales)

    @cached_property
    def scales(self) -> Mapping[str, Standardiser]:
        return self._given_scales or standardisers(self.system.model, self._table)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        return Evaluation(impossible_if_nan(self.pointwise(parameters, keys).sum(1)))

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each bottle."""
        return -self.residuals(parameters).square() / 2

    def residuals(self, parameters: Tensor) -> Tensor:
        return self._standardised(self.system.at_bottles(parameters)) - self._observed

    def rough(self) -> Self:
        """With only the nearest trajectory for each event."""
        system = self.system
        if (system.bottles.trajectories[:, 1:] < 0).all():
            return self
        nearest = replace(system.bottles, trajectories=system.bottles.trajectories[:, :1])
        return type(self)(
            ColumnSystem(system.model, system.data._replace(bottles=nearest), system.compute), self.scales
        )

    def findings(self, parameters: Tensor, keys: Tensor) -> Findings:
        """The profiles and the residuals at the medians of these sets, against those at the starting values."""
        system = self.system
        best = parameters.median(0, keepdim=True).values
        predicted = system.at_bottles(torch.cat([best, system.space.typical_parameters()]))
        residuals, at_start = as_array(self._standardised(predicted) - self._observed)

        scores = {}
        notes = [f"{name} was standardised by {scale.method}." for name, scale in self.scales.items()]
        for name, rows in self.variables.items():
            cost = float(np.mean(residuals[rows] ** 2))
            normal = normality(self.scales[name], self._table["value"].to_numpy()[rows])
            scores[name] = {"cost": cost, "cost_at_start": float(np.mean(at_start[rows] ** 2)), **normal}
            if cost > _LARGE_MISS**2:
                notes.append(
                    f"The model misses {name} by {cost**0.5:.0f} times its scatter. Free more parameters with "
                    "--prior."
                )
        groups = {
            "bottles": self._bottle_group(as_array(predicted[0]), residuals),
            "scores": score_group(scores),
            "states": state_group(
                system.solver, system.daily_fields(best), system.trajectories, DrawAxes.of(1, 1)
            ),
        }
        facts = {"cost": float(np.mean(residuals**2)), "cost_at_start": float(np.mean(at_start**2))}
        return Findings(groups, facts, notes=notes)

    @cached_property
    def _observed(self) -> Tensor:
        return self._standardised(self.system.target.tensor(self._table["value"].to_numpy(), torch.float64))

    def _standardised(self, values: Tensor) -> Tensor:
        return torch.cat([self.scales[name](values[..., rows]) for name, rows in self.variables.items()], -1)

    def _bottle_group(self, predicted: np.ndarray, residuals: np.ndarray) -> xr.Dataset:
        table = self._table
        variables = {
            "model": ("bottle", predicted),
            "standardised": ("bottle", as_array(self._observed)),
            "residual": ("bottle", residuals),
            "observed": ("bottle", table["value"].to_numpy()),
        }
        coordinates = {
            "quantity": ("bottle", table["variable"].to_numpy(str)),
            "depth": ("bottle", table["depth"].to_numpy()),
            "event": ("bottle", table["event"].to_numpy()),
            "time": time_axis("bottle", table["time"].to_numpy(), self.system.data.forcing.origin),
        }
        return xr.Dataset(variables, coordinates)


class ProfileCost:
    """Call it on the tuned parameters [sets, names] for the cost of eq. 25. Gradients flow through it."""

    def __init__(self, likelihood: ProfileLikelihood) -> None:
        self._likelihood = likelihood
        self.space = likelihood.system.space
        #: The tuned parameters, in order.
        self.names = self.space.names

    def __call__(self, values: Tensor) -> Tensor:
        sets = values.reshape(-1, len(self.names)).double()
        return self.residuals(sets).square().mean(1).reshape(values.shape[:-1])

    def predict(self, values: Tensor) -> Tensor:
        """The model at every bottle, as [sets, bottles]."""
        return self._likelihood.system.at_bottles(self.space.complete(values))

    def residuals(self, values: Tensor) -> Tensor:
        """The standardised model less the standardised data, as [sets, bottles]."""
        return self._likelihood.residuals(self.space.complete(values))
