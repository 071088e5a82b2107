"""A sampling design, for synthetic observations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchbgc.data.files import Source
from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import Model
from torchbgc.modelling.observation import NormalError, Observation
from torchbgc.modelling.student import StudentTError
from torchbgc.systems.box.series import named_columns
from torchbgc.systems.box.timeline import Series, Timeline

#: The time between samples, or the times themselves, in the model's unit.
When = float | Sequence[float] | np.ndarray
_WEEK = 7.0
#: More samples than this of one variable can only come from a mistake in the interval.
_MOST_SAMPLES = 1e6
#: The last day counts as within the run, whatever the rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Design:
    """What to observe, when, and how well."""

    #: For each variable, the time between samples, or a list of times.
    times: Mapping[str, When] = field(default_factory=dict)
    #: The SD of each variable's error, where it should differ from the model's.
    errors: Mapping[str, float] = field(default_factory=dict)
    #: A real file, whose variables and times are used.
    like: Source = None

    def applied_to(self, model: Model) -> Model:
        """The model with this design's errors."""
        model = model.observing([*self.times, *self.errors])
        for name in self.errors:
            if name not in model.observed:
                raise InputError(unknown("observed variable", name, model.observed))
        for name, sd in self.errors.items():
            error = model.observed[name]
            if not isinstance(error, NormalError | StudentTError):
                raise InputError(f"The design gives {name} an SD, but its {type(error).__name__} takes none.")
            is_variance = error.sd is None
            size = error.size if isinstance(error, NormalError) else error.sd
            if isinstance(size, str) and size in model.parameters:
                model = model.with_values({size: sd**2 if is_variance else sd})
            else:
                changed = replace(error, sd=sd, **{"variance": None} if is_variance else {})  # type: ignore[arg-type]
                model = model._with(observed={**model.observed, name: changed})
        return model

    def schedule(self, timeline: Timeline, model: Model | None = None) -> Timeline:
        """The timeline with this design's times. With none, and no file, all variables are sampled regularly.

        `model` is in scalars. Without it, every observation is of an instant.
        """
        series = dict(timeline.observations)
        observed = model.observed if model else dict.fromkeys(series, NormalError(1.0))
        wanted = {one: when for name, when in self.times.items() for one in _elements(name, observed)}
        if not wanted and not any(len(one.times) for one in series.values()):
            usual = _WEEK if timeline.unit == "day" else max(1, model.step if model else 1)
            usual = min(usual, timeline.grid[-1] - timeline.grid[0]) or 1
            wanted = {name: usual for name, one in observed.items() if not named_columns(one)}
        for name, when in wanted.items():
            series[name] = _blank_series(name, observed[name], when, timeline)
        return replace(timeline, observations=series)


def _elements(name: str, observed: Collection[str]) -> list[str]:
    """The name of a vector stands for all of its elements."""
    names = [one for one in observed if one == name or one.startswith(f"{name}[")]
    if not names:
        raise InputError(unknown("observed variable", name, observed))
    return names


def _blank_series(name: str, observation: Observation, when: When, timeline: Timeline) -> Series:
    for column in named_columns(observation):
        raise InputError(
            f"An observation of {name} reads the column '{column.column}', so its design must come from a "
            "file: give one with --obs, or as Design(like=...)."
        )
    window = float(observation.over or 0)  # type: ignore[arg-type]
    times = _sample_times(name, when, timeline, window)
    return Series(
        times,
        values=np.ones(len(times)),
        censored=np.zeros(len(times), dtype=bool),
        windows=np.full(len(times), window) if window else None,
        is_total=bool(window and observation.total),
    )


def _sample_times(name: str, when: When, timeline: Timeline, window: float) -> np.ndarray:
    """Regular samples begin once a whole window has passed."""
    first = timeline.grid[0]
    last = timeline.grid[-1]
    unit = timeline.unit
    given = np.array(when, dtype=float)
    if given.ndim:
        times = np.sort(given)
    elif (last - first) / _MOST_SAMPLES <= given < np.inf:
        times = np.arange(first + float(given), last + _ROUNDING, float(given))
        times = times[times - window >= first - _ROUNDING]
    else:
        raise InputError(f"The {unit}s between samples of {name} must be positive, not {when}.")
    if not ((times - window >= first - _ROUNDING) & (times <= last + _ROUNDING)).all():
        raise InputError(
            f"The design samples {name} outside the run, which is {unit} {first:g} to {unit} {last:g}."
        )
    return times
