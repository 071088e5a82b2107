"""Rows of cells as text, before anything is known of their meaning."""

import re
from dataclasses import dataclass, field

from torchbgc.data.cells import NUMBER

#: A statement such as 'missing value = -999' or '/missing=-9999'.
_FILL_STATEMENT = re.compile(
    r"(?:missing|fill|no_?data|bad)[ _]?(?:values?|data|flag)?\"?\s*(?:[=:,]|is)\s*([-+\d.eE]+)", re.I
)


@dataclass
class Sheet:
    """Rows of cells with their line numbers, and what the comments declared."""

    rows: list[list[str]]
    lines: list[int]
    #: A space stands for any run of spaces and tabs. A spreadsheet has no delimiter.
    delimiter: str = ""
    #: Comment lines as cells, by line number. A header or a units row may be among them.
    comments: dict[int, list[str]] = field(default_factory=dict)
    #: The /name=value lines of a SeaBASS header.
    keywords: dict[str, str] = field(default_factory=dict)
    #: The numbers that the comments say mark a missing value.
    fills: list[float] = field(default_factory=list)
    #: Whether the last line has no line end, as in a file that was cut short.
    ends_abruptly: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def spaced(self) -> bool:
        """Whether only spaces part the cells, so that no cell can be empty."""
        return self.delimiter == " "


def filled_cells(row: list[str]) -> list[str]:
    """The cells that are not blank, stripped."""
    return [cell.strip() for cell in row if cell.strip()]


def declared_fills(text: str) -> list[float]:
    """The numbers that this text says mark a missing value. Zero is never taken for one."""
    numbers = [float(found) for found in _FILL_STATEMENT.findall(text) if NUMBER.fullmatch(found)]
    return [number for number in numbers if number != 0]
