"""The command `simulate`."""

from torchbgc.api import given_sets
from torchbgc.api.binding import AnySystem, announce, bind
from torchbgc.api.loading import ModelLike, Priors, configured, load_model
from torchbgc.api.recording import Record
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source, describe_source
from torchbgc.data.options import Reading
from torchbgc.data.parameter_sets import holds_several_sets, read_parameter_sets
from torchbgc.errors import InputError, remembering_warnings, require_count
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.base import Model
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.findings import Findings
from torchbgc.results.groups import parameter_group
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.simulating import require_room, simulate_box
from torchbgc.systems.column.simulating import simulate_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.simulating import simulate_network
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.prior import ensemble_values
from torchbgc.systems.sites.ensembles import simulate_sites
from torchbgc.systems.sites.system import SitesSystem


@remembering_warnings()
def simulate(
    model: ModelLike,
    *,
    members: int = 1,
    parameter_sets: Source = None,
    design: Design | None = None,
    forcing: Source = None,
    sites: Sites = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """An ensemble from the prior, or synthetic observations.

    Args:
        members: Draws from the prior. One member runs at the typical values, and can be given as `obs`.
        parameter_sets: A table with a row for each member, or a run whose draws are taken. `params` may be
            such a table too.
        design: What to observe, and when. Unasked, every observed variable, weekly.
    """
    require_count("members", members)
    model = load_model(model)
    if parameter_sets is None and params is not None and holds_several_sets(params, model):
        parameter_sets, params = params, None
    model = configured(model, params, priors)
    sets = None
    if parameter_sets is not None:
        model, sets = given_sets.with_room_for(model, read_parameter_sets(parameter_sets, model), params)
    design = design or Design()
    if isinstance(model, Model):
        model = design.applied_to(model)
    elif design.times or design.errors:
        raise InputError(f"{model.name} takes its sampling design from a file alone. Give one with --obs.")
    inputs = Inputs(design.like, forcing, start, end, reading or Reading(), sites)
    record = Record("simulate", model, inputs, polygons or Polygons(), compute or Compute(), seed)
    checkpoint = Checkpoint(output, overwrite=overwrite)

    with record.compute.running(progress) as workers:
        demand = Demand(members if sets is None else max(members, len(sets.table)))
        system = bind(model, inputs, record.polygons, record.compute, design=design, demand=demand)
        require_storable_names(system, checkpoint.output)
        announce(system.provenance, Progress(progress))
        source = random_source(seed, "simulate")
        if sets is None:
            _require_room(system, members)
            values = ensemble_values(system.space, members, source)
            notes = _notes_on_flat_priors(system.space, members)
        else:
            values = given_sets.values_for(system.space, sets, members)
            _require_room(system, len(values))
            notes = given_sets.notes_on(system.space, sets)
        prior = parameter_group(system.space.free, values[None])
        findings = Findings({"prior": prior}, {"members": len(values)}, notes=notes)
        if isinstance(system, ColumnSystem):
            findings += simulate_column(system, values, source)
        elif isinstance(system, NetworkSystem):
            findings += simulate_network(system, values, source, inputs.reading)
        elif isinstance(system, SitesSystem):
            findings += simulate_sites(system, values, source, workers)
        else:
            findings += simulate_box(system, values, source, workers)
    settings: dict[str, object] = {"members": len(values)}
    if sets is not None:
        settings["parameter_sets"] = describe_source(parameter_sets)
    method = "column" if isinstance(system, ColumnSystem) else "ensemble"
    return record.run(method, settings, system.provenance, findings, checkpoint.output)


def _require_room(system: AnySystem, members: int) -> None:
    if isinstance(system, NetworkSystem):
        system.require_room(members)
    elif not isinstance(system, ColumnSystem):
        require_room(system, members)


def _notes_on_flat_priors(space: ParameterSpace, members: int) -> list[str]:
    if members == 1 or not space.improper:
        return []
    return [f"{', '.join(space.improper)} have flat priors, so they were spread about their starting values."]
