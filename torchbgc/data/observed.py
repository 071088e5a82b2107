"""Find a model's observed variables among the tables of a file."""

from collections.abc import Mapping, Sequence

from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.data.variables import Variable, Wanted, column_names, extract, restricted
from torchbgc.errors import InputError, unknown


def not_found(tables: Sequence[Table], source: str, wanted: Sequence[str], reading: Reading) -> InputError:
    columns = column_names(tables)
    if mapped := [reading.map[name] for name in wanted if name in reading.map]:
        return InputError(f"{source}: {unknown('column', mapped[0], columns)}")
    return InputError(
        f"{source}: found no column for {' or '.join(wanted)} among {', '.join(columns[:40])}. "
        f"Name one with --map {wanted[0]}=COLUMN."
    )


def read_observed(
    tables: Sequence[Table], wanted: Sequence[Wanted], source: str, reading: Reading
) -> dict[str, Variable]:
    """Whichever of the wanted variables the file holds. It must hold one, and each that --map names."""
    tables = restricted([table for table in tables if not table.is_run_input], reading)
    found = {w.name: variable for w in wanted if (variable := extract(tables, w, reading))}
    lost = [w.name for w in wanted if w.name in reading.map and w.name not in found]
    if lost or not found:
        raise not_found(tables, source, lost or [w.name for w in wanted], reading)
    return found


def reading_note(source: str, variables: Mapping[str, Variable], tables: Sequence[Table]) -> str:
    notes = dict.fromkeys(note for table in tables for note in table.notes)
    return f"{source}: " + "; ".join([*(variable.note for variable in variables.values()), *notes])
