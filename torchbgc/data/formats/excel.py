"""Excel's .xlsx workbooks as tables."""

import datetime
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from torchbgc.data.cells import written
from torchbgc.data.formats.layout import tables_from_sheet
from torchbgc.data.formats.sheet import Batch, Sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError, unknown
from torchbgc.quiet import quietly

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

#: The most that a workbook may unpack to. That is about 25 million cells, which take minutes to read.
_MAX_UNPACKED = 2**30
#: Rows are held as Python objects only this many at a time.
_ROWS_AT_ONCE = 1000
_LAST_ROW = 2**20
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
#: A cell with a formula: its attributes, and the value that was stored for it.
_FORMULA = re.compile(rb"<c ([^>]*)><f(?: [^>]*)?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?")


class _Peculiarities(NamedTuple):
    """What openpyxl does not tell when it reads a sheet as a stream. Rows and columns count from 1."""

    #: By the row and column of its first cell, the last row and column of each merged range.
    merged: dict[int, dict[int, tuple[int, int]]]
    #: By row, the columns whose formula has no result.
    uncalculated: dict[int, list[int]]


def tables_from_excel(raw: bytes, source: str, reading: Reading) -> list[Table]:
    """Every visible sheet that holds a table, or the one that `reading.sheet` names."""
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED:
        raise InputError(f"{source} unpacks to over the limit of {_MAX_UNPACKED >> 30} GB. Save it as CSV.")
    with quietly():
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if reading.sheet and reading.sheet not in book.sheetnames:
        raise InputError(f"{source}: {unknown('sheet', reading.sheet, book.sheetnames)}")
    awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

    tables = []
    problems = []
    for worksheet in [book[reading.sheet]] if reading.sheet else book.worksheets:
        name = f"{source} (sheet {worksheet.title})"
        if worksheet.sheet_state != "visible" and not reading.sheet:
            problems.append(f"{name} is hidden. To read it, give --sheet.")
            continue
        peculiarities = _peculiarities(archive.read(worksheet._worksheet_path), awaits_calculation)
        try:
            tables += tables_from_sheet(_sheet(worksheet, peculiarities), name, reading)
        except InputError as error:
            problems.append(str(error))
    if not tables:
        raise InputError(" ".join(problems) or f"{source} has no sheets; it may be damaged.")
    for table in tables:
        table.counts_from_1904 = book.epoch.year == 1904
    tables[0].notes += [f"skipped a sheet: {problem}" for problem in problems]
    return tables


def _peculiarities(xml: bytes, awaits_calculation: bool) -> _Peculiarities:
    """A program that writes formulas stores no result for them, or stores 0 and asks Excel to calculate."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    found = _Peculiarities(defaultdict(dict), defaultdict(list))
    for cells in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(cells.decode())
        found.merged[top][left] = (bottom, right)
    formulas = _FORMULA.findall(xml)
    are_placeholders = awaits_calculation and all(value in (b"", b"0") for _, value in formulas)
    for attributes, value in formulas:
        position = re.search(rb'\br="([A-Z]+\d+)"', attributes)
        gives_empty_text = b't="str"' in attributes
        if position and not gives_empty_text and (are_placeholders or not value):
            row, column = coordinate_to_tuple(position[1].decode())
            found.uncalculated[row].append(column)
    return found


def _sheet(worksheet: "ReadOnlyWorksheet", peculiarities: _Peculiarities) -> Sheet:
    """A worksheet's values as text. A row that begins with # is a comment."""
    worksheet.reset_dimensions()  # some programs state a wrong size, which would hide cells
    sheet = Sheet()

    def batches() -> Iterator[Batch]:
        numbered = _filled_in(worksheet.iter_rows(values_only=True), peculiarities)
        while rows := dict(islice(numbered, _ROWS_AT_ONCE)):
            for number, cells in list(rows.items()):
                if cells and cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0]):
                    sheet.comments[number] = [rows.pop(number)[0].lstrip("#"), *cells[1:]]
            yield Batch(list(rows), list(rows.values()))

    sheet.batches = batches()
    return sheet


def _filled_in(
    rows: Iterator[tuple[Any, ...]], peculiarities: _Peculiarities
) -> Iterator[tuple[int, list[str]]]:
    """A cell that is merged over several rows is repeated in each. A formula with no result is marked."""
    carried: dict[int, tuple[int, str]] = {}
    for number, values in enumerate(rows, 1):
        if number > _LAST_ROW:
            raise ValueError("a row's number is beyond Excel's last")
        if not values:
            continue
        cells = [_as_text(value) for value in values]
        changes = dict.fromkeys(peculiarities.uncalculated.get(number, ()), "=...")
        # A header that is merged downwards names one column, so only rows of numbers take the repeats.
        if any(not isinstance(value, str | None) for value in values):
            changes |= {column: text for column, (bottom, text) in carried.items() if number <= bottom}
        for column, text in changes.items():
            cells += [""] * (column - len(cells))
            cells[column - 1] = text
        for column, (bottom, _) in peculiarities.merged.get(number, {}).items():
            carried[column] = (bottom, cells[column - 1] if column <= len(cells) else "")
        yield number, cells


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    return written(value)
