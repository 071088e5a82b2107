"""A particle filter for networks that looks at each week's counts before it draws the week.

A bloom starts rarely, so a bootstrap filter would seldom propose the one that a count reveals. Here E and
I are summed out, and the masses are drawn given one count in each polygon. Replicates enter as weights.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.resampling import stratified
from torchbgc.systems.network.system import NetworkSolver, Transition


class Week(NamedTuple):
    #: What was expected before the counts were seen, and the log weight of each particle and epoch.
    expected: Transition
    log_prior: Tensor
    #: The particles afterwards.
    ancestors: Tensor
    log_mass: Tensor


def filter_weeks(
    solver: NetworkSolver, p: Mapping[str, Tensor], E: Tensor, log_mass: Tensor, source: np.random.Generator
) -> Iterator[Week]:
    """From row 0's particles: E [particles] and log mass [particles, polygons]."""
    counts, particles, noise = solver.network.counts, len(E), p["sigma_eps"] ** 2
    leading, rows = ~counts.duplicated(["row", "polygon"], keep="last").to_numpy(), counts["row"].to_numpy()
    log_weights, each = torch.zeros_like(E), torch.arange(particles, device=E.device)
    for week in range(1, len(solver.in_season)):
        lead, others = (
            solver.tensor(np.flatnonzero((rows == week) & kind)).long() for kind in (leading, ~leading)
        )
        step, at = solver.transition(p, log_mass, week), solver.polygons[lead]
        terms = torch.zeros_like(step.means)
        terms[..., at] = solver.count_terms(lead, step.means[..., at], step.variances[..., at] + noise)
        evidence, started = step.by_epoch(terms)
        log_prior = log_weights[:, None] + solver.epoch_log_probabilities(p, E, week)
        chosen = stratified(
            (log_prior + evidence).flatten().softmax(0), solver.tensor(source.random(particles))
        )
        ancestors, E = chosen // 2, (chosen % 2).double()
        case = (E[:, None] * (1 + (solver.tensor(source.random(log_mass.shape)) < started[ancestors]))).long()
        mean, variance = (part[:, ancestors].gather(0, case[None])[0] for part in step[:2])
        y, total = solver.log_counts[lead], variance[:, at] + noise
        below = torch.special.ndtr((y - mean[:, at]) / total.sqrt()) * solver.tensor(source.random(total.shape))
        hidden = mean[:, at] + total.sqrt() * torch.special.ndtri(below.clamp_min(1e-300))
        y = torch.where(solver.censored[lead], hidden.minimum(y), y)
        mean[:, at] += variance[:, at] / total * (y - mean[:, at])
        variance[:, at] *= noise / total
        log_mass = mean + variance.sqrt() * solver.tensor(source.standard_normal(mean.shape))
        log_weights = solver.count_terms(others, log_mass[each[:, None], solver.polygons[others]], noise).sum(1)
        yield Week(step, log_prior, ancestors, log_mass)


def likely_path(
    solver: NetworkSolver, p: Mapping[str, Tensor], particles: int, source: np.random.Generator
) -> Tensor:
    """The history of one particle, as log mass [weeks - 1, polygons]."""
    start = solver.tensor(source.random(particles) < 0.5), solver.background.log().expand(particles, -1)
    weeks = [(week.ancestors, week.log_mass.float()) for week in filter_weeks(solver, p, *start, source)]
    particle, path = int(source.integers(particles)), []
    for ancestors, log_mass in reversed(weeks):
        path.append(log_mass[particle])
        particle = int(ancestors[particle])
    return torch.stack(path[::-1]).double()


def exceedance(solver: NetworkSolver, p: Mapping[str, Tensor], week: Week, threshold: float) -> Tensor:
    """For each polygon, the probability that was given to a count above the threshold."""
    step, weights = week.expected, week.log_prior.flatten().softmax(0).view(-1, 2)
    above = torch.special.ndtr(
        (step.means - (threshold * solver.volumes).log()) / (step.variances + p["sigma_eps"] ** 2).sqrt()
    )
    return weights[:, 0] @ above[0] + weights[:, 1] @ torch.lerp(above[1], above[2], step.initiation.sigmoid())
