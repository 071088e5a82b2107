"""The misfit between water columns and bottles, once both are standardised (eq. 25)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.standardise import Standardiser, normality, standardisers
from torchbgc.modelling.conditions import Conditional
from torchbgc.modelling.hosting import on_the_host
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, score_group
from torchbgc.systems.column.comparing import comparison_group
from torchbgc.systems.column.conditions import conditional_in_a_column
from torchbgc.systems.column.groups import state_group
from torchbgc.systems.column.system import ColumnSystem

#: A variable that is missed by more than this many times its scatter is missed by more than chance.
_LARGE_MISS = 3
#: Where no steps meet the tolerance, a descent takes at most this many a day, so that it ends in good time.
_STEPS_WITHOUT_HOPE = 64


class ProfileLikelihood(Likelihood):
    """It takes the residuals as independent and standard normal, which is only a weighting of the bottles.

    Given `steps`, it takes that many a day, unchecked. Otherwise it `warns`, if asked, where they fall short.
    """

    system: ColumnSystem
    accuracy: Accuracy = "approximate"
    differentiable = True

    def __init__(
        self,
        system: ColumnSystem,
        scales: Mapping[str, Standardiser] | None = None,
        steps: int | None = None,
        warns: bool = False,
    ) -> None:
        self.system = system
        self.steps = steps
        self.warns = warns
        self._given_scales = scales
        self._table = system.bottles.table
        self.variables: Mapping[str, np.ndarray] = system.sampler.rows
        self.events = self._table["event"].to_numpy()

    def __reduce__(
        self,
    ) -> tuple[type[Self], tuple[ColumnSystem, Mapping[str, Standardiser], int | None, bool]]:
        return type(self), (self.system, self.scales, self.steps, self.warns)

    @cached_property
    def scales(self) -> Mapping[str, Standardiser]:
        return self._given_scales or standardisers(self.system.model, self._table)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        return Evaluation(impossible_if_nan(self.pointwise(parameters, keys).sum(1)))

    def pointwise(self, parameters: Tensor, keys: Tensor) -> Tensor:
        """One term for each bottle."""
        return -self.residuals(parameters).square() / 2

    def predict(self, parameters: Tensor) -> Tensor:
        return self.system.at_bottles(parameters, self.steps, self.warns)

    def residuals(self, parameters: Tensor) -> Tensor:
        return self._standardised(self.predict(parameters)) - self._observed

    def rough(self) -> Self:
        """With only the nearest trajectory for each event, and a loose tolerance."""
        system = self.system
        nearest = replace(system.bottles, trajectories=system.bottles.trajectories[:, :1])
        data = system.data._replace(bottles=nearest)
        return type(self)(
            ColumnSystem(system.model, data, system.compute, rough=True, demand=system.demand), self.scales
        )

    def conditional(self) -> Conditional:
        return conditional_in_a_column(self.system.model, self.variables)

    def steps_at(self, parameters: Tensor) -> int:
        (choice,) = self.system.control.choices(self.system.solver.table(parameters))
        most = max(_STEPS_WITHOUT_HOPE, self.system.model.steps_per_day)
        return min(choice.steps, most) if choice.fault else choice.steps

    def with_steps(self, steps: int) -> Self:
        return type(self)(self.system, self.scales, steps)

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
                notes.append(f"The model misses {name} by {cost**0.5:.0f} times its scatter.")
        groups = {
            "bottles": comparison_group(
                system,
                model=as_array(predicted[0]),
                standardised=as_array(self._observed),
                residual=residuals,
                observed=self._table["value"].to_numpy(),
            ),
            "scores": score_group(scores),
            "states": state_group(
                system.solver, system.daily_fields(best), system.trajectories, DrawAxes.of(1, 1)
            ),
        }
        facts = {"cost": float(np.mean(residuals**2)), "cost_at_start": float(np.mean(at_start**2))}
        return Findings(groups, facts, notes=notes) + system.accuracy_findings(best)

    @property
    def _observed(self) -> Tensor:
        """It is not kept, since a tensor that is made within a transform of `torch.func` belongs to that."""
        return self._standardised(torch.tensor(self._table["value"].to_numpy(), dtype=torch.float64))

    def _standardised(self, values: Tensor) -> Tensor:
        parts = values.split([len(rows) for rows in self.variables.values()], -1)
        return torch.cat(
            [self.scales[name](part) for name, part in zip(self.variables, parts, strict=True)], -1
        )


class ProfileCost:
    """Call it on the tuned parameters [sets, names] for the cost of eq. 25. Any derivative passes through it.

    It warns of values at which the column cannot be solved to the tolerance.
    """

    def __init__(self, likelihood: ProfileLikelihood) -> None:
        self._likelihood = ProfileLikelihood(likelihood.system, warns=True)
        self.space = likelihood.system.space
        #: The tuned parameters, in order.
        self.names = self.space.names

    def __call__(self, values: Tensor) -> Tensor:
        return self.residuals(values).square().mean(1).reshape(values.shape[:-1])

    @on_the_host
    def predict(self, values: Tensor) -> Tensor:
        """The model at every bottle, as [sets, bottles]."""
        return self._likelihood.predict(self._parameters(values))

    @on_the_host
    def residuals(self, values: Tensor) -> Tensor:
        """The standardised model less the standardised data, as [sets, bottles]."""
        return self._likelihood.residuals(self._parameters(values))

    def _parameters(self, values: Tensor) -> Tensor:
        if values.shape[-1:] != (len(self.names),) and values.numel() != len(self.names):
            raise InputError(
                f"The values must end in an axis of {len(self.names)}, for {', '.join(self.names)}, "
                f"but have the shape {list(values.shape)}."
            )
        return self.space.complete(values.reshape(-1, len(self.names)).double())
