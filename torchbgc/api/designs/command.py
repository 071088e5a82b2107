"""Check what was asked, run the twins, and rank."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from torchbgc.api.binding import announce, bind
from torchbgc.api.designs.ranking import Twins, ranking
from torchbgc.api.designs.targets import Targets, targets_of
from torchbgc.api.designs.twins import Narrowed, Shared, Study, Twin, narrowed, synthetic_data
from torchbgc.api.loading import ModelLike, Priors, configured
from torchbgc.api.recording import Record
from torchbgc.compute import Compute
from torchbgc.data.clock import Moment
from torchbgc.data.files import Source, describe_source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, remember, remembering_warnings, require_count, unknown
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.base import Model
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Progress
from torchbgc.results.run import Run
from torchbgc.results.storage import PathLike
from torchbgc.systems.base import where_it_ran
from torchbgc.systems.box.design import Design
from torchbgc.systems.inputs import Inputs, Sites
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.workers import Workers

_METHODS = ("gaussian", "sample")
#: A fifth of a twin's time is Python's, so a second twin keeps the other cores busy meanwhile.
_TWINS_AT_ONCE = 2
Names = str | Sequence[str] | None


@remembering_warnings()
def rank_designs(
    model: ModelLike,
    designs: Mapping[str, Design] | Sequence[Design],
    *,
    of: Names = None,
    ahead: Names = None,
    until: Moment = None,
    costs: Mapping[str, float] | None = None,
    twins: int = 30,
    checked: int = 1,
    method: str = "gaussian",
    forcing: Source = None,
    sites: Sites = None,
    params: Source = None,
    priors: Priors = None,
    start: Moment = None,
    end: Moment = None,
    seed: int = 0,
    reading: Reading | None = None,
    compute: Compute | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Rank sampling plans by how far they are expected to narrow the prior, over twins drawn from it.

    The table is `summary().scores`.

    Args:
        designs: The plans, by name.
        of: The parameters, states and outputs to narrow. Unasked, all free parameters.
        ahead: The states and outputs whose forecasts are to be narrowed.
        until: The end of those forecasts, which begin at `end`.
        costs: The price of one sample of each variable, and by a design's name any fixed price.
        twins: Twins for each plan.
        checked: How many of them `sample` repeats, as a check.
        method: "gaussian", or "sample" for every twin.
    """
    if method not in _METHODS:
        raise InputError(unknown("method of `rank_designs`", str(method), _METHODS))
    require_count("twins", twins, 2)
    require_count("checked", checked, 0)
    if bool(ahead) != (until is not None):
        raise InputError("A forecast as a target needs both --ahead, with the names, and --until.")
    loaded = configured(model, params, priors)
    if not isinstance(loaded, Model):
        raise InputError(f"`rank_designs` is for state-space models, and {loaded.name} is not one.")
    inputs = Inputs(None, forcing, start, end, reading or Reading(), sites)
    record = Record("rank_designs", loaded, inputs, Polygons(), compute or Compute(), seed)
    path = Checkpoint(output, overwrite=overwrite).output
    study = Study(loaded, _named(designs), inputs, None, record.compute.local())

    with record.compute.running(progress) as workers:
        study, prices = _surveyed(study, until, costs)
        first = next(iter(study.designs.values()))
        system = bind(loaded, replace(study.inputs, obs=first.like), Polygons(), study.compute, design=Design())
        announce(system.provenance, Progress(progress))
        replicates = _twins(system.space, twins, seed)
        targets = targets_of(system, _listed(of), _listed(ahead), study.last, seed)
        _require_free(study, targets)

        target = system.target
        at_once = _TWINS_AT_ONCE if target.device.type == "cpu" and target.threads > 1 else 1
        run = partial(_run, Shared(study, targets, {}), replicates, workers, Progress(progress), at_once)
        found = run(dict.fromkeys(study.designs, range(twins)), by_sample=method == "sample")
        exact: Twins = {}
        if checked and method != "sample" and len(system.space):
            exact = run({name: _middling(own, checked) for name, own in found.items()}, by_sample=True)
    findings = ranking(found, exact, prices, targets.labels) + where_it_ran(system.target)
    plans = {name: _described(design) for name, design in study.designs.items()}
    settings = {"designs": plans, "targets": targets.labels, "until": until, "costs": costs, "twins": twins}
    return record.run(method, settings | {"checked": checked}, system.provenance, findings, path)


def _middling(twins: Mapping[int, Narrowed], count: int) -> list[int]:
    """Those of about the median difficulty. The easiest would prove little, and the hardest take far longer."""
    order = sorted(twins, key=lambda number: twins[number].difficulty)
    first = max(0, (len(order) - count) // 2)
    return sorted(order[first : first + count])


def _run(
    shared: Shared,
    twins: Sequence[Twin],
    workers: Workers,
    progress: Progress,
    at_once: int,
    chosen: Mapping[str, Sequence[int]],
    by_sample: bool,
) -> Twins:
    """The chosen twins of each design."""
    pairs = sorted((number, name) for name, numbers in chosen.items() for number in numbers)
    tasks = [(name, twins[number], by_sample) for number, name in pairs]
    stage = "Running twins by `sample`" if by_sample else "Running the twins"
    found = dict(zip(pairs, workers.map_shown(narrowed, shared, tasks, progress, stage, at_once), strict=True))
    return {name: {number: found[number, name] for number in numbers} for name, numbers in chosen.items()}


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _named(designs: Mapping[str, Design] | Sequence[Design]) -> dict[str, Design]:
    if isinstance(designs, Design):
        designs = [designs]
    if not isinstance(designs, Mapping):
        designs = {f"design {number}": design for number, design in enumerate(designs, 1)}
    if not designs or not all(isinstance(design, Design) for design in designs.values()):
        raise InputError("`designs` must hold one Design or more, as in {'weekly': Design({'Chla': 7})}.")
    return {str(name): design for name, design in designs.items()}


def _described(design: Design) -> dict[str, object]:
    times = {name: np.asarray(when).tolist() for name, when in design.times.items()}
    like = None if design.like is None else describe_source(design.like)
    return {"times": times, "errors": dict(design.errors), "like": like}


def _surveyed(study: Study, until: Moment, costs: Mapping[str, float] | None) -> tuple[Study, dict[str, float]]:
    """Simulate each design once, which shows its span and its samples, and any mistake in it."""
    trials = {}
    for name, design in study.designs.items():
        try:
            trials[name] = synthetic_data(study, design, Twin({}, seed=0))
        except InputError as error:
            raise type(error)(f"In the design '{name}': {error}") from None
        if "observed_data" not in trials[name]:
            raise InputError(f"The design '{name}' takes no sample within the run.")
        for message in trials[name].summary().notes:
            remember(message)
    spans = {tuple(trial["states"]["time"].values[[0, -1]]) for trial in trials.values()}
    if len(spans) > 1:
        raise InputError("The designs span different times. Give one --start and one --end for all.")
    ((_, last),) = spans
    inputs = study.inputs if until is None else replace(study.inputs, end=until)
    observed = {name: trial["observed_data"] for name, trial in trials.items()}
    return study._replace(inputs=inputs, last=last), _prices(observed, costs)


def _prices(observed: Mapping[str, xr.Dataset], costs: Mapping[str, float] | None) -> dict[str, float]:
    """With no price for any variable or design, every sample costs 1."""
    counts = {
        name: {str(variable): values.size for variable, values in data.items()}
        for name, data in observed.items()
    }
    variables = dict.fromkeys(variable for own in counts.values() for variable in own)
    wholes = {variable: variable.partition("[")[0] for variable in variables}
    costs = costs or dict.fromkeys(variables, 1.0)
    for name, price in costs.items():
        if name not in (*counts, *variables, *wholes.values()):
            raise InputError(
                unknown("design or sampled variable", name, [*counts, *variables]) + " It is in --cost."
            )
        if not isinstance(price, Real) or not 0 <= price < math.inf:
            raise InputError(f"The cost of {name} must be a number, 0 or more, not {price!r}.")
    fixed = {name: price for name, price in costs.items() if name not in (*variables, *wholes.values())}
    each = {variable: costs.get(variable, costs.get(whole)) for variable, whole in wholes.items()}
    prices = {}
    for name, own in counts.items():
        if name not in fixed and (unpriced := [variable for variable in own if each[variable] is None]):
            raise InputError(f"The design '{name}' has no cost. Give one for it, or for {', '.join(unpriced)}.")
        prices[name] = fixed.get(name, 0.0) + sum(
            count * (each[variable] or 0) for variable, count in own.items()
        )
    return prices


def _twins(space: ParameterSpace, count: int, seed: int) -> list[Twin]:
    if space.improper:
        raise InputError(
            f"The truths are drawn from the priors, and that of {', '.join(space.improper)} is flat. "
            "Give each a proper one with --prior, or fix it with --set."
        )
    truths = space.draw(random_source(seed, "truths"), count).tolist()
    seeds = random_source(seed, "twins").integers(2**31, size=count).tolist()
    return [
        Twin(dict(zip(space.names, truth, strict=True)), own) for truth, own in zip(truths, seeds, strict=True)
    ]


def _require_free(study: Study, targets: Targets) -> None:
    for name, design in study.designs.items():
        parameters = design.applied_to(study.model).parameters
        for target in targets.parameters:
            if target in parameters and parameters[target].prior is None:
                raise InputError(
                    f"The errors of '{name}' fix {target}, so it is no target. Name others with --of."
                )
