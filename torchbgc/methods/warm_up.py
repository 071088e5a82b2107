"""When PMMH's warm-up has taught its proposal enough, and when it must begin again."""

import math
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor

from torchbgc.methods.luck import proposals_to_outweigh
from torchbgc.methods.pool import Pool, Round, latest
from torchbgc.methods.refitting import NOISY, numbers_in_a_gaussian
from torchbgc.methods.weights import effective_size

#: Chains converge on about this many effective weights, which make over half as many effective draws.
WEIGHTS_NEEDED = 1000
#: Unasked, it takes at most so many batches at first, and so many after a new start, which has much to go on.
_MOST_BATCHES, _BATCHES_AFTER_A_NEW_START = 12, 1
#: Under a noisy likelihood, it goes on until it has done this share of the work that the draws would take at
#: its latest rate.
_SHARE_OF_THE_WORK = 0.2
#: If the mixture adds more than this to the variance of the log-weights, a random walk does better.
_POOREST_FIT = 4.0
#: A run on a noisy filter takes about this many proposals. If one weight is so heavy that going on would take
#: more, the draws begin again, but only so often.
_FOR_A_NEW_START, _MOST_NEW_STARTS = 10_000, 4


class WarmUp(NamedTuple):
    #: The draws that it plans so far.
    draws: int
    #: The proposals that there is still something to learn from.
    recent: tuple[Round, ...] = ()
    batches_left: int = _MOST_BATCHES
    #: The log-weights of each stretch of draws that a heavy weight ended, and that now counts as warm-up.
    given_up: tuple[Tensor, ...] = ()

    @property
    def has_a_new_start_left(self) -> bool:
        return len(self.given_up) < _MOST_NEW_STARTS

    def having_seen(self, proposed: Round) -> "WarmUp":
        return self._replace(recent=latest([*self.recent, proposed]))

    def begun_again(self, log_weights: Tensor, more_draws: int) -> "WarmUp":
        given_up = (*self.given_up, log_weights)
        return WarmUp(self.draws + more_draws, self.recent, _BATCHES_AFTER_A_NEW_START, given_up)


def has_taught_enough(pool: Pool, latest_log_weights: Tensor, proposals: int, variance: float) -> bool:
    """After so many proposals, under a log-likelihood of this variance."""
    if variance > NOISY:
        rate = effective_size(latest_log_weights) / len(latest_log_weights)
        return rate * proposals >= _SHARE_OF_THE_WORK * WEIGHTS_NEEDED
    # A fit of so many numbers to n effective points adds numbers / n to the variance of the log-weights. This n
    # makes the work before and after the end of warm-up least.
    best_size = math.sqrt(numbers_in_a_gaussian(pool.u.shape[1]) * WEIGHTS_NEEDED)
    return effective_size(pool.log_weights) >= best_size


def is_a_poor_fit(acceptance: float, variance: float) -> bool:
    """Whether independent proposals are accepted far less often than the likelihood's variance explains."""
    # Normal log-weights of variance v are accepted at the rate 2 Phi(-sqrt(v / 2)) (Pitt et al. 2012).
    of_the_log_weights = 2 * NormalDist().inv_cdf(max(acceptance, 1e-9) / 2) ** 2
    return of_the_log_weights > 2 * variance + _POOREST_FIT


def is_worth_a_new_start(log_weights: Tensor) -> bool:
    return proposals_to_outweigh(log_weights) > _FOR_A_NEW_START
