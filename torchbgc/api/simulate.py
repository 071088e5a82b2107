"""The command `simulate`."""

from torchbgc.api.binding import announce, bind
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, require_count
from torchbgc.modelling.base import Model
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.box.design import Design
from torchbgc.systems.box.simulating import simulate_box
from torchbgc.systems.column.simulating import simulate_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.simulating import simulate_network
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.sites.ensembles import simulate_sites
from torchbgc.systems.sites.system import SitesSystem


@remembering_warnings()
def simulate(
    model: ModelLike,
    *,
    members: int = 1,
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
    """An ensemble from the prior. One member runs at the typical values, and can be given as `obs`."""
    require_count("members", members)
    model = configured(model, params, priors)
    design = design or Design()
    if isinstance(model, Model):
        model = design.applied_to(model)
    elif design.times or design.errors:
        raise InputError(f"{model.name} takes its sampling design from a file alone. Give one with --obs.")
    inputs = Inputs(design.like, forcing, start, end, reading or Reading(), sites)
    record = Record("simulate", model, inputs, polygons or Polygons(), compute or Compute(), seed)
    checkpoint = Checkpoint(output, overwrite=overwrite)

    with record.compute.running(progress) as workers:
        system = bind(model, inputs, record.polygons, record.compute, design=design, demand=Demand(members))
        require_storable_names(system, checkpoint.output)
        announce(system.provenance, Progress(progress))
        method = "ensemble"
        if isinstance(system, ColumnSystem):
            method = "column"
            findings = simulate_column(system, members, seed)
        elif isinstance(system, NetworkSystem):
            findings = simulate_network(system, members, seed, inputs.reading)
        elif isinstance(system, SitesSystem):
            findings = simulate_sites(system, members, seed, workers)
        else:
            findings = simulate_box(system, members, seed, workers)
    return record.run(method, {"members": members}, system.provenance, findings, checkpoint.output)
