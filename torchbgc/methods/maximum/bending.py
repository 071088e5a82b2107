"""Correct the Gaussian filter's profiles by the exact filter, whose noise a regression smooths out.

Where the two differ by a smooth function, the other parameters need not be fitted again: to first order, that
would lift a whole profile alike. Ionides et al. (2017) smooth noisy profiles in a like way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.likelihoods.abilities import Focus, UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods import budget
from torchbgc.methods.base import Context
from torchbgc.methods.maximum.profiles import Bend, Profile
from torchbgc.methods.tuning import NOISE_POINTS, Tuner
from torchbgc.results.misfit import Z_95

#: A sampler's filter has a variance near 1. So many times its particles bring that to a few hundredths.
_MORE_PARTICLES = 16
#: The estimates at each point are worth half a second in all, within these counts.
_FOR_THE_ESTIMATES, _ESTIMATES = 2e10, (4, 64)
#: The regression takes the points within this root. Those beyond have no bearing on an interval.
_FURTHEST_ROOT = 4.5
#: The usual size of a bend's coefficients, which steadies the regression where a profile is flat.
_USUAL = np.array([1.0, 0.25, 0.1])
#: A bend counts if noise alone would explain so much, in chi-square, under once in 400 times.
_SIGNIFICANT = 14.0
#: A variance is at least this, which is rounding.
_LEAST_VARIANCE = 1e-6
#: Beyond these, the Gaussian filter's path is too far from the true one to be corrected: a shift in standard
#: errors, a factor in the width, and the SD of the log-likelihood that the bend leaves unexplained.
_MOST_SHIFT, _MOST_FACTOR, _MOST_MISFIT = 1.0, 1.5, 0.7


class Estimates(NamedTuple):
    """Of the true log-likelihood, at some points."""

    means: Tensor
    variances: Tensor


class Bent(NamedTuple):
    bend: Bend
    is_sound: bool


def quiet_filter(exact: Likelihood, focus: Focus, context: Context) -> Likelihood:
    """Unless the user has fixed its particles, it has far more than a sampler would take."""
    tuner = Tuner(exact, focus)
    tuned = tuner.at(tuner.tune(focus.mean.repeat(NOISE_POINTS, 1), context).setting)
    if tuner.is_adjustable and isinstance(tuned, UsesParticles):
        return tuned.with_particles(_MORE_PARTICLES * tuned.particles)
    return tuned


def estimates_at(exact: Likelihood, u: Tensor, context: Context) -> Estimates:
    count = int(np.clip(_FOR_THE_ESTIMATES / (len(u) * budget.operations(exact)), *_ESTIMATES))
    parameters = exact.system.space.parameters_at(u).repeat(count, 1)
    found = context.evaluate(exact, parameters).log_likelihood.view(count, -1)
    return Estimates(found.logsumexp(0) - math.log(count), found.var(0) / count)


def bends_of(profiles: Sequence[Profile], exact: Likelihood, context: Context) -> list[Bent]:
    places = [profile.places for profile in profiles]
    found = estimates_at(exact, torch.cat(places), context)
    by_profile = (field.split([len(some) for some in places]) for field in found)
    return [_bent(profile, Estimates(*own)) for profile, *own in zip(profiles, *by_profile, strict=True)]


def _bent(profile: Profile, exact: Estimates) -> Bent:
    near = np.abs(profile.roots) < _FURTHEST_ROOT
    roots = profile.roots[near]
    gaps = exact.means.numpy()[near] - np.array([point.height for point in profile.points])[near]
    if not np.isfinite(gaps).all():
        return Bent(Bend(), is_sound=False)
    gaps -= gaps.mean()
    terms = np.stack([roots, roots**2, roots**3], 1)
    terms -= terms.mean(0)
    variance = max(float(exact.variances[near].nanmean().nan_to_num(1.0)), _LEAST_VARIANCE)
    coefficients = np.linalg.solve(terms.T @ terms + np.diag(variance / _USUAL**2), terms.T @ gaps)
    explained = terms @ coefficients
    is_explained = np.mean((gaps - explained) ** 2) < _MOST_MISFIT**2
    if explained @ explained < _SIGNIFICANT * variance:
        return Bent(Bend(), is_explained)
    bend = Bend(*coefficients.tolist())
    widening = (bend.root_at(Z_95) - bend.root_at(-Z_95)) / (2 * Z_95)
    is_small = 1 / _MOST_FACTOR < widening < _MOST_FACTOR and abs(bend.centre) < _MOST_SHIFT
    return Bent(bend if is_small else Bend(), is_small and is_explained)
