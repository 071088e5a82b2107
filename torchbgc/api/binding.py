"""Read the inputs that a model's class needs, and bind them to it as a system."""

from dataclasses import replace

from torchbgc.compute import Compute
from torchbgc.data.files import Source
from torchbgc.errors import InputError, warn
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.systems.base import Demand, Provenance
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.forecasting import onward_timeline
from torchbgc.systems.box.inputs import build_timeline, observables_named, read_sources
from torchbgc.systems.box.system import BoxSystem, not_state_space
from torchbgc.systems.column.forecasting import onward_data
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.inputs import read_network
from torchbgc.systems.network.system import NetworkSystem

AnySystem = BoxSystem | ColumnSystem | NetworkSystem


def bind(
    model: Configurable,
    inputs: Inputs,
    polygons: Polygons,
    compute: Compute,
    *,
    design: Design | None = None,
    earlier: Run | None = None,
    demand: Demand | None = None,
) -> AnySystem:
    """With a `design`, the system is for a simulation. With `earlier`, it goes on from the end of that run."""
    if isinstance(model, NetworkModel):
        return NetworkSystem(model, read_network(model, inputs, polygons, earlier), compute, demand)
    for name, given in vars(polygons).items():
        if given is not None:
            raise InputError(f"--{name} is for bloom models, and {model.name} is not one.")
    if isinstance(model, ColumnModel):
        if earlier:
            onward = onward_data(model, inputs, earlier)
            return ColumnSystem(model, onward, compute, every_trajectory=True, demand=demand)
        simulating = design is not None
        data = read_column(model, inputs, simulating)
        return ColumnSystem(model, data, compute, every_trajectory=simulating, demand=demand)
    if not isinstance(model, Model):
        raise InputError(f"{model.name} must derive from Model, ColumnModel or NetworkModel.")
    equations = Equations(model)
    obs, forcing = read_sources(equations, inputs.obs, inputs.forcing, inputs.reading)
    inputs = replace(inputs, obs=obs, forcing=forcing)
    if named := observables_named(equations, obs, inputs.reading):
        equations = Equations(model.observing(named))
    if equations.rates_read("time"):
        warn(
            f"The rates of {model.name} read v.time, which stands still at the end of each step. "
            "For the time as it runs within the step, as daylight and tides need, read v.now."
        )
    if earlier:
        return BoxSystem(equations, onward_timeline(equations, inputs, earlier), compute, demand)
    timeline = build_timeline(equations, inputs.obs, inputs.forcing, inputs.start, inputs.end, inputs.reading)
    return BoxSystem(equations, design.schedule(timeline, equations) if design else timeline, compute, demand)


def refuse_a_column(model: Configurable, command: str) -> None:
    """No built-in filter runs on it."""
    if isinstance(model, ColumnModel):
        raise not_state_space(f"`{command}`", model.name)


def announce(provenance: Provenance, progress: Progress) -> None:
    progress.say("Read " + " | ".join(provenance.read))


def needed(obs: Source) -> Source:
    if obs is None:
        raise InputError("This command needs observations. Give them with --obs.")
    return obs
