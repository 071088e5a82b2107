"""Gaussian elimination on a sparse matrix, of which each member has its own.

Only the entries that can differ from 0 are worked on. Lanes cannot pivot apart, so none does. A step that this
spoils is rejected, and a shorter one has a larger diagonal.
"""

from collections.abc import Collection, Mapping

from torch import Tensor

from torchbgc.modelling.values import Row

Place = tuple[int, int]


class Factors:
    def __init__(self, entries: Mapping[Place, Tensor], size: int, on_the_diagonal: Tensor) -> None:
        """Those of the matrix with these entries, and with one number added all along its diagonal."""
        self._entries = dict(entries)
        for n in range(size):
            self._entries[n, n] = on_the_diagonal + self._entries.get((n, n), 0.0)
        #: Each pivot in turn, with the later rows in its column, and the later columns in its row.
        self._pivots = _plan(self._entries.keys(), size)
        entry = self._entries
        for pivot, rows, columns in self._pivots:
            entry[pivot, pivot] = 1 / entry[pivot, pivot]
            for row in rows:
                entry[row, pivot] = entry[row, pivot] * entry[pivot, pivot]
                for column in columns:
                    entry[row, column] = (
                        entry.get((row, column), 0.0) - entry[row, pivot] * entry[pivot, column]
                    )

    def solve(self, right: Row) -> list[Tensor]:
        x = list(right)
        for pivot, rows, _ in self._pivots:
            for row in rows:
                x[row] = x[row] - self._entries[row, pivot] * x[pivot]
        for pivot, _, columns in reversed(self._pivots):
            for column in columns:
                x[pivot] = x[pivot] - self._entries[pivot, column] * x[column]
            x[pivot] = x[pivot] * self._entries[pivot, pivot]
        return x


def _plan(places: Collection[Place], size: int) -> list[tuple[int, list[int], list[int]]]:
    """Each pivot is the one that fills in the fewest entries (Markowitz 1957)."""
    rows_of = {n: {row for row, column in places if column == n != row} for n in range(size)}
    columns_of = {n: {column for row, column in places if row == n != column} for n in range(size)}
    plan = []
    while rows_of:
        pivot = min(rows_of, key=lambda n: len(rows_of[n]) * len(columns_of[n]))
        rows, columns = rows_of.pop(pivot), columns_of.pop(pivot)
        for row in rows:
            columns_of[row] = (columns_of[row] | columns) - {pivot, row}
        for column in columns:
            rows_of[column] = (rows_of[column] | rows) - {pivot, column}
        plan.append((pivot, sorted(rows), sorted(columns)))
    return plan


def multiply_adds(places: Collection[Place], size: int) -> int:
    """Those that it takes to factor such a matrix."""
    return sum(len(rows) * len(columns) for _, rows, columns in _plan(places, size))
