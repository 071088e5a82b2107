"""Sort the rows under a header: data, titles, and further headers, which begin sections of their own."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchbgc.data.cells import MISSING_MARKS, split_header
from torchbgc.data.formats.header import Header, header_of, is_data, is_missing_data, is_value, names_a_time
from torchbgc.data.formats.sheet import Batch, Row, Sheet, filled_cells
from torchbgc.data.table import TEXT, plain
from torchbgc.errors import InputError

#: No text file or workbook holds this character.
_PARTING = "\0"
#: Short rows are padded, so a small file with a very wide header could otherwise fill the memory.
_MAX_PADDING = 20_000_000
#: A file with more headers that all differ is not a set of tables.
_MAX_HEADERS = 200


@dataclass
class Section:
    """All the rows of data that stand under one header, however often it is repeated."""

    header: Header
    lines: array = field(default_factory=lambda: array("q"))
    #: The most cells that any row had before it was padded.
    widest: int = 0
    pending: list[list[str]] = field(default_factory=list)
    #: For each batch, the cells of each column as one string, which is the cheapest way to hold them.
    _packed: list[list[str]] = field(default_factory=list)

    def pack(self) -> None:
        if self.pending:
            self.add_columns(zip(*self.pending, strict=True))
            self.pending.clear()

    def add_columns(self, columns: Iterable[Sequence[str]]) -> None:
        self._packed.append([_PARTING.join(cells) for cells in columns])

    def holds(self, character: str) -> bool:
        self.pack()
        return any(character in joined for batch in self._packed for joined in batch)

    def take_columns(self) -> list[np.ndarray]:
        """The cells of each column. The section lets go of them, so that they are not held twice."""
        self.pack()
        columns: list[np.ndarray] = []
        for index in range(len(self.header.names)):
            text, start = np.empty(len(self.lines), dtype=TEXT), 0
            for batch in self._packed:
                joined, batch[index] = batch[index], ""
                cells = joined.split(_PARTING)
                is_bare = joined.isascii() and not any(space in joined for space in " \t\n")
                text[start : start + len(cells)] = cells if is_bare else list(map(str.strip, cells))
                start += len(cells)
            columns.append(text)
        return columns


class Sorter:
    """Takes a sheet's rows in order, from under its first header."""

    def __init__(self, header: Header, sheet: Sheet, source: str) -> None:
        self._sheet, self._source = sheet, source
        self._section = Section(header)
        self.sections = {header: self._section}
        #: By line number.
        self.titles: dict[int, str] = {}
        self.header_rows = 0
        self._padding = 0
        #: The rows with no number or date since the last that had one.
        self._worded: list[Row] = []
        #: A column in which the last row of data began with a digit.
        self._numbered = 0

    def sort(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            if not self._add_whole(batch):
                for line, cells in batch.numbered():
                    self._examine(line, cells)
            for section in self.sections.values():
                section.pack()
        self._settle_worded(more_data=False)

    def _add_whole(self, batch: Batch) -> bool:
        """Nearly every batch of a long file is plainly all data, and is taken without a look at each row."""
        section = self._section
        width = len(section.header.names)
        columns = () if self._worded or not section.lines else batch.by_column()
        if self._sheet.quotes_row_numbers and len(columns) == width + 1:
            columns = columns[1:]
        if len(columns) != width:
            return False
        numbered = columns[self._numbered]
        # In sorted order, only cells that begin with a digit lie between these two.
        if min(numbered) < "0" or max(numbered) >= ":" or ":\n" in "\n".join([*columns[0], ""]):
            return False
        section.add_columns(columns)
        section.lines.extend(batch.lines)
        section.widest = max(section.widest, width)
        return True

    def _examine(self, line: int, cells: list[str]) -> None:
        filled = filled_cells(cells)
        if not filled:
            return
        is_caption = cells[0].strip().endswith(":")
        if is_caption or not (is_data(cells) or is_missing_data(cells)):
            self._worded.append((line, cells))
            return
        self._settle_worded(more_data=True)
        self._add(line, cells)

    def _settle_worded(self, more_data: bool) -> None:
        worded, self._worded = self._worded, []
        placed = header_of(worded, self._sheet, least_width=2) if worded else None
        if placed and not self._is_header(placed.header, more_data):
            placed = None
        for line, cells in worded:
            if placed and line in placed.lines:
                self.header_rows += 1
                if line == placed.lines[-1]:
                    self._begin(placed.header, line)
            elif self._is_title(cells):
                self.titles[line] = " ".join(dict.fromkeys(filled_cells(cells)))
            else:
                self._add(line, cells)

    def _is_header(self, header: Header, more_data: bool) -> bool:
        """Words among the data are a header if they repeat a name of the last one, or name a time."""
        if header.names[0].endswith(":"):
            return False
        known = {plain(split_header(name)[0]) for name in self._section.header.names} - {""}
        repeated = sum(plain(split_header(name)[0]) in known for name in header.names)
        if self._sheet.spaced and len(header.names) != len(self._section.header.names):
            return repeated > 1  # a title is split into words too
        return repeated > 1 or (more_data and (repeated == 1 or names_a_time(header.names)))

    def _is_title(self, cells: list[str]) -> bool:
        filled = filled_cells(cells)
        if not cells[0].strip() or filled[0].casefold() in MISSING_MARKS:
            return False
        if len(self._section.header.names) == 1:  # any word could be a value that went wrong
            return filled[0].endswith(":")
        too_short = self._sheet.spaced and len(cells) != len(self._section.header.names)
        return too_short or len(set(filled)) == 1 or filled[0].endswith(":")

    def _begin(self, header: Header, line: int) -> None:
        last = self._section.header
        if header.names == last.names and not header.units:
            return
        if len(self.sections) >= _MAX_HEADERS:
            raise InputError(
                f"{self._source}, line {line}: the file has over {_MAX_HEADERS} different headers."
            )
        self._section = self.sections.setdefault(header, Section(header))
        self._numbered = 0

    def _add(self, line: int, cells: list[str]) -> None:
        section = self._section
        width = len(section.header.names)
        if self._sheet.quotes_row_numbers and len(cells) == width + 1:
            cells = cells[1:]
        section.widest = max(section.widest, len(cells))
        if len(cells) != width:
            cells = self._mended(line, cells, width)
        section.pending.append(cells)
        section.lines.append(line)
        digits = (index for index, cell in enumerate(cells) if cell[:1].isdigit() and is_value(cell))
        self._numbered = next(digits, 0)

    def _mended(self, line: int, cells: list[str], width: int) -> list[str]:
        """A row of the wrong width, joined, padded or trimmed. It is refused if that could misplace a value."""
        spaced = self._sheet.spaced
        if spaced and len(cells) == width + 1:
            clocks = [position for position, cell in enumerate(cells) if ":" in cell]
            if len(clocks) == 1:
                return _join_date_and_clock(cells, clocks[0])

        names = self._section.header.names
        listed = ", ".join(f"'{name}'" for name in names[:12]) + (", ..." if width > 12 else "")
        mismatch = f"{self._source}, line {line}: {len(cells)} cells under {width} headers ({listed})."
        short = len(cells) < width
        if short and line == self._sheet.unfinished_line:
            raise InputError(f"{mismatch} Is the file cut short?")
        self._padding += max(width - len(cells), 0)
        if filled_cells(cells[width:]) or (short and spaced) or self._padding > _MAX_PADDING:
            raise InputError(f"{mismatch} Quote cells that hold the delimiter, and mark missing values.")
        return cells[:width] + [""] * (width - len(cells))


def _join_date_and_clock(row: list[str], clock: int) -> list[str]:
    """Spaces split '2019-03-27 14:05' in two. A clock that opens the row is joined to the cell after it."""
    first = max(clock - 1, 0)
    joined = f"{row[first]} {row[first + 1]}"
    return [*row[:first], joined, *row[first + 2 :]]
