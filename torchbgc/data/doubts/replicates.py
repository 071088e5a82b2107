"""Tell by the data whether a column parts rows that would otherwise count as replicates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchbgc.data.table import Column

#: Numbers are a category only if they part nearly every set of replicates. So do labels beside blanks.
_NEARLY_ALL = 0.8
#: A category's labels recur. At least this share of the rows holds one that does.
_RECURRING = 0.5
#: Numbers that never tie among replicates are by design, if chance would have given this many ties.
_EXPECTED_TIES = 3
#: Labels alternate in time if they change at this share of the rows. They matter if they explain this share
#: of the variance of the values' ranks, and chance would do so less often than this.
_SWITCHING = 0.25
_EXPLAINED = 0.5
_CHANCE = 1e-3


class Replicates:
    """The sets of rows that share a time and a place."""

    def __init__(self, days: np.ndarray, keep: np.ndarray, places: Sequence[Column] = ()) -> None:
        rows = np.flatnonzero(keep)
        sets = np.zeros(0, dtype=int)
        if (np.diff(days[rows]) > 0).all():
            rows = rows[:0]
        else:
            sets = pd.factorize(days[rows])[0]
            for place in places:
                sets = _combined(sets, place.levels.codes[rows])
            shared = np.bincount(sets)[sets] > 1
            rows, sets = rows[shared], pd.factorize(sets[shared])[0]
        #: The rows that have a replicate, and the set of each.
        self.rows, self.sets = rows, sets
        self.count = int(sets.max(initial=-1)) + 1
        self._keep = keep

    def _share_parted(self, codes: np.ndarray, counted: np.ndarray | None = None) -> float:
        """The share of the sets in which the `counted` rows do not all hold one code."""
        if not self.count:
            return 0.0
        sets, codes = self.sets, codes[self.rows]
        if counted is not None:
            sets, codes = sets[counted[self.rows]], codes[counted[self.rows]]
        one_of_each = np.zeros(self.count, dtype=codes.dtype)
        one_of_each[sets] = codes
        return len(np.unique(sets[codes != one_of_each[sets]])) / self.count

    def are_parted_by(self, column: Column) -> bool:
        return bool(self.count) and self._share_parted(column.levels.codes) > 0

    def are_mostly_parted_by(self, column: Column) -> bool:
        return self._share_parted(column.levels.codes) >= _NEARLY_ALL

    def are_parted_by_category(self, column: Column) -> bool:
        """Whether the column parts replicates, with labels that recur.

        With two rows on each date, 'east, west, east, west' does, and so does 'acid, blank, acid, blank'. The
        serial numbers 'S1, S2, S3, S4' do not recur, and nor does a remark on a row here and there.
        """
        if not self.are_parted_by(column):
            return False
        labels, codes = column.levels
        if column.numeric:
            return self._share_parted(codes) >= _NEARLY_ALL and self._is_designed(codes[self.rows])
        is_filled = (labels != "")[codes]
        recurs = np.bincount(codes[self._keep], minlength=len(labels))[codes] > 1
        if self.count > 1 and self._share_parted(is_filled) >= _NEARLY_ALL:
            return bool(recurs[self._keep & is_filled].mean() >= _RECURRING)
        return (
            bool((recurs & is_filled)[self._keep].mean() >= _RECURRING)
            and self._share_parted(codes, is_filled) > 0
        )

    def _is_designed(self, codes: np.ndarray) -> bool:
        """Whether numbers are codes that each set has in turn, and not measurements that tie by chance.

        Depths of '2, 10, 2, 10' are each in nearly every set. Codes for stations that are visited now and then
        are not, but never tie within a set, as salinities of '35.1, 35.1, 35.2, 35.0' do.
        """
        codes = pd.factorize(codes)[0]
        pairs = len(np.unique(_combined(self.sets, codes)))
        sets_per_code = pairs / (codes.max() + 1)
        if sets_per_code < 2:
            return False
        sizes, shares = np.bincount(self.sets), np.bincount(codes) / len(codes)
        expected_ties = (sizes * (sizes - 1) / 2).sum() * (shares**2).sum()
        return bool(
            sets_per_code >= _NEARLY_ALL * self.count
            or (pairs == len(codes) and expected_ties >= _EXPECTED_TIES)
        )


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second)[0]


def takes_turns(column: Column, days: np.ndarray, values: np.ndarray, keep: np.ndarray) -> bool:
    """Whether labels alternate in time and have values of their own, as those of two stations would."""
    from scipy import stats

    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(days[rows], kind="stable")]
    codes = pd.factorize(column.levels.codes[rows])[0]
    sizes = np.bincount(codes)
    if len(sizes) < 2 or np.median(sizes) < 3 or (np.diff(codes) != 0).mean() < _SWITCHING:
        return False
    ranks = stats.rankdata(values[rows])
    ranks = ranks - ranks.mean()
    if not ranks.any():
        return False
    explained = min((np.bincount(codes, ranks) ** 2 / sizes).sum() / (ranks**2).sum(), 1)
    between, within = len(sizes) - 1, len(codes) - len(sizes)
    return bool(explained > _EXPLAINED and stats.beta.sf(explained, between / 2, within / 2) < _CHANCE)
