"""Excel's .xlsx workbooks as tables."""

import datetime
import io
from collections.abc import Iterable

from torchbgc.data.formats.layout import table_from_sheet
from torchbgc.data.formats.sheet import Sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError, unknown
from torchbgc.quiet import quietly


def tables_from_excel(raw: bytes, source: str, reading: Reading) -> list[Table]:
    """Every sheet that holds a table, or the one that `reading.sheet` names."""
    from openpyxl import load_workbook

    with quietly():
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if reading.sheet and reading.sheet not in book.sheetnames:
        raise InputError(f"{source}: {unknown('sheet', reading.sheet, book.sheetnames)}")
    worksheets = [book[reading.sheet]] if reading.sheet else book.worksheets

    tables = []
    problems = []
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # some programs state a wrong size, which would hide cells
        sheet = _sheet(worksheet.iter_rows(values_only=True))
        try:
            tables.append(table_from_sheet(sheet, f"{source} (sheet {worksheet.title})", reading))
        except InputError as error:
            problems.append(str(error))
    if not tables:
        raise InputError(" ".join(problems) or f"{source} has no sheets; it may be damaged.")
    tables[0].notes += [f"skipped a sheet: {problem}" for problem in problems]
    return tables


def _sheet(rows: Iterable[Iterable[object]]) -> Sheet:
    """A worksheet's values as text. A row that begins with # is a comment."""
    sheet = Sheet(rows=[], lines=[])
    for number, values in enumerate(rows, 1):
        cells = [_as_text(value) for value in values]
        if not cells:
            continue
        if cells[0].startswith("#"):
            sheet.comments[number] = [cells[0].lstrip("#"), *cells[1:]]
        else:
            sheet.rows.append(cells)
            sheet.lines.append(number)
    return sheet


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    return str(value)
