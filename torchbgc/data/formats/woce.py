"""The WOCE exchange files of bottles and CTD casts, as CCHDO gives them."""

import re

from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.layout import add_from_header, mark_sea_bed, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError

#: The first line is the kind and a stamp, and nothing else. A table may have a first column called BOTTLE.
SIGNATURE = re.compile(r"\A\s*(BOTTLE|CTD),(\d[^,\n]*)?,*\n")
#: A cast's station, date and position stand above its table.
_HEADER_LINE = re.compile(r"^(\w+) ?= ?(.*)", re.M)


def read(text: str, source: str, reading: Reading) -> list[Table]:
    body, *rest = re.split(r"\n[ \t\"]{0,9}END_DATA", text, maxsplit=2)
    if not rest:
        raise InputError(f"{source}: this exchange file has no END_DATA line. Is it cut short?")
    if len(rest) > 1:
        raise InputError(f"{source} holds several exchange files, one after another. Split it.")
    stamp_line = text.count("\n", 0, len(text) - len(text.lstrip())) + 1
    sheet = split_text(body + "\n", source, ",", comment_marks=("#",), first_line=stamp_line + 1)
    tables = tables_from_sheet(sheet, source, reading)
    stated = {name: value.strip(" ,") for name, value in _HEADER_LINE.findall(body)}
    for table in tables:
        for column in table.columns:
            if column.name == "DEPTH" and any(other.name == "CTDPRS" for other in table.columns):
                mark_sea_bed(column)
        _add_header(table, stated)
    return tables


def _add_header(table: Table, stated: dict[str, str]) -> None:
    date, clock = stated.get("DATE", ""), stated.get("TIME", "").zfill(4)
    if re.fullmatch(r"\d{8}", date):
        table.start = f"{date[:4]}-{date[4:6]}-{date[6:]}"
        table.start += f" {clock[:2]}:{clock[2:]}" if re.fullmatch(r"\d{4}", clock) else ""
    for name in ("STNNBR", "LATITUDE", "LONGITUDE"):
        add_from_header(table, name, stated.get(name, ""))
