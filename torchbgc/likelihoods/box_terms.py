"""A box's pointwise log-likelihoods and one-step scores, at draws from its posterior."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.cost import SLOWNESS_OF_TENSORS, Costs
from torchbgc.likelihoods.guide.maker import Approximation
from torchbgc.likelihoods.measured import measured_in
from torchbgc.results.findings import Groups
from torchbgc.results.groups import DrawAxes, as_array, evenly_spaced
from torchbgc.results.pointwise import left_out, log_likelihood_group, one_step_group
from torchbgc.systems.base import Paths
from torchbgc.systems.box.system import BoxSystem

#: The states of a path have been drawn towards its value. If that gives over this share of the values a
#: Pareto k above 0.7, the states are integrated out instead. Too few draws show no tail.
_MOST_HEAVY, _WORST_K, _FEWEST_FOR_A_TAIL = 0.02, 0.7, 100
#: From this k the weights have no variance, and each term comes out about 0.02 too high. The Gaussian filter
#: does better than that only where it is exact. It takes so many draws to tell such a k from chance.
_DOUBTFUL_K, _FEWEST_FOR_A_DOUBT = 0.5, 2000
#: The filters of the one-step scores take so many operations, a fifth of a second, and at most so many
#: particles.
_FOR_THE_SCORES, _MOST_PARTICLES = 8e9, 2**18
#: They run at so many draws, with at least so many particles at each.
_FEWEST_DRAWS, _FEWEST_PARTICLES, _USUAL_PARTICLES = 32, 128, 512
#: A sum of scores is too low by about the variance of a filter's log-likelihood. Above this one, the Gaussian
#: filter serves better.
_MOST_VARIANCE = 0.5


@torch.no_grad()
def given_the_states(box: BoxSystem, paths: Paths) -> Tensor:
    """[members, values], variable by variable."""
    variables = measured_in(box, np.arange(len(paths.states))).values()
    return torch.cat([series.log_densities(box, paths.states, paths.parameters) for series in variables]).T


def pointwise_groups(
    box: BoxSystem,
    terms: Tensor,
    parameters: Tensor,
    axes: DrawAxes,
    integrating: bool,
    source: np.random.Generator,
) -> Groups:
    """`terms` are those given the states. With `integrating`, the Gaussian filter's take their place."""
    timeline = box.timeline
    series = timeline.observations
    quantities = np.repeat(list(series), [len(one.times) for one in series.values()])
    times = timeline.axis("time", timeline.times[np.concatenate(list(timeline.segments.values()))])
    if not box.noise_size:
        return {
            "log_likelihood": log_likelihood_group(terms, axes, quantities, times, "the parameters"),
            "one_step_scores": one_step_group(terms, times, "exact solves"),
        }
    box = box.suited_to(len(parameters))  # so few would not repay a GPU the time to compile
    conditional_on = "the parameters, and the hidden states of the same draw"
    if integrating:
        table = Approximation(box.propagator).given_the_others(parameters)
        terms = torch.cat([table[:, timeline.rows[name], column] for column, name in enumerate(series)], 1)
        conditional_on = "the parameters and all other observations, under the Gaussian filter"
    return {
        "log_likelihood": log_likelihood_group(terms, axes, quantities, times, conditional_on),
        "one_step_scores": _one_step_scores(box, parameters, source),
    }


def needs_integrating(terms: Tensor, boxes: Sequence[tuple[BoxSystem, Tensor]]) -> bool:
    """The terms are those of all the boxes, and each box comes with its draws."""
    if len(terms) < _FEWEST_FOR_A_TAIL:
        return False
    _, shapes = left_out(as_array(terms))
    if np.mean(shapes > _WORST_K) > _MOST_HEAVY:
        return True
    if len(terms) < _FEWEST_FOR_A_DOUBT or np.mean(shapes > _DOUBTFUL_K) <= _MOST_HEAVY:
        return False
    return all(Approximation(box.suited_to(len(sets)).propagator).is_exact(sets[:1]) for box, sets in boxes)


def _one_step_scores(box: BoxSystem, parameters: Tensor, source: np.random.Generator) -> xr.Dataset:
    slowness = 1 if box.target.backend == "fused" else SLOWNESS_OF_TENSORS
    in_all = min(_MOST_PARTICLES, _FOR_THE_SCORES / slowness / Costs(box.propagator).particle())
    draws = max(_FEWEST_DRAWS, int(in_all / _USUAL_PARTICLES))
    particles = max(_FEWEST_PARTICLES, min(_USUAL_PARTICLES, int(in_all / draws)))
    parameters = parameters[evenly_spaced(len(parameters), 1, draws)]

    found = ParticleFilter(box.propagator, particles).run(parameters, draw_keys(source, len(parameters)))
    times = box.timeline.axis("time", box.timeline.row_times)
    variance = (1 / found.ess - 1 / particles).sum(1).median()
    if variance < _MOST_VARIANCE and found.increments.isfinite().all():
        return one_step_group(found.increments, times, "the particle filter")
    return one_step_group(Approximation(box.propagator).increments(parameters), times, "the Gaussian filter")
