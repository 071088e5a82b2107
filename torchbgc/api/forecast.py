"""The command `forecast`."""

import math
from dataclasses import replace

from torchbgc.api.binding import announce, bind
from torchbgc.api.loading import ModelLike
from torchbgc.api.recording import Record, inherited
from torchbgc.api.restoring import Restored, model_of
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, require_count
from torchbgc.likelihoods.adapted import week_ahead
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.checks import check_network_model
from torchbgc.modelling.choices import with_choices
from torchbgc.modelling.network import NetworkModel
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.findings import Findings
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run, open_run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.box.forecasting import forecast_box
from torchbgc.systems.box.system import as_box
from torchbgc.systems.column.forecasting import forecast_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.forecasting import forecast_network
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.sites.ensembles import forecast_sites
from torchbgc.systems.sites.system import SitesSystem

#: A forecast keeps these groups of the run that it came from, so that one file tells the whole story.
_KEPT = (
    "posterior",
    "estimate",
    "prior",
    "states",
    "observable_states",
    "prior_states",
    "truth",
    "true_states",
    "observed_data",
    "constant_data",
    "probabilities",
    "sample_stats",
    "elbo",
    "bottles",
)
#: So its own groups of those kinds take other names.
_RENAMED = {
    "states": "predictions",
    "observable_states": "observable_predictions",
    "observed_data": "predictions_observed_data",
    "constant_data": "predictions_constant_data",
}

_TOO_NARROW = (
    "This fit holds a guide's draws alone, whose intervals are about half as wide as they should be. "
    "Run `fit` again for draws that are refined and checked."
)


@remembering_warnings()
def forecast(
    run: Run | PathLike,
    until: Moment,
    *,
    members: int = 4000,
    threshold: float | None = None,
    obs: Source = None,
    forcing: Source = None,
    model: ModelLike | None = None,
    seed: int = 0,
    reading: Reading | None = None,
    polygons: Polygons | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Carry a run's parameters and final states forward.

    The result keeps the run's posterior, states and verdict, so one report shows both.

    Args:
        run: A run with states, or its file.
        until: The last day, or a date.
        members: The size of the ensemble. It is rounded up, so that each stored path goes on equally often.
        threshold: For blooms, the density whose risk is wanted.
        obs: Later observations, to score the forecast against.
        forcing: Forcing that reaches `until`. It is needed unless the run's own repeats every year.
        model: The run's model again, if it is your own and the run is a file. What a copy of it changes, as
            by `with_values`, is a scenario.
    """
    require_count("members", members)
    run = open_run(run)
    if "predictions" in run:
        raise InputError("This run is a forecast already. Forecast from the run that it came from.")
    if "states" not in run:
        raise InputError(
            "This run holds no states to go on from. Make it again with --paths above 0, "
            "and a likelihood that gives them. For a bloom network of over 12 polygons, use --method gibbs."
        )
    restored = model_of(run, model)
    model = restored.model
    _check_model(model, threshold)
    inputs = Inputs(obs, forcing, None, until, reading or Reading(), run.settings.get("sites"))
    record = Record(
        "forecast", model, inputs, polygons or Polygons(), _solved_alike(run, compute, restored), seed
    )
    checkpoint = Checkpoint(output, overwrite=overwrite)

    with record.compute.running(progress) as workers:
        system = bind(model, inputs, record.polygons, record.compute, earlier=run, demand=Demand(members or 1))
        require_storable_names(system, checkpoint.output, with_draws=False)
        announce(system.provenance, Progress(progress))
        if isinstance(system, NetworkSystem) and threshold is not None:
            findings = forecast_network(system, run, members, threshold, seed, week_ahead)
            findings += Findings(notes=[_TOO_NARROW] if "elbo" in run and "variational" not in run else [])
        elif isinstance(system, ColumnSystem):
            as_run = with_choices(system.model, restored.choices_of_the_run)
            findings = forecast_column(system, as_run, run, members, seed)
        elif isinstance(system, SitesSystem):
            findings = forecast_sites(system, run, members, seed, workers, restored.changed_parameters)
        else:
            box = as_box(system, "`forecast`")
            findings = forecast_box(box, run, members, seed, workers, restored.changed_parameters)
    findings = _with_history(run, Findings(notes=restored.notes) + findings)
    settings = {
        "members": members,
        "scenario": {key: change._asdict() for key, change in restored.scenario.items()},
    }
    return record.run("ensemble", settings, system.provenance, findings, checkpoint.output)


def _solved_alike(run: Run, given: Compute | None, restored: Restored) -> Compute:
    """With the run's solver and tolerances, unless others are asked for. With none given, its precision too."""
    then = run.settings.get("compute", {}) | {
        name: fact for name, fact in run.facts.items() if name == "solver"
    }
    compute = given or Compute(dtype=then.get("dtype", Compute.dtype))
    unset = [name for name in ("solver", "rtol", "atol") if getattr(compute, name) is None]
    return replace(compute, **{name: then.get(name) for name in unset if name not in restored.scenario})


def _check_model(model: Configurable, threshold: float | None) -> None:
    if isinstance(model, NetworkModel):
        if threshold is None or not 0 < threshold < math.inf:
            raise InputError("A bloom forecast needs a positive --threshold, in the units of the counts.")
        check_network_model(model)
    elif threshold is not None:
        raise InputError(f"--threshold is for bloom models, and this run is of {model.name}.")


def _with_history(run: Run, own: Findings) -> Findings:
    history = Findings({name: run[name] for name in _KEPT if name in run}) + inherited(run, own.notes)
    return history + replace(
        own, groups={_RENAMED.get(name, name): group for name, group in own.groups.items()}
    )
