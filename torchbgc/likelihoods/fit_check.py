"""The check of fit: whether the data lie far outside what the model predicts, at a run's parameters.

Smoothed states have been drawn towards the data, so they would hide a misfit. A stochastic box therefore
predicts each value from the earlier ones alone, by a filter of this check's own. Nor does the check depend on
the method, the likelihood or the number of stored paths.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.bottle_checks import predictive_findings
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.modelling.space import ParameterSpace
from torchbgc.results.findings import Findings
from torchbgc.results.groups import Array, as_array
from torchbgc.results.misfit import ADVICE, Compared, misfit
from torchbgc.systems.base import Paths
from torchbgc.systems.box.comparing import Expected, along_paths, compare, in_batches
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column.comparing import compare_bottles
from torchbgc.systems.column.errors import BottleErrors
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.network.comparing import compare_counts
from torchbgc.systems.network.system import NetworkSystem

#: A first look with this many members clears most runs. A small filter can lose track of good data, so what it
#: finds counts only if a large one finds it too.
_FIRST_LOOK, _SECOND_LOOK = 512, 16_384
#: The draws that share the members: few where each needs a filter, and more where each needs one solve.
_FILTERED_DRAWS, _SOLVED_DRAWS = 8, 128
#: A posterior's median this far into a prior's tail, which is 4.3 SD, has been forced there by the data.
_PRIOR_TAIL = 1e-5

#: From sets of all the parameters.
_Comparer = Callable[[Tensor], list[Compared]]


def of_a_box(box: BoxSystem, draws: Array, particles: int, seed: int) -> Findings:
    """`draws` are the fitted parameters, as [..., free], and `particles` is what the run's own filter had."""
    comparer = partial(_looked_at, box, particles, random_source(seed, "fit"), inferred=True)
    return _fitted_findings(comparer, box.space, _thinned(box.space, draws))


def of_a_box_at(box: BoxSystem, parameters: Tensor, particles: int, seed: int) -> Findings:
    """At one set of parameters that the user chose."""
    return _findings(_looked_at(box, particles, random_source(seed, "fit"), parameters, inferred=False))


def of_a_network(system: NetworkSystem, paths: Paths, seed: int) -> Findings:
    comparer = partial(compare_counts, system, paths.states, source=random_source(seed, "fit"))
    return _fitted_findings(comparer, system.space, paths.parameters)


def of_a_column(system: ColumnSystem, draws: Array, scatters: Mapping[str, float]) -> Findings:
    """`scatters` has the SD of each variable's bottles, on its `Profile`'s scale, where that is known."""
    return _findings(_bottles(system, scatters, _thinned(system.space, draws)))


def of_bottles(likelihood: BottleLikelihood, draws: Array, seed: int) -> Findings:
    """A column whose errors were inferred."""
    return predictive_findings(likelihood, _thinned(likelihood.system.space, draws), random_source(seed, "fit"))


def _thinned(space: ParameterSpace, draws: Array) -> Tensor:
    """Evenly spaced draws, as sets of all the parameters."""
    values = as_array(draws).reshape(math.prod(draws.shape[:-1]), len(space))
    kept = np.linspace(0, len(values) - 1, min(len(values), _SOLVED_DRAWS)).astype(int)
    return space.complete(torch.tensor(values[kept], dtype=torch.float64))


def _findings(variables: list[Compared], opening: str = "") -> Findings:
    problems = [f"{opening}{words} {ADVICE}" for words in map(misfit, variables) if words]
    ran = any(variable.judged.any() for variable in variables)
    return Findings(problems=problems, checks=["fit"] if ran else [])


def _fitted_findings(comparer: _Comparer, space: ParameterSpace, parameters: Tensor) -> Findings:
    """An error or a level can absorb any misfit, by going where its prior all but rules out.

    So if one has, the data are compared again with it held back.
    """
    findings = _findings(comparer(parameters))
    if findings.problems:
        return findings
    values = space.free_part(parameters).clone()
    forced = []
    for column, (name, parameter) in enumerate(space.free.items()):
        if not parameter.proper:
            continue
        ends = parameter.quantile(torch.tensor([_PRIOR_TAIL, 1 - _PRIOR_TAIL], dtype=torch.float64)).tolist()
        median = float(values[:, column].median())
        if median < ends[0] or median > ends[1]:
            values[:, column] = values[:, column].clamp(*ends)
            forced.append(f"{name} to {median:.3g}, where its prior ends near {np.clip(median, *ends):.3g}")
    if not forced:
        return findings
    opening = f"The model meets the data only by taking {', and '.join(forced)}. Within the prior, "
    return findings + _findings(comparer(space.complete(values)), opening)


def _looked_at(
    box: BoxSystem, particles: int, source: np.random.Generator, parameters: Tensor, inferred: bool
) -> list[Compared]:
    if box.noise_size:
        parameters = parameters[:: math.ceil(len(parameters) / _FILTERED_DRAWS)]

    def look(each: int) -> list[Compared]:
        """With so many members for each set."""
        keys = draw_keys(source, len(parameters))
        runner = box.suited_to(len(parameters) * (each if box.noise_size else 1))
        if box.noise_size:
            expected = _one_step_ahead(runner, parameters, keys, each, source)
        else:
            expected = along_paths(box, runner.simulate(parameters, keys), each)
        variables = compare(box, expected, parameters.repeat_interleave(each, 0), source)
        free = set(box.space.names if inferred else ())
        return [
            variable._replace(
                fitted=bool(free), error_inferred=bool(free & box.equations.read_by[variable.name])
            )
            for variable in variables
        ]

    first = look(math.ceil(_FIRST_LOOK / len(parameters)))
    if not any(misfit(variable.at_its_worst()) or not variable.judged.all() for variable in first):
        return first
    return look(max(math.ceil(_SECOND_LOOK / len(parameters)), particles))


def _one_step_ahead(
    box: BoxSystem, parameters: Tensor, keys: Tensor, particles: int, source: np.random.Generator
) -> Iterator[Expected]:
    """The filter resamples at every row, so its particles come to each row with equal weights.

    Replicates are stored in order of size, so each would lie above what the earlier ones led it to expect. It
    therefore takes the rows of one time in a random order.
    """
    filter_ = ParticleFilter(box.propagator, particles, threshold=1)
    ensemble = box.propagator.ensemble(parameters, keys, particles)
    stops = box.timeline.stops
    reached = 0
    for rows in in_batches(box, np.lexsort([source.random(len(stops)), stops]), len(keys) * particles):
        states = []
        for row in rows.tolist():
            box.propagator.advance(ensemble, reached, int(stops[row]), row)
            reached = int(stops[row])
            states.append(ensemble.states.flatten(1).clone())
            filter_.update(ensemble, row, box.target.tensor(source.random((len(keys), 1)), torch.float64))
        yield Expected(rows, torch.stack(states).cpu())


def _bottles(system: ColumnSystem, scatters: Mapping[str, float], parameters: Tensor) -> list[Compared]:
    """At the medians. A bottle's SD is its variable's scatter, or its `Profile`'s error if that is larger."""
    errors = BottleErrors(system.model, system.bottles)
    with torch.no_grad():
        predicted = system.at_bottles(parameters.median(0, keepdim=True).values)[0]
    declared = {name: system.model.observed[name].error for name in errors.variables}
    sds = {name: max(scatters.get(name, 0), error) for name, error in declared.items()}
    for_each_bottle = predicted.new_tensor(list(sds.values()))[errors.variable]
    return [
        variable._replace(error_inferred=sds[variable.name] > declared[variable.name])
        for variable in compare_bottles(system, errors.scaled(predicted), for_each_bottle)
    ]
