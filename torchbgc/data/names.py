"""What a column's name says of it. A name can make a column harmless, but an unknown one never does."""

import re

from torchbgc.data.table import Column, Table, plain, words


def _any_of(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


VALUE_NAMES = ("value", "result", "resultmeasurevalue")
_UNCERTAINTY = _any_of(
    "sd std stdev stddev se sem err error unc uncertainty cv sigma deviation variance ci precision bincount "
    "nobs lod mdl loq"
)
_TIMES = _any_of(
    "time date datum datetime datenum t year yr yyyy yy month mo mm day dd doy yearday dayofyear week hour hh "
    "hr minute second yyyymmdd hhmm"
)
_PLACES = _any_of("depth pressure ctdprs lat latitude lon long longitude station site")
_REMARKS = _any_of("remark remarks comment comments note notes bemerkung bemerkungen weather")

#: These tell replicates apart, or say who handled them, whatever their cells.
_REPLICATES = _any_of("rep reps replicate replicat replica duplicate dup triplicate wiederholung")
_HANDLING = _any_of(
    "cast castno event profile cycle analyst operator observer technician initials by vol volume"
)
_BOTTLES = _any_of("bottle niskin rosette bottleid bottleno bottlenumber")
#: These do so if their cells are a series, as S1 and S2 are: `sample` may also be 'surface' and 'bottom'.
_IDENTIFIERS = re.compile(
    r"(bottle|btl|bot|niskin|rosette|sample|samp|subsample|aliquot|vial|tube|filter|row|index|record|obs|scan"
    r"|flasche|probe|id|no|nr|unnamed0|column1|x)(id|no|nr|nbr|num|number|label|name|code)?"
)
_END_OF_SERIAL = re.compile(r"(\d{1,20}|(?<![A-Za-z])[A-Za-z])$")
#: A column that says which rows are duplicates has few distinct cells.
_FIRST_CELLS = 5

#: These say what was measured.
_KINDS = re.compile(
    r"(taxon|taxa|species|genus|scientific|aphia|organism|variable|parameter|analyte|treatment|fraction)"
    r"(id|name|code)?"
)
#: Things that are often noted as whole numbers or grades, and are no flag or part of a date.
_QUANTITIES = re.compile(r"temp|sal|wind|cloud|count|cells|abund|secchi|oxy|turb|rain|chl|nitr|^ph$|^n$|state")
_CIRCUMSTANCES = re.compile(
    r"cruise|^leg$|survey|bloom|beaufort|^sea|visib|^tows?$|^n_?(rep|sam|pix)|tide|ecolog"
)


def is_uncertainty(column: Column) -> bool:
    named = _UNCERTAINTY.intersection(words(column.name)) or re.match(r"STD|SD[A-Z]", column.name)
    return column.numeric and bool(named or column.units == "±")


def is_identifier(column: Column) -> bool:
    if (_HANDLING | _REPLICATES).intersection(words(column.name)) or plain(column.name) in _BOTTLES:
        return True
    cells = column.sample()
    if any(_REPLICATES.intersection(words(cell)) for cell in cells[:_FIRST_CELLS]):
        return True  # as 'routine' and 'field duplicate'
    is_named = _IDENTIFIERS.fullmatch(plain(column.name)) or _BOTTLES.intersection(words(column.name))
    if not is_named or column.units not in (None, "#", "none", "1"):
        return False
    stems = {_END_OF_SERIAL.sub("", cell) for cell in cells}
    return len(stems) <= 1


def numbers_replicates(column: Column) -> bool:
    return bool(_REPLICATES.intersection(words(column.name)))


def is_circumstance(column: Column) -> bool:
    return bool(_CIRCUMSTANCES.search(plain(column.name)))


def is_remark(column: Column) -> bool:
    return not column.numeric and bool(_REMARKS.intersection(words(column.name)))


def is_harmless(column: Column) -> bool:
    return is_uncertainty(column) or is_identifier(column) or is_remark(column)


def is_kind(column: Column) -> bool:
    return bool(_KINDS.fullmatch(plain(column.name)))


def is_named_for_time(column: Column) -> bool:
    """Two letters are not enough, since Mo is also molybdenum."""
    name = plain(column.name)
    return len(name) > 2 and name in _TIMES


def is_quantity(column: Column) -> bool:
    """Whether units or its name show it to be a measurement."""
    return column.numeric and (column.units not in (None, "#") or bool(_QUANTITIES.search(plain(column.name))))


def measured(table: Table) -> list[Column]:
    """The columns of numbers that are neither a time, a place nor a label.

    Whole numbers under an unknown name are more often codes or dates, so they count only if nothing else does.
    """
    numbers = [
        column
        for column in table.undecided()
        if column.numeric
        and not (column.implied or column.stands_for or is_harmless(column) or is_kind(column))
        and not (_TIMES | _PLACES).intersection(words(column.name))
    ]
    likely = [c for c in numbers if is_quantity(c) or plain(c.name) in VALUE_NAMES or (c.known() % 1).any()]
    return likely or numbers


def stored_beside(variable: str, column: str) -> str:
    """What a result calls a column that was read beside a variable."""
    return f"{variable}.{column}".replace("/", " per ")
