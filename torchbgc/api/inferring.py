"""Run a method on a likelihood, and gather all that goes into the result. `sample` and `fit` share this."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.api.choices import AnyMethod
from torchbgc.errors import InputError
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.abilities import Explains, GivesPaths, Reports
from torchbgc.likelihoods.base import Likelihood, no_keys
from torchbgc.methods.base import Outcome
from torchbgc.methods.driver import Driver
from torchbgc.methods.search import NoStartError
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes, as_array, parameter_group
from torchbgc.systems.base import Paths, RecordedSystem, where_it_ran
from torchbgc.systems.prior import prior_findings


class _Shown(NamedTuple):
    """The draws whose states are stored, chain by chain."""

    parameters: Tensor
    keys: Tensor
    axes: DrawAxes


def run_method(
    method: AnyMethod, likelihood: Likelihood, driver: Driver, identity: Mapping[str, object]
) -> Outcome:
    system = likelihood.system
    try:
        outcome = driver.run(
            method, {**identity, **system.identity(), **likelihood.identity}, system.target.device
        )
    except NoStartError as error:
        if not isinstance(likelihood, Explains):
            raise
        typical = system.space.complete(system.space.typical()[None])
        cause = likelihood.explain_zero(typical, draw_keys(random_source(driver.seed), 1))
        raise InputError(f"{error} At the prior medians: {cause}") from None
    shape = tuple(np.shape(outcome.draws))
    if len(shape) != 3 or shape[2] != len(system.space):
        raise InputError(
            f"The draws of {method.name} must be [chains, draws, {len(system.space)} free parameters], "
            f"not {list(shape)}."
        )
    return outcome


def gather(
    system: RecordedSystem, likelihood: Likelihood, outcome: Outcome, paths: int, driver: Driver
) -> Findings:
    """The method's findings, the inputs, the prior, and the states at about `paths` of the draws."""
    findings = Findings(
        {"posterior": parameter_group(system.space.free, outcome.draws), **outcome.groups},
        outcome.facts,
        problems=[check.problem for check in outcome.checks if not check.passed],
        notes=outcome.notes,
        checks=[check.name for check in outcome.checks],
        markov_chains=outcome.markov_chains,
    )
    findings += system.input_findings()
    if likelihood.system is not system:  # it ran on another form of the system, with a back end of its own
        findings += where_it_ran(likelihood.system.target)
    findings += prior_findings(system, paths, driver.seed, driver.workers)
    if paths:
        driver.progress.say("Drawing state paths ...")
        findings += _states(system, outcome.likelihood or likelihood, outcome, paths, driver)
    return findings


def _states(
    system: RecordedSystem, likelihood: Likelihood, outcome: Outcome, count: int, driver: Driver
) -> Findings:
    shown = _thinned(system.space, outcome, count, driver.seed)
    paths = outcome.paths
    if paths is None and isinstance(likelihood, GivesPaths):
        states = driver.workers.spread(_paths, likelihood, shown.parameters, shown.keys)
        paths = Paths(states, shown.parameters, shown.axes)
    findings = Findings(system.path_groups(paths, driver.seed) if paths else {})
    if isinstance(likelihood, Reports):
        findings += likelihood.findings(shown.parameters, shown.keys)
    if "states" not in findings.groups:
        findings += Findings(
            notes=["This likelihood gives no paths, so the run holds no states to show or forecast."]
        )
    return findings


def _paths(likelihood: GivesPaths, parameters: Tensor, keys: Tensor) -> Tensor:
    device = likelihood.system.target.device
    return likelihood.paths(parameters.to(device), keys.to(device))


def _thinned(space: ParameterSpace, outcome: Outcome, count: int, seed: int) -> _Shown:
    """Evenly spaced draws of each chain, ending with its last. Draws that came with no keys get new ones."""
    if outcome.estimate is not None:
        parameters = space.complete(outcome.estimate[None])
        return _Shown(parameters, no_keys(parameters), DrawAxes.of(1, 1))
    draws = as_array(outcome.draws)
    chains, length = draws.shape[:2]
    kept = np.unique(np.linspace(length - 1, 0, min(length, math.ceil(count / chains))).round().astype(int))
    values = torch.tensor(draws[:, kept], dtype=torch.float64, device=space.device).flatten(0, 1)
    if outcome.keys is None:
        keys = draw_keys(random_source(seed, "paths"), len(values))
    else:
        keys = torch.from_numpy(as_array(outcome.keys)[:, kept]).flatten(0, 1)
    return _Shown(space.complete(values), keys.to(values.device), DrawAxes(chains, kept))
