"""From a sheet of cells to a table of columns."""

import re
from dataclasses import replace

import numpy as np

from torchbgc.data.cells import MISSING_MARKS, blank_fills, decimal_mark, parse_column
from torchbgc.data.formats.header import VALUE, Header, find_header
from torchbgc.data.formats.sheet import Sheet, declared_fills, filled_cells
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table
from torchbgc.errors import InputError

#: What a row of units holds for a column that has none.
_NO_UNITS = MISSING_MARKS | {"#"}
#: The names and the units take at most this many rows. What stands above them is a preamble.
_HEADER_ROWS = 2


def table_from_sheet(sheet: Sheet, source: str, reading: Reading) -> Table:
    """Find the header, and parse the cells under each of its names."""
    sheet = _without_blank_rows(sheet)
    header = find_header(sheet, source)
    rows = _data_rows(sheet, header, source)
    if not rows:
        raise InputError(f"{source} holds no rows of numbers.")
    cells_by_column = [[row[index] for row in rows] for index in range(len(header.names))]
    decimal = reading.decimal or decimal_mark(cells_by_column, sheet.delimiter)
    fills = sheet.fills + _preamble_fills(sheet, header)

    columns = []
    for index, cells in enumerate(cells_by_column):
        label = header.names[index].strip()
        if not label and not filled_cells(cells):
            continue
        column = parse_column(label or f"column {index + 1}", cells, decimal, reading)
        column.units = _stated_units(header, index) or column.units
        _zero_undetected(column, sheet.keywords.get("below_detection_limit"))
        blank_fills(column, fills)
        columns.append(column)

    notes = list(sheet.notes)
    if decimal == ",":
        notes.append("decimal commas")
    lines = np.array(sheet.lines[header.first_data_row :])
    row_word = "line" if sheet.delimiter else "row"
    return Table(source, columns, lines, row_word, notes)


def _without_blank_rows(sheet: Sheet) -> Sheet:
    kept = [index for index, row in enumerate(sheet.rows) if any(map(str.strip, row))]
    rows = [sheet.rows[index] for index in kept]
    lines = [sheet.lines[index] for index in kept]
    return replace(sheet, rows=rows, lines=lines)


def _data_rows(sheet: Sheet, header: Header, source: str) -> list[list[str]]:
    """The rows under the header, each brought to its width."""
    width = len(header.names)
    rows = []
    for index in range(header.first_data_row, len(sheet.rows)):
        row = sheet.rows[index]
        rows.append(row if len(row) == width else _mended_row(sheet, index, width, source))
    return rows


def _mended_row(sheet: Sheet, index: int, width: int, source: str) -> list[str]:
    """A row of the wrong width, joined, padded or trimmed. It is refused if that could misplace a value."""
    row = sheet.rows[index]
    if sheet.spaced and len(row) == width + 1:
        clocks = [position for position, cell in enumerate(row) if ":" in cell]
        if len(clocks) == 1:
            return _join_date_and_clock(row, clocks[0])

    mismatch = f"{source}, line {sheet.lines[index]}: {len(row)} cells under {width} headers."
    short = len(row) < width
    is_last = index == len(sheet.rows) - 1
    if short and is_last and sheet.ends_abruptly:
        raise InputError(f"{mismatch} Is the file cut short?")
    if filled_cells(row[width:]) or (short and sheet.spaced):
        raise InputError(f"{mismatch} Quote cells that hold the delimiter, and mark missing values.")
    padding = [""] * (width - len(row))
    return row[:width] + padding


def _join_date_and_clock(row: list[str], clock: int) -> list[str]:
    """Spaces split '2019-03-27 14:05' in two. A clock that opens the row is joined to the cell after it."""
    first = max(clock - 1, 0)
    joined = f"{row[first]} {row[first + 1]}"
    return [*row[:first], joined, *row[first + 2 :]]


def _preamble_fills(sheet: Sheet, header: Header) -> list[float]:
    """The fill values that the rows above the header declare."""
    preamble = sheet.rows[: max(header.first_data_row - _HEADER_ROWS, 0)]
    return declared_fills("\n".join(" ".join(row) for row in preamble))


def _stated_units(header: Header, index: int) -> str | None:
    """What the row of units gives for this column, without brackets around it."""
    if index >= len(header.units):
        return None
    units = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", header.units[index].strip())
    return None if units.casefold() in _NO_UNITS else units


def _zero_undetected(column: Column, mark: str | None) -> None:
    """SeaBASS marks a value below detection with a number, and does not give the limit.

    Such values become 0, which --detection-limit then censors.
    """
    if not mark or not VALUE.fullmatch(mark):
        return
    if column.values is None or not column.numeric:
        return
    undetected = column.values == float(mark.replace(",", "."))
    column.values = np.where(undetected, 0.0, column.values)
