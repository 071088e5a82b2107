"""A column model, with its forcing and its bottles."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.errors import InputError
from torchbgc.kernels.target import Target
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.observation import LogNormalError, NormalError, Prediction
from torchbgc.modelling.space import ParameterSpace
from torchbgc.modelling.values import Values
from torchbgc.results.checkpoint import digest
from torchbgc.results.findings import Findings, Groups
from torchbgc.systems.base import Measurement, Paths, check_members, check_step, parts_of, where_it_ran
from torchbgc.systems.column.biology import Biology
from torchbgc.systems.column.bottles import Matched
from torchbgc.systems.column.eager import EagerColumn
from torchbgc.systems.column.forcing import ColumnForcing
from torchbgc.systems.column.fused import FusedColumn
from torchbgc.systems.column.groups import bottle_group, forcing_group, state_group
from torchbgc.systems.column.inputs import ColumnData
from torchbgc.systems.column.sampling import BottleSampler
from torchbgc.systems.column.solver import ColumnSolver, with_no_trend
from torchbgc.workers import Workers


def make_solver(model: ColumnModel, forcing: ColumnForcing, target: Target) -> ColumnSolver:
    """The fused one if the target asks for it and the biology can be traced, and otherwise the eager one."""
    biology = Biology(model)
    target = target.able_to(biology.trace)
    kind = FusedColumn if target.backend == "fused" else EagerColumn
    return kind(biology, forcing, target)


class ColumnSystem:
    """A step is a day, and those of any spin-up come first. Each part is [trajectories, layers], flattened.

    The parts are the tracers, and the trend in attenuation from which a step extrapolates its light.
    Unless `every_trajectory` is asked for, only those that pass a bottle are run.
    """

    noise_size = 0
    continuous = True

    def __init__(
        self, model: ColumnModel, data: ColumnData, compute: Compute, every_trajectory: bool = False
    ) -> None:
        self.model = model
        self.data = data
        self.compute = compute
        self.every_trajectory = every_trajectory
        if every_trajectory:
            #: The numbers of the trajectories that are run.
            self.trajectories = np.arange(data.forcing.par.shape[1])
        else:
            self.trajectories = np.unique(self.bottles.trajectories[self.bottles.trajectories >= 0])
        forcing = data.forcing if every_trajectory else data.forcing.select(self.trajectories)
        self.solver = make_solver(model, forcing, compute.target())

        self.name = model.name
        self.target = self.solver.target
        self.space = ParameterSpace(model.parameters, self.target.device)
        self._shape = (len(self.trajectories), model.layers)
        names = [*model.tracers, "trend in attenuation"]
        self.parts: Mapping[str, slice] = parts_of(dict.fromkeys(names, math.prod(self._shape)))
        self.steps = forcing.spin_up_days + len(forcing.grid) - 1
        self.provenance = data.provenance

    def __reduce__(self) -> tuple[type["ColumnSystem"], tuple[ColumnModel, ColumnData, Compute, bool]]:
        """A worker builds the system again, for its own device."""
        return ColumnSystem, (self.model, self.data, self.compute, self.every_trajectory)

    @property
    def bottles(self) -> Matched:
        if self.data.bottles is None:
            raise InputError("This needs observations. Give them with --obs.")
        return self.data.bottles

    @cached_property
    def sampler(self) -> BottleSampler:
        return BottleSampler(self.solver, self.bottles, self.trajectories)

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        check_members(self, parameters, noise=noise)
        return _flattened(with_no_trend(self.solver.initial(self.solver.setting(parameters))))

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        check_step(self, states, parameters, number, noise)
        day = number - self.data.forcing.spin_up_days
        setting = self.solver.setting(parameters)
        (after,) = self.solver.advance(setting, self._profiles(states), range(day, day + 1), wanted=[day])
        return _flattened(after)

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        """Each bottle has the error that its `Profile` declares."""
        check_members(self, parameters, number, states)
        table = self.bottles.table
        today = np.flatnonzero(self.bottles.days[table["event"]] == number - self.data.forcing.spin_up_days)
        if not len(today):
            return []
        fields = self.solver.observable(self._tracers(states)[None], parameters)
        on_every_day = {
            name: field.expand(len(self.sampler.days), -1, -1, -1) for name, field in fields.items()
        }
        predicted = self.sampler(on_every_day)
        measurements = []
        for row in today:
            bottle = table.iloc[row]
            profile = self.model.observed[bottle["variable"]]
            error = LogNormalError(profile.error) if profile.logarithmic else NormalError(profile.error)
            value = 2 * bottle["value"] if bottle["censored"] else bottle["value"]  # the table has half a limit
            prediction = Prediction(error, predicted[:, row], Values({}))
            measurements.append(
                Measurement(
                    bottle["variable"], predicted.new_tensor(value), bool(bottle["censored"]), prediction
                )
            )
        return measurements

    def at_bottles(self, parameters: Tensor) -> Tensor:
        """The model at every bottle, as [sets, bottles], from one launch. Gradients flow through it."""
        tracers = self.solver.run(parameters, self.sampler.days.tolist())
        return self.sampler(self.solver.observable(tracers, parameters))

    def daily_fields(self, parameters: Tensor) -> dict[str, Tensor]:
        """The tracers and the observed quantities from day 0, each [days, sets, trajectories, layers]."""
        tracers = self.solver.run(parameters, range(len(self.data.forcing.grid)))
        return self.solver.observable(tracers, parameters)

    def identity(self) -> Mapping[str, object]:
        bottles = self.bottles
        forcing = self.data.forcing
        sampled = (bottles.table["value"], bottles.table["depth"], bottles.days, bottles.trajectories)
        first_day = self.solver.run(self.space.typical_parameters(), [1 - forcing.spin_up_days])
        return {
            "data": digest(*sampled, forcing.temperature, forcing.par, forcing.diffusivity),
            "equations": digest(first_day.mean((2, 3, 4)).cpu().numpy().round(3)),  # as on any back end
            "standardise": self.model.standardise,
            "steps_per_day": self.model.steps_per_day,
        }

    def input_findings(self) -> Findings:
        groups = {
            "observed_data": bottle_group(self.model, self.bottles.table, self.data.forcing.origin),
            "constant_data": forcing_group(self.model, self.data.forcing),
        }
        facts = {"events": len(self.bottles.days), "trajectories": len(self.trajectories)}
        notes = [f"{note.capitalize()}." for note in self.bottles.notes]
        return Findings(groups, facts, notes=notes) + where_it_ran(self.target)

    def path_groups(self, paths: Paths, seed: int) -> Groups:
        after_spin_up = paths.states[self.data.forcing.spin_up_days :]
        tracers = torch.stack([self._tracers(states) for states in after_spin_up])
        fields = self.solver.observable(tracers, paths.parameters)
        return {"states": state_group(self.solver, fields, self.trajectories, paths.axes)}

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        return {}

    def _tracers(self, states: Tensor) -> Tensor:
        return self._profiles(states)[: len(self.model.tracers)]

    def _profiles(self, states: Tensor) -> Tensor:
        """From [size, members] to the solver's [tracers + 1, members, trajectories, layers]."""
        return self.target.tensor(states.unflatten(0, (len(self.parts), *self._shape)).movedim(-1, 1))


def _flattened(profiles: Tensor) -> Tensor:
    return profiles.movedim(1, -1).flatten(0, 2)
