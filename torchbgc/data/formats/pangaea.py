"""PANGAEA's tab-delimited files: a description from /* to */, then a table."""

import re

from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.layout import add_from_header, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Scheme, Table
from torchbgc.errors import InputError

SIGNATURE = re.compile(r'\A\s*"?/\* DATA DESCRIPTION')
_EVENT = re.compile(r"\* LATITUDE: (-?[\d.]+) \* LONGITUDE: (-?[\d.]+)(?: \* DATE/TIME: ([-\dT:]+))?")
#: PANGAEA marks a doubtful value with a prefix. A column of flags is the author's own, with codes of their own.
AUTHORS_FLAGS = Scheme("the author's own codes", {})


def read(text: str, source: str, reading: Reading) -> list[Table]:
    end = text.find("\n*/")
    if end < 0:
        raise InputError(f"{source}: a comment block opens with /* and never closes. Is the file cut short?")
    description = text[:end]
    # No line of the table is a comment: one that begins with / or # begins with a marked value.
    sheet = split_text(text, source, "\t", comment_marks=(), first_line=description.count("\n") + 3)
    tables = tables_from_sheet(sheet, source, reading)
    events = _EVENT.findall(description)
    for table in tables:
        for column in table.columns:
            if column.name == "Flag":
                column.judges, column.scheme = table.before(column), AUTHORS_FLAGS
        if len(events) == 1:
            latitude, longitude, start = events[0]
            table.start = start or None
            add_from_header(table, "Latitude", latitude)
            add_from_header(table, "Longitude", longitude)
    return tables
