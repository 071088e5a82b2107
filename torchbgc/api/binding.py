"""Read the inputs that a model's class needs, and bind them to it as a system."""

from collections.abc import Sequence
from dataclasses import replace

from torchbgc.compute import Compute
from torchbgc.data.files import Source
from torchbgc.errors import InputError, warn
from torchbgc.modelling.base import Configurable, Model
from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.network import NetworkModel
from torchbgc.modelling.scalars import at_site, scalar_parameters, sites_named, without_sites
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.sites import stored_sites
from torchbgc.systems.base import Demand, Provenance
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.forecasting import onward_timeline
from torchbgc.systems.box.inputs import NoObservationsError, build_timeline
from torchbgc.systems.box.sources import observables_named, read_sources
from torchbgc.systems.box.system import BoxSystem, not_state_space
from torchbgc.systems.column.forecasting import onward_data
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.inputs import read_network
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.sites.ensembles import run_at
from torchbgc.systems.sites.inputs import (
    at_each_site,
    naming_the_site,
    on_one_clock,
    site_names,
    warn_of_other_sites,
)
from torchbgc.systems.sites.system import SitesSystem

AnySystem = BoxSystem | SitesSystem | ColumnSystem | NetworkSystem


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
    if inputs.sites is not None and not isinstance(model, Model):
        raise InputError(f"--sites is for state-space models, and {model.name} is not one.")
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
    return _bind_boxes(model, inputs, compute, design, earlier, demand)


def _bind_boxes(
    model: Model,
    inputs: Inputs,
    compute: Compute,
    design: Design | None,
    earlier: Run | None,
    demand: Demand | None,
) -> BoxSystem | SitesSystem:
    equations, inputs = read_for(model, inputs)
    model = model.observing(equations.written.observed)
    if equations.rates_read("time"):
        warn(
            f"The rates of {model.name} read v.time, which stands still at the end of each step. "
            "For the time as it runs within the step, as daylight and tides need, read v.now."
        )

    def box(equations: Equations, inputs: Inputs, earlier: Run | None) -> BoxSystem:
        if earlier:
            return BoxSystem(equations, onward_timeline(equations, inputs, earlier), compute, demand)
        timeline = build_timeline(
            equations, inputs.obs, inputs.forcing, inputs.start, inputs.end, inputs.reading
        )
        return BoxSystem(
            equations, design.schedule(timeline, equations.model) if design else timeline, compute, demand
        )

    names = stored_sites(earlier.tree) if earlier else site_names(inputs)
    if not names:
        scalar_parameters(model.parameters, model.coords)  # which refuses what was set for a site
        _warn_of_a_lack_of_sites(model, inputs)
        return box(equations, inputs, earlier)

    by_site = at_each_site(inputs, names)
    if earlier:
        warn_of_other_sites(inputs, names)
    else:
        by_site = on_one_clock(by_site, equations)
    boxes = {}
    for (name, own), there in zip(by_site.items(), _equations_at(model, names), strict=True):
        with naming_the_site(name):
            try:
                boxes[name] = box(there, own, earlier and run_at(earlier, name))
            except NoObservationsError:
                if not earlier:
                    raise
                boxes[name] = box(there, replace(own, obs=None), run_at(earlier, name))
    return SitesSystem(model, boxes)


def _equations_at(model: Model, sites: Sequence[str]) -> list[Equations]:
    """They are slow to check, so the sites for which nothing is set share theirs."""
    special = sites_named(model.parameters)
    keys = [site if site in special else None for site in sites]
    made: dict[str | None, Equations] = {}
    for key, site in zip(keys, sites, strict=True):
        if key not in made:
            made[key] = Equations(model._with(parameters=at_site(model.parameters, site)))
    return [made[key] for key in keys]


def _warn_of_a_lack_of_sites(model: Model, inputs: Inputs) -> None:
    """--where may have chosen one."""
    per_site = [name for name, parameter in model.parameters.items() if parameter.per_site]
    if per_site and inputs.obs is not None and not inputs.reading.where:
        warn(f"{per_site[0]} is for each site, but all rows count as one. Name their column with --sites.")


def read_for(model: Model, inputs: Inputs) -> tuple[Equations, Inputs]:
    """The files as tables, and the equations with whatever else those let them observe."""
    shared = model._with(parameters=without_sites(model.parameters))
    equations = Equations(shared)
    obs, forcing = read_sources(equations, inputs.obs, inputs.forcing, inputs.reading)
    if named := observables_named(equations, obs, inputs.reading):
        equations = Equations(shared.observing(named))
    return equations, replace(inputs, obs=obs, forcing=forcing)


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
