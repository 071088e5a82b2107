"""The command `fit`."""

from functools import partial

from torchbgc.api.binding import announce, bind, needed
from torchbgc.api.choices import make_fit
from torchbgc.api.inferring import gather, run_method
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.api.resuming import prior_identity, resumed_model, resumed_system
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings
from torchbgc.methods.base import Effort
from torchbgc.methods.driver import Driver
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons

#: As many as `sample` keeps unasked.
_PATHS = 400
#: A step takes a set for each column of a Jacobian, and a fit takes hundreds of steps or more.
_DEMAND = Demand(sets=8, batches=500)


@remembering_warnings()
def fit(
    model: ModelLike,
    obs: Source,
    *,
    restarts: int | None = None,
    steps: int | None = None,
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
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """By gradients: least squares for a water column, and SVI for blooms or a deterministic model."""
    effort = Effort(restarts=restarts, steps=steps)
    inputs = Inputs(needed(obs), forcing, start, end, reading or Reading(), sites)
    model = configured(model, params, priors)
    checkpoint = Checkpoint(output, resume, overwrite)
    model = resumed_model(model, checkpoint)
    record = Record("fit", model, inputs, polygons or Polygons(), compute or Compute(), seed)

    with record.compute.running(progress) as workers:
        driver = Driver(seed, checkpoint, workers, Progress(progress))
        binding = partial(bind, model, inputs, record.polygons, record.compute, demand=_DEMAND)
        system = resumed_system(binding, checkpoint)
        require_storable_names(system, checkpoint.output)
        announce(system.provenance, driver.progress)
        if not len(system.space):
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free one with --prior.")
        likelihood, method = make_fit(system, effort)
        outcome = run_method(method, likelihood, driver, record.identity() | prior_identity(model))
        findings = gather(system, likelihood, outcome, _PATHS, driver)
    return record.run(method.name, outcome.settings, system.provenance, findings, checkpoint.output)
