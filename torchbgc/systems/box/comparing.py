"""Set a box's observations against an ensemble's predictions of them, under any `Observation`.

Among the members' replicas, a value's rank gives its chance. Beyond them there are two estimates, and the
milder is taken. The observation's density knows the error's tail, but takes the outermost member for the
outermost state there can be. Extrapolating the replicas allows for states further out, but cannot know the
error's tail.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import random_source
from torchbgc.modelling.noise import SourceNoise
from torchbgc.modelling.observation import ABOVE, BELOW, Prediction
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array
from torchbgc.results.misfit import Z_95, Compared, Comparison, misfit
from torchbgc.systems.base import Paths
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.box.timeline import Series

#: The most states to compare at a time, which is 32 MB in float64.
_NUMBERS_AT_ONCE = 2**22
#: Fewer replicas than this do not show where their 95% range ends.
_FEWEST_REPLICAS = 100
#: For counts that are nearly always 0, the 95% range is taken as at least this share of the whole range.
_NARROWEST = 1e-3


class Expected(NamedTuple):
    """The members' states at some rows of the timeline. A member that failed holds NaN."""

    rows: np.ndarray
    states: Tensor  # [rows, states, members]


def in_batches(box: BoxSystem, rows: np.ndarray, members: int) -> list[np.ndarray]:
    size = max(1, _NUMBERS_AT_ONCE // (members * len(box.equations.states)))
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def along_paths(box: BoxSystem, paths: Tensor, repeats: int = 1) -> Iterator[Expected]:
    """From [steps + 1, states, paths], with each path repeated in place."""
    segments = box.timeline.stops - 1
    for rows in in_batches(box, np.arange(len(segments)), paths.shape[2] * repeats):
        yield Expected(rows, paths[segments[rows]].repeat_interleave(repeats, 2))


def compare(
    box: BoxSystem, expected: Iterable[Expected], parameters: Tensor, source: np.random.Generator
) -> list[Compared]:
    """Each variable that has values. `parameters` has a row for each member."""
    timeline = box.timeline
    p = list(parameters.double().T)
    tables = {
        name: np.full((len(Comparison._fields), len(series.times)), np.nan)
        for name, series in timeline.observations.items()
    }
    for rows, states in expected:
        for name, series in timeline.observations.items():
            _, here, in_batch = np.intersect1d(timeline.rows[name], rows, return_indices=True)
            if len(here):
                some = series.select(here)
                x = list(states[in_batch].double().unbind(1))
                prediction = box.equations.predict(name, x, p, some.details_like(x[0]))
                tables[name][:, here] = _compared(prediction, some, source)
    return [
        Compared(
            name,
            series.values,
            series.censored,
            series.times,
            timeline.origin,
            Comparison(*tables[name]),
            unit=timeline.unit,
        )
        for name, series in timeline.observations.items()
        if len(series.times)
    ]


def forecast_misfit(box: BoxSystem, paths: Paths, seed: int) -> Findings:
    """Whether later observations lie far outside a forecast."""
    variables = compare(box, along_paths(box, paths.states), paths.parameters, random_source(seed, "fit"))
    if not any(variable.judged.any() for variable in variables):
        return Findings()
    found = filter(None, (misfit(variable, independent=False) for variable in variables))
    advice = "Check those values and their units. If they are right, the forecast has failed."
    return Findings(problems=[f"{words} {advice}" for words in found], checks=["fit"])


def _compared(prediction: Prediction, series: Series, source: np.random.Generator) -> Comparison:
    """The prediction is of [values, members]."""
    from scipy.special import ndtri

    values = series.values
    lay_below, lay_above = series.kinds == BELOW, series.kinds == ABOVE
    state = prediction.state
    drawn = prediction.sample(SourceNoise(source, like=state))
    replicas = np.sort(as_array(torch.where(state.isnan(), math.nan, drawn)), axis=1)  # NaN sorts last
    sound = np.maximum((~np.isnan(replicas)).sum(1), 1)
    least, low, median, high, most = (
        replicas[np.arange(len(values)), np.round(level * (sound - 1)).astype(int)]
        for level in (0, 0.025, 0.5, 0.975, 1)
    )
    at_or_below = np.where(lay_above, 1, (replicas <= values[:, None]).sum(1) / sound)
    at_or_above = np.where(lay_below, 1, (replicas >= values[:, None]).sum(1) / sound)
    rank = (at_or_below + 1 - at_or_above) / 2
    above = (values > median) & ~lay_below | lay_above
    tail = np.minimum(at_or_below, at_or_above).clip(max=0.5)

    def from_median(x: np.ndarray, logarithmic: np.ndarray | bool) -> np.ndarray:
        return np.where(logarithmic, np.abs(np.log(x / median)), np.abs(x - median))

    with np.errstate(all="ignore"):
        positive = prediction.observation.positive & (low > 0)
        edge = np.where(above, high, low)
        distance = Z_95 * from_median(values, positive) / from_median(edge, positive)
        holds_median = lay_below & (values >= median) | lay_above & (values <= median) | (values == median)
        distance = np.where(holds_median, 0, distance)

        towards_zero = positive & ~above
        reach = from_median(values, towards_zero)
        outermost = from_median(np.where(above, most, least), towards_zero)
        by_replicas = _extrapolated(reach, from_median(edge, towards_zero), outermost, -ndtri(1 / (sound + 1)))
        length = np.where(towards_zero, values * reach, reach)
        by_density = _score_by_density(prediction, series, length, sound)
        size = np.where(tail > 0, -ndtri(tail), np.fmin(by_replicas, by_density))

    side = np.where(sound < _FEWEST_REPLICAS, np.nan, np.where(above, 1, -1))
    return Comparison(side * size, side * distance, np.abs(side) * rank, low, high)


def _extrapolated(reach: np.ndarray, edge: np.ndarray, outermost: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The score at `reach`, from the replicas' 95% edge and their outermost, which has `score`.

    It takes the tail as log-normal, which is heavier than most. So a Gaussian's 6 SD score about 5.
    """
    slope = (score - Z_95) / np.log(outermost / np.maximum(edge, _NARROWEST * outermost))
    return score + slope * np.log(reach / outermost)


def _score_by_density(
    prediction: Prediction, series: Series, length: np.ndarray, sound: np.ndarray
) -> np.ndarray:
    """A tail holds at most its density times its `length` from the median, if no heavier than Cauchy's."""
    from scipy.special import ndtri_exp

    y = prediction.state.new_tensor(series.values)[:, None]

    def averaged(log_terms: Tensor) -> np.ndarray:
        return as_array(torch.where(log_terms.isnan(), -math.inf, log_terms).logsumexp(1)) - np.log(sound)

    log_tail = averaged(prediction.log_prob(y)) + np.log(length)
    for kind in np.intersect1d([BELOW, ABOVE], series.kinds).tolist():
        log_tail = np.where(series.kinds == kind, averaged(prediction.log_term(y, kind)), log_tail)
    return -ndtri_exp(np.minimum(log_tail, math.log(0.5)))
