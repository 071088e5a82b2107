"""Columns of flags and of units that were not applied."""

import re
from collections.abc import Iterator

import numpy as np

from torchbgc.data.doubts.scrutiny import Action, Doubt, Scrutiny, option
from torchbgc.data.flag_schemes import ARGO, code_of, verdict_of
from torchbgc.data.names import is_circumstance
from torchbgc.data.table import Column, Role
from torchbgc.data.times.parts import holds_whole_numbers
from torchbgc.data.units import converts

#: A column of an unknown name is taken for flags only if it has this few distinct cells.
_FEW_CODES = 8
#: Marked values are outliers if they are this many times larger or smaller than all the others.
_FAR = 5


def _with_role(scrutiny: Scrutiny, role: Role) -> list[Column]:
    return [column for column in scrutiny.table.columns if column.use and column.use.role == role]


def unapplied_flags(scrutiny: Scrutiny) -> Iterator[Doubt]:
    """Values that have flags of their own are not doubted for any others."""
    has_own_flags = bool(scrutiny.values and scrutiny.values.flagged_by)
    for flags in _with_role(scrutiny, "flag"):
        if flags in scrutiny.selected:
            continue
        is_unapplied = flags.may_judge and (scrutiny.values or not flags.judges)
        if _has_unknown_codes(scrutiny, flags):
            is_authors_own = flags.scheme is not None and not flags.scheme.verdicts and flags.numeric
            yield _doubt(
                scrutiny, flags, "holds flags whose meaning is not known", "warn" if is_authors_own else "stop"
            )
        elif is_unapplied and not has_own_flags and _may_reject(scrutiny.cells(flags)):
            action: Action = "stop" if flags.may_judge == "any" else "warn"
            yield _doubt(scrutiny, flags, "holds flags, but does not say of which values", action)
    for column in [] if has_own_flags else scrutiny.unmeasured:
        if by_look := _action_for_look(scrutiny, column):
            yield _doubt(scrutiny, column, "looks like quality flags", by_look)


def _doubt(scrutiny: Scrutiny, flags: Column, cause: str, action: Action) -> Doubt:
    cells = scrutiny.cells(flags)
    known = flags.scheme.verdicts if flags.scheme else {} if set(cells) == {"0", "1"} else ARGO.verdicts
    verdicts = {cell: known.get(code_of(cell)) or verdict_of(cell) for cell in cells}
    if {"below", "above"} & set(verdicts.values()) and not flags.judges:
        advice = "Name it after them, as in 'chl_flag'"
    else:
        good = [cell for cell in cells if verdicts[cell] not in ("bad", None) and "," not in cell]
        is_sure = ("good" in verdicts.values() or "" in cells) and not (
            flags.numeric and flags.scheme and flags.scheme.name == ARGO.name
        )
        likely = [cell for cell in cells if verdicts[cell] in ("good", None)][:1]
        kept = [cell for cell in cells if cell in good or not cell] if is_sure else likely
        advice = (
            f"Keep the good rows, {'with' if is_sure else 'perhaps with'} {scrutiny.where_option(flags, kept)}"
        )
    advice += f", or use all with {option('ignore', flags.title)}"
    return Doubt(flags, "flag", f"'{flags.title}' {cause} ({scrutiny.listed(flags)}). {advice}.", action)


def _has_unknown_codes(scrutiny: Scrutiny, flags: Column) -> bool:
    """On the rows whose values are used."""
    if flags.unjudged is None or not flags.unjudged.any():
        return False
    owners = [scrutiny.values] if scrutiny.values else scrutiny.table.columns
    return any(
        (flags.unjudged & scrutiny.keep & ~np.isnan(owner.values)).any()
        for owner in owners
        if flags.title in owner.flagged_by and owner.values is not None
    )


def _may_reject(cells: list[str]) -> bool:
    """1 and 2 are good in every common scheme. One code on every row tells nothing, unless it is a bad one."""
    codes = {code_of(cell) for cell in cells}
    if len(codes) == 1:
        return any(code in ("3", "4") or verdict_of(code) == "bad" for code in codes)
    return not codes <= {"1", "2"} and not all(verdict_of(code) == "good" for code in codes - {""})


def _action_for_look(scrutiny: Scrutiny, column: Column) -> Action | None:
    """Words such as 'bad', the usual codes, or marks on just the values that stand far out, stop a run."""
    if column.implied or column.is_dimension or column.dated or is_circumstance(column):
        return None
    if len(column.sample()) > _FEW_CODES or (column.numeric and not holds_whole_numbers(column, -9, 9)):
        return None
    cells = scrutiny.cells(column)
    if not 1 < len(cells) <= _FEW_CODES:
        return None
    marked = column.as_labels() != cells[0]
    is_rare = marked[scrutiny.keep].mean() <= 0.5
    if is_rare and _are_outliers(scrutiny, marked):
        return "stop"
    codes = [code_of(cell) for cell in cells]
    if not column.numeric:
        return _action_for_words(codes)
    follows_values = scrutiny.values in scrutiny.table.before(column)
    return _action_for_codes(codes, follows_values) if is_rare else None


def _action_for_codes(codes: list[str], follows_values: bool) -> Action | None:
    """The commonest comes first. 1 and 4 are flags, but 2 and 3 may as well count something."""
    present = set(codes) - {""}
    if codes[0] not in ("0", "1", "2") or not present & set("349") or present - set("012349"):
        return None
    numbers = sorted(map(int, present))
    has_gap = numbers[-1] - numbers[0] >= len(numbers)
    return "stop" if has_gap else "warn" if follows_values and codes[0] == "1" else None


def _action_for_words(codes: list[str]) -> Action | None:
    """'Good, poor' is more often a grade for the weather or the water."""
    verdicts = {verdict_of(code) if len(code.split()) < 3 else None for code in codes if code}
    if any(re.fullmatch(r"<-\d>", code) for code in codes):
        return "stop"
    if None in verdicts or "bad" not in verdicts:
        return None
    return "warn" if "poor" in map(str.lower, codes) else "stop"


def _are_outliers(scrutiny: Scrutiny, marked: np.ndarray) -> bool:
    if scrutiny.numbers is None:
        return False
    sizes = np.abs(scrutiny.numbers)
    odd, others = sizes[scrutiny.keep & marked], sizes[scrutiny.keep & ~marked]
    return len(others) > len(odd) and bool(((odd > _FAR * others.max()) | (odd < others.min() / _FAR)).all())


def unapplied_units(scrutiny: Scrutiny) -> Iterator[Doubt]:
    """They matter only to values that have no units from anywhere else."""
    values, name = scrutiny.values, scrutiny.wanted.name if scrutiny.wanted else "NAME"
    if values and (
        values.units or values.row_units is not None or {name, values.name} & scrutiny.reading.units.keys()
    ):
        return
    for column in _with_role(scrutiny, "unit"):
        if column.may_judge and _could_be_its_units(scrutiny, column):
            message = (
                f"'{column.title}' holds units ({scrutiny.listed(column)}), but does not say of which values. "
                f"Give {option('units', f'{name}={column.title}')}, or {option('ignore', column.title)}."
            )
            yield Doubt(column, "unit", message)


def _could_be_its_units(scrutiny: Scrutiny, column: Column) -> bool:
    if scrutiny.wanted is None:
        return not column.judges
    stated = [cell for cell in scrutiny.cells(column)[:_FEW_CODES] if cell]
    if scrutiny.wanted.units == "1":  # the model takes it as it comes, so only a mixture matters
        return len(stated) > 1
    return any(converts(units, scrutiny.wanted.units) for units in stated)
