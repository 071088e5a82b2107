"""Find the names of the columns, their units, and where the data begin among a sheet's rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from torchbgc.data.cells import MISSING_MARKS, split_header
from torchbgc.data.formats.sheet import Row, Sheet, filled_cells
from torchbgc.data.names import VALUE_NAMES
from torchbgc.data.table import plain, words
from torchbgc.data.units import looks_like_units
from torchbgc.errors import InputError

#: A number, a date or a time of day.
_VALUE = re.compile(
    r"[<>?]?\s?[-+−]?[.,]?\d[\d.,]*([eEdD][-+]?\d+)?|\d{1,4}[-/. ]\w{1,9}\.?[-/. ]\d{1,4}(T\d|\b).*"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}\b.*|\d{4}-\d\d|\d\d?:\d\d(:[\d.]+)?"
)
#: What a row of units holds under a time. Each could also be a column's name.
_TIME_UNITS = re.compile(
    r"days?|hours?|minutes?|seconds?|years?|months?|yr|mo|dy|hr|mn|ts|rn|[ymdhs:/.-]{4,}", re.I
)
#: Units that are numbers: of a pure number, and of salinity.
_NUMERIC_UNITS = ("1", "1e-3", "0.001")
#: The width and type of a field, in the RDB files of the USGS.
_FIELD_FORMAT = re.compile(r"\d+[sdn]", re.I)
#: What stands in a row of data that has no number. Case matters, since Na is sodium.
_NO_VALUE = re.compile(r"NA|N/A|n/a|NaN|nan|#[A-Z/0]+[!?]?")
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "datum", "fecha", "year", "day"}
#: The patterns above backtrack, so they see only this many characters of a cell.
_CELL_LENGTH = 100
#: The width of the data is judged on this many of the last rows in hand, where no preamble stands.
_SAMPLE_ROWS = 100
#: A lone row of short words under the names is taken for units, so that unknown ones are not passed over.
_LONGEST_BARE_UNIT = 5


class Header(NamedTuple):
    names: tuple[str, ...]
    #: Empty if no row states them.
    units: tuple[str, ...] = ()
    #: For each column, what the header's other rows call it. Empty if there are none.
    other_names: tuple[tuple[str, ...], ...] = ()


class Placed(NamedTuple):
    header: Header
    #: The lines that it takes. Titles may stand between them and the data.
    lines: range


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()[:_CELL_LENGTH]))


def is_data(row: list[str]) -> bool:
    """Whether any cell is a number or a date, and the row is not one of units."""
    if any(cell.strip() not in _NUMERIC_UNITS and is_value(cell) for cell in row):
        return True
    return any(cell.strip() in _NUMERIC_UNITS for cell in row) and not _is_units(row)


def is_missing_data(row: list[str]) -> bool:
    """Whether a cell after the first, which may be a label, is marked as missing."""
    return any(_NO_VALUE.fullmatch(cell) for cell in filled_cells(row)[1:]) and not _is_units(row)


def _gives_a_value(row: list[str], above: list[str]) -> bool:
    """In a table of names and values, a row such as 'm, 1' is data, though it could pass for units."""
    pairs = zip(above, row, strict=False)
    return not names_a_time(above) and any(
        plain(name) in VALUE_NAMES and is_value(cell) for name, cell in pairs
    )


def names_a_time(row: Sequence[str]) -> bool:
    return any(_TIME_WORDS.intersection(words(split_header(cell)[0])) for cell in row)


def _is_column_name(cell: str) -> bool:
    """Whether the cell is sure to be a name, such as 'date' or 'Depth (m)'."""
    return plain(cell) in ("time", "date", "datetime") or bool(re.match(r"\w.* [\[(]", cell))


def _is_units(row: list[str]) -> bool:
    """Whether the row holds neither names nor data, and at least half of its cells look like units."""
    cells = [cell[:_CELL_LENGTH] for cell in filled_cells(row) if not _NO_VALUE.fullmatch(cell)]
    worded = [cell for cell in cells if cell not in _NUMERIC_UNITS]
    if not worded or any(_is_column_name(cell) or is_value(cell) for cell in worded):
        return False
    of_time = sum(bool(_TIME_UNITS.fullmatch(cell)) for cell in worded)
    others = sum(looks_like_units(cell) and not _TIME_UNITS.fullmatch(cell) for cell in worded)
    unknown = len(worded) - of_time - others
    return unknown == 0 or (others > 0 and unknown <= len(cells) / 2)


def find_header(rows: list[Row], sheet: Sheet, source: str) -> Placed:
    """Among a sheet's first rows, or else among the comments above them.

    A preamble can look like a small table, so a header that names a time is preferred.
    """
    candidates = list(_among_rows(rows, sheet, _least_width(rows, source)))
    timed = [placed for placed in candidates if names_a_time(placed.header.names)]
    placed = next(iter(timed or candidates), None) or _among_comments(rows, sheet) or _of_one_column(rows)
    if placed is None:
        raise InputError(f"{source}: found no header row above the data. Add one line that names the columns.")
    return placed


def _of_one_column(rows: list[Row]) -> Placed | None:
    """Its name is the last row above its first number, but for any that are marked as missing."""
    first = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    while first > 1 and _is_marked_missing("".join(rows[first - 1][1]).strip()):
        first -= 1
    if not first or any(filled_cells(cells[1:]) for _, cells in rows[first:]):
        return None
    line, cells = rows[first - 1]
    names = filled_cells(_join_bracketed(cells))
    return Placed(Header((names[0].strip(),)), range(line, line + 1)) if len(names) == 1 else None


def _is_marked_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_MARKS or bool(_NO_VALUE.fullmatch(cell))


def _least_width(rows: list[Row], source: str) -> int:
    """How many cells a header must fill, which tells it from a title.

    That is one fewer than a typical row of data, since a column of row labels often has no name.
    """
    last = [cells for _, cells in rows[-_SAMPLE_ROWS:]]
    data = [row for above, row in pairwise([[], *last]) if is_data(row) or _gives_a_value(row, above)]
    widths = sorted(len(filled_cells(row)) for row in data)
    if not widths:
        raise InputError(f"{source} holds no rows of numbers.")
    typical = widths[len(widths) // 2]
    return max(2, typical - 1)


def _among_rows(rows: list[Row], sheet: Sheet, least_width: int) -> Iterator[Placed]:
    """The header of each run of worded rows that data follow."""
    worded: list[Row] = []
    for line, cells in rows:
        follows_as_data = bool(worded) and (is_missing_data(cells) or _gives_a_value(cells, worded[-1][1]))
        if not is_data(cells) and not follows_as_data:
            worded.append((line, cells))
            continue
        if worded and (placed := header_of(worded, sheet, least_width)):
            at_once = placed.lines[-1] == worded[-1][0]
            if at_once or len(filled_cells(cells)) >= least_width:
                yield _with_commented_units(placed, line, sheet)
        worded = []


def _is_formats(cells: list[str]) -> bool:
    return all(_FIELD_FORMAT.fullmatch(cell) for cell in filled_cells(cells))


def _could_be_names(cells: list[str], least_width: int) -> bool:
    filled = filled_cells(cells)
    if _is_formats(cells):
        return False
    beside_row_labels = not cells[0].strip() and len(filled) == len(cells) - 1
    return beside_row_labels or (len(filled) >= least_width and len(set(filled)) > 1)


def header_of(worded: list[Row], sheet: Sheet, least_width: int) -> Placed | None:
    """The header among these rows, which hold no data. None if they are only titles."""
    rows = [_join_bracketed(cells) if sheet.spaced else cells for _, cells in worded]
    wide = [index for index, cells in enumerate(rows) if _could_be_names(cells, least_width)]
    if not wide:
        return None
    named = [index for index in wide if not _is_units(rows[index])] or wide[:1]
    above_units = [index for index in named if any(map(_is_units, rows[index + 1 : index + 2]))]
    timed = [index for index in named if names_a_time(rows[index])]
    at = (timed or above_units or named)[-1]
    names = [cell.strip() for cell in rows[at]]

    first, last = at, at
    units: list[str] = []
    extra_rows: list[list[str]] = []
    if at and _belongs_above(rows[at - 1], names):
        first = at - 1
        units, extra_rows = (rows[first], []) if _is_units(rows[first]) else ([], [_spread(rows[first])])
    for index in range(at + 1, len(rows)):
        cells = rows[index]
        if _names_the_index(cells, names):
            names[0] = cells[0].strip()
        elif _is_formats(cells):
            pass
        elif not units and _is_units(cells):
            units = cells
        elif len(filled_cells(cells[1:])) == 0 or _is_title(cells, names, sheet):
            break
        else:
            extra_rows.append(cells)
        last = index
    if not units and last == at + 1 and extra_rows and _could_be_units(extra_rows[-1], names):
        units = extra_rows.pop()
    return Placed(_combined(names, units, extra_rows), range(worded[first][0], worded[last][0] + 1))


def _belongs_above(row: list[str], names: list[str]) -> bool:
    """Whether the row over the names is part of the header: units, more names, or names for groups."""
    if not filled_cells(row[1:]) or len(row) > len(names):
        return False
    has_repeats = len(set(filled_cells(names))) < len(filled_cells(names))
    return has_repeats or (len(row) == len(names) and (_is_units(row) or names_a_time(row)))


def _names_the_index(row: list[str], names: list[str]) -> bool:
    """Under a header of several rows, pandas gives the name of the first column a row of its own."""
    alone = bool(row[0].strip()) and not filled_cells(row[1:])
    return alone and (not names[0] or (names_a_time(row) and not names_a_time(names)))


def _is_title(row: list[str], names: list[str], sheet: Sheet) -> bool:
    merged = len(row) > 1 and len(set(row)) == 1
    return merged or row[0].strip().endswith(":") or (sheet.spaced and len(row) != len(names))


def _could_be_units(row: list[str], names: list[str]) -> bool:
    tells_names_apart = len(set(names)) < len(names)
    short = all(len(cell) <= _LONGEST_BARE_UNIT or looks_like_units(cell) for cell in filled_cells(row))
    return short and not tells_names_apart


def _spread(row: list[str]) -> list[str]:
    """A name over a group of columns is written only over the first."""
    spread: list[str] = []
    for cell in row:
        spread.append(cell.strip() or (spread[-1] if spread else ""))
    return spread


def _combined(names: list[str], units: list[str], extra_rows: list[list[str]]) -> Header:
    """Columns that share a name, or have none, are told apart by the other rows."""
    if not extra_rows:
        return Header(tuple(names), tuple(units))
    others = [tuple(filled_cells(list(cells))) for cells in zip_longest(names, *extra_rows, fillvalue="")]
    others = [cells[1:] if name else cells for name, cells in zip(names, others, strict=False)]
    spread = _spread(names)
    sharing = Counter(spread)
    full = []
    for name, extra in zip(spread, others, strict=True):
        bare, stated = split_header(name)
        joined = " ".join([bare, *extra]).strip() + (f" ({stated})" if stated else "")
        full.append(joined if sharing[name] > 1 or not name else name)
    return Header(tuple(full), tuple(units), tuple(others))


def _join_bracketed(row: list[str]) -> list[str]:
    """In spaced text, 'N', '(mg', 'm-3)' is one name."""
    if not any(cell.startswith(("(", "[")) or cell.count("(") > cell.count(")") for cell in row):
        return row
    joined: list[str] = []
    is_open = False
    for cell in row:
        follows_name = bool(joined) and cell.startswith(("(", "[")) and not joined[-1].startswith(("(", "["))
        if is_open or follows_name:
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
        is_open = (is_open or "(" in cell or "[" in cell) and ")" not in cell and "]" not in cell
    return joined


def _with_commented_units(placed: Placed, first_data_line: int, sheet: Sheet) -> Placed:
    """The units, if a comment between the header and the data states them."""
    header, lines = placed
    for line in range(lines.stop, first_data_line):
        comment = sheet.comments.get(line, [])
        if not header.units and len(comment) == len(header.names) and _is_units(comment):
            return Placed(header._replace(units=tuple(comment)), range(lines.start, line + 1))
    return placed


def _among_comments(rows: list[Row], sheet: Sheet) -> Placed | None:
    """From the last two comments above the data that are as wide as they are."""
    first_line, first_row = rows[0]
    joined = {line: _join_bracketed(cells) if sheet.spaced else cells for line, cells in sheet.comments.items()}
    above = [
        (line, cells) for line, cells in joined.items() if line < first_line and len(cells) == len(first_row)
    ]
    if len(above) > 1 and _is_units(above[-1][1]):
        (start, names), (end, units) = above[-2:]
        return Placed(Header(tuple(names), tuple(units)), range(start, end + 1))
    if above and len(first_row) > 1 and not is_data(above[-1][1]):
        line, names = above[-1]
        return Placed(Header(tuple(names)), range(line, line + 1))
    return None


def stated_units(header: Header, index: int) -> str | None:
    """What the header's other rows give for this column, without brackets around it."""
    cell = header.units[index].strip() if index < len(header.units) else ""
    units = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", cell)
    if units.casefold() not in MISSING_MARKS | {"#"}:
        return units
    others = header.other_names[index] if header.other_names else ()
    return next(filter(None, (split_header(name)[1] for name in others)), None)
