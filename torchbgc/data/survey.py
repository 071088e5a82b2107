"""How a file will be read, for `inspect`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

import numpy as np

from torchbgc.data.clock import describe_time
from torchbgc.data.dates import EPOCH
from torchbgc.data.doubts.checks import find_doubts
from torchbgc.data.doubts.scrutiny import Scrutiny
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.observed import skipped_note, skipped_rows
from torchbgc.data.options import Reading
from torchbgc.data.roles import uses_of
from torchbgc.data.selecting import check_selection, restricted
from torchbgc.data.table import Column, Table
from torchbgc.data.times.finding import find_times
from torchbgc.data.times.record import Times
from torchbgc.data.unit_columns import units_and_rows
from torchbgc.errors import InputError


class _ColumnSummary(TypedDict):
    count: int
    min: float | None
    max: float | None
    units: str | None
    censored: NotRequired[int]


@dataclass
class _Findings:
    variables: dict[str, _ColumnSummary] = field(default_factory=dict)
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    times: list[Times] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: A coordinate that several tables share is counted once.
    counted: set[tuple[str, int, int]] = field(default_factory=set)


def survey(source: Source, reading: Reading) -> dict[str, object]:
    tables = read_tables(source, reading)
    check_selection(tables, reading)
    tables = restricted(tables, reading)
    findings = _Findings()
    for table in tables:
        _add_table(findings, table, reading)
    if not findings.variables:
        raise InputError(f"{describe_source(source)} holds no column of numbers.")
    return {
        "source": describe_source(source),
        "time": _span(findings.times),
        "rows": {"read": sum(len(table.rows) for table in tables), **skipped_rows(tables)},
        "columns": findings.columns,
        "variables": findings.variables,
        "notes": list(dict.fromkeys([*skipped_note(tables), *findings.notes])),
    }


def _add_table(findings: _Findings, table: Table, reading: Reading) -> None:
    findings.notes += table.notes
    times = find_times(table, reading) if len(table.rows) else None
    doubts = [] if times is None else find_doubts(Scrutiny(table, times, np.isfinite(times.days), reading))
    for doubt in doubts:
        if doubt.role == "place":  # whether places are pooled depends on the model
            continue
        findings.notes.append(("a run may stop: " if doubt.action == "stop" else "") + doubt.message)
    is_in_doubt = any(doubt.role == "time" and doubt.action == "stop" for doubt in doubts)
    if times is not None and np.isfinite(times.days).any() and not is_in_doubt:
        findings.times.append(times)
        findings.notes += [f"times are {times.how}"] if times.how else []
        findings.notes += times.cautions
        if timeless := int(np.isnan(times.days).sum()):
            findings.notes.append(f"{timeless} rows have no time")

    uses = uses_of(table, times, doubts, reading)
    sharing = Counter(column.name for column in uses)
    for column, use in uses.items():
        name = column.name if sharing[column.name] == 1 else column.title
        if name not in findings.columns or findings.columns[name]["role"] in ("value", "unused"):
            findings.columns[name] = use._asdict()
        if column in table.columns and column.numeric and (column.is_dimension or not column.implied):
            _add_numbers(findings, name, column, table, reading)


def _add_numbers(findings: _Findings, name: str, column: Column, table: Table, reading: Reading) -> None:
    assert column.values is not None
    for stated, rows in units_and_rows(column).items():
        units = reading.units.get(column.name, stated)
        is_taken = name in findings.variables and findings.variables[name]["units"] != units
        key = f"{name} [{units}]" if is_taken else name
        entry = findings.variables.setdefault(key, {"count": 0, "min": None, "max": None, "units": units})
        values = column.values[rows]
        known = values[np.isfinite(values)]
        mark = (key, hash(table.rows.tobytes()), hash(known.tobytes()))
        if mark in findings.counted:
            return
        findings.counted.add(mark)
        entry["count"] += len(known)
        if len(known):
            entry["min"] = float(known.min(initial=np.inf if entry["min"] is None else entry["min"]))
            entry["max"] = float(known.max(initial=-np.inf if entry["max"] is None else entry["max"]))
        for side, marks in (("below", column.below), ("above", column.above)):
            if marks is not None and marks[rows].any():
                entry["censored"] = entry.get("censored", 0) + int(marks[rows].sum())
                if count := int(np.isnan(values[marks[rows]]).sum()):
                    findings.notes.append(f"{name}: {count} {side} a limit that the file does not give")
    findings.notes += [f"{name}: {count} {reason}" for reason, count in column.losses().items()]
    findings.notes += [f"{name}: {note}" for note in column.notes]
    try:
        table.numbers(column)
    except InputError as error:
        findings.notes.append(str(error))


def _span(found: Sequence[Times]) -> dict[str, object] | None:
    """Of the tables whose times are of the first one's kind."""
    if not found:
        return None
    alike = [times.days for times in found if times.dated == found[0].dated]
    origin = EPOCH if found[0].dated else None
    return {
        "columns": list(dict.fromkeys(column.name for times in found for column in times.columns)),
        "first": describe_time(min(map(np.nanmin, alike)), origin),
        "last": describe_time(max(map(np.nanmax, alike)), origin),
    }
