"""What each column of a table is for, and why, as far as that can be told without a model."""

from collections.abc import Sequence

from torchbgc.data import names
from torchbgc.data.doubts.scrutiny import Doubt
from torchbgc.data.options import Reading
from torchbgc.data.places import places_of
from torchbgc.data.table import Column, Table, Use
from torchbgc.data.times.clocks import holds_clocks
from torchbgc.data.times.finding import holds_dates
from torchbgc.data.times.parts import find_parts
from torchbgc.data.times.record import Times


def uses_of(table: Table, times: Times | None, doubts: Sequence[Doubt], reading: Reading) -> dict[Column, Use]:
    """For every column, also those that were set aside."""
    uses = {column: column.use or _by_its_look(column) for column in [*table.columns, *table.set_aside]}
    for doubt in doubts:
        if doubt.column.use is None and doubt.role == "category":
            uses[doubt.column] = Use("category", "it tells rows apart that would be pooled")
        elif doubt.column.use is None:
            uses[doubt.column] = Use("unused", f"but it looks like a {doubt.role}")
    for place, column in places_of(table, reading).items():
        uses[column] = Use("place", f"the {place}, {_evidence(column, place, reading)}")
    parts = {column: part for part, column in find_parts(table, reading).items()}
    for column in times.columns if times else ():
        what = "date" if times and times.dated else "days"
        what = (
            what if times and column is times.columns[0] and column not in parts else parts.get(column, "clock")
        )
        uses[column] = Use("time", f"the {what}, {_evidence(column, 'time', reading)}")
    if times and times.dated:
        for column in parts.keys() - set(times.columns):
            uses[column] = Use("unused", f"a {parts[column]}, which the time already gives")
    return uses


def _evidence(column: Column, meaning: str, reading: Reading) -> str:
    if any(map(column.is_called, reading.map.values())):
        return "by --map"
    if column.stands_for == meaning or column.implied:
        return "as the file declares"
    by_cells = meaning == "time" and (holds_clocks(column) or holds_dates(column))
    return "by its cells" if by_cells else "by its name"


def _by_its_look(column: Column) -> Use:
    if names.is_uncertainty(column):
        return Use("uncertainty", "by its name; the model's own error is used")
    if names.is_identifier(column) or names.is_remark(column):
        return Use("unused", "a label or a remark, by its name")
    if column.is_dimension or names.is_kind(column):
        return Use("category", "but it separates no replicates")
    if column.numeric:
        return Use("value", "it holds numbers")
    if holds_dates(column) or holds_clocks(column):
        return Use("unused", "a time, but not the one that was chosen")
    return Use("unused", "text that separates no replicates")
