"""The unused columns that could change a reading. A run stops for a likely one, and warns of the others."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from torchbgc.data import names
from torchbgc.data.flag_schemes import verdict_of
from torchbgc.data.flags import code_of
from torchbgc.data.matching import Wanted
from torchbgc.data.options import Reading
from torchbgc.data.places import places_of
from torchbgc.data.selecting import selected_on
from torchbgc.data.separating import Replicates, takes_turns
from torchbgc.data.table import Column, Role, Table, plain
from torchbgc.data.times.finding import holds_dates
from torchbgc.data.times.leftovers import leftover_parts
from torchbgc.data.times.parts import find_parts, holds_whole_numbers
from torchbgc.data.times.record import Times
from torchbgc.errors import InputError, remember, warn

#: Positions further apart than this, in degrees, are not one station. It is about 100 km.
_ONE_PLACE = 1.0
#: Marked values are outliers if they are this many times larger or smaller than all the others.
_FAR = 5
#: A column with more distinct cells holds no flags.
_MOST_CODES = 8
_LENGTHS = ("m", "meter", "meters", "metre", "metres", "dbar", "db", "decibar")


class Doubt(NamedTuple):
    column: Column
    #: What it looks like.
    role: Role
    #: The cause, and the options that settle it.
    message: str
    #: `remember` keeps it in the result, with no warning.
    action: Literal["stop", "warn", "remember"] = "stop"


def act_on(doubts: Sequence[Doubt], source: str) -> None:
    stopping = {doubt.column: doubt.message for doubt in reversed(doubts) if doubt.action == "stop"}
    if stopping:
        raise InputError(f"{source}: {' '.join(reversed(stopping.values()))}")
    for doubt in doubts:
        tell = warn if doubt.action == "warn" else remember
        tell(f"{source}: {doubt.message}", of_data=True)


@dataclass
class Scrutiny:
    """One table, as a run would read it. `inspect` has no model, and gives neither `values` nor `wanted`."""

    table: Table
    times: Times
    #: The rows that are used.
    keep: np.ndarray
    reading: Reading
    values: Column | None = None
    wanted: Wanted | None = None

    def doubts(self) -> list[Doubt]:
        if not self.keep.any():
            return []
        if self.table.is_stored:
            return list(self._pooled_places())
        found = [*self._parts_of_dates(), *self._flags(), *self._units(), *self._pooled_places()]
        explained = [doubt.column for doubt in found]
        return found + [doubt for doubt in self._categories() if doubt.column not in explained]

    @cached_property
    def _places(self) -> dict[str, Column]:
        return places_of(self.table, self.reading)

    @cached_property
    def _selected(self) -> list[Column]:
        return selected_on(self.table, self.reading)

    @cached_property
    def _unexplained(self) -> list[Column]:
        """The columns that nothing has accounted for."""
        known = [*self.times.columns, *self._places.values(), *self._selected]
        return [
            column
            for column in self.table.undecided()
            if column not in known
            and not (names.is_uncertainty(column) or names.is_identifier(column) or names.is_remark(column))
        ]

    @cached_property
    def _unmeasured(self) -> list[Column]:
        """Those of them that are not plainly measurements."""
        measured = names.measured(self.table)
        only_values = measured if self.values is None and len(measured) == 1 else []
        return [c for c in self._unexplained if not names.is_quantity(c) and c not in only_values]

    def _cells(self, column: Column) -> list[str]:
        """The distinct cells of the rows that are used, in the order that they appear."""
        labels, codes = column.levels
        distinct, first = np.unique(codes[self.keep], return_index=True)
        return labels[distinct[np.argsort(first)]].tolist()

    def _listed(self, column: Column) -> str:
        cells = [cell[:30] or "blank" for cell in self._cells(column)]
        return ", ".join(cells[:6]) + (", ..." if len(cells) > 6 else "")

    def _where(self, column: Column, cell: str | None = None) -> str:
        cell = next(filter(None, self._cells(column)), "") if cell is None else cell
        name = (
            column.name if sum(other.name == column.name for other in self.table.columns) == 1 else column.title
        )
        return f"--where {shlex.quote(f'{name}={cell}')}"

    def _parts_of_dates(self) -> Iterator[Doubt]:
        spare = [column for column in self._unmeasured if not column.implied]
        for column, part, likely in leftover_parts(self.table, self.times, spare, self.reading):
            what = "time of day" if part == "clock" else part
            option = f"--map {shlex.quote(f'{part}={column.title}')}"
            if not self.times.dated:
                option += ", with a column for each of year, month and day"
            message = (
                f"'{column.title}' could be the {what}, and was not used. Give {option}, or {_ignore(column)}."
            )
            yield Doubt(column, "time", message, "stop" if likely else "warn")

    def _flags(self) -> Iterator[Doubt]:
        judged = [self.values] if self.values else [c for c in self.table.columns if c.unjudged is not None]
        for flags in self.table.columns:
            if flags in self._selected or flags.use is None or flags.use.role != "flag":
                continue
            owners = [column for column in judged if flags.title in column.flagged_by]
            if any(self._leaves_unjudged(flags, owner) for owner in owners):
                has_no_meanings = flags.scheme is not None and not flags.scheme.verdicts and flags.numeric
                yield self._flag_doubt(flags, "holds flags whose meaning is not known", has_no_meanings)
            elif not flags.judges and flags.unapplied and not (self.values and self.values.flagged_by):
                if (
                    any(map(_may_reject, self._cells(flags)))
                    and len(self._cells(flags)) > 1
                    or self._all_bad(flags)
                ):
                    yield self._flag_doubt(
                        flags, "holds flags, but does not say of what", flags.unapplied == "other"
                    )
        if not (self.values and self.values.flagged_by):
            for column in filter(self._looks_like_flags, self._unmeasured):
                yield self._flag_doubt(column, "looks like quality flags")

    def _all_bad(self, flags: Column) -> bool:
        return all(code_of(cell) in ("3", "4") or verdict_of(cell) == "bad" for cell in self._cells(flags))

    def _leaves_unjudged(self, flags: Column, owner: Column) -> bool:
        if owner.unjudged is None or flags.scheme is None or owner.values is None:
            return False
        labels, codes = flags.levels
        in_use = labels[np.unique(codes[owner.unjudged & self.keep & np.isfinite(owner.values)])]
        return any(code_of(label) not in ("", *flags.scheme.verdicts) for label in in_use)

    def _flag_doubt(self, flags: Column, cause: str, mild: bool = False) -> Doubt:
        labels, codes = flags.levels
        usual = labels[np.bincount(codes[self.keep]).argmax()]
        message = (
            f"'{flags.title}' {cause} ({self._listed(flags)}). Keep the good rows, as with "
            f"{self._where(flags, usual)}, or use all with {_ignore(flags)}."
        )
        return Doubt(flags, "flag", message, "warn" if mild else "stop")

    def _looks_like_flags(self, column: Column) -> bool:
        """By words such as 'bad', by the usual codes, or by marking just the values that stand far out."""
        if column.implied or len(column.sample()) > _MOST_CODES or column.dated:
            return False
        if column.numeric and not holds_whole_numbers(column, -9, 9):
            return False
        labels, codes = column.levels
        counts = np.bincount(codes[self.keep], minlength=len(labels))
        present = {code_of(label) for label in labels[counts > 0]}
        if not 1 < len(present) <= _MOST_CODES:
            return False
        if not column.numeric:
            verdicts = [verdict_of(code) if len(code.split()) < 3 else None for code in present - {""}]
            rejects = any(verdict not in ("good", None) for verdict in verdicts)
            if (rejects and None not in verdicts) or any(re.fullmatch(r"<-\d>", code) for code in present):
                return True
        elif present <= {"", "0", "1", "2", "3", "4", "9"} and present & {"3", "4", "9"}:
            mostly_good = (
                code_of(labels[counts.argmax()]) in ("0", "1", "2") and counts.max() >= counts.sum() / 2
            )
            follows_values = self.values is None or self.values in self.table.before(column)
            if mostly_good and (follows_values or not present >= {"1", "2", "3"}):
                return True
        return self._marks_outliers(codes != counts.argmax())

    def _marks_outliers(self, marked: np.ndarray) -> bool:
        if self.values is None or self.values.values is None or marked[self.keep].mean() >= 0.5:
            return False
        sizes = np.abs(self.values.values)
        odd, others = sizes[self.keep & marked], sizes[self.keep & ~marked]
        return len(others) > 2 and bool(((odd > _FAR * others.max()) | (odd < others.min() / _FAR)).all())

    def _units(self) -> Iterator[Doubt]:
        stated = self.values and (self.values.units or self.values.row_units is not None)
        if (
            self.wanted
            and self.values
            and {self.wanted.name, self.values.name} & self.reading.units.keys()
            or stated
        ):
            return
        for column in self.table.columns:
            if column.use is None or column.use.role != "unit":
                continue
            is_general = plain(column.name) in ("unit", "units") and self.values is not None
            if not column.judges or (is_general and len(self._cells(column)) > 1):
                name = self.wanted.name if self.wanted else "NAME"
                message = (
                    f"'{column.title}' holds units ({self._listed(column)}), but does not say of what. Name it after "
                    f"its column, as in 'chl_units', or give --units {name}=UNITS or {_ignore(column)}."
                )
                yield Doubt(column, "unit", message)

    def _pooled_places(self) -> Iterator[Doubt]:
        """Pooling is expected of the rows that --where chose, and of the depths at a network's site."""
        used = self.wanted.places if self.wanted else ()
        told = False
        for place, column in self._places.items():
            if place in used or place == "event" or (told and place not in ("depth", "site")):
                continue
            count = len(self._cells(column))
            if count < 2 or not self._is_pooled(place, column, used):
                continue
            told = told or place != "depth"
            message = f"'{column.name}' takes {count} values, and all count as one place (pooled)."
            if column in self._selected or "site" in used:
                yield Doubt(column, "place", message, "remember")
            else:
                yield Doubt(column, "place", f"{message} Select rows with --where '{column.name}=...'.", "warn")

    def _is_pooled(self, place: str, column: Column, used: Sequence[str]) -> bool:
        if "depth" not in used and place in ("depth", "site"):
            return True
        if "site" in used or self.table.is_stored:
            return False
        if "depth" not in used and place != "trajectory" and column.values is not None and column.numeric:
            if np.ptp(column.values[self.keep & np.isfinite(column.values)]) > _ONE_PLACE:
                return True
        apart = [other for name, other in self._places.items() if name in used or name == "depth"]
        return Replicates(self.times.days, self.keep, apart).are_parted_by_category(column)

    def _categories(self) -> Iterator[Doubt]:
        used = self.wanted.places if self.wanted else ()
        apart = [column for place, column in self._places.items() if place != "event" or place in used]
        replicates = Replicates(self.times.days, self.keep, apart)
        parts = find_parts(self.table, self.reading).values() if self.times.dated else ()
        for column in self._unexplained:
            if column in parts or (not replicates.count and column.numeric and not names.is_kind(column)):
                continue
            if self._separates(column, replicates):
                yield self._category_doubt(column, "parts rows that would count as replicates", "stop")
            elif self._differs_over_time(column):
                yield self._category_doubt(column, "may tell different series apart, which were pooled", "warn")

    def _separates(self, column: Column, replicates: Replicates) -> bool:
        if not replicates.count:
            return False
        if names.is_kind(column) or column.is_dimension or column.stands_for:
            return replicates.are_parted_by(column)
        if column.numeric and (column.units or "").lower() in _LENGTHS and "depth" not in self._places:
            return replicates.share_parted(column.levels.codes) > 0.5
        if self.values is None and column not in self._unmeasured:
            return False
        return not holds_dates(column) and replicates.are_parted_by_category(column)

    def _differs_over_time(self, column: Column) -> bool:
        if names.is_kind(column):
            return len(set(self._cells(column)) - {""}) > 1
        has_places = any(
            len(self._cells(other)) > 1 for place, other in self._places.items() if place in ("site", "depth")
        )
        if self.values is None or self.values.values is None or column.values is not None or has_places:
            return False
        return takes_turns(column, self.times.days, self.values.values, self.keep)

    def _category_doubt(self, column: Column, cause: str, action: Literal["stop", "warn"]) -> Doubt:
        used = self.wanted.places if self.wanted else ()
        as_place = [
            f"--map {shlex.quote(f'{p}={column.title}')}"
            for p in ("site", "depth")
            if p in used and p not in self._places
        ]
        options = ", ".join([self._where(column), *as_place])
        message = (
            f"'{column.title}' {cause} ({self._listed(column)}). Choose, as with {options}, or pool them with "
            f"{_ignore(column)}."
        )
        return Doubt(column, "category", message, action)


def _ignore(column: Column) -> str:
    return f"--ignore {shlex.quote(column.title)}"


def _may_reject(cell: str) -> bool:
    """1 and 2 are good in every common scheme, but 0 beside 1 could mean false beside true."""
    return code_of(cell) not in ("1", "2") and verdict_of(cell) != "good" and bool(cell) or cell == ""
