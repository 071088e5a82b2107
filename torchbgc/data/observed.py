"""Find a model's observed variables among the tables of a file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchbgc.data.long import NAMELESS
from torchbgc.data.matching import Wanted, claim, matches
from torchbgc.data.options import Reading
from torchbgc.data.selecting import column_names, restricted
from torchbgc.data.table import Table
from torchbgc.data.variables import Variable, extract
from torchbgc.errors import InputError, unknown


class Found(NamedTuple):
    variables: dict[str, Variable]
    #: How they were read, for the user.
    note: str


def not_found(tables: Sequence[Table], source: str, wanted: Sequence[str], reading: Reading) -> InputError:
    columns = column_names(tables)
    if mapped := [reading.map[name] for name in wanted if name in reading.map]:
        return InputError(f"{source}: {unknown('column', mapped[0], columns)}")
    example = NAMELESS if _has_nameless_values(tables) else "COLUMN"
    notes = "".join(f" ({note})" for table in tables for note in table.notes if note.startswith("skipped"))
    return InputError(
        f"{source}: found no column for {' or '.join(wanted)} among {', '.join(columns[:40])}{notes}. "
        f"Name one with --map {wanted[0]}={example}."
    )


def _has_nameless_values(tables: Sequence[Table]) -> bool:
    return any(column.nameless and column.name == NAMELESS for table in tables for column in table.columns)


def read_observed(tables: Sequence[Table], wanted: Sequence[Wanted], source: str, reading: Reading) -> Found:
    """Whichever of the wanted variables the file holds. It must hold one, and each that --map names."""
    tables = [table for table in tables if not table.is_run_input]
    if len(wanted) == 1 and _has_nameless_values(tables) and not matches(tables, wanted[0], reading):
        reading = replace(reading, map={wanted[0].name: NAMELESS, **reading.map})
    claim(tables, wanted, reading)
    tables = restricted(tables, reading)
    found = {one.name: variable for one in wanted if (variable := extract(tables, one, reading))}
    lost = [one.name for one in wanted if one.name in reading.map and one.name not in found]
    if lost or not found:
        raise not_found(tables, source, lost or [one.name for one in wanted], reading)
    return Found(found, reading_note(source, found, tables))


def skipped_rows(tables: Sequence[Table]) -> dict[str, int]:
    return dict(sum((Counter(table.skipped) for table in tables), Counter()))


def skipped_note(tables: Sequence[Table]) -> list[str]:
    counts = [f"{count:,} {reason}" for reason, count in skipped_rows(tables).items()]
    return [f"rows skipped: {', '.join(counts)}"] if counts else []


def reading_note(source: str, variables: Mapping[str, Variable], tables: Sequence[Table]) -> str:
    notes = [*dict.fromkeys(note for table in tables for note in table.notes), *skipped_note(tables)]
    return f"{source}: " + "; ".join([*(variable.note for variable in variables.values()), *notes])
