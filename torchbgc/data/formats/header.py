"""Find the names of the columns, their units, and where the data begin among a sheet's rows."""

import re
from typing import NamedTuple

from torchbgc.data.formats.sheet import Sheet, filled_cells
from torchbgc.data.table import plain
from torchbgc.errors import InputError

#: A number or a date.
VALUE = re.compile(r"[<?]?\s*[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?|\d{1,4}[-/. ]\w{1,9}\.?[-/. ]\d{1,4}\b.*")
_UNIT = re.compile(
    r".*[/^°⁻%].*|.*[a-z]\s?-\d.*|[\[(].*[\])]|deg.*|.* since .*|[ymdhs:/.-]{4,}|[-#1]|[uµμmn]m|m|km3?|s|h|d|k"
    r"|days?|hours?|seconds?|years?|utc|dbars?|meters?|metres?|psu|pss-78|its-90|celsius|kelvin|none|unitless",
    re.I,
)
#: What stands in a row of data that has no number. Case matters, since Na is sodium.
_NO_VALUE = re.compile(r"NA|N/A|n/a|NaN|nan|#[A-Z/0]+[!?]?")
#: The patterns above backtrack, so they see only this many characters of a cell.
_CELL_LENGTH = 100
#: The header is sought in this many rows, so that a long file without one is not searched to its end.
_HEADER_DEPTH = 5000
#: The width of the data is judged on this many rows at the end, where no preamble stands.
_SAMPLE_ROWS = 100


class Header(NamedTuple):
    names: list[str]
    #: Empty if no row states them.
    units: list[str]
    #: An index into the sheet's rows.
    first_data_row: int


def find_header(sheet: Sheet, source: str) -> Header:
    """From SeaBASS's keywords, from the rows above the data, or else from the comments above them."""
    if "fields" in sheet.keywords:
        names = sheet.keywords["fields"].split(",")
        units = sheet.keywords.get("units", "").split(",")
        return Header(names, units, 0)
    header = _among_rows(sheet, _least_width(sheet, source)) or _among_comments(sheet)
    if header is None:
        raise InputError(f"{source}: found no header row above the data. Add one line that names the columns.")
    return header


def _is_data(row: list[str]) -> bool:
    """Whether any cell is a number or a date."""
    return any(VALUE.fullmatch(cell[:_CELL_LENGTH]) for cell in filled_cells(row))


def _is_missing_data(row: list[str]) -> bool:
    """Whether a cell after the first, which may be a label, is marked as missing."""
    return any(_NO_VALUE.fullmatch(cell) for cell in filled_cells(row)[1:])


def _is_column_name(cell: str) -> bool:
    """Whether the cell is sure to be a name, such as 'date' or 'Depth (m)'."""
    return plain(cell) in ("time", "date", "datetime") or bool(re.match(r"\w.* [\[(]", cell))


def _is_units(row: list[str]) -> bool:
    """Whether the row holds neither names nor data, and at least half of its cells look like units."""
    cells = [cell for cell in filled_cells(row) if not _NO_VALUE.fullmatch(cell)]
    if any(_is_column_name(cell) for cell in cells):
        return False
    words = [cell for cell in cells if cell != "1"]  # "1" is the unit of a pure number
    if not words or _is_data(words):
        return False
    units = [cell for cell in cells if _UNIT.fullmatch(cell[:_CELL_LENGTH])]
    return len(units) >= len(cells) / 2


def _least_width(sheet: Sheet, source: str) -> int:
    """How many cells a header must fill, which tells it from a title.

    That is one fewer than a typical row of data, since a column of row labels often has no name.
    """
    widths = sorted(len(filled_cells(row)) for row in sheet.rows[-_SAMPLE_ROWS:] if _is_data(row))
    if not widths:
        raise InputError(f"{source} holds no rows of numbers.")
    typical = widths[len(widths) // 2]
    return max(2, typical - 1)


def _join_bracketed(row: list[str]) -> list[str]:
    """In spaced text, 'N', '(mg', 'm-3)' is one name."""
    if not re.search(r"[\[(]", "".join(row)):
        return row
    return re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", " ".join(row))


def _among_rows(sheet: Sheet, least_width: int) -> Header | None:
    """The first wide row of words that data follow, at once or after a row of units."""
    rows = sheet.rows
    for index in range(min(len(rows) - 1, _HEADER_DEPTH)):
        row = rows[index]
        if len(filled_cells(row)) < least_width or _is_data(row):
            continue
        names = _join_bracketed(row) if sheet.spaced else row
        below = rows[index + 1]
        if _is_units(below) and index + 2 < len(rows) and _is_data(rows[index + 2]):
            return Header(names, below, index + 2)
        if _is_data(below) or _is_missing_data(below):
            return Header(names, _commented_units(sheet, index, len(names)), index + 1)
    return None


def _commented_units(sheet: Sheet, header_row: int, width: int) -> list[str]:
    """The units, if a comment between the header and the data states them."""
    for line in range(sheet.lines[header_row], sheet.lines[header_row + 1]):
        comment = sheet.comments.get(line, [])
        if len(comment) == width and _is_units(comment):
            return comment
    return []


def _among_comments(sheet: Sheet) -> Header | None:
    """The last comment above the data that is as wide as they are, or the last two if they end in units."""
    width = len(sheet.rows[0])
    above = [row for line, row in sheet.comments.items() if line < sheet.lines[0] and len(row) == width]
    if len(above) > 1 and _is_units(above[-1]):
        return Header(above[-2], above[-1], 0)
    if above and width > 1 and not _is_data(above[-1]):
        return Header(above[-1], [], 0)
    return None
