"""Ocean Data View's spreadsheet files, which SeaDataNet and GEOTRACES hand out."""

import re

import numpy as np

from torchbgc.data import flag_schemes
from torchbgc.data.cells import split_header
from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.layout import mark_sea_bed, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain

#: Its comments, or else the columns that it always begins with.
SIGNATURE = re.compile(r"^//<Version>ODV|^Cruise(:\S*)?([\t;])Station(:\S*)?\2Type\b", re.M)
_MISSING = re.compile(r"^//<MissingValueIndicators>([-+\d. ]{1,200})<", re.M)
#: What may follow a column's label, as in 'Depth [m]:PRIMARYVAR:DOUBLE'.
_TYPE_SUFFIX = re.compile(r":(METAVAR|PRIMARYVAR|DOUBLE|FLOAT|INTEGER|SHORT|BYTE|TEXT|INDEXED_TEXT)\b.*")
#: A column of flags may name its scheme, and the variable that it judges.
_FLAGS = re.compile(r"Q[VF](?::(\w+))?(?::(.+))?")
_SCHEMES = {
    "ODV": flag_schemes.ODV,
    "SEADATANET": flag_schemes.SEADATANET,
    "ARGO": flag_schemes.ARGO,
    "WOCEBOTTLE": flag_schemes.WOCE_SAMPLE,
    "WOCESAMPLE": flag_schemes.WOCE_SAMPLE,
    "WOCECTD": flag_schemes.WOCE_CTD,
    "BODC": flag_schemes.BODC,
}


def read(text: str, source: str, reading: Reading) -> list[Table]:
    listed = _MISSING.search(text)
    fills = [float(mark) for mark in re.findall(r"[-+]?\d+\.?\d*", listed[1])] if listed else []
    tables = tables_from_sheet(split_text(text, source, comment_marks=("//",)), source, reading, fills=fills)
    for table in tables:
        _repeat_stations(table)
        for column in table.columns:
            _name(column)
        _declare_times(table)
        for column in table.columns:
            _declare_flags(column, table)
    return tables


def _repeat_stations(table: Table) -> None:
    """What belongs to a station is written only on its first row, in the leading columns."""
    texts = [column.text for column in table.columns if column.text is not None]
    if len(texts) < 2:
        return
    continues = (texts[0] == "") & (texts[1] == "")
    first_rows = np.maximum.accumulate(np.where(continues, 0, np.arange(len(continues))))
    for index, text in enumerate(texts):
        if not continues.any() or (text[continues] != "").any():
            return
        is_measured = index > 0 and any(plain(c.name).startswith("botdepth") for c in table.columns[:index])
        if not (is_measured and table.columns[index].units):
            table.columns[index] = table.columns[index].select(first_rows)


def _name(column: Column) -> None:
    if _TYPE_SUFFIX.search(column.title) and not _FLAGS.fullmatch(column.title):
        label = _TYPE_SUFFIX.sub("", column.title)
        column.name, column.units = split_header(label)
        column.labels = (label,)
    if plain(column.name) == "botdepth":
        mark_sea_bed(column)


def _declare_times(table: Table) -> None:
    """A time series dates each sample. Otherwise the station's date serves."""
    for start in ("timeiso8601", "yyyymmdd", "mondayyr"):
        for column in table.columns:
            if plain(column.name).startswith(start) and column.sample():
                column.stands_for = "time"
                column.date_order = "mdy" if start == "mondayyr" else None
                return


def _declare_flags(column: Column, table: Table) -> None:
    """With no variable named, flags judge the column before them."""
    match = _FLAGS.fullmatch(column.title)
    if not match:
        return
    scheme, variable = match.groups()
    column.scheme = _SCHEMES.get((scheme or "ODV").upper())
    if variable is None:
        column.judges = table.before(column)
    elif variable != "SAMPLE":
        column.judges = tuple(other for other in table.columns if other.is_called(variable))
    else:
        column.judges = tuple(other for other in table.columns if other.numeric and other.units)
