"""The one shape that every file is brought to."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from torchbgc.errors import InputError


def plain(name: str) -> str:
    """A name with no case, accents, spaces or punctuation, for matching."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", name).casefold())


@dataclass
class Column:
    name: str
    #: float64 with NaN where missing; datetime64; or None for a column of text.
    values: np.ndarray | None
    units: str | None = None
    #: The cells as they were written, for a column that came as text.
    text: np.ndarray | None = None
    censored: np.ndarray | None = None
    #: Cells that are neither a number nor a mark. They are an error only if the column is used.
    unreadable: np.ndarray | None = None
    problem: str = "is not a number. If it marks a missing value, say so with --missing"
    #: The whole header, and any other name that the file gives.
    labels: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def select(self, keep: np.ndarray) -> "Column":
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    @property
    def numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "f"

    def as_labels(self) -> np.ndarray:
        """Each cell as a string, for names of sites and events."""
        if self.text is not None:
            return self.text
        assert self.values is not None
        distinct, codes = np.unique(self.values, return_inverse=True)
        return np.array([f"{x:.15g}" if self.numeric else str(x) for x in distinct], dtype=object)[codes]


@dataclass
class Table:
    source: str
    columns: list[Column]
    #: Each row's place in the file, and the word for such a place.
    rows: np.ndarray
    row_word: str = "line"
    notes: list[str] = field(default_factory=list)
    #: Whether the table holds the inputs of a stored run, whose first time is then the start.
    is_run_input: bool = False
    #: Whether those inputs were a model's climatology, which a forecast can then go on with.
    from_climatology: bool = False
    #: Where that climatology is from, if that is known.
    place_of_climatology: str = ""

    def place(self, row: int, column: Column | None = None) -> str:
        return f"{self.source}, {self.row_word} {self.rows[row]}" + (
            f", column '{column.name}'" if column else ""
        )

    def select(self, keep: np.ndarray) -> "Table":
        return replace(self, columns=[column.select(keep) for column in self.columns], rows=self.rows[keep])

    def find(self, names: Iterable[str]) -> Column | None:
        """The column for the first of these names that has one."""
        for name in names:
            exact = [c for c in self.columns if name in (c.name, *c.labels)]
            found = exact or [c for c in self.columns if plain(name) in map(plain, (c.name, *c.labels))]
            if len(found) > 1:
                listed = " and ".join(f"'{(column.labels or (column.name,))[0]}'" for column in found)
                raise InputError(f"{self.source}: the columns {listed} all match '{name}'. Choose with --map.")
            if found:
                return found[0]
        return None

    def numbers(self, column: Column) -> np.ndarray:
        """The column's values, once every cell is known to be a number or missing."""
        if column.unreadable is not None and column.unreadable.any() and column.text is not None:
            row = int(column.unreadable.argmax())
            raise InputError(f"{self.place(row, column)}: '{column.text[row][:60]}' {column.problem}.")
        if column.values is None or not column.numeric:
            raise InputError(f"{self.source}: the column '{column.name}' does not hold numbers.")
        return column.values
