"""From a file's values of an observed variable, and the columns beside them, to its series."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbgc.data import calendar
from torchbgc.data.matching import Wanted
from torchbgc.data.table import words
from torchbgc.data.units import UnitError, convert, converts, denominators, units_in_name
from torchbgc.data.variables import SCALE, Variable, beside, name_beside, refuse, require_positive, units_beside
from torchbgc.errors import InputError
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.from_data import FromData
from torchbgc.modelling.observation import Declared, LogNormalError, NormalError, Observation, columns_of
from torchbgc.modelling.time_units import DAYS_IN, declared_time_unit, unit_named
from torchbgc.systems.box.timeline import Series

#: A count may be this far from a whole number, since a file may hold it in single precision.
_ROUNDING = 1e-6
_SHORTER_UNITS = ("min", "minutes", "s", "sec", "seconds")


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


def window_lengths(observation: Observation, variable: Variable, time_unit: str) -> np.ndarray | None:
    """In the model's `time_unit`."""
    over = observation.over
    frame = variable.frame
    if not isinstance(over, FromData):
        return None if over is None else np.full(len(frame), float(over))
    lengths = _numbers(frame, over, lowest="positive")
    unit = _unit_of_windows(frame, over) or time_unit
    if variable.dated and DAYS_IN[unit] < DAYS_IN["month"] <= DAYS_IN[time_unit]:
        ends = frame["time"].to_numpy()
        return calendar.between(ends - lengths * DAYS_IN[unit], ends, time_unit)
    return lengths * (DAYS_IN[unit] / DAYS_IN[time_unit])


def _unit_of_windows(frame: pd.DataFrame, column: FromData) -> str | None:
    """It is stated, or is the last word of a name such as 'days' or 'duration_h'."""
    last_word = ("", *words(_first(frame, name_beside(column.column))))[-1]
    is_a_unit = unit_named(last_word) or last_word in _SHORTER_UNITS
    stated = _first(frame, units_beside(column.column)) or (last_word if is_a_unit else "")
    if stated and not unit_named(stated):
        raise InputError(
            f"The column '{column.column}' is in {stated}, but a window is in {', '.join(DAYS_IN)}."
        )
    return unit_named(stated)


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
    details = [_detail(equations, name, field, frame, variable.is_stored) for field in columns_of(observation)]
    windows = window_lengths(observation, variable, equations.model.time_unit)
    series = Series(times[keep], values, frame["censored"].to_numpy(), frame["above"].to_numpy())
    return replace(
        series,
        details=np.column_stack(details) if details else None,
        windows=None if windows is None else windows[keep],
        is_total=bool(observation.over is not None and observation.total),
    )


def _require_counts(frame: pd.DataFrame, name: str, units: str) -> None:
    remedy = "Give the numbers that were counted, with the volume as `effort=`, or use another kind of error."
    if not np.allclose(frame[SCALE], 1):
        raise InputError(f"{name} is a count, which cannot be converted to {units} and stay one. {remedy}")
    values = frame["value"].to_numpy()
    is_whole = np.isclose(values, np.round(values), rtol=0, atol=_ROUNDING) | frame["censored"].to_numpy()
    refuse(frame, (values < 0) | ~is_whole, f"is not a count. {remedy}")


def _first(frame: pd.DataFrame, key: str) -> str:
    return str(frame[key].iloc[0]) if len(frame) else ""


def _stated_units(frame: pd.DataFrame, column: FromData, wanted: str) -> str:
    """Those at the end of its name count if they can be made the `wanted` ones."""
    stated = _first(frame, units_beside(column.column))
    name = _first(frame, name_beside(column.column))
    if not stated and wanted != "1":
        _, mark, ending = name.rpartition("_")
        if named := units_in_name(name, wanted):
            stated = named[1]
        elif mark and ending and converts(ending, wanted):
            stated = ending
    return "%" if stated == "percent" else stated


def _numbers(frame: pd.DataFrame, column: FromData, lowest: str | None, hint_for_zero: str = "") -> np.ndarray:
    numbers = frame[beside(column.column)].to_numpy()
    refuse(
        frame, ~np.isfinite(numbers), f"has no '{column.column}' beside it. Fill that in, or blank the value."
    )
    if lowest is not None:
        too_low = numbers <= 0 if lowest == "positive" else numbers < 0
        hint = hint_for_zero if (numbers[too_low] == 0).any() else ""
        refuse(frame, too_low, f"has a '{column.column}' that is not {lowest}.{hint}")
    return numbers


def _detail(equations: Equations, name: str, field: str, frame: pd.DataFrame, is_stored: bool) -> np.ndarray:
    """A column, as the observation takes it. A stored run holds it so already."""
    observation = equations.observations[name]
    column = getattr(observation, field)
    is_an_error = isinstance(observation, NormalError) and field in ("sd", "variance")
    hint = " For an SD that can be 0, add `extra_sd`." * is_an_error
    numbers = _numbers(frame, column, _lowest(observation, field), hint)
    if is_stored:
        return numbers
    if field == "effort":
        return numbers * _factor_of_effort(frame, column, equations.declared[name].units)
    return _in_the_values_units(numbers, observation, field, frame, equations.as_observed(name).units)


def _factor_of_effort(frame: pd.DataFrame, column: FromData, state_units: str) -> float:
    """To what the state is per, as from mL for a state in cells per litre."""
    stated = {per: _stated_units(frame, column, per) for per in denominators(state_units)}
    stated = {per: units for per, units in stated.items() if units not in ("", "1")}
    for per, units in stated.items():
        if units == per or converts(units, per):
            return _factor(units, per, column)
    if stated:
        raise InputError(
            f"The column '{column.column}' is in {next(iter(stated.values()))}, which cannot make a count of a "
            f"state in {state_units}. State its units with --units."
        )
    return 1.0


def _in_the_values_units(
    numbers: np.ndarray, observation: Observation, field: str, frame: pd.DataFrame, units: str
) -> np.ndarray:
    column = getattr(observation, field)
    stated = _stated_units(frame, column, units)
    is_in_units = units != "1" and stated not in ("", "1", "%") and converts(stated, units)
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
