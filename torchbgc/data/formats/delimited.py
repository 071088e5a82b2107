"""Split text into rows of cells, whatever its delimiter, and set its comments aside."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, repeat
from typing import NamedTuple

from torchbgc.data.formats.sheet import Batch, Sheet
from torchbgc.errors import InputError

#: In the order that they are tried. Tabs and semicolons come before commas, which may be decimal marks.
_DELIMITERS = ("\t", ";", ",", "|")
#: The delimiter is judged on the last few of the first lines: past any preamble, at a cost that is bounded.
_FIRST_LINES = 5000
_SAMPLE_LINES = 200
#: The text is split this many characters at a time. More would keep Python's garbage collector busy.
_BLOCK = 2**15
#: A block runs on for up to this many lines, so that it does not end inside a quoted cell.
_LONGEST_CELL = 100
_COMMENT_MARKS = ("#", "!", "%", "/", '"#')
#: These begin no comment: Excel's marks for a value that it lacks, and a first column called #.
_NO_COMMENT = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|\"#\"", re.I)


class _Block(NamedTuple):
    """Lines of the table with their numbers, and the comments that stood among them."""

    numbers: Sequence[int]
    lines: list[str]
    comments: dict[int, str]


def split_text(
    text: str,
    source: str,
    delimiter: str | None = None,
    comment_marks: tuple[str, ...] = _COMMENT_MARKS,
    first_line: int = 1,
) -> Sheet:
    """The rows from `first_line` on. With no delimiter, a line such as 'sep=;' or else the data give it."""
    sheet = Sheet(unfinished_line=None if text.endswith("\n") else text.count("\n") + 1)
    if stated := re.match(r"\s*sep=([^\n\"]) *\n", text):
        delimiter, first_line = stated[1], stated[0].count("\n") + 1
    blocks = _blocks(_pieces(text, first_line), first_line, comment_marks, source)
    first: list[_Block] = []
    lines: list[str] = []
    while len(lines) < _FIRST_LINES and (block := next(blocks, None)):
        first.append(block)
        lines += filter(str.strip, block.lines)
    sheet.delimiter = delimiter or _find_delimiter(lines)
    sheet.quotes_row_numbers = bool(lines and re.match(r'"\d+"', lines[-1]))
    sheet.batches = _batches(chain(first, blocks), sheet, source)
    return sheet


def _pieces(text: str, first_line: int) -> Iterator[str]:
    """Whole lines, without the line end of the last."""

    def end_of_line(position: int) -> int:
        end = text.find("\n", position)
        return len(text) if end < 0 else end

    start = 0
    for _ in range(first_line - 1):
        start = end_of_line(start) + 1
    while start < len(text):
        end = end_of_line(start + _BLOCK)
        quotes = text.count('"', start, end)
        for _ in range(_LONGEST_CELL):
            if quotes % 2 == 0:
                break
            end, last_end = end_of_line(end + 1), end
            quotes += text.count('"', last_end, end)
        yield text[start:end]
        start = end + 1


def _blocks(pieces: Iterable[str], number: int, marks: tuple[str, ...], source: str) -> Iterator[_Block]:
    """Set the comments aside, which stand alone or run from /* to */."""
    any_comment = re.compile(rf"\n[^\S\n]*({'|'.join(map(re.escape, marks))})")
    in_comment = False
    for piece in pieces:
        lines = piece.split("\n")
        numbers = range(number, number + len(lines))
        number += len(lines)
        if not in_comment and not (marks and any_comment.search(f"\n{piece}")):
            yield _Block(numbers, lines, {})
            continue
        kept, comments = {}, {}
        for own_number, line in zip(numbers, lines, strict=True):
            bare = line.strip()
            if in_comment or (bare.startswith(marks) and not _NO_COMMENT.match(bare)):
                comments[own_number] = bare
                in_comment = (in_comment or bare.startswith("/*")) and "*/" not in bare
            else:
                kept[own_number] = line
        yield _Block(list(kept), list(kept.values()), comments)
    if in_comment:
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


def _batches(blocks: Iterable[_Block], sheet: Sheet, source: str) -> Iterator[Batch]:
    """Split lines into cells, by the quoting rules of CSV. The comments go to the sheet as they are passed."""
    for numbers, lines, comments in blocks:
        for number, comment in comments.items():
            content = comment.lstrip("#!%")
            sheet.comments[number] = content.split() if sheet.spaced else content.split(sheet.delimiter)
        if batch := _without_quotes(numbers, lines, sheet.delimiter):
            yield batch
            continue
        if sheet.spaced:
            lines = [line.strip().replace("\t", " ") for line in lines]
        try:
            rows = list(csv.reader(lines, delimiter=sheet.delimiter, skipinitialspace=True))
        except csv.Error:
            rows = []
        yield Batch(numbers, rows) if len(rows) == len(lines) else _one_by_one(numbers, lines, sheet, source)


def _without_quotes(numbers: Sequence[int], lines: list[str], delimiter: str) -> Batch | None:
    """Lines of one width that need no rule of CSV's are split all at once, which is four times as fast."""
    widths = set(map(str.count, lines, repeat(delimiter)))
    joined = delimiter.join(lines)
    if delimiter == " " or len(widths) != 1 or '"' in joined or f"{delimiter} " in joined:
        return None
    if max(map(len, lines)) > csv.field_size_limit():
        return None
    width, cells = widths.pop() + 1, joined.split(delimiter)
    rows = (cells[start : start + width] for start in range(0, len(cells), width))
    return Batch(numbers, rows, [cells[index::width] for index in range(width)])


def _one_by_one(numbers: Sequence[int], lines: list[str], sheet: Sheet, source: str) -> Batch:
    """For lines among which a quoted cell runs over several, or a quotation mark is wrong."""
    reader = csv.reader(lines, delimiter=sheet.delimiter, skipinitialspace=True)
    starts, rows = [], []
    start = 0
    try:
        for cells in reader:
            taken = lines[start : reader.line_num]
            if len(taken) > 1 and sum(line.count('"') for line in taken) % 2:
                raise csv.Error("a quotation mark is never closed")
            starts.append(numbers[start])
            rows.append(cells)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {numbers[start]}: {error}.") from None
    return Batch(starts, rows)
