"""A state-space model in a well-mixed box, with its timeline."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.errors import InputError
from torchbgc.kernels.devices import HOST, Load, is_wide
from torchbgc.kernels.philox import no_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.noise import CountedNoise, GivenNoise, Noise
from torchbgc.modelling.observation import ABOVE, MEASURED, NormalError
from torchbgc.modelling.space import ParameterSpace
from torchbgc.modelling.values import Row
from torchbgc.results.checkpoint import digest
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.groups import DrawAxes
from torchbgc.solvers.settings import ROSENBROCK, USUAL_RTOL, WHOLE_PATH_RTOL, Solver
from torchbgc.systems.base import (
    Demand,
    Measurement,
    Paths,
    Provenance,
    System,
    check_members,
    check_step,
    parts_of,
    where_it_ran,
)
from torchbgc.systems.box import groups, stiffness
from torchbgc.systems.box.backends import make_propagator
from torchbgc.systems.box.propagator import Propagator
from torchbgc.systems.box.timeline import Timeline
from torchbgc.workers import Workers

#: A guess at the particles that a sampler will choose. They grow with the observed values.
_FEWEST_PARTICLES, _VALUES_FOR_A_PARTICLE = 32, 4
#: A job of so many sets of parameters dwarfs one more run.
_WORTH_A_TRIAL = 1000


class BoxSystem:
    """Its steps are the timeline's segments, so an observation within a model's step splits that step.

    Beside `initial`, `step` and `observe`, it offers `propagator`: the same equations over many steps at once,
    with noise made from keys. The fast likelihoods run on that.
    """

    continuous = True

    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        compute: Compute,
        demand: Demand | None = None,
        has_its_solver: bool = False,
    ) -> None:
        """Unless it is a copy of one that `has_its_solver`, it looks at whether the rates are stiff."""
        _require_cdfs(equations, timeline)
        sums = {name: len(some) for name, some in timeline.sums.items()}
        if sums != equations.sums:
            equations = Equations(equations.written, sums)
        model = equations.model
        usual = WHOLE_PATH_RTOL if equations.deterministic and model.rtol == USUAL_RTOL else model.rtol
        rtol = usual if compute.rtol is None else compute.rtol
        atol = model.atol if compute.atol is None else compute.atol
        solver = Solver(compute.solver or model.solver, rtol, atol)
        self.equations = equations
        self.timeline = timeline
        self.compute = compute
        self.demand = demand or Demand()
        target = compute.target(_load(equations, timeline, self.demand))
        self.space = ParameterSpace(model.parameters)
        self.propagator = make_propagator(equations, timeline, target, solver)
        self.name = model.name
        self.target = self.propagator.target
        if solver.method != ROSENBROCK and not has_its_solver:
            solver = stiffness.suited_solver(solver, equations, self._stiffness(), compute.solver is not None)
            if solver != self.propagator.solver:
                self.propagator = make_propagator(equations, timeline, self.target, solver)
                vars(self).pop("_on_the_host", None)
        self.parts: Mapping[str, slice] = parts_of(_sizes_of_parts(equations))
        self.steps = len(timeline.times) - 1
        self.noise_size = max(equations.draws.initial, equations.draws.before_step + equations.draws.after_step)
        self.provenance = Provenance(timeline.notes, timeline.origin, timeline.from_climatology)

    def _stiffness(self) -> stiffness.Stiffness:
        """At the typical parameters. Only a long job is worth a trial run."""
        typical = self.space.typical_parameters()
        found = stiffness.at_the_start(self.equations, self.timeline, typical)
        is_long = self.demand.sets * self.demand.batches >= _WORTH_A_TRIAL and self.target.backend == "fused"
        if found.is_stiff(self.equations) or not is_long or not self.equations.integrated:
            return found
        return stiffness.on_a_trial_run(self._on_the_host.propagator, typical)

    def __reduce__(self) -> tuple[type["BoxSystem"], tuple[Equations, Timeline, Compute, Demand, bool]]:
        """A worker builds the system again, for its own device."""
        compute = replace(self.compute, solver=self.propagator.solver.method)
        return BoxSystem, (self.equations, self.timeline, compute, self.demand, True)

    def as_box(self) -> "BoxSystem":
        return self

    def suited_to(self, members: int) -> "BoxSystem":
        """Itself, or for a check too small to gain from a GPU, the same on the host."""
        return self if is_wide(members) and self.target.device != HOST else self._on_the_host

    @cached_property
    def _on_the_host(self) -> "BoxSystem":
        if self.target.device == HOST and not self.target.uses_triton:
            return self
        on_the_host = replace(self.compute, backend="torch", device="cpu")
        twin = BoxSystem(self.equations, self.timeline, on_the_host, has_its_solver=True)
        target = self.target.on_the_host
        twin.propagator = make_propagator(self.equations, self.timeline, target, self.propagator.solver)
        twin.target = twin.propagator.target
        return twin

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        check_members(self, parameters, noise=noise)
        unset = parameters.new_zeros(len(self.equations.states), len(parameters))
        return self._segment(unset, parameters, 0, noise)

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        check_step(self, states, parameters, number, noise)
        return self._segment(states, parameters, number, noise)

    def _segment(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        ensemble = self._with_given_noise.ensemble(torch.cat([parameters, noise.T], 1), no_keys(parameters))
        ensemble.states = self.target.tensor(states[..., None]).clone()
        self._with_given_noise.advance(ensemble, number, number + 1)
        return ensemble.states[..., 0].cpu()

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        check_members(self, parameters, number, states)
        timeline = self.timeline
        names = list(self.equations.observations)
        measurements = []
        for row in timeline.rows_after(number):
            for column in np.flatnonzero(timeline.kinds[row]):
                value = parameters.new_tensor(timeline.values[row, column])
                kind = int(timeline.kinds[row, column])
                details = list(parameters.new_tensor(timeline.details[row, column]))
                prediction = self.equations.predict(names[column], list(states), list(parameters.T), details)
                measurements.append(
                    Measurement(names[column], value, kind != MEASURED, prediction, kind == ABOVE)
                )
        return measurements

    def simulate(self, parameters: Tensor, keys: Tensor, start: Tensor | None = None) -> Tensor:
        """Free runs as [steps + 1, states, members]. `start` [members, states] replaces the initial states."""
        return self.propagator.paths(parameters, keys, start)

    def identity(self) -> Mapping[str, object]:
        timeline = self.timeline
        tables = [timeline.times, timeline.forcing_table, timeline.stops, timeline.values, timeline.kinds]
        tables += [timeline.details] if timeline.details.size else []
        data = digest(*tables, *(one.shown for sums in timeline.sums.values() for one in sums))
        return {"data": data, **_digests_of_equations(self.equations)}

    def input_findings(self) -> Findings:
        return Findings(groups.input_groups(self.equations, self.timeline)) + self.how_it_ran()

    def how_it_ran(self) -> Findings:
        is_implicit = self.propagator.solver.method == ROSENBROCK
        return Findings(facts={"solver": ROSENBROCK} if is_implicit else {}) + where_it_ran(self.target)

    def path_groups(self, paths: Paths, seed: int) -> Groups:
        return groups.path_groups(self.equations, self.timeline, paths, seed)

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        states = workers.spread(BoxSystem.simulate, self, parameters, keys)
        paths = Paths(states, parameters, DrawAxes.of(1, len(keys)))
        source = random_source(int(keys[0, 0]), "observe")
        replicas = groups.at_observations(self.equations, self.timeline, paths, source)
        return {
            "prior_states": groups.state_group(self.equations, self.timeline, paths),
            "prior_predictive": groups.observation_group(self.equations, self.timeline, replicas, paths.axes),
        }

    @cached_property
    def _with_given_noise(self) -> Propagator:
        equations = _NoiseAsParameters(self.equations, self.noise_size)
        return make_propagator(equations, self.timeline, self.target, self.propagator.solver)


@runtime_checkable
class FitsABox(Protocol):
    """A system that can be written as a box, with the same states and steps, and so run on a box's kernels."""

    def as_box(self) -> BoxSystem: ...


@runtime_checkable
class _HasSites(Protocol):
    sites: list[object]


def as_box(system: System, user: str) -> BoxSystem:
    if isinstance(system, _HasSites):
        raise InputError(f"{user} takes one site at a time. Use another method.")
    if not isinstance(system, FitsABox):
        raise not_state_space(user, system.name)
    return system.as_box()


def not_state_space(user: str, model_name: str) -> InputError:
    return InputError(f"{user} is for state-space models. For {model_name}, use `sample`, `fit` or `simulate`.")


class _NoiseAsParameters(Equations):
    """The same equations, with their draws taken from extra parameters."""

    def __init__(self, equations: Equations, noise_size: int) -> None:
        vars(self).update(vars(equations))
        self._first_draw = len(equations.parameters)
        self.parameters = [*equations.parameters, *(f"draw {n}" for n in range(noise_size))]

    def initial(self, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return super().initial(p, f, GivenNoise(p[self._first_draw :]))

    def before_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return super().before_step(x, p, f, GivenNoise(p[self._first_draw :]))

    def after_step(self, x: Row, p: Row, f: Row, noise: Noise) -> list[Tensor]:
        return super().after_step(x, p, f, GivenNoise(p[self._first_draw + self.draws.before_step :]))


def _sizes_of_parts(equations: Equations) -> Counter[str]:
    parts = {name: declared.part for name, declared in equations.declared.items()}
    return Counter(part.whole if (part := parts.get(name)) else name for name in equations.states)


def _load(equations: Equations, timeline: Timeline, demand: Demand) -> Load:
    particles = demand.particles or max(
        _FEWEST_PARTICLES, np.count_nonzero(timeline.kinds) / _VALUES_FOR_A_PARTICLE
    )
    members = demand.sets * (1 if equations.deterministic else float(particles))
    return Load(members, members * demand.batches * len(timeline.times) * len(equations.states))


def _require_cdfs(equations: Equations, timeline: Timeline) -> None:
    for name, observation in equations.observations.items():
        if timeline.observations[name].censored.any() and not observation.has_cdf:
            raise InputError(
                f"Some values of {name} are censored, so its {type(observation).__name__} needs a `log_cdf`."
            )


def _digests_of_equations(equations: Equations) -> dict[str, str]:
    """Of what they give at one arbitrary point. Stored checkpoints hold it, so that point must not change."""
    names = (equations.states, equations.parameters, equations.forcing[:-1])
    x, p, f = (
        list(torch.linspace(0.31 + 0.07 * n, 0.73 - 0.05 * n, len(some), dtype=torch.float64))
        for n, some in enumerate(names)
    )
    f.append(f[-1] - 0.1)  # `now`
    noise = CountedNoise(torch.tensor(0.4, dtype=torch.float64))
    outputs = equations.run_each_method(x, p, f, noise)
    densities = []
    one = torch.ones_like(x[0])  # a value that a count and a share can both take, and that no state has
    for name, observation in equations.observations.items():
        prediction = equations.predict(name, x, p)
        densities.append(prediction.log_prob(one))
        if observation.has_cdf:
            densities.append(prediction.log_cdf(one))
        if isinstance(observation, NormalError):
            outputs.append(prediction.log_prob(x[0]))
    return {
        "equations": digest(np.nan_to_num([float(value) for value in outputs])),
        "observations": digest(np.nan_to_num([float(value) for value in densities])),
    }
