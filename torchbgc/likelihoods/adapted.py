"""A particle filter for networks that looks at each week's counts before it draws the week.

A bloom starts rarely, so a bootstrap filter would seldom propose the one that a count reveals. Here E and
I are summed out, and the masses are drawn given one count in each polygon. Replicates enter as weights.
It rests on `NetworkSolver.transition`, which takes a new bloom's mass as log-normal.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.resampling import stratified
from torchbgc.systems.network.solver import Blooms, Named, NetworkSolver, Transition


class Week(NamedTuple):
    #: What was expected before the counts were seen, and the log weight of each particle and epoch.
    expected: Transition
    log_prior: Tensor
    #: The log density of the logarithms of the week's counts, given those before them.
    log_density: Tensor


def empty_start(solver: NetworkSolver, particles: int, source: np.random.Generator) -> tuple[Tensor, Tensor]:
    """E and log mass in row 0: either epoch, and only the background."""
    return solver.tensor(source.random(particles) < 0.5), solver.background.log().expand(particles, -1)


def filter_weeks(
    solver: NetworkSolver, p: Named, E: Tensor, log_mass: Tensor, source: np.random.Generator
) -> Iterator[Week]:
    """From row 0's particles: E [particles] and log mass [particles, polygons]."""
    counts = solver.network.counts
    rows = counts["row"].to_numpy()
    is_replicate = counts.duplicated(["row", "polygon"], keep="last").to_numpy()
    count_variance = p["sigma_eps"] ** 2
    log_weights = torch.zeros_like(E)
    for week in range(1, len(solver.in_season)):
        leading = solver.tensor(np.flatnonzero((rows == week) & ~is_replicate)).long()
        replicates = solver.tensor(np.flatnonzero((rows == week) & is_replicate)).long()

        # Weigh each particle and epoch by the leading counts.
        is_spatial = solver.model.spatial
        effect = solver.blended(solver.tensor(source.standard_normal(log_mass.shape))) if is_spatial else None
        expected = solver.transition(p, log_mass, week, effect)
        counted = solver.polygons[leading]
        terms = torch.zeros_like(expected.means)
        terms[..., counted] = solver.count_terms(
            leading, expected.means[..., counted], expected.variances[..., counted] + count_variance
        )
        evidence, chance_of_start = expected.by_epoch(terms)
        log_prior = log_weights[:, None] + solver.epoch_log_probabilities(p, E, week)
        log_joint = (log_prior + evidence).flatten()
        log_density = log_joint.logsumexp(0) - log_weights.logsumexp(0)

        # Draw the ancestors with their epochs, then the new blooms, then the masses.
        chosen = stratified(log_joint.softmax(0), solver.tensor(source.random(len(E))))
        ancestors = chosen // 2
        E = (chosen % 2).double()
        I = solver.tensor(source.random(log_mass.shape)) < chance_of_start[ancestors]
        case = (E[:, None] * (1 + I)).long()[None]
        mean = expected.means[:, ancestors].gather(0, case)[0]
        variance = expected.variances[:, ancestors].gather(0, case)[0]
        log_mass = _given_counts(solver, leading, mean, variance, count_variance, source)

        log_weights = solver.count_terms(
            replicates, log_mass[:, solver.polygons[replicates]], count_variance
        ).sum(1)
        log_density = log_density + log_weights.logsumexp(0) - math.log(len(E))
        yield Week(expected, log_prior, log_density)


def _given_counts(
    solver: NetworkSolver,
    which: Tensor,
    mean: Tensor,
    variance: Tensor,
    count_variance: Tensor,
    source: np.random.Generator,
) -> Tensor:
    """Draw log mass after a Kalman update by these counts.

    A censored one is first drawn from beyond its limit.
    """
    at = solver.polygons[which]
    y = solver.log_counts[which]
    total = variance[:, at] + count_variance
    signed_sd = solver.sides[which] * total.sqrt()
    limit = (y - mean[:, at]) * signed_sd / total
    level = torch.special.ndtr(limit) * solver.tensor(source.random(total.shape))
    hidden = torch.special.ndtri(level.clamp_min(1e-300)).minimum(limit)
    y = torch.where(solver.censored[which], mean[:, at] + signed_sd * hidden, y)
    mean[:, at] += variance[:, at] / total * (y - mean[:, at])
    variance[:, at] *= count_variance / total
    return mean + variance.sqrt() * solver.tensor(source.standard_normal(mean.shape))


def exceedance(solver: NetworkSolver, p: Named, week: Week, threshold: float) -> Tensor:
    """For each polygon, the probability that was given to a count above the threshold."""
    expected = week.expected
    sd = (expected.variances + p["sigma_eps"] ** 2).sqrt()
    above = torch.special.ndtr((expected.means - (threshold * solver.volumes).log()) / sd)
    if_favourable = torch.lerp(above[1], above[2], expected.initiation.sigmoid())
    weights = week.log_prior.flatten().softmax(0).view(-1, 2)
    return weights[:, 0] @ above[0] + weights[:, 1] @ if_favourable


def week_ahead(
    solver: NetworkSolver, p: Named, start: Blooms, threshold: float, source: np.random.Generator
) -> Tensor:
    """The `exceedance` of every week, given all of the counts before it, as [weeks - 1, polygons]."""
    log_mass = (start.density * solver.volumes + solver.background).log()
    weeks = filter_weeks(solver, p, start.favourable[:, 0], log_mass, source)
    return torch.stack([exceedance(solver, p, week, threshold) for week in weeks])
