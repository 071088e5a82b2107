"""A bloom model, with its network and its counts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchbgc.compute import Compute
from torchbgc.errors import InputError, warn
from torchbgc.kernels.devices import HOST, Load
from torchbgc.kernels.target import fused_obstacle
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.noise import GivenNoise
from torchbgc.modelling.observation import LogNormalError, Prediction
from torchbgc.modelling.space import ParameterSpace
from torchbgc.modelling.values import Values
from torchbgc.results.checkpoint import digest
from torchbgc.results.findings import Findings, Groups
from torchbgc.results.groups import as_array
from torchbgc.systems.base import Demand, Measurement, Paths, check_members, check_step, parts_of, where_it_ran
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.network.dynamics import DRAWS_FOR_A_PLACE
from torchbgc.systems.network.groups import input_groups, state_groups
from torchbgc.systems.network.inputs import NetworkData
from torchbgc.systems.network.solver import Blooms, NetworkSolver
from torchbgc.systems.network.unrolled import Unrolled
from torchbgc.workers import Workers

#: For each member, week and polygon: two float64 states, held three times over on their way to a result.
_BYTES_FOR_A_CELL = 48.0


class NetworkSystem:
    """A step is a week. The parts are `favourable`, and each polygon's `initiation` and `density`."""

    continuous = False

    def __init__(
        self, model: NetworkModel, data: NetworkData, compute: Compute, demand: Demand | None = None
    ) -> None:
        if getattr(model, "observed", None):
            message = f"The `observed` table of {model.name} is not used: a network's counts are log-normal."
            warn(message)
        self.model = model
        self.data = data
        self.compute = compute
        self.network = data.network
        self.polygons = len(data.network.waterways.names)

        self.name = model.name
        self.demand = demand or Demand()
        cells = data.network.residency.size
        load = Load(cells, cells * self.demand.sets * self.demand.batches)
        self.target = replace(compute, backend="torch").target(load)
        self.space = ParameterSpace(model.parameters)
        self.parts: Mapping[str, slice] = parts_of(
            {"favourable": 1, "initiation": self.polygons, "density": self.polygons}
        )
        self.steps = len(data.network.weeks) - 1
        self.noise_size = 1 + (DRAWS_FOR_A_PLACE + model.spatial) * self.polygons
        self.provenance = data.provenance
        #: The first is on the host. The second serves the work that is wide, which is ensembles.
        self.solver = NetworkSolver(model, data.network, HOST)
        is_on_the_host = self.target.device == HOST
        self.wide_solver = (
            self.solver if is_on_the_host else NetworkSolver(model, data.network, self.target.device)
        )

    def __reduce__(self) -> tuple[type["NetworkSystem"], tuple[NetworkModel, NetworkData, Compute, Demand]]:
        """A worker builds the system again, for its own device."""
        return NetworkSystem, (self.model, self.data, self.compute, self.demand)

    def for_its_kernels(self) -> "NetworkSystem":
        """They take a few chains through the weeks in turn, which a GPU would do no faster."""
        if self.target.device != HOST and self.compute.device != "auto":
            warn("A bloom network is inferred by kernels for the CPU, so the GPU is not used.")
        system = NetworkSystem(self.model, self.data, replace(self.compute, device="cpu"), self.demand)
        system.target = replace(system.target, backend="fused")
        if obstacle := fused_obstacle(system.target):
            raise InputError(
                f"Inferring a bloom network needs compiled kernels, but {obstacle}. See `torchbgc doctor`."
            )
        return system

    def as_box(self) -> BoxSystem:
        return self._box

    @cached_property
    def _box(self) -> BoxSystem:
        unrolled = Unrolled(self.model, self.network)
        return BoxSystem(Equations(unrolled), unrolled.timeline(), self.compute, self.demand)

    def initial(self, parameters: Tensor, noise: Tensor) -> Tensor:
        check_members(self, parameters, noise=noise)
        return self.flattened(self.solver.first_week(self.solver.named(parameters), GivenNoise([noise[:1].T])))

    def step(self, states: Tensor, parameters: Tensor, number: int, noise: Tensor) -> Tensor:
        """The first row of noise decides the epoch. The rest come in blocks, with a row for each polygon."""
        check_step(self, states, parameters, number, noise)
        shared = GivenNoise([noise[:1].T])
        local = GivenNoise([draws.T for draws in noise[1:].split(self.polygons)])
        after = self.solver.next_week(self.solver.named(parameters), self.blooms(states), number, shared, local)
        return self.flattened(after)

    def observe(self, states: Tensor, parameters: Tensor, number: int) -> list[Measurement]:
        check_members(self, parameters, number, states)
        counts = self.network.counts
        density = states[self.parts["density"]]
        v = Values(dict(zip(self.model.parameters, parameters.T, strict=True)))
        measurements = []
        for count in counts[counts["row"] == number].itertuples():
            prediction = Prediction(LogNormalError("sigma_eps"), density[count.polygon], v)
            name = f"density at {self.network.waterways.names[count.polygon]}"
            measurements.append(
                Measurement(name, parameters.new_tensor(count.value), count.censored, prediction, count.above)
            )
        return measurements

    def blooms(self, states: Tensor) -> Blooms:
        """From [..., size, members] to the solver's named parts."""
        return Blooms(*(states[..., self.parts[name], :].mT for name in Blooms._fields))

    def flattened(self, blooms: Blooms) -> Tensor:
        """The reverse of `blooms`."""
        return torch.cat(tuple(blooms), -1).mT

    def require_room(self, members: int) -> None:
        needed = _BYTES_FOR_A_CELL * members * self.network.residency.size
        self.target.require_memory_for_results(
            needed, "This run of the network", "Use fewer members, weeks or polygons."
        )

    def identity(self) -> Mapping[str, object]:
        network = self.network
        counts = network.counts.drop(columns="above").assign(censored=network.limit_marks)
        arrays = [counts, network.shares, network.in_season, network.waterways.volumes]
        data = digest(*arrays, *network.drivers.values())
        return {"data": data, "equations": self.name, "dynamics": self._digest_of_dynamics()}

    def _digest_of_dynamics(self) -> str:
        """Of what the model's methods give at one point.

        It is off the typical one, where many effects are 0.
        """
        p = self.solver.named(self.space.parameters_at(self.space.unconstrain(self.space.typical()) + 0.1))
        linear = self.solver.linear_form(p)
        chances = self.solver.epoch_log_probabilities(p, self.solver.tensor([0, 1]), slice(None)).exp()
        means = [linear.factors.mean((1, 2)), linear.initiation.mean(), chances.mean(0)]
        return digest(*map(as_array, means))

    def input_findings(self) -> Findings:
        facts = {"polygons": self.polygons, "weeks": self.steps}
        return Findings(input_groups(self.network), facts) + where_it_ran(self.target)

    def path_groups(self, paths: Paths, seed: int) -> Groups:
        return state_groups(self.network, self.blooms(paths.states), paths.axes)

    def prior_path_groups(self, parameters: Tensor, keys: Tensor, workers: Workers) -> Groups:
        return {}
