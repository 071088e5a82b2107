"""ERDDAP's NCCSV files, which list NetCDF's attributes above a table. Its other tables need no rules."""

import csv
import re

from torchbgc.data.cells import NUMBER
from torchbgc.data.fills import blank_fills
from torchbgc.data.formats.cf import declare
from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.layout import add_from_header, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError

SIGNATURE = re.compile(r"\A\*GLOBAL\*,Conventions,")
#: A number in an attribute ends in a letter for its type, as in -99f.
_TYPE_SUFFIX = re.compile(r"(?<=[\d.])(u?[bsiL]|[fd])$")


def read(text: str, source: str, reading: Reading) -> list[Table]:
    metadata, _, rest = text.partition("*END_METADATA*")
    body, end, _ = rest.partition("*END_DATA*")
    if not end:
        raise InputError(f"{source}: this NCCSV file has no *END_DATA* line. Is it cut short?")
    attributes = _attributes(metadata, source)
    sheet = split_text("\n" * metadata.count("\n") + body, source, ",", comment_marks=())
    tables = tables_from_sheet(sheet, source, reading)
    for table in tables:
        for name, own in attributes.items():
            if "*SCALAR*" in own:
                add_from_header(table, name, own["*SCALAR*"])
        for column in table.columns:
            own = attributes.get(column.name, {})
            column.units = own.get("units") if column.numeric else None
            fills = [own.get(key, "") for key in ("_FillValue", "missing_value")]
            blank_fills(column, [float(fill) for fill in fills if NUMBER.fullmatch(fill)])
        declare(table.columns, attributes)
    return tables


def _attributes(metadata: str, source: str) -> dict[str, dict[str, str]]:
    """By variable. One with several values has them parted by spaces."""
    attributes: dict[str, dict[str, str]] = {}
    try:
        rows = [row for row in csv.reader(metadata.split("\n")) if len(row) > 2]
    except csv.Error as error:
        raise InputError(f"{source}: its attributes cannot be read ({error}).") from None
    for variable, name, *values in rows:
        bare = [_TYPE_SUFFIX.sub("", value) for value in values]
        kept = [
            number if NUMBER.fullmatch(number) else value for number, value in zip(bare, values, strict=True)
        ]
        attributes.setdefault(variable, {})[name] = " ".join(kept).strip()
    return attributes
