"""The posterior of a twin, by importance sampling that starts from its known truth.

The truth is itself a draw from that posterior, so no search is needed. But any other mode is missed.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import no_keys
from torchbgc.likelihoods.abilities import Pointwise
from torchbgc.likelihoods.differences import central_differences
from torchbgc.methods import budget
from torchbgc.methods.base import Context
from torchbgc.methods.mixture import Gaussian
from torchbgc.methods.offers import Offers
from torchbgc.methods.pool import Pool, Round, latest
from torchbgc.methods.refitting import improved
from torchbgc.methods.search import MOST_POINTS, round_size
from torchbgc.methods.warping import Proposal
from torchbgc.methods.weights import effective_size, systematic_picks

#: So many effective points give an SD within 7%, and a mean over twins far better.
_WANTED_SIZE = 100
#: Short of that, it stops once its rounds are worth about three seconds, and there have been so many.
_FOR_A_TWIN, _FEWEST_ROUNDS = 1.2e11, 3
#: But while fewer points than this count, the posterior has not been found, and it goes on to so many rounds.
_LEAST_SIZE, _MOST_ROUNDS = 5, 16
#: The step of the differences, in the prior's SDs. It is large enough for float32.
_STEP = 3e-3
#: Each step of scoring is one narrow batch, and so costs a fraction of a round.
_SCORINGS = 3


class Weighted(NamedTuple):
    u: Tensor
    #: They add up to 1.
    weights: Tensor
    is_found: bool

    def picked(self, count: int, source: np.random.Generator) -> Tensor:
        return self.u[systematic_picks(self.weights, count, source)]

    @property
    def sds(self) -> Tensor:
        variances = Gaussian.fit(self.u, self.weights).covariance.diagonal()
        return (variances / (1 - self.weights.square().sum())).sqrt()


def posterior_near(truth: Tensor, prior: Gaussian, likelihood: Pointwise, context: Context) -> Weighted:
    """The truth and the prior's moments are on the unconstrained scale. The likelihood has no noise."""
    size = round_size(likelihood)
    offers = Offers(likelihood, context)
    proposal = Proposal.plain(_first_guess(truth, prior, likelihood).mixture())
    rounds: tuple[Round, ...] = ()
    usual_rounds = max(_FEWEST_ROUNDS, _FOR_A_TWIN / (size * budget.operations(likelihood)))
    for done in range(1, _MOST_ROUNDS + 1):
        rounds = latest([*rounds, offers.propose(proposal, size).round])
        pool = Pool.of(rounds)
        effective = effective_size(pool.log_weights)
        if effective >= _WANTED_SIZE:
            return Weighted(pool.u, pool.log_weights.softmax(0), is_found=True)
        proposal = improved(proposal, pool, context.source)
        if done >= usual_rounds and effective >= _LEAST_SIZE:
            break
    # The last fit has learnt from the logarithms of all the weights, so it is surer than the few that count.
    u = proposal.likely_draws(context.source, MOST_POINTS)
    return Weighted(u, torch.full_like(u[:, 0], 1 / len(u)), is_found=effective >= _LEAST_SIZE)


def _first_guess(truth: Tensor, prior: Gaussian, likelihood: Pointwise) -> Gaussian:
    """By a few steps of scoring. Near the truth, the squares of the terms' slopes add up to the information."""
    steps = (_STEP * prior.covariance.diagonal().sqrt()).diag()[None]
    precision = torch.cholesky_inverse(prior.root)
    guess, highest = Gaussian(truth, prior.covariance), -math.inf
    point = truth
    for _ in range(_SCORINGS):
        (terms,), (slopes,) = central_differences(
            partial(_terms, likelihood), point[None], point + steps, point - steps
        )
        pull = precision @ (prior.mean - point)
        height = float(terms.sum() - pull @ (prior.mean - point) / 2)
        if height > highest:
            guess, highest = Gaussian(point, torch.linalg.inv(precision + slopes.T @ slopes)), height
            point = point + guess.covariance @ (slopes.sum(0) + pull)
        else:
            point = (point + guess.mean) / 2
    return guess


def _terms(likelihood: Pointwise, u: Tensor) -> Tensor:
    parameters = likelihood.system.space.parameters_at(u)
    return likelihood.pointwise(parameters, no_keys(parameters))
