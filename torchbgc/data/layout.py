"""Find the header, the units row and the data among a sheet's rows."""

import re

import numpy as np

from torchbgc.data.cells import MISSING_MARKS, blank_fills, decimal_mark, parse_column
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.text import Sheet, declared_fills
from torchbgc.errors import InputError

_VALUE = re.compile(r"[<?]?\s*[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?|\d{1,4}[-/. ]\w{1,9}\.?[-/. ]\d{1,4}\b.*")
_UNIT = re.compile(
    r".*[/^°⁻%].*|.*[a-z]\s?-\d.*|[\[(].*[\])]|deg.*|.* since .*|[ymdhs:/.-]{4,}|[-#1]|[uµμmn]m|m|km3?|s|h|d|k"
    r"|days?|hours?|seconds?|years?|utc|dbars?|meters?|metres?|psu|pss-78|its-90|celsius|kelvin|none|unitless",
    re.I,
)
#: What stands in a row of data that has no number. Case matters, since Na is sodium.
_NO_VALUE = re.compile(r"NA|N/A|n/a|NaN|nan|#[A-Z/0]+[!?]?")
_HEADER_DEPTH = 5000


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_data(row: list[str]) -> bool:
    return any(_VALUE.fullmatch(cell[:100]) for cell in _filled(row))


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in _filled(row) if not _NO_VALUE.fullmatch(cell)]
    if any(plain(cell) in ("time", "date", "datetime") or re.match(r"\w.* [\[(]", cell) for cell in cells):
        return False
    words = [cell for cell in cells if cell != "1"]
    return (
        bool(words)
        and not _is_data(words)
        and 2 * sum(bool(_UNIT.fullmatch(c[:100])) for c in cells) >= len(cells)
    )


def _join_bracketed(row: list[str]) -> list[str]:
    """In spaced text, 'N', '(mg', 'm-3)' is one header."""
    return (
        re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", " ".join(row))
        if re.search(r"[\[(]", "".join(row))
        else row
    )


def _find_header(sheet: Sheet, source: str) -> tuple[list[str], list[str], int]:
    """The names, the units, and the index of the first data row."""
    if "fields" in sheet.keywords:
        return sheet.keywords["fields"].split(","), sheet.keywords.get("units", "").split(","), 0
    rows = sheet.rows
    widths = sorted(len(_filled(row)) for row in rows[-100:] if _is_data(row))
    if not widths:
        raise InputError(f"{source} holds no rows of numbers.")
    least = max(2, widths[len(widths) // 2] - 1)
    for n in range(min(len(rows) - 1, _HEADER_DEPTH)):
        if len(_filled(rows[n])) < least or _is_data(rows[n]):
            continue
        names = _join_bracketed(rows[n]) if sheet.delimiter == " " else rows[n]
        if _is_units(rows[n + 1]) and n + 2 < len(rows) and _is_data(rows[n + 2]):
            return names, rows[n + 1], n + 2
        if _is_data(rows[n + 1]) or any(map(_NO_VALUE.fullmatch, _filled(rows[n + 1])[1:])):
            between = [sheet.comments.get(line, []) for line in range(sheet.lines[n], sheet.lines[n + 1])]
            return names, next((row for row in between if len(row) == len(names) and _is_units(row)), []), n + 1
    above = [row for line, row in sheet.comments.items() if line < sheet.lines[0] and len(row) == len(rows[0])]
    if len(above) > 1 and _is_units(above[-1]):
        return above[-2], above[-1], 0
    if above and len(above[-1]) > 1 and not _is_data(above[-1]):
        return above[-1], [], 0
    raise InputError(f"{source}: found no header row above the data. Add one line that names the columns.")


def _squared(sheet: Sheet, first: int, width: int, source: str) -> list[list[str]]:
    """The data rows, each of the header's width."""
    rows = sheet.rows[first:]
    for n, row in enumerate(rows):
        if len(row) == width:
            continue
        if (
            sheet.delimiter == " "
            and len(row) == width + 1
            and (clock := [":" in cell for cell in row]).count(True) == 1
        ):
            at = max(clock.index(True), 1)
            row[at - 1 : at + 1] = [f"{row[at - 1]} {row[at]}"]
            continue
        cut = sheet.ends_abruptly and n == len(rows) - 1
        if _filled(row[width:]) or len(row) < width and (sheet.delimiter == " " or cut):
            cause = (
                "Is the file cut short?"
                if cut and len(row) < width
                else "Quote cells that hold the delimiter, and mark missing values."
            )
            raise InputError(
                f"{source}, line {sheet.lines[first + n]}: {len(row)} cells under {width} headers. {cause}"
            )
        rows[n] = (row + [""] * width)[:width]
    return rows


def _censor_marked(column: Column, mark: str | None) -> None:
    """SeaBASS marks a value below detection with a number, and does not give the limit."""
    if mark and column.numeric and _VALUE.fullmatch(mark) and column.values is not None:
        column.values = np.where(column.values == float(mark.replace(",", ".")), 0.0, column.values)


def table_from_sheet(sheet: Sheet, source: str, reading: Reading) -> Table:
    kept = [n for n, row in enumerate(sheet.rows) if row and (row[0].strip() or _filled(row))]
    sheet.rows, sheet.lines = [sheet.rows[n] for n in kept], [sheet.lines[n] for n in kept]
    names, units, first = _find_header(sheet, source)
    rows = _squared(sheet, first, len(names), source)
    if not rows:
        raise InputError(f"{source} holds no rows of numbers.")
    fills = sheet.fills + declared_fills("\n".join(" ".join(row) for row in sheet.rows[: max(first - 2, 0)]))
    cells = [[row[n] for row in rows] for n in range(len(names))]
    decimal = reading.decimal or decimal_mark(cells, sheet.delimiter)
    columns = []
    for n, label in enumerate(names):
        if not label.strip() and not any(cell.strip() for cell in cells[n]):
            continue
        column = parse_column(label.strip() or f"column {n + 1}", cells[n], decimal, reading)
        stated = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", units[n].strip()) if n < len(units) else ""
        if stated.casefold() not in MISSING_MARKS | {"#"}:
            column.units = stated
        _censor_marked(column, sheet.keywords.get("below_detection_limit"))
        blank_fills(column, fills)
        columns.append(column)
    word = "line" if sheet.delimiter else "row"
    return Table(
        source,
        columns,
        np.array(sheet.lines[first:]),
        word,
        sheet.notes + ["decimal commas"] * (decimal == ","),
    )
