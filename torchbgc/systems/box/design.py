"""A sampling design, for synthetic observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchbgc.data.files import Source
from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import Model
from torchbgc.modelling.observation import NormalError
from torchbgc.systems.box.timeline import Series, Timeline

#: The days between samples, or the days themselves.
When = float | Sequence[float] | np.ndarray
_WEEK = 7.0
#: More samples than this of one variable can only come from a mistake in the interval.
_MOST_SAMPLES = 1e6
#: The last day counts as within the run, whatever the rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Design:
    """What to observe, when, and how well."""

    #: For each variable, the days between samples, or a list of days.
    times: Mapping[str, When] = field(default_factory=dict)
    #: The SD of each variable's error, where it should differ from the model's.
    errors: Mapping[str, float] = field(default_factory=dict)
    #: A real file, whose variables and times are used.
    like: Source = None

    def applied_to(self, model: Model) -> Model:
        """The model with this design's errors."""
        for name in [*self.times, *self.errors]:
            if name not in model.observed:
                raise InputError(unknown("observed variable", name, model.observed))
        for name, sd in self.errors.items():
            error = model.observed[name]
            if not isinstance(error, NormalError):
                raise InputError(f"The design gives {name} an SD, but its {type(error).__name__} takes none.")
            if isinstance(error.size, str) and error.size in model.parameters:
                model = model.with_values({error.size: sd if error.variance is None else sd**2})
            else:
                model = model._with(observed={**model.observed, name: replace(error, sd=sd, variance=None)})
        return model

    def schedule(self, timeline: Timeline) -> Timeline:
        """The timeline with this design's times. With none, and no file, every variable is sampled weekly."""
        first = timeline.grid[0]
        last = timeline.grid[-1]
        series = dict(timeline.observations)
        wanted = self.times
        if not wanted and not any(len(one.times) for one in series.values()):
            wanted = dict.fromkeys(series, min(_WEEK, last - first) or 1)
        for name, when in wanted.items():
            times = _sample_times(name, when, first, last)
            series[name] = Series(times, values=np.ones(len(times)), censored=np.zeros(len(times), dtype=bool))
        return replace(timeline, observations=series)


def _sample_times(name: str, when: When, first: float, last: float) -> np.ndarray:
    given = np.array(when, dtype=float)
    if given.ndim:
        times = np.sort(given)
    elif (last - first) / _MOST_SAMPLES <= given < np.inf:
        times = np.arange(first + float(given), last + _ROUNDING, float(given))
    else:
        raise InputError(f"The days between samples of {name} must be positive, not {when}.")
    if not ((times >= first) & (times <= last + _ROUNDING)).all():
        raise InputError(f"The design samples {name} outside the run, which is day {first:g} to day {last:g}.")
    return times
