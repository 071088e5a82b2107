"""Split text into rows of cells, whatever its delimiter, and set its comments aside."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from torchbgc.data.formats.sheet import Row, Sheet
from torchbgc.errors import InputError

#: In the order that they are tried. Tabs and semicolons come before commas, which may be decimal marks.
_DELIMITERS = ("\t", ";", ",", "|")
#: The delimiter is judged on the last few of the first lines: past any preamble, at a cost that is bounded.
_FIRST_LINES = 5000
_SAMPLE_LINES = 200
#: The text is cut into lines this many characters at a time, which bounds the memory that they take.
_BLOCK = 2**20
_COMMENT_MARKS = ("#", "!", "%", "/", '"#')
#: Excel's marks for a value that it lacks.
_EXCEL_ERROR = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|REF!|NUM!|NAME\?)", re.I)

_Line = tuple[int, str]


def split_text(
    text: str,
    source: str,
    delimiter: str | None = None,
    comment_marks: tuple[str, ...] = _COMMENT_MARKS,
    first_line: int = 1,
) -> Sheet:
    """The rows from `first_line` on. With no delimiter, a line such as 'sep=;' or else the data give it."""
    sheet = Sheet(iter(()), unfinished_line=None if text.endswith("\n") else text.count("\n") + 1)
    comments: dict[int, str] = {}
    lines = _table_lines(islice(_numbered_lines(text), first_line - 1, None), comment_marks, comments, source)
    first = list(islice(lines, _FIRST_LINES))
    if first and first[0][1].strip()[:-1] == "sep=":
        delimiter = first.pop(0)[1].strip()[-1].replace('"', ",")
    sheet.delimiter = delimiter or _find_delimiter([line for _, line in first])
    sheet.quotes_row_numbers = bool(first and re.match(r'"\d+"', first[-1][1]))
    sheet.rows = _rows(chain(first, lines), sheet, comments, source)
    return sheet


def _numbered_lines(text: str) -> Iterator[_Line]:
    def blocks() -> Iterator[list[str]]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _BLOCK)
            end = len(text) if end < 0 else end
            yield text[start:end].split("\n")
            start = end + 1

    return enumerate(chain.from_iterable(blocks()), 1)


def _table_lines(
    lines: Iterable[_Line], marks: tuple[str, ...], comments: dict[int, str], source: str
) -> Iterator[_Line]:
    """The lines that are neither blank nor comments, which stand alone or in a block from /* to */."""
    in_block = False
    for number, line in lines:
        bare = line.strip()
        if in_block or bare.startswith(marks) and not _EXCEL_ERROR.match(bare):
            comments[number] = bare
            in_block = (in_block or bare.startswith("/*")) and "*/" not in bare
        elif bare:
            yield number, line
    if in_block:
        raise InputError(f"{source}: a comment block opens with /* and never closes. Is the file cut short?")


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


def _rows(lines: Iterable[_Line], sheet: Sheet, comments: dict[int, str], source: str) -> Iterator[Row]:
    """Split lines into cells, by the quoting rules of CSV. The comments go to the sheet as they are passed."""
    taken: list[_Line] = []  # those of the row in hand, since a quoted cell can run over several
    spaced = sheet.spaced

    def feed() -> Iterator[str]:
        for numbered in lines:
            taken.append(numbered)
            yield numbered[1].strip().replace("\t", " ") if spaced else numbered[1]

    def pass_comments() -> None:
        for number, comment in comments.items():
            content = comment.lstrip("#!%")
            sheet.comments[number] = content.split() if spaced else content.split(sheet.delimiter)
        comments.clear()

    try:
        for cells in csv.reader(feed(), delimiter=sheet.delimiter, skipinitialspace=True):
            if len(taken) > 1 and sum(line.count('"') for _, line in taken) % 2:
                raise csv.Error("a quotation mark is never closed")
            if comments:
                pass_comments()
            yield taken[0][0], cells
            taken.clear()
    except csv.Error as error:
        raise InputError(f"{source}, line {taken[0][0]}: {error}.") from None
    pass_comments()
