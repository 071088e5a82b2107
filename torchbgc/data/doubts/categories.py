"""Columns that tell taxa, treatments or other series apart, which a run would pool."""

from collections.abc import Iterator

from torchbgc.data import names
from torchbgc.data.doubts.replicates import Replicates, takes_turns
from torchbgc.data.doubts.scrutiny import Action, Doubt, Scrutiny, option
from torchbgc.data.table import Column
from torchbgc.data.times.finding import holds_dates
from torchbgc.data.times.parts import find_parts

_LENGTHS = ("m", "meter", "meters", "metre", "metres", "dbar", "db", "decibar")


def categories(scrutiny: Scrutiny) -> Iterator[Doubt]:
    """Rows at different places are no replicates: the model tells them apart, or the user is told of them."""
    apart = [
        column for place, column in scrutiny.places.items() if place != "event" or place in scrutiny.used_places
    ]
    # A column that only goes with the number of the replicate, as a volume may, then separates nothing.
    numbering = [column for column in scrutiny.table.undecided() if names.numbers_replicates(column)]
    replicates = Replicates(scrutiny.times.days, scrutiny.keep, [*apart, *numbering])
    parts_of_date = find_parts(scrutiny.table, scrutiny.reading).values() if scrutiny.times.dated else ()
    for column in scrutiny.unexplained:
        if column in parts_of_date:
            continue
        if replicates.count and _separates(scrutiny, column, replicates):
            yield _doubt(scrutiny, column, "separates rows that would count as replicates", "stop")
        elif _differs_over_time(scrutiny, column):
            yield _doubt(scrutiny, column, "may tell different series apart, which count as one", "warn")


def _separates(scrutiny: Scrutiny, column: Column, replicates: Replicates) -> bool:
    if names.is_kind(column) or column.is_dimension or column.stands_for:
        return replicates.are_parted_by(column)
    if column.numeric and (column.units or "").lower() in _LENGTHS and "depth" not in scrutiny.places:
        return replicates.are_mostly_parted_by(column)  # depths, which need not recur
    if scrutiny.values is None and column not in scrutiny.unmeasured:
        return False
    return not holds_dates(column) and replicates.are_parted_by_category(column)


def _differs_over_time(scrutiny: Scrutiny, column: Column) -> bool:
    if names.is_kind(column):
        return len(set(scrutiny.cells(column)) - {""}) > 1
    if scrutiny.numbers is None or column.values is not None:
        return False
    places = [other for place, other in scrutiny.places.items() if place in ("site", "depth")]
    if any(len(scrutiny.cells(place)) > 1 for place in places):  # it may only describe them
        return False
    return takes_turns(column, scrutiny.times.days, scrutiny.numbers, scrutiny.keep)


def _doubt(scrutiny: Scrutiny, column: Column, cause: str, action: Action) -> Doubt:
    lacking = [
        place for place in ("site", "depth") if place in scrutiny.used_places and place not in scrutiny.places
    ]
    choices = [scrutiny.where_option(column), *(option("map", f"{place}={column.title}") for place in lacking)]
    message = (
        f"'{column.title}' {cause} ({scrutiny.listed(column)}). Choose, as with {' or '.join(choices)}, "
        f"or pool them with {option('ignore', column.title)}."
    )
    return Doubt(column, "category", message, action)
