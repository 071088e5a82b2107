"""The command `filter`."""

from dataclasses import asdict, replace
from typing import TypeVar

from torchbgc.api.binding import AnySystem, announce, bind, needed, refuse_a_column
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, require_count, unknown
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.blooms.likelihood import NetworkFilter
from torchbgc.likelihoods.filtering import gaussian_findings, particle_findings, unscented_findings
from torchbgc.likelihoods.gaussian import GaussianLikelihood
from torchbgc.likelihoods.guided import GuidedLikelihood
from torchbgc.likelihoods.lost_paths import lost_path_findings
from torchbgc.likelihoods.particle import FilterOptions, ParticleLikelihood
from torchbgc.likelihoods.unscented import UnscentedFilter
from torchbgc.methods.blooms.smoothing import network_findings
from torchbgc.modelling.base import Configurable
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.findings import Findings
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.network.unrolled import MOST_POLYGONS
from torchbgc.systems.prior import prior_findings
from torchbgc.systems.sites.system import SitesSystem

Configured = TypeVar("Configured", bound=Configurable)
#: With the particles that each takes unasked. One pass then takes about a second, and leaves enough ancestors
#: to smooth with.
_FILTERS = {"particle": (ParticleLikelihood, 16_384), "guided": (GuidedLikelihood, 4096)}
_METHODS = (*_FILTERS, "gaussian", "ukf")
#: The free runs on which a stochastic model's solver is checked. They fill a few blocks of lanes.
_RUNS_CHECKED = 64
#: One for the likelihood, and two to smooth.
_PASSES_FOR_PATHS = 3


@remembering_warnings()
def filter(
    model: ModelLike,
    obs: Source,
    *,
    method: str = "particle",
    particles: int | None = None,
    paths: int = 400,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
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
    """The likelihood and the smoothed states, at fixed parameters.

    Free parameters take their typical values, unless `params` gives others.

    Args:
        method: "particle", "guided" or "gaussian". Or "ukf", which estimates the parameters too.
        particles: Particles in the filter.
        paths: Draws of the states to keep. With 0, only the likelihood is found.
        resampling: As in `sample`.
        ess_threshold: As in `sample`.
    """
    if method not in _METHODS:
        raise InputError(unknown("method of `filter`", str(method), _METHODS))
    require_count("paths", paths, 0)
    require_count("particles", particles if method in _FILTERS else None)
    model = configured(model, params, priors)
    refuse_a_column(model, "filter")
    inputs = Inputs(needed(obs), forcing, start, end, reading or Reading(), sites)
    record = Record("filter", model, inputs, polygons or Polygons(), compute or Compute(), seed)
    checkpoint = Checkpoint(output, overwrite=overwrite)

    with record.compute.running(progress) as workers:
        usual = _FILTERS[method][1] if method in _FILTERS else 1
        demand = Demand(batches=_PASSES_FOR_PATHS if paths else 1, particles=particles or usual)
        system = bind(model, inputs, record.polygons, record.compute, demand=demand)
        require_storable_names(system, checkpoint.output, with_draws=method == "ukf")
        announce(system.provenance, Progress(progress))
        findings = system.input_findings()
        settings: dict[str, object] = {"paths": paths}
        if method == "ukf":
            ukf = UnscentedFilter(system)
            findings += _solver_findings(system, paths, seed)
            findings += unscented_findings(ukf, paths, seed)
            findings += prior_findings(system, paths, seed, workers)
        else:
            options = FilterOptions()
            if method in _FILTERS:
                options = FilterOptions(
                    particles or (usual if system.noise_size else 1), resampling, ess_threshold
                )
                settings |= asdict(options)
            findings += findings_of_a_filter(system, method, options, paths, seed)
            # The run is of the model at these values, and so is a forecast from it.
            record = replace(record, model=_at_typical_values(model, system))
    return record.run(method, settings, system.provenance, findings, checkpoint.output)


def findings_of_a_filter(
    system: AnySystem, method: str, options: FilterOptions, paths: int, seed: int
) -> Findings:
    if isinstance(system, SitesSystem):
        return system.findings(
            lambda site: findings_of_a_filter(site.box, method, options, paths, site.seed(seed))
        )
    findings = _solver_findings(system, paths, seed)
    if method == "gaussian":
        return findings + gaussian_findings(GaussianLikelihood(system), paths, seed)
    if isinstance(system, NetworkSystem) and system.polygons > MOST_POLYGONS:
        fixed = NetworkSystem(_at_typical_values(system.model, system), system.data, system.compute)
        return findings + network_findings(NetworkFilter(fixed, options), paths, seed)
    likelihood = _FILTERS[method][0](system, options)
    findings += particle_findings(system, likelihood, paths, seed)
    if paths:  # as with the solver, a loop is spared the check
        typical = system.space.typical_parameters()
        findings += lost_path_findings(likelihood, typical, random_source(seed, "lost paths"))
    return findings


def _at_typical_values(model: Configured, system: AnySystem) -> Configured:
    return model.with_values({name: parameter.typical for name, parameter in system.space.free.items()})


def _solver_findings(system: AnySystem, paths: int, seed: int) -> Findings:
    """With no paths, a stochastic model is left unchecked.

    That is for loops, whose cost the check would multiply.
    """
    if not isinstance(system, BoxSystem) or (system.noise_size and not paths):
        return Findings()
    runs = _RUNS_CHECKED if system.noise_size else 1
    parameters = system.space.typical_parameters().repeat(runs, 1)
    return solver_findings(system, parameters, draw_keys(random_source(seed, "solver"), runs), with_data=True)
