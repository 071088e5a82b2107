"""Sea-Bird's .cnv files: a header of # and * lines, then rows of fixed width."""

import re

from torchbgc.data.cells import NUMBER, split_header
from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.header import Header
from torchbgc.data.formats.layout import add_from_header, tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, Use
from torchbgc.errors import InputError

SIGNATURE = re.compile(r"^# name 0 = ", re.M)
#: As in '# name 1 = t090C: Temperature [ITS-90, deg C]'.
_NAME = re.compile(r"^#\sname\s\d+\s=\s([^:\n]*):?(.*)", re.M)
_SETTING = re.compile(r"^[#*]\*? ?([\w ]{1,40}?) ?[=:] ?(.*)", re.M)
_POSITION = re.compile(r"(\d+) +(\d+\.?\d*) *([NSEW])")
#: Each value has this many characters. A long one leaves no space before it.
_FIELD_WIDTH = 11
_ELAPSED_UNITS = {"timeS": "seconds", "timeM": "minutes", "timeH": "hours"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def read(text: str, source: str, reading: Reading) -> list[Table]:
    head, end, body = text.partition("*END*")
    if not end:
        raise InputError(f"{source}: this Sea-Bird file has no *END* line. Is it cut short?")
    settings = {name.lower(): value.strip() for name, value in _SETTING.findall(head)}
    if settings.get("file_type", "ascii") != "ascii":
        raise InputError(f"{source} is a binary Sea-Bird file. Convert it to ASCII.")
    fields = _NAME.findall(head)
    if not fields:
        raise InputError(f"{source}: this Sea-Bird file names no columns before its *END* line.")
    header = Header(tuple(short.strip() for short, _ in fields))
    rows = "\n".join(_spaced(line, len(fields)) for line in body.split("\n"))
    sheet = split_text("\n" * head.count("\n") + rows, source, " ", comment_marks=())
    bad = settings.get("bad_flag", "")
    tables = tables_from_sheet(sheet, source, reading, header, [float(bad)] if NUMBER.fullmatch(bad) else [])

    descriptions = {short.strip(): description.strip() for short, description in fields}
    for table in tables:
        table.start = _start(settings.get("start_time", ""))
        for column in table.columns:
            _describe(column, descriptions.get(column.name, ""), table)
        add_from_header(table, "station", settings.get("station", ""))
        for name in ("latitude", "longitude"):
            add_from_header(table, name, _degrees(settings.get(f"nmea {name}", "")))
    return tables


def _spaced(line: str, count: int) -> str:
    if len(line.split()) == count or len(line) != count * _FIELD_WIDTH:
        return line
    return " ".join(line[start : start + _FIELD_WIDTH] for start in range(0, len(line), _FIELD_WIDTH))


def _start(setting: str) -> str | None:
    """From such as 'Mar 05 2019 09:30:00 [NMEA time, header]'."""
    match = re.match(r"(\w{3}) +(\d\d?) +(\d{4}) +(\d\d:\d\d:\d\d)", setting)
    if not match or match[1].lower() not in _MONTHS:
        return None
    return f"{match[3]}-{_MONTHS.index(match[1].lower()) + 1:02}-{match[2].zfill(2)} {match[4]}"


def _degrees(position: str) -> str:
    """From such as '42 32.15 N'."""
    match = _POSITION.match(position)
    if not match:
        return ""
    sign = -1 if match[3] in "SW" else 1
    return f"{sign * (float(match[1]) + float(match[2]) / 60):.6f}"


def _describe(column: Column, description: str, table: Table) -> None:
    """A column answers to its short name, and to the quantity that its description begins with."""
    short = column.name
    long_name, units = split_header(re.sub(r"\].*", "]", description))
    quantity = long_name.partition(",")[0].strip()
    column.units = units.rpartition(",")[2].strip() if units else None
    if short == "flag":
        _drop_bad_scans(column, table)
    elif short.startswith("time"):
        _declare_time(column, table)
    elif quantity:
        column.name = quantity
        column.labels = (short, long_name)
    if quantity == "Fluorescence" and re.match(r"(mg/m|ug/l)", column.units or "", re.I):
        column.labels += ("chlorophyll",)


def _declare_time(column: Column, table: Table) -> None:
    """Elapsed time counts from the header's start. Julian days count 1 January of its year as day 1."""
    is_first = not any(other.stands_for == "time" for other in table.columns)
    if table.start and is_first and column.name in _ELAPSED_UNITS:
        column.units = f"{_ELAPSED_UNITS[column.name]} since {table.start}"
    elif table.start and is_first and column.name.startswith("timeJ"):
        column.units = f"days since {int(table.start[:4]) - 1}-12-31"
    elif is_first and column.name in ("timeK", "timeQ"):
        column.units = "seconds since 2000-01-01"
    elif is_first and column.name in ("timeY", "timeN"):
        column.units = "seconds since 1970-01-01"
    else:
        column.use = Use("unused", "a further count of time")
        return
    column.stands_for = "time"


def _drop_bad_scans(flags: Column, table: Table) -> None:
    """A scan that the processing rejected has the bad value, by now blank, as its flag."""
    flags.use = Use("flag", "Sea-Bird's mark for a bad scan")
    if flags.values is None:
        return
    bad = flags.values != 0
    for column in table.columns:
        if column is not flags:
            column.blank(bad, "flagged")
