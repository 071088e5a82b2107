"""The one shape that every file is brought to."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchbgc.errors import InputError

#: Text is held without a Python object for each cell, which would take four times the memory.
TEXT = np.dtypes.StringDType()
#: The column that holds the titles of a file's sections.
SECTION = "section"
#: What a column looks like is judged on this many cells, so that the cost does not grow with the file.
_SAMPLE_CELLS = 500
#: Each name is compared many times, so its plain form is kept. Few tables have more columns.
_NAMES_KEPT = 2**15
#: An error offers this many columns to choose from.
_MOST_CHOICES = 4

Role = Literal["time", "place", "category", "value", "uncertainty", "unit", "flag", "unused"]
#: What a quality flag says of its value. The last two make the value a limit.
Verdict = Literal["good", "bad", "below", "above"]


@lru_cache(_NAMES_KEPT)
def plain(name: str) -> str:
    """A name with no case, accents, spaces or punctuation, for matching."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", name).casefold())


@lru_cache(_NAMES_KEPT)
def words(name: str) -> tuple[str, ...]:
    """The plain words of a name such as 'Station name', 'chl_qc' or 'SampleDate'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name))
    return tuple(plain(word) for word in re.findall(r"[^\W_]+", spaced))


class Use(NamedTuple):
    role: Role
    why: str


class Scheme(NamedTuple):
    """A set of quality flags."""

    name: str
    verdicts: Mapping[str, Verdict]


class Levels(NamedTuple):
    """A column's distinct cells, and which of them each row holds. A blank is ''."""

    labels: np.ndarray
    codes: np.ndarray


@dataclass(eq=False)
class Column:
    name: str
    #: float64 with NaN where missing; datetime64; or None for a column of text.
    values: np.ndarray | None
    units: str | None = None
    #: The cells as they were written, for a column that came as text.
    text: np.ndarray | None = None
    #: The cells that lie below a limit, and above one. The value is the limit, or NaN if that is not known.
    below: np.ndarray | None = None
    above: np.ndarray | None = None
    #: Cells that are neither a number nor a mark. They are an error only if the column is used.
    unreadable: np.ndarray | None = None
    problem: str = "is not a number. If it marks a missing value, say so with --missing"
    #: The whole header, and any other name that the file gives.
    labels: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    #: The rows whose value was taken out, by the reason.
    blanked: dict[str, np.ndarray] = field(default_factory=dict)

    #: Set once the file, an option or the model has settled what the column is for.
    use: Use | None = None
    #: What the file declares it to be: 'time', or a place such as 'depth'.
    stands_for: str | None = None
    #: Whether it repeats on many rows something that the file states once, in a header or a title.
    implied: bool = False
    is_dimension: bool = False
    #: Whether the file gives these values no name, as a table with the months across does not.
    nameless: bool = False
    #: The units of each row, if another column gives them.
    row_units: np.ndarray | None = None
    #: For flags: the columns that the file says they judge, and what their codes mean.
    judges: tuple["Column", ...] = ()
    scheme: Scheme | None = None
    #: For flags and units whose name does not settle that: they may be for any column, or for something else.
    may_judge: Literal["any", "other"] | None = None
    #: For flags: the rows whose code has no known meaning.
    unjudged: np.ndarray | None = None
    #: For values: the titles of their columns of flags.
    flagged_by: tuple[str, ...] = ()
    #: For times: the order of day and month that the whole file shows, the end of each row's interval,
    #: and the smallest difference that their type can hold, in their own units or else in days.
    date_order: str | None = None
    interval_ends: np.ndarray | None = None
    resolution: float = 0.0

    def select(self, keep: np.ndarray) -> "Column":
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        blanked = {reason: rows[keep] for reason, rows in self.blanked.items()}
        return replace(self, notes=list(self.notes), blanked=blanked, **arrays)

    def blank(self, rows: np.ndarray, reason: str) -> None:
        """Take the values of these rows out, and keep the reason."""
        if self.values is None or not rows.any():
            return
        self.blanked[reason] = self.blanked.get(reason, False) | (rows & ~np.isnan(self.values))
        self.values = np.where(rows, np.datetime64("NaT", "us") if self.dated else np.nan, self.values)
        self.below, self.above, self.unreadable = (
            None if marks is None else marks & ~rows for marks in (self.below, self.above, self.unreadable)
        )

    def losses(self) -> dict[str, int]:
        return {reason: int(rows.sum()) for reason, rows in self.blanked.items() if rows.any()}

    @property
    def title(self) -> str:
        """The name that tells it from the table's other columns."""
        return self.labels[0] if self.labels else self.name

    @property
    def numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "f"

    @property
    def dated(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "M"

    def is_called(self, name: str) -> bool:
        return name == self.title or plain(name) in map(plain, (self.name, *self.labels)) and bool(plain(name))

    def known(self) -> np.ndarray:
        """Its numbers, without the missing ones."""
        if self.values is None or not self.numeric:
            return np.zeros(0)
        return self.values[np.isfinite(self.values)]

    def sample(self) -> list[str]:
        """Some distinct cells of text from all along the column, with no blank."""
        if self.text is None:
            return []
        cells = self.text[:: len(self.text) // _SAMPLE_CELLS + 1].tolist()
        return [cell for cell in dict.fromkeys(cells) if cell]

    @cached_property
    def levels(self) -> Levels:
        if self.text is not None:
            codes, labels = pd.factorize(self.text.astype(object))
            return Levels(labels, codes)
        assert self.values is not None
        distinct, codes = np.unique(self.values, return_inverse=True)
        written = ["" if x != x else f"{x:.15g}" if self.numeric else str(x) for x in distinct]
        return Levels(np.array(written, dtype=object), codes)

    def as_labels(self) -> np.ndarray:
        """Each cell as a string, for names of sites and events."""
        return self.levels.labels[self.levels.codes]


@dataclass(eq=False)
class Table:
    source: str
    columns: list[Column]
    #: Each row's place in the file, and the word for such a place.
    rows: np.ndarray
    row_word: str = "line"
    notes: list[str] = field(default_factory=list)
    #: The file's rows that are not among `rows`, counted by the reason.
    skipped: dict[str, int] = field(default_factory=dict)
    #: The columns that take no part in the reading. Each has its reason in `use`.
    set_aside: list[Column] = field(default_factory=list)
    #: When the file's header says that the rows were taken, as text.
    start: str | None = None
    #: The meanings of flags, if the file's comments give them.
    legend: Scheme | None = None
    #: Whether the table is from a workbook that counts its days from 1904.
    counts_from_1904: bool = False
    #: Whether torchbgc wrote the table, so that nothing about it is in doubt.
    is_stored: bool = False
    #: Whether that was for a run of a box at several sites, which its column `site` gives.
    stands_for_sites: bool = False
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

    def find(
        self, names: Iterable[str], among: Iterable[Column] | None = None, meaning: str = ""
    ) -> Column | None:
        """The column for the first of these names that has one. An exact spelling beats a loose one.

        If several have one, the error offers --map for `meaning`.
        """
        columns = self.columns if among is None else list(among)
        for name in names:
            found = (
                [column for column in columns if name == column.title]
                or [column for column in columns if name in (column.name, *column.labels)]
                or [column for column in columns if column.is_called(name)]
            )
            if len(found) > 1:
                raise self.choice(f"all match '{name}'", meaning or name, found)
            if found:
                return found[0]
        return None

    def choice(self, cause: str, meaning: str, columns: Sequence[Column]) -> InputError:
        """The error for columns that could each stand for one thing."""
        shown = columns[:_MOST_CHOICES]
        listed = " and ".join(f"'{column.title}'" for column in shown)
        options = " or ".join(f"--map {shlex.quote(f'{meaning}={column.title}')}" for column in shown)
        return InputError(f"{self.source}: {listed} {cause}. Choose with {options}.")

    def undecided(self) -> list[Column]:
        """The columns whose use is still open."""
        return [column for column in self.columns if column.use is None]

    def before(self, column: Column) -> tuple[Column, ...]:
        """The column to its left, if there is one."""
        position = self.columns.index(column)
        return tuple(self.columns[max(position - 1, 0) : position])

    def numbers(self, column: Column) -> np.ndarray:
        """The column's values, once every cell is known to be a number or missing."""
        if column.unreadable is not None and column.unreadable.any() and column.text is not None:
            row = int(column.unreadable.argmax())
            raise InputError(f"{self.place(row, column)}: '{column.text[row][:60]}' {column.problem}.")
        if column.values is None or not column.numeric:
            raise InputError(f"{self.source}: the column '{column.name}' does not hold numbers.")
        return column.values
