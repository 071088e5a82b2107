"""Delimited text, whatever its line ends and delimiter: CSV, PANGAEA, SeaBASS, WOCE exchange and their kin."""

import csv
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from torchbgc.data.formats.decoding import decode
from torchbgc.data.formats.layout import table_from_sheet
from torchbgc.data.formats.sheet import Sheet, declared_fills
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError

#: In the order that they are tried. Tabs and semicolons come before commas, which may be decimal marks.
_DELIMITERS = ("\t", ";", ",", "|")
#: The delimiter is judged on this many lines, so that the cost does not grow with the file.
_SAMPLE_LINES = 200
_SEABASS_KEYWORD = re.compile(r"/(\w+)\s*=\s*(.*)")
#: How a WOCE exchange file begins, and the line that must end its data.
_EXCHANGE_STARTS = ("BOTTLE,", "CTD,")
_EXCHANGE_END = "END_DATA"


@dataclass
class _Lines:
    """The lines of a file, sorted by kind. Blank ones are dropped."""

    #: The lines of the table, and the number of each in the file.
    body: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    keywords: dict[str, str] = field(default_factory=dict)
    #: From a line such as 'sep=;', which Excel understands.
    stated_delimiter: str | None = None


class _Row(NamedTuple):
    cells: list[str]
    #: The line that it starts on. A quoted cell can run over several.
    line: int


def table_from_text(raw: bytes, source: str, reading: Reading) -> Table:
    """The one table that a text file holds."""
    sheet = _read_sheet(raw, source, reading.encoding)
    return table_from_sheet(sheet, source, reading)


def _read_sheet(raw: bytes, source: str, encoding: str | None) -> Sheet:
    """Decode the file, set its comments aside, and split the other lines into cells."""
    decoded = decode(raw, source, encoding)
    lines = _sort_lines(decoded.text, source)
    is_exchange_file = bool(lines.body) and lines.body[0].startswith(_EXCHANGE_STARTS)
    if is_exchange_file and _EXCHANGE_END not in decoded.text:
        raise InputError(f"{source}: this exchange file has no END_DATA line. Is it cut short?")

    delimiter = lines.stated_delimiter or _find_delimiter(lines.body)
    rows = _split_rows(lines, delimiter, source)
    guessed_encoding = not encoding and not decoded.encoding.startswith("utf")
    return Sheet(
        rows=[row.cells for row in rows],
        lines=[row.line for row in rows],
        delimiter=delimiter,
        comments={number: _split_comment(line, delimiter) for number, line in lines.comments.items()},
        keywords=lines.keywords,
        fills=declared_fills("\n".join(lines.comments.values())),
        ends_abruptly=not decoded.text.endswith(("\n", "\r")),
        notes=[f"read as {decoded.encoding}"] if guessed_encoding else [],
    )


def _is_comment(line: str) -> bool:
    if line.upper().startswith("#N/A"):  # Excel's mark for a missing value
        return False
    return line.startswith(("#", "!", "%", "/", '"#'))


def _sort_lines(text: str, source: str) -> _Lines:
    """Tell the table's lines from comments, which stand alone or in a block from /* to */."""
    lines = _Lines()
    in_block = False
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        if not bare:
            continue
        if in_block or bare.startswith("/*"):
            lines.comments[number] = bare
            in_block = "*/" not in bare
        elif _is_comment(bare):
            lines.comments[number] = bare
            if keyword := _SEABASS_KEYWORD.fullmatch(bare):
                lines.keywords[keyword[1].lower()] = keyword[2].strip()
        elif bare.startswith(_EXCHANGE_END):
            break
        elif not lines.body and bare[:-1] == "sep=":
            lines.stated_delimiter = bare[-1]
        else:
            lines.body.append(line)
            lines.numbers.append(number)
    if in_block:
        raise InputError(f"{source}: a comment block opens with /* and never closes. Is the file cut short?")
    return lines


def _data_sample(lines: list[str]) -> list[str]:
    """Lines that are likely to be data: the later half of the last ones with digits, less what is quoted."""
    with_digits = [line for line in lines[-_SAMPLE_LINES:] if re.search(r"\d", line)]
    later_half = with_digits[len(with_digits) // 2 :]
    return [re.sub(r'"[^"]*"', "0", line) for line in later_half]


def _commas_are_decimal(lines: list[str], sample: list[str]) -> bool:
    """Whether lines such as '1,5 2,5' hold two numbers with decimal commas, and not three cells."""
    comma_beside_text = any(re.search(r"[^\d\s],|,\D", line) for line in lines[:_SAMPLE_LINES])
    if comma_beside_text:
        return False
    return all(re.search(r"[^,\s] +[^,\s]*,\d", line) for line in sample if "," in line)


def _find_delimiter(lines: list[str]) -> str:
    """The first delimiter that at least half of the sampled lines hold. Failing that, a space."""
    sample = _data_sample(lines)
    needed = max(len(sample) / 2, 1)
    for delimiter in _DELIMITERS:
        if sum(delimiter in line for line in sample) < needed:
            continue
        if delimiter == "," and _commas_are_decimal(lines, sample):
            return " "
        return delimiter
    return " "


def _split_rows(lines: _Lines, delimiter: str, source: str) -> list[_Row]:
    """Split the table's lines into cells, by the quoting rules of CSV."""
    body = lines.body
    if delimiter == " ":
        body = [line.strip().replace("\t", " ") for line in body]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 0
    try:
        for cells in reader:
            end = reader.line_num
            if end - start > 1 and _leaves_quote_open(body[start:end]):
                raise csv.Error("a quotation mark is never closed")
            rows.append(_Row(cells, lines.numbers[start]))
            start = end
    except csv.Error as error:
        raise InputError(f"{source}, line {lines.numbers[start]}: {error}.") from None
    return rows


def _leaves_quote_open(lines: list[str]) -> bool:
    return sum(line.count('"') for line in lines) % 2 == 1


def _split_comment(line: str, delimiter: str) -> list[str]:
    """A comment as cells, in case it is the header."""
    content = line.lstrip("#!%")
    return content.split() if delimiter == " " else content.split(delimiter)
