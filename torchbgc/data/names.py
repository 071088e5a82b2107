"""What a column's name says of it. A name can make a column harmless, but an unknown one never does."""

import re

from torchbgc.data.table import Column, Table, plain, words

_UNCERTAINTY = {
    "sd",
    "std",
    "stdev",
    "stddev",
    "se",
    "sem",
    "err",
    "error",
    "unc",
    "uncertainty",
    "cv",
    "sigma",
}
_UNCERTAINTY |= {"deviation", "variance", "ci", "precision", "bincount", "nobs", "lod", "mdl", "loq"}
#: These tell replicates apart, or say who handled them.
_IDENTIFIERS = re.compile(
    r"(bottle|btl|bot|niskin|rosette|rep|replicate|replicat|duplicate|dup|sample|samp|subsample|aliquot|vial|tube"
    r"|filter|cast|event|profile|cycle|scan|row|index|record|obs|analyst|operator|observer|flasche|probe|id|no|nr"
    r"|unnamed0|column1|x)(id|no|nr|nbr|num|number|label|name|code)?"
)
_REMARKS = {"remark", "remarks", "comment", "comments", "note", "notes", "bemerkung", "bemerkungen", "weather"}
#: These say what was measured.
_KINDS = re.compile(
    r"(taxon|taxa|species|genus|scientific|aphia|organism|variable|parameter|analyte|treatment|fraction)"
    r"(id|name|code)?"
)
#: Quantities that are often whole numbers, and are no code, flag or part of a date.
_QUANTITIES = re.compile(
    r"temp|sal|wind|cloud|count|cells|abund|secchi|vol|oxy|turb|rain|chl|nitr|^ph$|^n$|state"
)
_TIMES = {
    "time",
    "date",
    "datum",
    "datetime",
    "year",
    "yr",
    "yyyy",
    "yy",
    "month",
    "mo",
    "mm",
    "day",
    "dd",
    "doy",
}
_TIMES |= {
    "hour",
    "hh",
    "hr",
    "minute",
    "second",
    "week",
    "yyyymmdd",
    "hhmm",
    "yearday",
    "dayofyear",
    "datenum",
    "t",
}
VALUE_NAMES = ("value", "result", "resultmeasurevalue")
_PLACES = {"depth", "pressure", "ctdprs", "lat", "latitude", "lon", "long", "longitude", "station", "site"}


def is_uncertainty(column: Column) -> bool:
    named = _UNCERTAINTY.intersection(words(column.name)) or re.match(r"STD|SD[A-Z]", column.name)
    return column.numeric and bool(named or column.units == "±")


def is_identifier(column: Column) -> bool:
    return bool(_IDENTIFIERS.fullmatch(plain(column.name)))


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
