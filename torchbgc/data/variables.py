"""Take a variable's values from its columns, with their times and places, in the model's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.dates import from_days, to_days
from torchbgc.data.doubts.checks import act_on, find_doubts
from torchbgc.data.doubts.scrutiny import Scrutiny, option
from torchbgc.data.matching import Wanted, claim, companion, matches, refuse_lookalikes
from torchbgc.data.options import Reading
from torchbgc.data.places import places_of
from torchbgc.data.table import SECTION, Column, Table
from torchbgc.data.times.finding import require_times
from torchbgc.data.times.record import Times
from torchbgc.data.unit_columns import give_units, units_and_rows
from torchbgc.data.units import UnitError, convert, converts, units_in_name
from torchbgc.errors import InputError, remember, unknown, warn
from torchbgc.modelling.time_units import DAYS_IN

#: Counts in several units are brought to these.
_COUNT_UNITS = "cells/L"
#: The column of a frame that has the factor from the file's units to the model's.
SCALE = "scale"


def beside(column: str) -> str:
    """The column of a frame that holds a companion."""
    return f"beside {column}"


def units_beside(column: str) -> str:
    return f"units of {column}"


def name_beside(column: str) -> str:
    """The column of a frame that holds the file's name for a companion, which may end in its units."""
    return f"name of {column}"


@dataclass
class Variable:
    #: Columns `time`, `value`, `censored`, `above`, `row`, and the places that were wanted and found, sorted by
    #: time. A censored value is its limit. It lay below that, unless it is marked as `above`.
    frame: pd.DataFrame
    dated: bool
    source: str
    note: str
    #: Whether its times were taken for MATLAB's dates by their size alone.
    could_be_days: bool = False
    #: The unit that the file counts its time in, if it says so. Dates with no day count months.
    counted_in: str | None = None
    is_stored: bool = False


class _Censored(NamedTuple):
    values: np.ndarray
    below: np.ndarray
    above: np.ndarray


def _censor(table: Table, column: Column, wanted: Wanted, reading: Reading) -> _Censored:
    values, limit = table.numbers(column), reading.detection_limit.get(wanted.name)
    below, above = (
        np.zeros(len(values), bool) if marks is None else marks for marks in (column.below, column.above)
    )
    no_limit = below & np.isnan(values)
    if limit is None and no_limit.any():
        row = int(no_limit.argmax())
        cell = "the value" if column.text is None else f"'{column.text[row]}'"
        raise InputError(
            f"{table.place(row, column)}: {cell} means below detection, and does not give the limit. Give it "
            f"with --detection-limit {wanted.name}=LIMIT. If it means that there are no data, give --missing."
        )
    if limit is not None:
        undetected = no_limit | (~below & ~above & ((values < limit) | (values <= 0)))
        values, below = np.where(undetected, limit, values), below | undetected
    if (lost := above & np.isnan(values)).any():
        place = table.place(int(lost.argmax()), column)
        what = f"values above a limit that the file does not give ({lost.sum()} in all)"
        remedy = "Without the highest values the results may be too low. Write each as >LIMIT."
        warn(f"Left out {what}, first at {place}. {remedy}", of_data=True)
    return _Censored(values, below, above)


def in_model_units(
    values: np.ndarray, table: Table, column: Column, wanted: Wanted, reading: Reading
) -> tuple[np.ndarray, str]:
    """The values, and what was done to them."""
    stated = reading.units.get(wanted.name) or reading.units.get(column.name)
    if of_rows := next((other for other in table.columns if stated == other.title and not other.numeric), None):
        give_units(of_rows, column)
        stated = None
    by_units = {stated: slice(None)} if stated else units_and_rows(column)
    if len(by_units) == 1:
        return _converted(values, next(iter(by_units)), table, column, wanted)
    if wanted.units == "1":
        wanted = Wanted(wanted.name, _common_units([units for units in by_units if units]))
    converted, notes = values.copy(), []
    for units, rows in by_units.items():
        if units is None:
            place = table.place(int(np.arange(len(values))[rows][0]), column)
            raise InputError(f"{place}: this value has no units, and others have. Fill them in.")
        converted[rows], note = _converted(values[rows], units, table, column, wanted)
        notes.append(note)
    return converted, ", ".join(notes)


def _common_units(given: Sequence[str]) -> str:
    """For a variable that the model takes as it comes."""
    return _COUNT_UNITS if all(converts(units, _COUNT_UNITS) for units in given) else given[0]


def _converted(
    values: np.ndarray, given: str | None, table: Table, column: Column, wanted: Wanted
) -> tuple[np.ndarray, str]:
    if wanted.units == "1":
        return values, f"in {given}" if given and given != "1" else ""
    if given is None and (named := units_in_name(column.name, wanted.units)):
        given = named[1]
    if given is None:
        _tell_of_assumed_units(values, table, column, wanted)
        return values, f"assumed {wanted.units}"
    try:
        converted = convert(values, given, wanted.units)
    except UnitError as error:
        raise InputError(
            f"{table.source}, column '{column.name}': {error}. State them with --units {wanted.name}=UNITS."
        ) from None
    return converted, given if converted is values else f"{given} to {wanted.units}"


def _tell_of_assumed_units(values: np.ndarray, table: Table, column: Column, wanted: Wanted) -> None:
    middle = np.nanmedian(values) if np.isfinite(values).any() else None
    assumed = f"{table.source}: '{column.name}' states no units, so {wanted.units} was assumed."
    if wanted.plausible and middle is not None and not wanted.plausible[0] <= middle <= wanted.plausible[1]:
        warn(
            f"{assumed} Its median of {middle:.3g} is unusual for {wanted.name} in {wanted.units}. "
            f"State them with --units {wanted.name}=UNITS.",
            of_data=True,
        )
    else:
        remember(assumed, of_data=True)


def _places(table: Table, wanted: Wanted, reading: Reading) -> dict[str, np.ndarray]:
    found = {}
    for place, column in places_of(table, reading).items():
        if place not in wanted.places:
            continue
        values = column.as_labels() if place in ("site", "event", "trajectory") else table.numbers(column)
        if place == "depth":
            values = in_model_units(values, table, column, Wanted("depth", "m"), reading)[0]
            values = -values if (values[np.isfinite(values)] <= 0).all() else values
        found[place] = values
    return found


def _companions(table: Table, column: Column, wanted: Wanted, reading: Reading) -> dict[str, object]:
    found: dict[str, object] = {}
    for name in wanted.companions:
        other = companion(table, name, wanted, reading)
        if other is None:
            cause = unknown("column", reading.map.get(name, name), [one.name for one in table.columns])
            raise InputError(
                f"{table.source}: {wanted.name} needs a column beside it. {cause} Use --map {name}=COLUMN."
            )
        found[beside(name)] = table.numbers(other)
        found[name_beside(name)] = "" if table.is_stored else other.name
        found[units_beside(name)] = (
            reading.units.get(name) or reading.units.get(other.name) or other.units or ""
        )
    if wanted.companions or wanted.wants_scale:
        zeros = np.where(np.isfinite(table.numbers(column)), 0.0, np.nan)
        plainly = replace(wanted, plausible=None)
        low, high = (in_model_units(zeros + one, table, column, plainly, reading)[0] for one in (0, 1))
        found[SCALE] = np.nan_to_num(high - low, nan=1)
    return found


def in_unit(times: Times, unit: str | None) -> Times:
    """A count of time, in a model's unit. For a yearly model, a column of years is such a count too."""
    if unit is None or times.counts is None or times.dated and unit != "year":
        return times
    factor = DAYS_IN[times.unit or unit] / DAYS_IN[unit]
    cautions = times.cautions if unit == "day" else ()
    return times._replace(days=times.counts * factor, dated=False, how="", cautions=cautions)


def _closing_its_month(times: Times, wanted: Wanted) -> Times:
    """A window that is dated by its month alone ends with that month.

    In a monthly model it keeps its date, to stay in step with the other monthly series.
    """
    if wanted.step != math.inf or times.lacks != "day" or wanted.time_unit in ("month", "year"):
        return times
    next_months = from_days(times.days).astype("datetime64[M]") + 1
    return times._replace(days=to_days(next_months), how="the end of each month")


def _stamps(times: Times, wanted: Wanted) -> np.ndarray:
    """Forcing holds over the step that ends at its time, so a mean over a step or less is put at its end."""
    ends = times.columns[0].interval_ends if times.columns else None
    if ends is None or wanted.step is None or not times.dated:
        return times.days
    end_days = to_days(ends)
    is_short = np.nanmax(end_days - times.days, initial=0) <= wanted.step / 2 + 1e-6
    return end_days if is_short else times.days


def _read_column(table: Table, column: Column, wanted: Wanted, reading: Reading) -> Variable:
    times = require_times(table, reading)
    values, below, above = _censor(table, column, wanted, reading)
    keep = np.isfinite(values)
    if (timeless := keep & ~np.isfinite(times.days)).any():
        place = table.place(int(timeless.argmax()), column)
        warn(f"Skipped {timeless.sum()} values that have no time, first at {place}.", of_data=True)
        keep = keep & ~timeless
    values, units = in_model_units(values, table, column, wanted, reading)
    act_on(find_doubts(Scrutiny(table, times, keep, reading, column, values, wanted)), table.source)
    counted_in = times.unit or ("month" if times.lacks == "day" else None)
    times = _closing_its_month(in_unit(times, wanted.time_unit), wanted)
    for caution in times.cautions:
        warn(caution, of_data=True)
    fields = {"time": _stamps(times, wanted), "value": values, "censored": below | above, "above": above}
    others = {"row": table.rows} | _places(table, wanted, reading) | _companions(table, column, wanted, reading)
    frame = pd.DataFrame(fields | others)[keep]
    lost = column.losses() | {
        "with no time": int(timeless.sum()),
        "left out above an unknown limit": int((above & np.isnan(values)).sum()),
    }
    counts = {
        "missing": int((~keep).sum()) - sum(lost.values()),
        **lost,
        "censored": int((below & keep).sum()),
        "censored from above": int((above & keep).sum()),
    }
    notes = [units, times.how, *(f"{count} {what}" for what, count in counts.items() if count), *column.notes]
    note = ", ".join(dict.fromkeys(filter(None, notes)))
    return Variable(frame, times.dated, table.source, note, times.could_be_days, counted_in, table.is_stored)


def _refuse_pooled_sections(tables: Sequence[Table], parts: Sequence[Variable], wanted: Wanted) -> None:
    """Sections whose headers differ are separate tables, so no column of one shows that they share times."""
    titles = [table.find([SECTION]) for table in tables] if len(tables) > 1 else []
    names = list(dict.fromkeys(title.as_labels()[0] for title in titles if title))
    if len(names) < 2:
        return
    when_and_where = pd.concat(
        [part.frame.filter(["time", *wanted.places]).drop_duplicates() for part in parts]
    )
    if when_and_where.duplicated().any():
        raise InputError(
            f"{tables[0].source}: its sections ({', '.join(names[:6])}) would count as replicates. Choose, as "
            f"with {option('where', f'{SECTION}={names[0]}')}, or pool them with --ignore {SECTION}."
        )


def extract(tables: Sequence[Table], wanted: Wanted, reading: Reading) -> Variable | None:
    """The variable, or None if no column matches."""
    claim(tables, [wanted], reading)
    found = [(table, column) for table, column in matches(tables, wanted, reading) if len(table.rows)]
    if not found:
        return None
    refuse_lookalikes(tables, found, wanted, reading)
    table, column = found[0]
    stated = {units for _, own in found for units in units_and_rows(own) if units}
    if wanted.units == "1" and len(found) > 1 and len(stated) > 1:
        wanted = replace(wanted, units=_common_units(sorted(stated)), plausible=None)
    parts = [_read_column(*match, wanted, reading) for match in found]
    if len({part.dated for part in parts}) > 1:
        raise InputError(f"{table.source}: '{column.name}' has dates in one part, and plain days in another.")
    _refuse_pooled_sections([table for table, _ in found], parts, wanted)
    frame = pd.concat([part.frame for part in parts]).sort_values(
        ["time", "value"], kind="stable", ignore_index=True
    )
    frame.attrs["place"] = f"{table.source}, {table.row_word} {{}}, column '{column.name}'"
    origin = "" if column.name == wanted.name else f" from '{column.name}'"
    details = ", ".join(dict.fromkeys(filter(None, (part.note for part in parts))))
    note = f"{len(frame):,} {wanted.name}{origin}" + (f" ({details})" if details else "")
    return replace(parts[0], frame=frame, source=table.source, note=note)


def refuse(frame: pd.DataFrame, wrong: np.ndarray, cause: str) -> None:
    """Raise for the first wrong row of a variable's frame, naming its place in the file."""
    if wrong.any():
        first = frame[wrong].sort_values("row").iloc[0]
        others = f" ({int(wrong.sum()) - 1} more rows are alike.)" if wrong.sum() > 1 else ""
        raise InputError(
            f"{frame.attrs['place'].replace('{}', str(int(first['row'])))}: {first['value']:g} {cause}{others}"
        )


def require_positive(frame: pd.DataFrame, name: str) -> None:
    cause = (
        "cannot come from a log-normal error. If it means 'below detection', give --detection-limit "
        f"{name}=LIMIT."
    )
    refuse(frame, ((frame["value"] < 0) | (frame["value"] == 0) & ~frame["censored"]).to_numpy(), cause)
