"""The likelihood of a water column's bottles, whose errors are inferred and are correlated within an event."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.likelihoods import event_effects
from torchbgc.likelihoods.base import Accuracy, Evaluation, Likelihood, impossible_if_nan
from torchbgc.likelihoods.profiles import ProfileLikelihood
from torchbgc.modelling.column import error_parameters, with_error_parameters
from torchbgc.systems.column.errors import BottleErrors
from torchbgc.systems.column.system import ColumnSystem

#: Sets are solved in lots whose profiles on the bottles' days hold about this many numbers.
_NUMBERS_AT_ONCE = 2**23
#: One step of one tracer in one cell costs about this many operations, as measured on `column`. Choosing the
#: steps takes about this many times those that are chosen.
_FOR_A_CELL, _FOR_CHOOSING = 300, 2


def with_inferred_errors(system: ColumnSystem) -> ColumnSystem:
    """With the parameters of the errors of the variables that have bottles. Any that the user has set stay."""
    wanted = error_parameters(system.model, system.sampler.rows)
    return system.with_model(with_error_parameters(system.model, wanted))


class BottleLikelihood(Likelihood):
    """Each set takes the steps that meet the tolerance on the days that have bottles.

    It `warns`, if asked, of a set that cannot. A method checks its own draws instead.
    """

    system: ColumnSystem
    accuracy: Accuracy = "exact"
    differentiable = True

    def __init__(self, system: ColumnSystem, warns: bool = False) -> None:
        self.system = system
        self._warns = warns
        self.errors = BottleErrors(system.model, system.bottles)
        self._days = system.sampler.days.tolist()
        self._control = system.control_of(self._days, system.sampler)
        if not self.errors.spreads(system.space.typical_parameters()).own.all():
            raise InputError(
                "Each bottle needs an error of its own: an error_sd above 0, and an error_rho below 1."
            )

    def __reduce__(self) -> tuple[type["BottleLikelihood"], tuple[ColumnSystem, bool]]:
        return BottleLikelihood, (self.system, self._warns)

    def __call__(self, parameters: Tensor, keys: Tensor) -> Evaluation:
        lots = [self.given_means(self.means(lot), lot) for lot in self._in_lots(parameters)]
        return Evaluation(impossible_if_nan(torch.cat(lots)))

    def predict(self, parameters: Tensor) -> Tensor:
        """The model at every bottle, as [sets, bottles]."""
        solver = self.system.solver
        lots = []
        for lot in self._in_lots(parameters):
            table = solver.table(lot)
            profiles = self._control.run(table, self._days, warns=self._warns)
            lots.append(self.system.sampler(solver.observable(profiles, table)))
        return torch.cat(lots)

    def means(self, parameters: Tensor) -> Tensor:
        return self.errors.scaled(self.predict(parameters))

    def given_means(self, means: Tensor, parameters: Tensor) -> Tensor:
        return self.of_events(means, parameters).sum(1)

    def of_events(self, means: Tensor, parameters: Tensor) -> Tensor:
        """The log density of each event's bottles, as [sets, events]."""
        errors = self.errors
        on_their_scale = event_effects.log_density(errors, errors.spreads(parameters), errors.observed - means)
        log_jacobians = torch.where(errors.logarithmic & ~errors.censored, errors.observed, 0.0)
        return on_their_scale.index_add(1, errors.event, -log_jacobians.expand(len(means), -1))

    def sum_of_squares(self) -> ProfileLikelihood:
        model = self.system.model
        free = {
            name: p.typical for name, p in self.system.space.free.items() if name in error_parameters(model)
        }
        return ProfileLikelihood(self.system.with_model(model.with_values(free)))

    @cached_property
    def operations(self) -> float:
        system = self.system
        (choice,) = self._control.choices(system.solver.table(system.space.typical_parameters()))
        return _FOR_A_CELL * _FOR_CHOOSING * choice.steps * system.steps * self._cells

    @property
    def _cells(self) -> int:
        model = self.system.model
        return len(self.system.trajectories) * model.layers * len(model.tracers)

    def _in_lots(self, parameters: Tensor) -> tuple[Tensor, ...]:
        lanes = self.system.target.lanes * self.system.target.threads
        blocks = math.ceil(_NUMBERS_AT_ONCE / (len(self._days) * self._cells * lanes))
        return parameters.split(blocks * lanes)
