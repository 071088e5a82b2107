"""The command `fit`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from torchbgc.api.binding import AnySystem, announce, bind, needed
from torchbgc.api.choices import make_fit, make_maximum
from torchbgc.api.filter import findings_of_a_filter
from torchbgc.api.inferring import gather, own_findings, run_method
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.api.resuming import prior_identity, resumed_model, resumed_system
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, unknown
from torchbgc.likelihoods import fit_check
from torchbgc.likelihoods.bottles import BottleLikelihood, with_inferred_errors
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.methods.base import Effort, Outcome
from torchbgc.methods.driver import Driver
from torchbgc.modelling.column import ColumnModel
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.column.ensemble import ensemble_findings, room_for
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.system import NetworkSystem

#: As many as `sample` keeps unasked.
_PATHS = 400
#: A step takes a set for each column of a Jacobian, and a fit takes hundreds of steps or more.
_DEMAND = Demand(sets=8, batches=500)
_METHODS = ("auto", "svi", "least-squares", "mle")
#: Enough ancestors to smooth with, at an estimate.
_PARTICLES_FOR_STATES = 4096
#: That filter's own facts, which are not the fit's.
_OF_A_FILTER = {"log_likelihood", "least_ess", "filter", "guide_passes", "seconds"}


@remembering_warnings()
def fit(
    model: ModelLike,
    obs: Source,
    *,
    method: str = "auto",
    profile: str | Sequence[str] | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    particles: int | None = None,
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
    """A quick answer: a variational posterior, which is checked and corrected, or for a column least squares.

    Args:
        method: "auto", or "mle" for the maximum likelihood and its profile intervals.
        profile: The parameters whose intervals "mle" is to find, if not all.
        restarts: Starting points to try.
        steps: The most steps from each start.
        particles: Particles in each filter, for a model with process noise.
        resume: Go on from the checkpoint beside `output`, if there is one.
    """
    if method not in _METHODS:
        raise InputError(unknown("method of `fit`", str(method), _METHODS))
    if profile and method != "mle":
        raise InputError("--profile is for --method mle.")
    effort = Effort(restarts=restarts, steps=steps)
    options = FilterOptions(particles)
    inputs = Inputs(needed(obs), forcing, start, end, reading or Reading(), sites)
    model = configured(model, params, priors)
    checkpoint = Checkpoint(output, resume, overwrite)
    model = resumed_model(model, checkpoint)
    compute = compute or Compute()
    if method == "mle":  # a line search needs the digits
        compute = replace(compute, dtype="float64")
    record = Record("fit", model, inputs, polygons or Polygons(), compute, seed)

    with compute.running(progress) as workers:
        driver = Driver(seed, checkpoint, workers, Progress(progress))
        binding = partial(bind, model, inputs, record.polygons, compute, demand=_DEMAND)
        system = resumed_system(binding, checkpoint)
        if method == "mle":
            return _maximum(record, system, driver, effort, options, profile)
        return _quick_fit(record, system, driver, effort, options, method)


def _quick_fit(
    record: Record, system: AnySystem, driver: Driver, effort: Effort, options: FilterOptions, method: str
) -> Run:
    usual = "least-squares" if isinstance(system, ColumnSystem) else "svi"
    if method not in ("auto", usual):
        raise InputError(f"{system.name} is fitted by '{usual}', and not by '{method}'.")
    _begin(system, options, driver)
    likelihood, fitter = make_fit(system, effort, options)
    asked = _particles_asked(options)
    outcome = run_method(fitter, likelihood, driver, record.identity() | prior_identity(record.model) | asked)
    findings = gather(system, likelihood, outcome, _PATHS, driver)
    settings = {**asked, **outcome.settings}
    return record.run(fitter.name, settings, system.provenance, findings, driver.checkpoint.output)


def _maximum(
    record: Record,
    system: AnySystem,
    driver: Driver,
    effort: Effort,
    options: FilterOptions,
    profile: str | Sequence[str] | None,
) -> Run:
    priors = prior_identity(record.model)
    if isinstance(system, ColumnSystem):
        system = with_inferred_errors(system)
        record = replace(record, model=system.model)
    _begin(system, options, driver)
    likelihood, fitter = make_maximum(
        system, effort, options, [profile] if isinstance(profile, str) else profile
    )
    asked = {"method": "mle", **_particles_asked(options)}
    outcome = run_method(fitter, likelihood, driver, record.identity() | priors | asked)
    record, findings = _at_the_estimate(record, system, outcome)
    settings = {**asked, **outcome.settings}
    return record.run(fitter.name, settings, system.provenance, findings, driver.checkpoint.output)


def _begin(system: AnySystem, options: FilterOptions, driver: Driver) -> None:
    """Refuse what no fit can do, and say what the inputs are."""
    if not len(system.space):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one with --prior.")
    if options.particles and (isinstance(system, NetworkSystem) or not system.noise_size):
        raise InputError(f"The fit of {system.name} runs no particle filter, so it takes no --particles.")
    require_storable_names(system, driver.checkpoint.output)
    announce(system.provenance, driver.progress)


def _particles_asked(options: FilterOptions) -> dict[str, object]:
    return {"particles": options.particles} if options.particles else {}


def _at_the_estimate(record: Record, system: AnySystem, outcome: Outcome) -> tuple[Record, Findings]:
    """The run is of the model at these values, as a filter's is. So is a forecast from it."""
    assert outcome.estimate is not None
    model = record.model.with_values(dict(zip(system.space.names, outcome.estimate.tolist(), strict=True)))
    if isinstance(system, ColumnSystem):
        fixed = system.with_model(cast(ColumnModel, model))
        states = ensemble_findings(
            fixed, fixed.space.typical_parameters(), DrawAxes.of(1, 1), room_for(fixed, 1)
        )
        states += fit_check.of_bottles(BottleLikelihood(system), outcome.estimate, record.seed)
    else:
        box = bind(model, record.inputs, record.polygons, record.compute)
        options = FilterOptions(_PARTICLES_FOR_STATES if box.noise_size else 1)
        states = findings_of_a_filter(box, "particle", options, _PATHS, record.seed)
        if states.problems and box.noise_size:  # the data may only be too precise for blind particles
            guided = findings_of_a_filter(box, "guided", options, _PATHS, record.seed)
            states = min(states, guided, key=lambda findings: len(findings.problems))
    states = replace(
        states, facts={name: one for name, one in states.facts.items() if name not in _OF_A_FILTER}
    )
    return replace(record, model=model), own_findings(outcome) + system.input_findings() + states
