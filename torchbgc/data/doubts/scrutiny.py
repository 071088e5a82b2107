"""One table as a run would read it, and what can be in doubt about it."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from torchbgc.data import names
from torchbgc.data.matching import Wanted
from torchbgc.data.options import Reading
from torchbgc.data.places import places_of
from torchbgc.data.selecting import selected_on
from torchbgc.data.table import Column, Role, Table
from torchbgc.data.times.record import Times

#: A message lists this many of a column's cells, cut to this length.
_MOST_LISTED = 6
_LONGEST_LISTED = 30
#: `remember` keeps the message in the result, with no warning.
Action = Literal["stop", "warn", "remember"]


class Doubt(NamedTuple):
    column: Column
    #: What it looks like.
    role: Role
    #: The cause, and the options that settle it.
    message: str
    action: Action = "stop"


@dataclass
class Scrutiny:
    """`inspect` has no model, and gives none of the last three."""

    table: Table
    times: Times
    #: The rows that are used.
    keep: np.ndarray
    reading: Reading
    values: Column | None = None
    #: Their numbers, in the model's units.
    numbers: np.ndarray | None = None
    wanted: Wanted | None = None

    @cached_property
    def places(self) -> dict[str, Column]:
        return places_of(self.table, self.reading)

    @property
    def used_places(self) -> Sequence[str]:
        """Those that the model tells apart."""
        return self.wanted.places if self.wanted else ()

    @cached_property
    def selected(self) -> list[Column]:
        """The user has seen to these, with --where."""
        return selected_on(self.table, self.reading)

    @cached_property
    def unexplained(self) -> list[Column]:
        """The columns that nothing has accounted for."""
        known = {self.values, *self.times.columns, *self.places.values(), *self.selected}
        return [
            column for column in self.table.undecided() if column not in known and not names.is_harmless(column)
        ]

    @cached_property
    def unmeasured(self) -> list[Column]:
        """Those of them that are not plainly measurements. A table's only column of numbers is one."""
        measured = names.measured(self.table)
        only_values = measured if self.values is None and len(measured) == 1 else []
        return [c for c in self.unexplained if not names.is_quantity(c) and c not in only_values]

    def cells(self, column: Column) -> list[str]:
        """The distinct cells of the rows that are used, the commonest first."""
        labels, codes = column.levels
        counts = np.bincount(codes[self.keep], minlength=len(labels))
        return labels[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]].tolist()

    def listed(self, column: Column) -> str:
        cells = self.cells(column)
        shown = [cell[:_LONGEST_LISTED] or "blank" for cell in cells[:_MOST_LISTED]]
        return ", ".join(shown) + (", ..." if len(cells) > _MOST_LISTED else "")

    @cached_property
    def _sharing(self) -> Counter[str]:
        return Counter(column.name for column in self.table.columns)

    def where_option(self, column: Column, cells: Sequence[str] = ()) -> str:
        """The option that keeps these cells, or else the commonest."""
        kept = ",".join(cell or "NA" for cell in cells or self.cells(column)[:1])
        is_unique = self._sharing[column.name] == 1
        return option("where", f"{column.name if is_unique else column.title}={kept}")


def option(name: str, value: str) -> str:
    """As it can be pasted into a shell."""
    return f"--{name} {shlex.quote(value)}"
