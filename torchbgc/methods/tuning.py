"""Choose the filter and its particles, by measuring how noisy each choice is.

A noise of variance v in the log-likelihood divides the effective draws by about exp(v) (Pitt et al. 2012;
Doucet et al. 2015). So the best choice has the least operations * exp(v).
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchbgc.likelihoods.abilities import CanLosePaths, Focus, HasRivals, UsesParticles
from torchbgc.likelihoods.base import Likelihood
from torchbgc.likelihoods.lost_paths import gap_to_blind
from torchbgc.methods import budget
from torchbgc.methods.base import Context

#: Particles come in multiples of this, since fewer would leave a block's lanes idle.
_FEWEST_PARTICLES, _FEWEST_ON_A_GPU = 16, 32
#: The noise varies over a posterior, so it is measured at this many points. So many estimates at each give its
#: variance within about 20%.
NOISE_POINTS, ESTIMATES_AT_A_POINT = 8, 8
#: The variance given to a point where an estimate was 0: very noisy, but finite.
_DEAD_VARIANCE = 10.0
#: A large variance does not fall in proportion to the particles, so they grow at most this much between looks.
_MOST_GROWTH, _LOOKS = 4, 4
#: At a first look, the particles cost about as much as all else does. Beside the dearest guide they cost less.
_FIRST_LOOK, _CAREFUL_LOOK = 2.0, 1.25
#: In theory the variance falls in proportion to the particles. With heavy-tailed weights it goes by this power.
_FALL = 0.75
#: A filter may take at most this share of the budget for a whole run, which needs some ten thousand of them.
_LARGEST_SHARE = 1e-4
#: Above this variance, the mean of the estimates' logarithms no longer tells what they estimate.
_LOG_NORMAL_UP_TO = 2.0
#: By chance, the highest of some ten looks is this many standard errors too high.
_BY_CHANCE = 1.5


Counts = TypeVar("Counts", float, np.ndarray)


class Setting(NamedTuple):
    """One of a likelihood's rivals, and its particles if it has any."""

    rival: int
    particles: int | None


class Noise(NamedTuple):
    """Of the log-likelihood's estimates at some points."""

    means: Tensor
    variances: Tensor

    @classmethod
    def at(cls, likelihood: Likelihood, points: Tensor, context: Context) -> "Noise":
        parameters = likelihood.system.space.parameters_at(points.repeat(ESTIMATES_AT_A_POINT, 1))
        return cls.of(context.evaluate(likelihood, parameters).log_likelihood)

    @classmethod
    def of(cls, log_likelihoods: Tensor) -> "Noise":
        """From estimates at all of the points in turn, and then again."""
        estimates = log_likelihoods.view(ESTIMATES_AT_A_POINT, -1)
        return cls(estimates.mean(0), estimates.var(0).nan_to_num(_DEAD_VARIANCE))

    @property
    def variance(self) -> float:
        return _without_extremes(self.variances)

    @property
    def log_likelihoods(self) -> Tensor:
        """A cautious guess at the true ones."""
        return self.means + self.variances.clamp_max(_LOG_NORMAL_UP_TO) / 2

    def variance_beside(self, others: Iterable["Noise"]) -> float:
        """A filter that seldom finds some paths can look quiet, but its estimates are lower than others.

        For a log-normal noise the shortfall is half the variance, so it stands in for that half if it is more.
        """
        half = self.variance / 2
        return half + max(half, *(self._clear_shortfall(other) for other in others))

    def _clear_shortfall(self, other: "Noise") -> float:
        gaps = (other.log_likelihoods - self.means).nan_to_num(0, _DEAD_VARIANCE, -_DEAD_VARIANCE)
        variance = float((self.variances + other.variances).mean()) / (len(gaps) * ESTIMATES_AT_A_POINT)
        return _without_extremes(gaps) - _BY_CHANCE * math.sqrt(variance)


def _without_extremes(values: Tensor) -> float:
    """Their mean, without the least and the greatest."""
    return float((values.sort().values[1:-1] if len(values) > 2 else values).mean())


def _fall(measured: Setting, particles: Counts) -> Counts:
    """The variance with so many particles, over that which was measured."""
    return ((measured.particles or 1) / particles) ** _FALL


class Tuned(NamedTuple):
    setting: Setting
    #: That of the log-likelihood.
    variance: float


class Tuner:
    def __init__(self, likelihood: Likelihood, focus: Focus | None = None) -> None:
        self.rivals: Sequence[Likelihood] = (
            likelihood.rivals(focus) if isinstance(likelihood, HasRivals) else [likelihood]
        )
        has_noise = likelihood.system.noise_size > 0
        self.is_adjustable = isinstance(likelihood, UsesParticles) and likelihood.adjustable and has_noise
        self._particles = likelihood.particles if isinstance(likelihood, UsesParticles) else None
        self.fewest_particles = (
            _FEWEST_ON_A_GPU if likelihood.system.target.multiprocessors else _FEWEST_PARTICLES
        )
        self._most_operations = _LARGEST_SHARE * budget.whole_run(likelihood)

    def at(self, setting: Setting) -> Likelihood:
        rival = self.rivals[setting.rival]
        return (
            rival.with_particles(setting.particles)
            if isinstance(rival, UsesParticles) and setting.particles
            else rival
        )

    def cheapest(self, rival: int = 0) -> Setting:
        return Setting(rival, self.fewest_particles if self.is_adjustable else self._particles)

    def most_careful(self) -> Setting:
        """The rival that is least likely to miss any paths, with particles that add little to its cost."""
        return self._costing(len(self.rivals) - 1, _CAREFUL_LOOK)

    def next_above(self, setting: Setting) -> Setting:
        """With the next count of particles, if the budget allows one."""
        if not self.is_adjustable:
            return setting
        counts = self._choices(setting.rival)[0].tolist()
        above = (count for count in counts if count > (setting.particles or 1))
        return setting._replace(particles=next(above, setting.particles))

    def is_capped(self, setting: Setting) -> bool:
        return self.is_adjustable and setting.particles == self._choices(setting.rival)[0][-1]

    def tune(self, points: Tensor, context: Context) -> Tuned:
        """The best setting at these unconstrained points. A guide that is seen to lose paths cannot win."""
        if not self.rivals[0].noisy:
            return Tuned(self.cheapest(), 0.0)
        tuned = self._best_of(range(len(self.rivals)), points, context)
        blind = [n for n, rival in enumerate(self.rivals) if not isinstance(rival, CanLosePaths)]
        parameters = self.rivals[0].system.space.parameters_at(points)
        if blind and gap_to_blind(self.at(tuned.setting), parameters, context.source):
            return self._best_of(blind, points, context)
        return tuned

    def _best_of(self, rivals: Sequence[int], points: Tensor, context: Context) -> Tuned:
        looks: dict[Setting, Noise] = {}
        for rival in rivals:
            if looks and self._least_price(looks) < math.log(budget.operations(self.at(self.cheapest(rival)))):
                continue  # it would lose even with no noise at all
            setting = self._costing(rival, _FIRST_LOOK)
            looks[setting] = Noise.at(self.at(setting), points, context)
        for _ in range(_LOOKS):
            measured, hoped = self._most_hopeful(looks)
            setting = self._towards(measured, hoped)
            if setting in looks:
                break
            looks[setting] = Noise.at(self.at(setting), points, context)
        measured, hoped = self._most_hopeful(looks)
        setting = self._towards(measured, hoped)
        return Tuned(setting, looks[measured].variance * _fall(measured, setting.particles or 1))

    def _costing(self, rival: int, times: float) -> Setting:
        """With the particles that make it so many times as dear as the fewest do."""
        if not self.is_adjustable:
            return self.cheapest(rival)
        counts, costs = self._choices(rival)
        return Setting(rival, int(counts[np.abs(costs - times * costs[0]).argmin()]))

    def _choices(self, rival: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts of particles that are allowed, and their operations."""
        if not self.is_adjustable:
            return np.array([self._particles or 1]), np.array(
                [budget.operations(self.at(self.cheapest(rival)))]
            )
        one, two = (budget.operations(self.at(Setting(rival, n * self.fewest_particles))) for n in (1, 2))
        blocks = np.unique(np.geomspace(1, 2**10, 21).round())  # each is about 1.4 times the last
        costs = one + (blocks - 1) * (two - one)
        allowed = max(_MOST_GROWTH, int((costs <= self._most_operations).sum()))
        return blocks[:allowed].astype(int) * self.fewest_particles, costs[:allowed]

    def _forecasts(self, looks: dict[Setting, Noise]) -> dict[Setting, tuple[float, Setting]]:
        """From each rival's look with the most particles: the least log price that it promises, and where."""
        forecasts = {}
        for rival in {setting.rival for setting in looks}:
            own = [setting for setting in looks if setting.rival == rival]
            measured = max(own, key=lambda setting: setting.particles or 1)
            counts, costs = self._choices(rival)
            variances = looks[measured].variance_beside(looks.values()) * _fall(measured, counts)
            prices = np.log(costs) + self._harm(rival) * variances
            best = Setting(rival, measured.particles and int(counts[prices.argmin()]))
            forecasts[measured] = (float(prices.min()), best)
        return forecasts

    def _harm(self, rival: int) -> float:
        likelihood = self.rivals[rival]
        return likelihood.harm_of_noise if isinstance(likelihood, UsesParticles) else 1.0

    def _least_price(self, looks: dict[Setting, Noise]) -> float:
        return min(price for price, _ in self._forecasts(looks).values())

    def _most_hopeful(self, looks: dict[Setting, Noise]) -> tuple[Setting, Setting]:
        """The look that promises most, and the setting that it points to."""
        forecasts = self._forecasts(looks)
        measured = min(forecasts, key=lambda setting: forecasts[setting][0])
        return measured, forecasts[measured][1]

    def _towards(self, measured: Setting, hoped: Setting) -> Setting:
        if not measured.particles or not hoped.particles:
            return hoped
        counts = self._choices(hoped.rival)[0]
        return hoped._replace(
            particles=int(counts[counts <= min(hoped.particles, _MOST_GROWTH * measured.particles)][-1])
        )
