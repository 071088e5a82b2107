"""Gather the doubts about a table, and act on them."""

from collections.abc import Sequence

from torchbgc.data.doubts.categories import categories
from torchbgc.data.doubts.dates import parts_of_dates
from torchbgc.data.doubts.flags import unapplied_flags, unapplied_units
from torchbgc.data.doubts.places import pooled_places
from torchbgc.data.doubts.scrutiny import Doubt, Scrutiny
from torchbgc.data.table import Column
from torchbgc.errors import InputError, remember, warn

#: More would not be read, and a table may have thousands of columns.
_ENOUGH_STOPS = 12


def find_doubts(scrutiny: Scrutiny) -> list[Doubt]:
    """One for each column: the first that would stop a run, or else the first."""
    if not scrutiny.keep.any():
        return []
    checks = [pooled_places]
    if not scrutiny.table.is_stored:
        checks += [parts_of_dates, unapplied_flags, unapplied_units, categories]
    doubts: dict[Column, Doubt] = {}
    stops = 0
    for check in checks:
        for doubt in check(scrutiny):
            earlier = doubts.get(doubt.column)
            if earlier is None or (doubt.action == "stop" and earlier.action != "stop"):
                doubts[doubt.column] = doubt
            stops += doubt.action == "stop"
            if stops == _ENOUGH_STOPS:
                return list(doubts.values())
    return list(doubts.values())


def act_on(doubts: Sequence[Doubt], source: str) -> None:
    if stopping := [doubt.message for doubt in doubts if doubt.action == "stop"]:
        raise InputError(f"{source}: {' '.join(stopping)}")
    for doubt in doubts:
        tell = warn if doubt.action == "warn" else remember
        tell(f"{source}: {doubt.message}", of_data=True)
