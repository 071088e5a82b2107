"""How noisy a likelihood is, and how many particles make it as noisy as is best."""

from torch import Tensor

from torchbgc.likelihoods.abilities import UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.methods.base import Context

#: The variance of the log-likelihood that gives the most effective draws for their cost (Doucet et al. 2015).
GOAL_VARIANCE = 1.0
#: Particles come in multiples of this, since fewer would leave a block's lanes idle.
FEWEST_PARTICLES = 16
#: A variance rests on at least this many estimates in all, and this many at each point. That is within 20%.
_ESTIMATES, _ESTIMATES_AT_A_POINT = 64, 8
#: The variance given to a point where an estimate was 0: very noisy, but finite.
_DEAD_VARIANCE = 10.0
#: A large variance does not fall in proportion to the particles, so they grow at most this much between looks.
_MOST_GROWTH, _LOOKS = 4, 4
#: Within this factor of the goal, one proportional step lands near enough.
_NEAR_ENOUGH = 2


def likelihood_variance(likelihood: Likelihood, points: Tensor, context: Context) -> float:
    """The median over these unconstrained points."""
    repeats = max(_ESTIMATES_AT_A_POINT, _ESTIMATES // len(points))
    parameters = likelihood.system.space.parameters_at(points.repeat(repeats, 1))
    estimates = context.evaluate(likelihood, parameters).log_likelihood.view(repeats, -1)
    return float(estimates.var(0).nan_to_num(_DEAD_VARIANCE).quantile(0.5))


def choose_particles(
    likelihood: UsesParticles, points: Tensor, particles: int, most: int, context: Context
) -> int:
    """Starting from `particles`, those that give the goal's variance at these points."""
    for _ in range(_LOOKS):
        ratio = likelihood_variance(likelihood.with_particles(particles), points, context) / GOAL_VARIANCE
        blocks = round(particles * min(ratio, _MOST_GROWTH) / FEWEST_PARTICLES)
        particles = min(most, FEWEST_PARTICLES * max(1, blocks))
        if ratio < _NEAR_ENOUGH or particles == most:
            break
    return particles
