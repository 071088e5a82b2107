"""The command `sample`."""

from dataclasses import asdict, replace
from functools import partial

from torchbgc.api import choices
from torchbgc.api.binding import announce, bind, needed
from torchbgc.api.choices import LikelihoodMaker, MethodMaker
from torchbgc.api.inferring import gather, run_method
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.api.resuming import prior_identity, resumed_model, resumed_system
from torchbgc.api.storing import require_storable_names
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remembering_warnings, require_count, warn
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.blooms.likelihood import MOST_FILTERED_POLYGONS, NetworkFilter
from torchbgc.likelihoods.bottles import with_inferred_errors
from torchbgc.likelihoods.particle import FilterOptions
from torchbgc.methods.base import Check, Effort, Outcome
from torchbgc.methods.driver import Driver
from torchbgc.methods.evidence import with_evidence
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import Demand
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons

#: A short run takes about so many likelihoods.
_SETS_AT_ONCE, _BATCHES = 4096, 5


@remembering_warnings()
def sample(
    model: ModelLike,
    obs: Source,
    *,
    method: str | MethodMaker = "auto",
    likelihood: str | LikelihoodMaker = "auto",
    particles: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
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
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """The posterior and the evidence, by Markov chains that run until they agree.

    Args:
        method: "auto", "pmmh", "pmmh-ukf", "mh", "dram", "smc2" or "gibbs". Or a class of your own, which is
            made as `method(likelihood, effort)`.
        likelihood: "auto", "particle", "guided", "deterministic", "bottles" or "network"; or, as
            approximations, "gaussian", "unscented", "profiles" or "enumeration". Or a class of your own, which
            is made as `likelihood(system)`.
        particles: Particles in each filter. Unasked, the count that gives the most effective draws.
        chains: Chains to run at once.
        warmup: Draws of warm-up in each chain.
        draws: Draws in each chain, or the population of "smc2". Unasked, chains run until they agree.
        paths: Draws whose hidden states are kept. A forecast needs some.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: A filter resamples below this share of effective particles.
        resume: Go on from the checkpoint beside `output`, if there is one.
    """
    choices.check_choice("method", method, choices.SAMPLERS)
    choices.check_choice("likelihood", likelihood, choices.LIKELIHOODS)
    require_count("paths", paths, 0)
    effort = Effort(chains, warmup, draws)
    options = FilterOptions(particles, resampling, ess_threshold)
    if likelihood not in ("auto", "particle", "guided", "network") and options != FilterOptions():
        raise InputError(
            "--particles, --resampling and --ess-threshold are for the likelihood `particle` or `guided`, "
            "and --particles also for `network`."
        )
    inputs = Inputs(needed(obs), forcing, start, end, reading or Reading(), sites)
    model = configured(model, params, priors)
    checkpoint = Checkpoint(output, resume, overwrite)
    model = resumed_model(model, checkpoint)
    record = Record("sample", model, inputs, polygons or Polygons(), compute or Compute(), seed)

    with record.compute.running(progress) as workers:
        driver = Driver(seed, checkpoint, workers, Progress(progress))
        demand = Demand(_SETS_AT_ONCE, _BATCHES, particles)
        binding = partial(bind, model, inputs, record.polygons, record.compute, demand=demand)
        system = resumed_system(binding, checkpoint)
        if likelihood == "auto":
            likelihood = choices.usual_likelihood(system, method, options, checkpoint)
        if likelihood == "bottles" and isinstance(system, ColumnSystem):
            if options != FilterOptions():
                warn("A water column has no filter, so --particles and the options of resampling do nothing.")
            system = with_inferred_errors(system)
            record = replace(record, model=system.model)
        require_storable_names(system, checkpoint.output)
        announce(system.provenance, driver.progress)
        if not len(system.space):
            raise InputError(
                "Every parameter is fixed, so there is nothing to infer. Free one with --prior, "
                "or use `filter`."
            )
        chosen = choices.make_likelihood(likelihood, system, options)
        if method == "auto":
            method = choices.usual_sampler(chosen, checkpoint)
        sampler = choices.make_sampler(method, chosen, effort)

        names = {"method": choices.name_of(method), "likelihood": choices.name_of(likelihood)}
        identity = {
            **record.identity(),
            **prior_identity(record.model),
            **names,
            "particles": particles,
            "resampling": [resampling, ess_threshold],
        }
        outcome = _doubting_approximations(chosen, run_method(sampler, chosen, driver, identity))
        outcome = _with_evidence_if_possible(outcome.likelihood or chosen, outcome, driver)
        findings = gather(system, chosen, outcome, paths, driver)

    settings = {**names, **asdict(options), "chains": chains, "warmup": warmup, "draws": draws, "paths": paths}
    settings |= outcome.settings
    return record.run(sampler.name, settings, system.provenance, findings, checkpoint.output)


def _with_evidence_if_possible(likelihood: Likelihood, outcome: Outcome, driver: Driver) -> Outcome:
    if isinstance(likelihood, NetworkFilter) and likelihood.system.polygons > MOST_FILTERED_POLYGONS:
        note = f"The evidence is left out, since its filter follows {MOST_FILTERED_POLYGONS} polygons at most."
        return replace(outcome, notes=[*outcome.notes, note])
    return with_evidence(outcome, likelihood, driver.context("evidence"))


def _doubting_approximations(likelihood: Likelihood, outcome: Outcome) -> Outcome:
    """A sampler's checks show that it has found the posterior under its likelihood, and no more."""
    check = Check(
        "likelihood",
        likelihood.accuracy != "approximate",
        "The likelihood is an approximation, and nothing has measured how far that moves the posterior.",
    )
    return replace(outcome, checks=[*outcome.checks, check])
