"""NASA's SeaBASS files: a header of /name=value lines, then bare rows."""

import re

import numpy as np

from torchbgc.data.cells import NUMBER
from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.header import Header
from torchbgc.data.formats.layout import add_from_header, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table
from torchbgc.errors import InputError

SIGNATURE = re.compile(r"^/fields ?=", re.M | re.I)
_KEYWORD = re.compile(r"^/(\w+) ?=(.*)", re.M)
_DELIMITERS = {"comma": ",", "tab": "\t", "space": " "}


def read(text: str, source: str, reading: Reading) -> list[Table]:
    keywords = {name.lower(): value.strip() for name, value in _KEYWORD.findall(text)}
    names = tuple(keywords["fields"].rstrip(",").split(","))
    units = tuple(keywords["units"].rstrip(",").split(",")) if "units" in keywords else ()
    if units and len(units) != len(names):
        raise InputError(
            f"{source}: /fields has {len(names)} names ({', '.join(names[:12])}) and /units has {len(units)}, "
            "so they may not line up. Give each field its units, or 'none'."
        )
    delimiter = _DELIMITERS.get(keywords.get("delimiter", "").lower())
    if delimiter and delimiter not in text.rstrip()[-1000:].rpartition("\n")[2]:
        delimiter = None  # an editor has changed it
    sheet = split_text(text, source, delimiter, comment_marks=("/", "!"))
    fills = [float(mark) for mark in [keywords.get("missing", "")] if NUMBER.fullmatch(mark) and float(mark)]
    tables = tables_from_sheet(sheet, source, reading, Header(names, units), fills)
    for table in tables:
        for column in table.columns:
            _mark_limits(column, keywords)
        _add_header(table, keywords)
    return tables


def _mark_limits(column: Column, keywords: dict[str, str]) -> None:
    """A number stands for a value below or above the instrument's range. The limit itself is not given."""
    if column.values is None or column.text is None:
        return
    for side in ("below", "above"):
        mark = keywords.get(f"{side}_detection_limit", "")
        if not NUMBER.fullmatch(mark) or mark == keywords.get("missing"):
            continue
        # The text is searched, since a mark such as -999 has been blanked as a fill value.
        labels, codes = column.levels
        marked = np.array([bool(NUMBER.fullmatch(x)) and float(x) == float(mark) for x in labels])[codes]
        earlier = getattr(column, side)
        setattr(column, side, marked if earlier is None else marked | earlier)
        column.values = np.where(marked, np.nan, column.values)
        column.blanked = {reason: rows & ~marked for reason, rows in column.blanked.items()}


def _add_header(table: Table, keywords: dict[str, str]) -> None:
    """The header's dates bound those of the file, so they date its rows only if they are one day."""
    bare = {name: value.partition("[")[0].strip() for name, value in keywords.items()}
    date = bare.get("start_date", "")
    if re.fullmatch(r"\d{8}", date) and bare.get("end_date", date) == date:
        clock = bare.get("start_time", "")
        table.start = f"{date[:4]}-{date[4:6]}-{date[6:]} {clock if ':' in clock else ''}".strip()
    add_from_header(table, "station", bare.get("station", ""))
    if not any(column.is_called("pressure") for column in table.columns):
        add_from_header(table, "depth", bare.get("measurement_depth", ""), "m")
