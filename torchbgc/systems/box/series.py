"""From a file's values of an observed variable, and the columns beside them, to its series."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbgc.data.matching import Wanted
from torchbgc.data.units import UnitError, convert, converts
from torchbgc.data.variables import SCALE, Variable, beside, refuse, require_positive, units_beside
from torchbgc.errors import InputError
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.observation import Declared, LogNormalError, NormalError, Observation, columns_of
from torchbgc.modelling.settings import FromData
from torchbgc.modelling.time_units import DAYS_IN, declared_time_unit, unit_named
from torchbgc.systems.box.timeline import Series

#: A count may be this far from a whole number, since a file may hold it in single precision.
_ROUNDING = 1e-6


def named_columns(observation: Observation) -> list[FromData]:
    window = [observation.over] if isinstance(observation.over, FromData) else []
    return [*columns_of(observation).values(), *window]


def wanted_observation(equations: Equations, name: str) -> Wanted:
    observation = equations.observations[name]
    declared = equations.as_observed(name)
    return Wanted(
        name,
        declared.units,
        observation.aliases,
        declared.plausible,
        step=None if observation.over is None else math.inf,
        companions=tuple(one.column for one in named_columns(observation)),
        wants_scale=observation.is_count,
        time_unit=declared_time_unit(equations.written),
    )


def window_lengths(observation: Observation, frame: pd.DataFrame, unit: str) -> np.ndarray | None:
    over = observation.over
    if not isinstance(over, FromData):
        return None if over is None else np.full(len(frame), float(over))
    lengths = _numbers(frame, over, lowest="positive")
    stated = _stated_units(frame, over)
    if stated and not unit_named(stated):
        raise InputError(f"The column '{over.column}' is in {stated}, but a window is in {', '.join(DAYS_IN)}.")
    return lengths * (DAYS_IN[unit_named(stated) or unit] / DAYS_IN[unit])


def series_of(
    equations: Equations, name: str, variable: Variable, times: np.ndarray, keep: np.ndarray
) -> Series:
    observation = equations.observations[name]
    frame = variable.frame[keep]
    values = frame["value"].to_numpy()
    if observation.positive:
        require_positive(frame, name)
    if observation.is_count:
        _require_counts(frame, name, equations.declared[name].units)
        values = np.where(frame["censored"], values, np.round(values))
    units = equations.as_observed(name).units
    details = [
        _detail(observation, field, frame, units, variable.is_stored) for field in columns_of(observation)
    ]
    series = Series(times[keep], values, frame["censored"].to_numpy(), frame["above"].to_numpy())
    return replace(
        series,
        details=np.column_stack(details) if details else None,
        windows=window_lengths(observation, frame, equations.model.time_unit),
        is_total=bool(observation.over is not None and observation.total),
    )


def _require_counts(frame: pd.DataFrame, name: str, units: str) -> None:
    remedy = "Give the numbers that were counted, with the volume as `effort=`, or use another kind of error."
    if not np.allclose(frame[SCALE], 1):
        raise InputError(f"{name} is a count, which cannot be converted to {units} and stay one. {remedy}")
    values = frame["value"].to_numpy()
    is_whole = np.isclose(values, np.round(values), rtol=0, atol=_ROUNDING) | frame["censored"].to_numpy()
    refuse(frame, (values < 0) | ~is_whole, f"is not a count. {remedy}")


def _stated_units(frame: pd.DataFrame, column: FromData) -> str:
    return str(frame[units_beside(column.column)].iloc[0]) if len(frame) else ""


def _numbers(frame: pd.DataFrame, column: FromData, lowest: str | None) -> np.ndarray:
    numbers = frame[beside(column.column)].to_numpy()
    refuse(
        frame, ~np.isfinite(numbers), f"has no '{column.column}' beside it. Fill that in, or blank the value."
    )
    if lowest is not None:
        too_low = numbers <= 0 if lowest == "positive" else numbers < 0
        hint = " For an SD that can be 0, add `extra_sd`." if (numbers[too_low] == 0).any() else ""
        refuse(frame, too_low, f"has a '{column.column}' that is not {lowest}.{hint}")
    return numbers


def _detail(
    observation: Observation, field: str, frame: pd.DataFrame, units: str, is_stored: bool
) -> np.ndarray:
    """A column, as the observation takes it. A stored run holds it so already."""
    column = getattr(observation, field)
    numbers = _numbers(frame, column, _lowest(observation, field))
    if is_stored:
        return numbers
    stated = _stated_units(frame, column)
    is_in_units = units != "1" and stated not in ("", "1") and converts(stated, units)
    power = observation.powers_of_units.get(field, (2 if field == "variance" else 1) * column.absolute)
    is_logarithmic = isinstance(observation, LogNormalError) and field in NormalError.powers_of_units
    if not power:
        if is_logarithmic and is_in_units:
            raise InputError(
                f"The column '{column.column}' is in {stated}, but a log-normal error is on the log scale. "
                f"To have it made relative to each value, write FromData({column.column!r}, absolute=True)."
            )
        return numbers / 100 if is_logarithmic and stated == "%" else numbers

    if stated == "%":
        numbers = (numbers / 100 * frame["value"].abs().to_numpy()) ** power
    elif power == 1 and stated not in ("", "1") and units != "1":
        numbers = numbers * _factor(stated, units, column)
    else:
        numbers = numbers * frame[SCALE].to_numpy() ** power
    if not is_logarithmic:
        return numbers
    log_variance = np.log1p((numbers / frame["value"].to_numpy() ** power) ** (2 / power))
    return log_variance ** (power / 2)


def _factor(stated: str, units: str, column: FromData) -> float:
    try:
        return float(np.diff(convert(np.arange(2.0), stated, units))[0])
    except UnitError as error:
        raise InputError(f"The column '{column.column}': {error}. State them with --units.") from None


def _lowest(observation: Observation, field: str) -> str | None:
    """Nothing is known of the fields of a user's own observation."""
    if not isinstance(observation, Declared) or field not in observation.settings:
        return None
    has_another_part = getattr(observation, "extra_sd", None) is not None and field != "replicates"
    return "0 or more" if has_another_part else "positive"
