"""Split a text file into rows of cells, whatever its encoding, line ends and delimiter."""

import codecs
import csv
import re
from dataclasses import dataclass, field

from torchbgc.data.cells import NUMBER
from torchbgc.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FILL = re.compile(
    r"(?:missing|fill|no_?data|bad)[ _]?(?:values?|data|flag)?\"?\s*(?:[=:,]|is)\s*([-+\d.eE]+)", re.I
)
_KEYWORD = re.compile(r"/(\w+)\s*=\s*(.*)")


@dataclass
class Sheet:
    """Rows of cells with their line numbers, and what the comments declared."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""
    #: Comment lines as cells, by line number. A header or a units row may be among them.
    comments: dict[int, list[str]] = field(default_factory=dict)
    #: The /name=value lines of a SeaBASS header.
    keywords: dict[str, str] = field(default_factory=dict)
    fills: list[float] = field(default_factory=list)
    ends_abruptly: bool = False
    notes: list[str] = field(default_factory=list)


def declared_fills(text: str) -> list[float]:
    return [float(found) for found in _FILL.findall(text) if NUMBER.fullmatch(found) and float(found) != 0]


def _decode(raw: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate).removeprefix("\ufeff")
        except (UnicodeError, LookupError):
            continue
        if re.search(r"[\x00-\x08\x0e-\x19]", text):
            raise InputError(f"{source} is not a text table, NetCDF, xlsx or MATLAB file, or it is damaged.")
        return text.removesuffix("\x1a"), candidate
    raise InputError(f"{source} cannot be read as {encoding}. Name its encoding with --encoding.")


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that most of the last lines with digits hold outside quotes."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[-200:] if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :]
    for delimiter in "\t;,|":
        if sum(delimiter in line for line in sample) >= max(len(sample) / 2, 1):
            spaced = delimiter == "," and not any(re.search(r"[^\d\s],|,\D", line) for line in lines[:200])
            spaced = spaced and all(re.search(r"[^,\s] +[^,\s]*,\d", line) for line in sample if "," in line)
            return " " if spaced else delimiter  # '1,5 2,5' has decimal commas, not three fields
    return " "


def _split(
    lines: list[str], numbers: list[int], delimiter: str, source: str
) -> tuple[list[list[str]], list[int]]:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, starts, done = [], [], 0
    try:
        for row in reader:
            if (
                reader.line_num - done > 1
                and sum(line.count('"') for line in lines[done : reader.line_num]) % 2
            ):
                raise csv.Error("a quotation mark is never closed")
            rows.append(row)
            starts.append(numbers[done])
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {numbers[done]}: {error}.") from None
    return rows, starts


def read_sheet(raw: bytes, source: str, encoding: str | None) -> Sheet:
    text, used = _decode(raw, source, encoding)
    body: list[str] = []
    numbers, comments, keywords, in_block, stated = [], {}, {}, False, None
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        bare = line.strip()
        if not bare:
            continue
        if in_block or bare.startswith("/*"):
            in_block, comments[number] = "*/" not in bare, bare
        elif bare[0] in "#!%/" and not bare.upper().startswith("#N/A") or bare.startswith('"#'):
            comments[number] = bare
            if match := _KEYWORD.fullmatch(bare):
                keywords[match[1].lower()] = match[2].strip()
        elif bare.startswith("END_DATA"):
            break
        elif not body and len(bare) == 5 and bare.startswith("sep="):
            stated = bare[4]
        else:
            body.append(line)
            numbers.append(number)
    if in_block:
        raise InputError(f"{source}: a comment block opens with /* and never closes. Is the file cut short?")
    if body and body[0].startswith(("BOTTLE,", "CTD,")) and "END_DATA" not in text:
        raise InputError(f"{source}: this exchange file has no END_DATA line. Is it cut short?")
    delimiter = stated or _delimiter(body)
    rows, lines = _split(body, numbers, delimiter, source)
    split = str.split if delimiter == " " else lambda line: line.split(delimiter)
    cells = {number: split(line.lstrip("#!%")) for number, line in comments.items()}
    notes = [] if used.startswith("utf") or encoding else [f"read as {used}"]
    fills = declared_fills("\n".join(comments.values()))
    return Sheet(rows, lines, delimiter, cells, keywords, fills, not text.endswith(("\n", "\r")), notes)
