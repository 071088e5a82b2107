"""A column model, with its forcing and its bottles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.errors import InputError, warn
from torchbgc.kernels.devices import Load
from torchbgc.kernels.target import Target
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.observation import LogNormalError, NormalError, Prediction
from torchbgc.modelling.space import ParameterSpace
from torchbgc.modelling.values import Values
from torchbgc.results.checkpoint import digest
from torchbgc.results.findings import Findings, Groups
from torchbgc.systems.base import Demand, Measurement, Paths, check_members, check_step, parts_of, where_it_ran
from torchbgc.systems.column.accuracy import DEFAULT_RTOL, Tolerance
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.control import StepControl, accuracy_of
from torchbgc.systems.column.eager import EagerColumn
from torchbgc.systems.column.fingerprint import fingerprint
from torchbgc.systems.column.forcing import ColumnForcing
from torchbgc.systems.column.fused import FusedColumn
from torchbgc.systems.column.groups import bottle_group, forcing_group, state_group
from torchbgc.systems.column.inputs import ColumnData
from torchbgc.systems.column.sampling import BottleSampler
from torchbgc.systems.column.solver import ColumnSolver
from torchbgc.workers import Workers

#: A rough system only chooses among the starts of a fit. It needs the shape of the cost, and must stay cheap
#: wherever a descent strays.
_ROUGH_RTOL, _ROUGH_REFINEMENT = 0.2, 16
#: A rate that is switched on and off within one step goes unseen. With this many, an hour's pulse is seen.
_STEPS_FOR_SWITCHES = 32


def make_solver(model: ColumnModel, forcing: ColumnForcing, target: Target) -> ColumnSolver:
    """The fused one if the target asks for it and the biology can be traced, and otherwise the eager one.

    It works in float64, since the rounding of float32 adds up over so many steps, and drops small increments.
    """
    biology = Biology(model)
    target = replace(target, dtype=torch.float64).able_to(biology.trace)
    kind = FusedColumn if target.backend == "fused" else EagerColumn
    return kind(biology, forcing, target)


class ColumnSystem:
    """A step is a day, and those of any spin-up come first. Each part is [trajectories, layers], flattened.

    The parts are the tracers, and the trend in attenuation from which a step extrapolates its light.
    States are float64, whatever the precision of the results.
    Unless `every_trajectory` is asked for, only those that pass a bottle are run. A `rough` system may
    take half the steps, and is checked loosely, on the bottles' days alone.
    """

    noise_size = 0
    continuous = True

    def __init__(
        self,
        model: ColumnModel,
        data: ColumnData,
        compute: Compute,
        every_trajectory: bool = False,
        rough: bool = False,
        demand: Demand | None = None,
    ) -> None:
        self.model = model
        self.data = data
        self.compute = compute
        self.every_trajectory = every_trajectory
        self.rough = rough
        if every_trajectory:
            #: The numbers of the trajectories that are run.
            self.trajectories = np.arange(data.forcing.par.shape[1])
        else:
            self.trajectories = np.unique(self.bottles.trajectories[self.bottles.trajectories >= 0])
        forcing = data.forcing if every_trajectory else data.forcing.select(self.trajectories)
        self.demand = demand or Demand()
        target = compute.target(_load(model, forcing, self.demand))
        self.solver = make_solver(model, forcing, target)
        self.tolerance = Tolerance(DEFAULT_RTOL if compute.rtol is None else compute.rtol, compute.atol)
        #: That of the results.
        self.dtype = target.dtype
        if not isinstance(model.bottom_nitrate, str) and self.solver.held is None:
            warn(f"bottom_nitrate is not used, since {model.name} has no tracer '{model.nutrient}' to hold.")
        if compute.solver is not None:
            warn(f"A water column has its own scheme, so the solver '{compute.solver}' is not used. --rtol is.")

        self.name = model.name
        self.target = self.solver.target
        self.space = ParameterSpace(model.parameters)
        self._shape = (len(self.trajectories), model.layers)
        names = [*model.tracers, "trend in attenuation"]
        self.parts: Mapping[str, slice] = parts_of(dict.fromkeys(names, math.prod(self._shape)))
        self.steps = forcing.spin_up_days + len(forcing.grid) - 1
        self.provenance = data.provenance

    def __reduce__(self) -> tuple[type["ColumnSystem"], tuple[object, ...]]:
        """A worker builds the system again, for its own device."""
        return ColumnSystem, (
            self.model,
            self.data,
            self.compute,
            self.every_trajectory,
            self.rough,
            self.demand,
        )

    @property
    def bottles(self) -> Matched:
        if self.data.bottles is None:
            raise InputError("This needs observations. Give them with --obs.")
        return self.data.bottles

    @cached_property
    def sampler(self) -> BottleSampler:
        return BottleSampler(self.solver, self.bottles, self.trajectories)

    @cached_property
    def control(self) -> StepControl:
        """It checks every day that a result holds. Bottles that are only simulated take no logarithm."""
        if self.rough:
            fewest = self.model.steps_per_day
            tolerance = replace(self.tolerance, rtol=max(self.tolerance.rtol, _ROUGH_RTOL))
            days = self.sampler.days.tolist()
            limits = (math.ceil(fewest / 2), _ROUGH_REFINEMENT * fewest)
            return StepControl(self.solver, tolerance, days, self.sampler, *limits)
        every_day = range(len(self.data.forcing.grid))
        return self.control_of(every_day, None if self.every_trajectory else self.sampler)

    def control_of(self, days: Sequence[int], sampler: BottleSampler | None) -> StepControl:
        """One that checks these days, and any bottles, to the true tolerance."""
        fewest = self.model.steps_per_day
        while self.solver.biology.has_switches and fewest < _STEPS_FOR_SWITCHES:
            fewest *= 2
        return StepControl(self.solver, self.tolerance, days, sampler, fewest, self.solver.most_steps)

    def with_model(self, model: ColumnModel) -> "ColumnSystem":
        """For a copy of the model with other parameters."""
        return ColumnSystem(model, self.data, self.compute, self.every_trajectory, self.rough, self.demand)

    def of_trajectories(self, numbers: np.ndarray) -> "ColumnSystem":
        """These alone, with no bottles."""
        data = self.data._replace(forcing=self.data.forcing.select(numbers), bottles=None)
        return ColumnSystem(self.model, data, self.compute, every_trajectory=True, demand=self.demand)

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        check_members(self, parameters, noise=noise)
        return _flattened(self.solver.start(self.solver.table(parameters)))

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        check_step(self, states, parameters, number, noise)
        day = number - self.data.forcing.spin_up_days
        return _flattened(self.control.day(self.solver.table(parameters), self._profiles(states), day))

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        """Each bottle has the error that its `Profile` declares."""
        check_members(self, parameters, number, states)
        table = self.bottles.table
        today = np.flatnonzero(self.bottles.days[table["event"]] == number - self.data.forcing.spin_up_days)
        if not len(today):
            return []
        fields = self.solver.observable(self._profiles(states)[:, None], self.solver.table(parameters))
        on_every_day = {
            name: field.expand(len(self.sampler.days), -1, -1, -1) for name, field in fields.items()
        }
        predicted = self.sampler(on_every_day)
        measurements = []
        for row in today:
            bottle = table.iloc[row]
            profile = self.model.observed[bottle["variable"]]
            error = LogNormalError(profile.error) if profile.logarithmic else NormalError(profile.error)
            value = self.bottles.values_or_limits[row]
            prediction = Prediction(error, predicted[:, row], Values({}))
            measurements.append(
                Measurement(
                    bottle["variable"],
                    predicted.new_tensor(value),
                    bool(bottle["censored"]),
                    prediction,
                    bool(bottle["above"]),
                )
            )
        return measurements

    def at_bottles(self, parameters: Tensor, steps: int | None = None, warns: bool = False) -> Tensor:
        """The model at every bottle, as [sets, bottles]. For the options, see `StepControl.run`."""
        table = self.solver.table(parameters)
        profiles = self.control.run(table, self.sampler.days.tolist(), steps, warns)
        return self.sampler(self.solver.observable(profiles, table))

    def daily_fields(self, parameters: Tensor) -> dict[str, Tensor]:
        """The tracers and the observed quantities from day 0, each [days, sets, trajectories, layers]."""
        table = self.solver.table(parameters)
        return self._results(self.control.run(table, self.control.checked), table)

    def accuracy_findings(self, parameters: Tensor) -> Findings:
        return accuracy_of(self.control.choices(self.solver.table(parameters)))

    def identity(self) -> Mapping[str, object]:
        bottles = self.bottles
        forcing = self.data.forcing
        sampled = (bottles.table["value"], bottles.table["depth"], bottles.days, bottles.trajectories)
        above = [bottles.table["above"]] if bottles.table["above"].any() else []
        return {
            "data": digest(*sampled, *above, forcing.temperature, forcing.par, forcing.diffusivity),
            "equations": digest(fingerprint(self.solver, self.space.typical_parameters(), self.dtype)),
            "standardise": self.model.standardise,
            "steps_per_day": self.model.steps_per_day,
        }

    def input_findings(self) -> Findings:
        groups = {
            "observed_data": bottle_group(self.model, self.bottles, self.data.forcing.origin),
            "constant_data": forcing_group(self.model, self.data.forcing),
        }
        facts = {"events": len(self.bottles.days), "trajectories": len(self.trajectories)}
        notes = [f"{note.capitalize()}." for note in self.bottles.notes]
        return Findings(groups, facts, notes=notes) + where_it_ran(self.target)

    def path_groups(self, paths: Paths, seed: int) -> Groups:
        after_spin_up = paths.states[self.data.forcing.spin_up_days :]
        profiles = torch.stack([self._profiles(states) for states in after_spin_up], 1)
        fields = self._results(profiles, self.solver.table(paths.parameters))
        return {"states": state_group(self.solver, fields, self.trajectories, paths.axes)}

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        return {}

    def _results(self, profiles: Tensor, table: Tensor) -> dict[str, Tensor]:
        return {name: field.to(self.dtype) for name, field in self.solver.observable(profiles, table).items()}

    def _profiles(self, states: Tensor) -> Tensor:
        """From [size, members] to the solver's [members, tracers + 1, trajectories, layers]."""
        return states.T.unflatten(1, (len(self.parts), *self._shape)).to(self.target.dtype).contiguous()


def _flattened(profiles: Tensor) -> Tensor:
    return profiles.flatten(1).T.contiguous()


def _load(model: ColumnModel, forcing: ColumnForcing, demand: Demand) -> Load:
    columns = demand.sets * forcing.par.shape[1]
    steps = (forcing.spin_up_days + len(forcing.grid)) * model.steps_per_day
    return Load(columns, columns * demand.batches * steps * model.layers * len(model.tracers))
