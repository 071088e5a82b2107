"""Judge whether a variable's values lie far outside a model's predictions, and say so in words.

A rule fires only on a misfit that is both large and beyond chance. So thousands of values do not make a small
flaw a problem, and three values can still show a gross one.
"""

from typing import NamedTuple

import numpy as np

from torchbgc.data.clock import describe_time

#: A normal's 95% range reaches this many SDs from its centre.
Z_95 = 1.96
#: One value this many SDs out is a misfit. Chance gives that to one value in 1.7 million.
_GROSS = 5.0
#: So is this share of values beyond this many SDs, where chance gives 0.27%. Errors of twice their stated size
#: give 13%.
_FAR, _FAR_SHARE = 3.0, 0.1
#: So are values whose mean rank among their predictions is this far from a half, as a bias of 1.8 SD makes it.
_ONE_SIDED = 0.4
#: After a fit, less will do. Noise that has widened to take in any bias at all leaves at most 0.34.
_ONE_SIDED_AFTER_A_FIT = 0.3
#: An inferred error widens until an outlier is a few SDs out, and the other values then crowd together. So a
#: value beyond `_APART` SDs is set against the others' scatter, and is a misfit at `_STANDS_OUT` times that.
_APART, _STANDS_OUT = 2.0, 6.0
#: Fewer others may crowd together only because the parameters were fitted to them.
_FEWEST_OTHERS = 7
#: It also widens to cover a curve of the wrong shape. That is a misfit if the values miss the predictions by
#: this many times the scatter between neighbours in time, which is an autocorrelation of 0.75.
_SYSTEMATIC = 2.0
#: It ends every problem of a gross misfit.
ADVICE = "Check those values and their units, and whether the model and its errors suit them."
#: Censored values and small counts often score 0, which shows no scatter. This share of them is too many.
_MOST_ZEROS = 0.25
#: No rule fires on what a right model would give a variable more often than this.
_CHANCE = 1e-4


class Comparison(NamedTuple):
    """Values against their predictions. Each field has an entry for each value, which is NaN if it has none."""

    #: The normal score of the chance of a value so far out, with its side as the sign. Where that chance is
    #: uncertain, it errs towards 0.
    score: np.ndarray
    #: The distance from the predicted median, in SDs that are taken from the 95% range.
    distance: np.ndarray
    #: The predicted share of lower values. Half of the equal ones count, as do half of those under a limit.
    rank: np.ndarray
    #: The predicted 95% range.
    low: np.ndarray
    high: np.ndarray


class Compared(NamedTuple):
    """One variable. A censored value is its limit."""

    name: str
    values: np.ndarray
    censored: np.ndarray
    days: np.ndarray
    origin: np.datetime64 | None
    comparison: Comparison
    #: Whether any parameters were fitted to these same values, and whether the size of their errors was.
    fitted: bool = False
    error_inferred: bool = False
    #: Where each value was taken, in words.
    places: np.ndarray | None = None
    #: That of `days`, under a model with another unit of time.
    unit: str = "day"

    @property
    def judged(self) -> np.ndarray:
        return ~np.isnan(self.comparison.score)

    def at_its_worst(self) -> "Compared":
        """With no benefit of the doubt. If this shows no misfit, more members would show none."""
        found = self.comparison
        worse = np.abs(found.distance) > np.abs(found.score)
        return self._replace(comparison=found._replace(score=np.where(worse, found.distance, found.score)))


def misfit(variable: Compared, independent: bool = True) -> str | None:
    """What is wrong, if anything. A forecast's errors are not `independent`, so many count as one."""
    from scipy.special import bdtrc, ndtr, ndtri

    count = int(variable.judged.sum())
    if not count:
        return None
    size = np.abs(variable.comparison.score)
    gross = size > max(_GROSS, -ndtri(_CHANCE / count))
    far = size > _FAR
    many = far.sum() >= _FAR_SHARE * count and bdtrc(far.sum() - 1, count, 2 * ndtr(-_FAR)) < _CHANCE
    if independent and many:
        return _outside(variable, far, f"far outside the model's predictions, by over {_FAR:g} SD")
    if gross.any():
        return _outside(variable, gross, f"far outside the model's predictions, by over {_GROSS:g} SD")
    if not independent:
        return None
    if variable.error_inferred and np.mean(size == 0) <= _MOST_ZEROS:
        return _one_sided(variable) or _standing_out(variable) or _systematic(variable)
    return _one_sided(variable)


def _one_sided(variable: Compared) -> str | None:
    from scipy.special import ndtr

    rank = variable.comparison.rank
    lean = np.nanmean(rank) - 0.5
    chance = 2 * ndtr(-abs(lean) * np.sqrt(12 * variable.judged.sum()))  # a uniform rank's variance is 1/12
    if abs(lean) < (_ONE_SIDED_AFTER_A_FIT if variable.fitted else _ONE_SIDED) or chance > _CHANCE:
        return None
    side = "above" if lean > 0 else "below"
    on_that_side = (rank - 0.5) * lean > 0
    typical = np.median(np.abs(variable.comparison.distance[on_that_side]))
    return _outside(variable, on_that_side, f"{side} the model's predictions, typically by {typical:.1f} SD")


def _standing_out(variable: Compared) -> str | None:
    """By Student's t against the other values, allowing for each value that could have been the one."""
    from scipy.special import stdtrit

    score = variable.comparison.score
    others = score[(np.abs(score) <= _APART) & ~variable.censored]
    if len(others) < _FEWEST_OTHERS:
        return None
    least = max(_STANDS_OUT, -stdtrit(len(others) - 1, _CHANCE / len(score)))
    apart = (np.abs(score) > _APART) & (np.abs(score - others.mean()) > least * others.std(ddof=1))
    if not apart.any():
        return None
    how = f"far outside the scatter of the others, by over {_STANDS_OUT:g} times, which has inflated the error"
    return _outside(variable, apart, how)


def _systematic(variable: Compared) -> str | None:
    """By von Neumann's ratio, over the times of one series. The values at one time count as one."""
    from scipy.special import ndtr

    score = variable.comparison.score
    _, time = np.unique(variable.days[variable.judged], return_inverse=True)
    series = np.bincount(time, score[variable.judged]) / np.sqrt(np.bincount(time))
    if variable.places is not None or len(series) < _FEWEST_OTHERS:
        return None
    miss = np.sqrt(np.mean(series**2))
    scatter = np.sqrt(np.mean(np.diff(series) ** 2) / 2)
    if miss <= _SYSTEMATIC * scatter or ndtr(-(1 - (scatter / miss) ** 2) * np.sqrt(len(series))) > _CHANCE:
        return None
    least = min(_SYSTEMATIC * scatter, np.nanmax(np.abs(score)))
    how = (
        f"to one side of the predictions for long stretches, by over {_SYSTEMATIC:g} times the scatter between "
        "neighbours, which has inflated the error"
    )
    return _outside(variable, np.abs(score) >= least, how)


def _outside(variable: Compared, which: np.ndarray, how: str) -> str:
    found = variable.comparison
    # The rules go by the score. Where a prediction's tail is thin, that is the larger of the two.
    distance = np.fmax(np.abs(found.score), np.where(np.isfinite(found.distance), np.abs(found.distance), 0))
    worst = np.flatnonzero(which)[distance[which].argmax()]
    count = int(which.sum())
    lie = "lie" if count > 1 else "lies"
    when = describe_time(float(variable.days[worst]), variable.origin, variable.unit)
    where = "" if variable.places is None else f" ({variable.places[worst]})"
    beyond = "over " if variable.comparison.score[worst] > 0 else "under "
    value = f"{beyond if variable.censored[worst] else ''}{variable.values[worst]:.4g}"
    how_far = f"{distance[worst]:,.1f} SD out" if np.isfinite(distance[worst]) else "impossible"
    return (
        f"{count:,} of the {variable.judged.sum():,} values of {variable.name} {lie} "
        f"{how}. The worst is at {when}{where}: {value} is {how_far}, where the 95% range is "
        f"{found.low[worst]:.4g} to {found.high[worst]:.4g}."
    )
