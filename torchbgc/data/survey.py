"""How a file will be read, for `inspect`."""

from typing import NotRequired, TypedDict

import numpy as np

from torchbgc.data.clock import describe_time
from torchbgc.data.dates import EPOCH
from torchbgc.data.files import Source, describe_source, read_tables
from torchbgc.data.options import Reading
from torchbgc.data.times import find_times
from torchbgc.data.variables import restricted
from torchbgc.errors import InputError


class _ColumnSummary(TypedDict):
    count: int
    min: float | None
    max: float | None
    units: str | None
    censored: NotRequired[int]


def survey(source: Source, reading: Reading) -> dict[str, object]:
    variables: dict[str, _ColumnSummary] = {}
    spans, notes, counted = [], [], set()
    for table in restricted(read_tables(source, reading), reading):
        notes += table.notes
        times = find_times(table, reading) if len(table.rows) else None
        if times is not None and np.isfinite(times.days).any():
            spans.append(
                (times.dated, np.nanmin(times.days), np.nanmax(times.days), [c.name for c in times.columns])
            )
            notes += [f"times are {times.how}"] if times.how else []
        names = [column.name for column in table.columns]
        for n, column in enumerate(table.columns):
            name = column.name if names.count(column.name) == 1 else column.labels[0]
            name = name if names.count(column.name) == 1 or name not in variables else f"{name} #{n + 1}"
            if column.values is None or not column.numeric:
                continue
            units = reading.units.get(column.name, column.units)
            if name in variables and variables[name]["units"] != units:
                name = f"{name} [{units}]"
            entry = variables.setdefault(name, {"count": 0, "min": None, "max": None, "units": units})
            known = column.values[np.isfinite(column.values)]
            if (mark := (name, table.rows.tobytes(), known.tobytes())) in counted:
                continue
            counted.add(mark)
            entry["count"] += len(known)
            if len(known):
                entry["min"] = float(np.min(known if entry["min"] is None else np.append(known, entry["min"])))
                entry["max"] = float(np.max(known if entry["max"] is None else np.append(known, entry["max"])))
            if column.censored is not None and column.censored.any():
                entry["censored"] = entry.get("censored", 0) + int(column.censored.sum())
            notes += [f"{name}: {note}" for note in column.notes]
            try:
                table.numbers(column)
            except InputError as error:
                notes.append(str(error))
    if not variables:
        raise InputError(f"{describe_source(source)} holds no column of numbers.")
    time = None
    if spans:
        origin = EPOCH if spans[0][0] else None
        first, last = (
            min(s[1] for s in spans if s[0] == spans[0][0]),
            max(s[2] for s in spans if s[0] == spans[0][0]),
        )
        columns = list(dict.fromkeys(name for span in spans for name in span[3]))
        time = {"columns": columns, "first": describe_time(first, origin), "last": describe_time(last, origin)}
    return {
        "source": describe_source(source),
        "time": time,
        "variables": variables,
        "notes": list(dict.fromkeys(notes)),
    }
