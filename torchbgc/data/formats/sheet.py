"""Rows of cells as text, before anything is known of their meaning."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

#: The line that a row starts on, and its cells.
Row: TypeAlias = tuple[int, list[str]]


class Batch(NamedTuple):
    """Rows that follow each other, with their line numbers."""

    lines: Sequence[int]
    rows: Iterable[list[str]]
    #: The same cells by column, if the rows have one width and that was the cheaper way to split them.
    columns: Sequence[Sequence[str]] = ()

    def numbered(self) -> Iterator[Row]:
        return zip(self.lines, self.rows, strict=True)

    def by_column(self) -> Sequence[Sequence[str]]:
        """Nothing if the rows differ in width."""
        if self.columns:
            return self.columns
        return list(zip(*self.rows, strict=True)) if len(set(map(len, self.rows))) == 1 else ()


@dataclass
class Sheet:
    #: They can be gone through once, so that a large file is never held as Python objects.
    batches: Iterator[Batch] = field(default_factory=lambda: iter(()))
    #: A space stands for any run of spaces and tabs. A spreadsheet has no delimiter.
    delimiter: str = ""
    #: Comment lines as cells, by line number. They gather as the rows are read.
    comments: dict[int, list[str]] = field(default_factory=dict)
    #: The line that the file ends on without a line end, as one that was cut short does.
    unfinished_line: int | None = None
    #: Whether the rows begin with a number in quotes, which is how R writes their names.
    quotes_row_numbers: bool = False

    @property
    def spaced(self) -> bool:
        """Whether only spaces part the cells, so that no cell can be empty."""
        return self.delimiter == " "


def filled_cells(row: list[str]) -> list[str]:
    """The cells that are not blank, stripped."""
    return [cell.strip() for cell in row if cell.strip()]
