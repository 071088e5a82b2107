"""Run a method on a likelihood, and gather all that goes into the result. `sample` and `fit` share this."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbgc.api import scoring
from torchbgc.api.choices import AnyMethod
from torchbgc.api.judging import fit_findings
from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, no_keys, random_source
from torchbgc.likelihoods.abilities import ExplainsZero, GivesPaths, KnowsItsCost, Reports
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.likelihoods.lost_paths import lost_path_findings
from torchbgc.methods import budget
from torchbgc.methods.base import Check, Outcome
from torchbgc.methods.driver import Driver, joined
from torchbgc.methods.search import NoStartError
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, evenly_spaced, parameter_group
from torchbgc.systems.base import Paths, RecordedSystem, state_size, where_it_ran
from torchbgc.systems.box.accuracy import solver_findings
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column.ensemble import ensemble_findings, room_for
from torchbgc.systems.network.system import NetworkSystem
from torchbgc.systems.prior import prior_findings
from torchbgc.systems.sites.system import SitesSystem

#: The solver is checked at this many draws, which span the posterior and fill a few blocks of lanes.
_DRAWS_CHECKED = 64
#: The pointwise terms take up to so many times the stored paths, if those cost under a tenth of a second.
_MORE_PATHS, _FOR_THE_TERMS = 10, 4e9


class _Shown(NamedTuple):
    """The draws whose states are stored, chain by chain."""

    parameters: Tensor
    keys: Tensor
    axes: DrawAxes


def run_method(
    method: AnyMethod, likelihood: Likelihood, driver: Driver, identity: Mapping[str, object]
) -> Outcome:
    system = likelihood.system
    identity = joined({**identity, **system.identity()}, likelihood.identity, "likelihood")
    try:
        outcome = driver.run(method, identity)
    except NoStartError as error:
        if not isinstance(likelihood, ExplainsZero):
            raise
        typical = system.space.typical_parameters()
        cause = likelihood.explain_zero(typical, draw_keys(random_source(driver.seed), 1))
        raise InputError(f"{error} At the prior medians: {cause}") from None
    return _with_possible_draws(method.name, outcome, system.space)


def _with_possible_draws(name: str, outcome: Outcome, space: ParameterSpace) -> Outcome:
    """Whatever a method checks, its draws must have the right shape, and lie where the prior allows."""
    draws = as_array(outcome.draws)
    if draws.ndim != 3 or draws.shape[2] != len(space):
        raise InputError(
            f"The draws of {name} must be [chains, draws, {len(space)} free parameters], "
            f"not {list(draws.shape)}."
        )
    if outcome.keys is not None and outcome.keys.shape != (*draws.shape[:2], 2):
        raise InputError(f"The keys of {name} must be [chains, draws, 2], not {list(outcome.keys.shape)}.")
    outside = ", ".join(space.outside(draws))
    problem = f"Some draws of {outside} are NaN, or lie beyond the limits. Are they in their own units?"
    return replace(outcome, checks=[*outcome.checks, Check("limits", not outside, problem)])


def own_findings(outcome: Outcome) -> Findings:
    """All that a method found but its draws."""
    return Findings(
        outcome.groups,
        outcome.facts,
        problems=[check.problem for check in outcome.checks if not check.passed],
        notes=outcome.notes,
        checks=[check.name for check in outcome.checks],
        markov_chains=outcome.markov_chains,
    )


def gather(
    system: RecordedSystem, likelihood: Likelihood, outcome: Outcome, paths: int, driver: Driver
) -> Findings:
    """The method's findings, the inputs, the prior, and the states at about `paths` of the draws."""
    findings = Findings({"posterior": parameter_group(system.space.free, outcome.draws)}) + own_findings(
        outcome
    )
    findings += Findings({"log_prior": scoring.log_prior_group(system.space, outcome.draws)})
    findings += system.input_findings()
    findings += where_it_ran(likelihood.system.target)  # a network written as a box has a back end of its own
    findings += fit_findings(system, likelihood, outcome, driver.seed)
    findings += prior_findings(system, paths, driver.seed, driver.workers)
    if isinstance(system, BoxSystem | SitesSystem):
        checked = _thinned(system.space, outcome, _DRAWS_CHECKED, driver.seed)
        findings += _solver_findings(system, checked)
        source = random_source(driver.seed, "lost paths")
        findings += lost_path_findings(outcome.likelihood or likelihood, checked.parameters, source)
    if paths:
        driver.progress.say("Drawing state paths ...")
        findings += _states(system, outcome.likelihood or likelihood, outcome, paths, driver)
    return findings


def _solver_findings(system: BoxSystem | SitesSystem, at: _Shown) -> Findings:
    if isinstance(system, BoxSystem):
        return solver_findings(system, at.parameters, at.keys, with_data=True)
    return system.findings(
        lambda site: solver_findings(
            site.box, site.parameters(at.parameters), site.keys(at.keys), with_data=True
        )
    )


def _states(
    system: RecordedSystem, likelihood: Likelihood, outcome: Outcome, count: int, driver: Driver
) -> Findings:
    if isinstance(likelihood, BottleLikelihood):
        room = room_for(likelihood.system, count)
        shown = _thinned(system.space, outcome, room.members, driver.seed)
        findings = ensemble_findings(likelihood.system, shown.parameters, shown.axes, room)
        scored = _thinned(system.space, outcome, count, driver.seed)
        return findings + Findings(scoring.of_a_column(likelihood, scored.parameters, scored.axes, driver.seed))
    shown = _thinned(system.space, outcome, count, driver.seed)
    paths = outcome.paths and outcome.paths.thinned(count)
    if paths is None and isinstance(likelihood, GivesPaths):
        states = driver.workers.spread(_paths, likelihood, shown.parameters, shown.keys)
        paths = Paths(states, shown.parameters, shown.axes)
    findings = Findings(system.path_groups(paths, driver.seed) if paths else {})
    if paths and isinstance(system, NetworkSystem) and len(system.network.counts):
        findings += Findings(scoring.of_a_network(system, paths, driver.seed))
    if paths and isinstance(system, BoxSystem | SitesSystem):
        findings += _scores_of_boxes(system, likelihood, outcome, paths, driver)
    if isinstance(likelihood, Reports):
        findings += likelihood.findings(shown.parameters, shown.keys)
    if "states" not in findings.groups:
        findings += Findings(
            notes=["This likelihood gives no paths, so the run holds no states to show or forecast."]
        )
    return findings


def _scores_of_boxes(
    system: BoxSystem | SitesSystem, likelihood: Likelihood, outcome: Outcome, stored: Paths, driver: Driver
) -> Findings:
    """At the stored paths, or at more if they are cheap."""
    count = 0
    if isinstance(likelihood, KnowsItsCost) and system.target.backend == "fused" and outcome.paths is None:
        count = min(int(_FOR_THE_TERMS / budget.operations(likelihood)), _MORE_PATHS * len(stored.parameters))
    if count < 2 * len(stored.parameters):
        return Findings(scoring.of_boxes(system, [stored], stored.axes, driver.seed))
    shown = _thinned(system.space, outcome, count, driver.seed)
    size = len(stored.parameters)
    lots = (
        Paths(driver.workers.spread(_paths, likelihood, parameters, keys), parameters, shown.axes)
        for parameters, keys in zip(shown.parameters.split(size), shown.keys.split(size), strict=True)
    )
    return Findings(scoring.of_boxes(system, lots, shown.axes, driver.seed))


def _paths(likelihood: GivesPaths, parameters: Tensor, keys: Tensor) -> Tensor:
    paths = likelihood.paths(parameters, keys)
    wanted = [likelihood.system.steps + 1, state_size(likelihood.system), len(keys)]
    if list(paths.shape) != wanted:
        raise InputError(f"The paths of {type(likelihood).__name__} must be {wanted}, not {list(paths.shape)}.")
    return paths


def _thinned(space: ParameterSpace, outcome: Outcome, count: int, seed: int) -> _Shown:
    """Evenly spaced draws of each chain, ending with its last. Draws that came with no keys get new ones."""
    if outcome.estimate is not None:
        parameters = space.complete(outcome.estimate[None])
        return _Shown(parameters, no_keys(parameters), DrawAxes.of(1, 1))
    draws = as_array(outcome.draws)
    chains, length = draws.shape[:2]
    kept = evenly_spaced(length, chains, count)
    values = torch.tensor(draws[:, kept], dtype=torch.float64).flatten(0, 1)
    if outcome.keys is None:
        keys = draw_keys(random_source(seed, "paths"), len(values))
    else:
        keys = torch.from_numpy(as_array(outcome.keys)[:, kept]).flatten(0, 1)
    return _Shown(space.complete(values), keys, DrawAxes(chains, kept))
