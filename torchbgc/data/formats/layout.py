"""From a sheet of cells to tables of columns."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from torchbgc.data.cells import decimal_mark, parse_column
from torchbgc.data.fills import blank_fills, declared_fills
from torchbgc.data.flag_schemes import legend_of
from torchbgc.data.formats.header import Header, Placed, find_header, is_data, is_value, stated_units
from torchbgc.data.formats.sections import Section, Sorter
from torchbgc.data.formats.sheet import Batch, Row, Sheet, filled_cells
from torchbgc.data.options import Reading
from torchbgc.data.table import SECTION, TEXT, Column, Table, Use, plain
from torchbgc.errors import InputError

#: The header is sought in this many rows, so that a long file without one is not searched to its end.
_HEADER_DEPTH = 5000
#: Rows that were typed by hand often stop before such a column.
_REMARKS = re.compile(r"remark|comment|note|bemerk|flag")


def tables_from_sheet(
    sheet: Sheet, source: str, reading: Reading, header: Header | None = None, fills: Sequence[float] = ()
) -> list[Table]:
    """A table for each distinct header. A format that declares its header or its fill values gives them."""
    first_rows: list[Row] = []
    while len(first_rows) < _HEADER_DEPTH and (batch := next(sheet.batches, None)):
        first_rows += [(line, cells) for line, cells in batch.numbered() if any(map(str.strip, cells))]
    placed = find_header(first_rows, sheet, source) if header is None else Placed(header, range(0))
    above = [row for row in first_rows if row[0] < placed.lines.start]
    under = [row for row in first_rows if row[0] >= placed.lines.stop]
    _refuse_data_above(above, under, source)

    sorter = Sorter(placed.header, sheet, source)
    sorter.sort(chain([Batch([line for line, _ in under], [cells for _, cells in under])], sheet.batches))
    sections = [section for section in sorter.sections.values() if section.lines]
    if not sections:
        raise InputError(f"{source} holds no rows of numbers.")

    comments = {line: cells for line, cells in sheet.comments.items() if line not in placed.lines}
    remarks = {line: " ".join(filled_cells(cells)) for line, cells in [*above, *comments.items()]}
    fills = [*fills, *declared_fills(remarks.values())]
    tables = [_table(section, sheet, source, reading, fills) for section in sections]

    first_line = min(section.lines[0] for section in sections)
    commented_out = {line for line, cells in comments.items() if line > first_line and _is_row(cells)}
    titles = {line: text for line, text in remarks.items() if line not in commented_out} | sorter.titles
    legend = legend_of(remarks.values())
    for table in tables:
        table.legend = legend
        _add_titles(table, titles, is_one_of_several=len(tables) > 1)
    skipped = {
        "above the header": len(above),
        "titles": len(sorter.titles),
        "further headers": sorter.header_rows,
        "commented out": len(commented_out),
    }
    tables[0].skipped = {reason: count for reason, count in skipped.items() if count}
    return tables


def _is_row(comment: list[str]) -> bool:
    """Whether a comment is a row of data that was struck out."""
    return sum(map(is_value, comment)) > 1


def _refuse_data_above(above: list[Row], under: list[Row], source: str) -> None:
    """A preamble is skipped, so it must not hold rows that are shaped like the data."""
    first_data = next((cells for _, cells in under if is_data(cells)), [])
    shape = [is_value(cell) for cell in first_data]
    for line, cells in above:
        if sum(shape) > 1 and [is_value(cell) for cell in cells] == shape:
            raise InputError(
                f"{source}, line {line}: this row of data stands above the header. "
                "Give the file one header at its top, or split it."
            )


def _lined_up(section: Section, sheet: Sheet, source: str, reading: Reading) -> list[str]:
    """The name of each column. If no row reaches the last name, any of the names may be the spare one."""
    names = [name.strip() for name in section.header.names]
    spare = [name for name in names[section.widest :] if name and not _REMARKS.search(plain(name))]
    if not spare or not sheet.delimiter:
        return names
    ignored = [name for name in names if any(plain(name) == plain(given) for given in reading.ignore)]
    if len(ignored) >= len(spare):
        absent = ignored[: len(spare)]
        return [name for name in names if name not in absent] + absent
    raise InputError(
        f"{source}: the header has {len(names)} names, but no row has over {section.widest} cells, so it may "
        f"not line up with them. Name the column that the rows lack, as in --ignore '{spare[-1]}'."
    )


def _table(section: Section, sheet: Sheet, source: str, reading: Reading, fills: Sequence[float]) -> Table:
    header = section.header
    names = _lined_up(section, sheet, source, reading)
    # With no comma to find, a long file need not be searched to its end.
    searched = slice(None if section.holds(",") else _HEADER_DEPTH)
    texts = section.take_columns()
    decimal = reading.decimal or decimal_mark([text[searched] for text in texts], sheet.delimiter)
    columns = []
    for index, (name, text) in enumerate(zip(names, texts, strict=True)):
        if not name and (text == "").all():
            continue
        column = parse_column(name or f"column {index + 1}", text, decimal, sheet.delimiter, reading)
        column.units = stated_units(header, index) or column.units
        column.labels += header.other_names[index] if header.other_names else ()
        blank_fills(column, fills)
        columns.append(column)
    notes = ["decimal commas"] if decimal == "," else []
    return Table(source, columns, np.array(section.lines), "line" if sheet.delimiter else "row", notes)


def _add_titles(table: Table, titles: Mapping[int, str], is_one_of_several: bool) -> None:
    """Titles between the rows may name stations or taxa, so they become a column, called `section`."""
    over_row: dict[int, list[str]] = {}
    lines = sorted(titles)
    for line, row in zip(lines, np.searchsorted(table.rows, lines).tolist(), strict=True):
        if row < len(table.rows) and titles[line]:
            over_row.setdefault(row, []).append(titles[line])
    preamble = over_row.pop(0, ["first"])
    if not over_row and not is_one_of_several:
        return
    # The first section's title ends the preamble, and is taken to be as long as the second's.
    length = len(next(iter(over_row.values()))) if over_row else 1
    blocks = [preamble[-length:], *over_row.values()]
    labels = np.array([" ".join(block)[:200] for block in blocks], dtype=TEXT)
    text = labels[np.searchsorted(list(over_row), np.arange(len(table.rows)), side="right")]
    table.columns.append(Column(SECTION, None, text=text, implied=True))


def add_from_header(table: Table, name: str, cell: str, units: str | None = None) -> None:
    """A place that a format's header states once, unless a column gives it too."""
    if any(column.is_called(name) for column in table.columns):
        return
    column = parse_column(name, np.array([cell.strip()], dtype=TEXT), ".", ",", Reading())
    blank_fills(column, declared=[])
    if column.numeric and not len(column.known()):
        return
    column.units, column.implied = units, True
    table.columns.append(column.select(np.zeros(len(table.rows), dtype=int)))


def mark_sea_bed(column: Column) -> None:
    column.use = Use("unused", "the depth of the sea bed, and not of the sample")
