"""From cells to numbers: decimal marks, missing marks and limits."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchbgc.data.options import Reading
from torchbgc.data.table import TEXT, Column

MISSING_MARKS = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nat", "<na>", "missing"}
MISSING_MARKS |= {"-", "--", ".", "#n/a", "#nv"}
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
#: Words for a value beyond a limit that they do not give, once case, points and spaces are gone.
_BELOW_LIMIT = re.compile(
    r"nd|nn|[<b]=?(m?dl|lo[dq]|ld|lq|m?rl|ql|ng|bg)|bd|notdetected|nondetect|undetected|belowdetection(limit)?"
)
_ABOVE_LIMIT = re.compile(
    r"[>a]=?(u?dl|uloq|ul|max|range)|t[nm]tc|too(numerous|many)(tocount)?|overrange|abovedetection(limit)?"
)
_LIKE_A_LIMIT = re.compile(r"[<>≤≥]|\d\+$")
_COMMA_NUMBER = re.compile(r"[<>≤≥?/*#]?=?\s*[-+−]?(\d[\d. \u00a0\u202f]*)?,\d+([eE][-+]?\d+)?")
#: A number whose thousands are grouped, by the decimal mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")
#: A typographic minus, and the wide digits of East Asian keyboards.
_PLAIN_CHARACTERS = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_COUNTS = re.compile(r"count|cell|abund|anzahl|zell", re.I)
_HEADER = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]\s*(?:\(.*\))?|\(([^\[\]]*)\))")
#: The patterns here backtrack, so a longer cell is not a number, and a longer header has no units.
_LONGEST_NUMBER = 100
_LONGEST_HEADER = 500
#: A decimal mark is judged on this many cells, which are sought a block at a time. A longer column is
#: text if a sample of it holds no number.
_ENOUGH_CELLS = 2000
_BLOCK = 50_000
#: Such as NA and <0.05. With more, it is quicker to look through every cell.
_FEW_WORDS = 8

_Kind = Literal["number", "below", "above", "rejected", "unreadable", "ambiguous"]
#: The last four are PANGAEA's: questionable, not valid, of unknown quality, and individually defined.
_PREFIXES: dict[str, _Kind] = {"<": "below", "≤": "below", ">": "above", "≥": "above"}
_PREFIXES |= {"?": "rejected", "/": "rejected", "*": "number", "#": "number"}


class _Style(NamedTuple):
    """How one column writes its numbers."""

    decimal: str | None
    #: What '1.500' holds. None if the column has no point.
    point: Literal["decimal", "thousands", "either"] | None
    missing_marks: set[str]


def split_header(label: str) -> tuple[str, str | None]:
    """'Nitrate [µmol/l] (filtered)' and 'Nitrate (µM)' as a name and units."""
    match = _HEADER.fullmatch(label.strip()[:_LONGEST_HEADER].replace("（", "(").replace("）", ")"))
    return (match[1], (match[2] or match[3] or "").strip() or None) if match else (label.strip(), None)


def as_text(cells: Sequence[str] | np.ndarray) -> np.ndarray:
    return np.strings.strip(np.array(cells, dtype=TEXT))


def _holding(text: np.ndarray, mark: str) -> list[str]:
    """The first cells that hold this mark."""
    cells: list[str] = []
    for start in range(0, len(text), _BLOCK):
        block = text[start : start + _BLOCK]
        cells += block[np.flatnonzero(np.strings.find(block, mark) >= 0)[:_ENOUGH_CELLS]].tolist()
        if len(cells) >= _ENOUGH_CELLS:
            break
    return [cell[:_LONGEST_NUMBER] for cell in cells]


def _has_decimal_point(text: np.ndarray) -> bool:
    """Whether some point in the column cannot be grouping thousands."""
    return any(NUMBER.fullmatch(cell) and not _GROUPED[","].fullmatch(cell) for cell in _holding(text, "."))


def decimal_mark(columns: Sequence[np.ndarray], delimiter: str) -> str | None:
    """The table's decimal mark, or None if every mark in it could also group thousands."""
    commas = [cell for text in columns for cell in _holding(text, ",") if _COMMA_NUMBER.fullmatch(cell)]
    if any(not _GROUPED["."].fullmatch(cell.lstrip("<>≤≥= ")) for cell in commas):
        return ","
    has_point = any(_has_decimal_point(text) for text in columns)
    if commas and delimiter == ";":  # semicolons are chosen where the comma is taken
        return None if has_point else ","
    return "." if has_point else None


def _points_look_like_thousands(label: str, text: np.ndarray, delimiter: str) -> bool:
    """Whether every point has three digits after it, in a column of counts or beside whole hundreds."""
    if _has_decimal_point(text) or not any(_GROUPED[","].fullmatch(cell) for cell in _holding(text, ".")):
        return False
    others = text[np.strings.find(text, ".") < 0][:_ENOUGH_CELLS].tolist()
    beside_hundreds = any(re.fullmatch(r"\d{3}(,\d+)?", cell) for cell in others)
    return beside_hundreds or (delimiter != "," and bool(_COUNTS.search(label)))


def _style(label: str, text: np.ndarray, decimal: str | None, delimiter: str, reading: Reading) -> _Style:
    marks = MISSING_MARKS | {mark.casefold() for mark in reading.missing}
    if decimal == ".":
        return _Style(decimal, "decimal", marks)
    if reading.decimal == ",":
        return _Style(decimal, "thousands", marks)
    if not _holding(text, "."):
        return _Style(decimal, None, marks)
    grouped = _points_look_like_thousands(label, text, delimiter)
    if decimal == ",":
        pointed_decimals = not _holding(text, ",") and _has_decimal_point(text)
        return _Style(decimal, "thousands" if grouped else "decimal" if pointed_decimals else "either", marks)
    return _Style(decimal, "either" if grouped else "decimal", marks)


def _parse_cell(cell: str, style: _Style) -> tuple[float, _Kind]:
    folded = cell.casefold()
    if folded in style.missing_marks:
        return np.nan, "number"
    if len(cell) > _LONGEST_NUMBER:
        return np.nan, "unreadable"
    if folded.lstrip("+-") in ("inf", "infinity"):
        return np.inf, "number"
    bare = re.sub(r"[\s./_-]", "", folded)
    if _BELOW_LIMIT.fullmatch(bare):
        return np.nan, "below"
    if _ABOVE_LIMIT.fullmatch(bare):
        return np.nan, "above"

    kind = _PREFIXES.get(cell[0])
    digits = (cell if kind is None else cell[1:].lstrip("= ")).translate(_PLAIN_CHARACTERS)
    if _GROUPED_BY_SPACES.fullmatch(digits):
        digits = re.sub(r"[\s'’]", "", digits)
    if _GROUPED[","].fullmatch(digits):
        surely_grouped = "," in digits or digits.count(".") > 1
        if surely_grouped or style.point == "thousands":
            digits = digits.replace(".", "").replace(",", ".")
        elif style.point == "either":
            return np.nan, "ambiguous"
    elif style.decimal == ",":
        digits = digits.replace(",", ".")
    elif _GROUPED["."].fullmatch(digits):
        if style.decimal is None and "." not in digits and digits.count(",") == 1:
            return np.nan, "ambiguous"
        digits = digits.replace(",", "")
    digits = digits.replace("D", "e").replace("d", "e")  # Fortran's exponent
    if not NUMBER.fullmatch(digits):
        return np.nan, "unreadable"
    return float(digits), kind or "number"


def _ordinary_numbers(text: np.ndarray, style: _Style, sample: list[str]) -> np.ndarray:
    """The cells that need no thought, at the speed of NumPy. The others are NaN."""
    mark = "," if style.decimal == "," else "." if style.point == "decimal" else ""
    characters = f"0123456789+-eE{mark}"

    def without_the_usual_words() -> np.ndarray:
        """It is quicker to compare than to look through each cell, and most columns have few words, or none."""
        unusual = [cell for cell in sample if cell.strip(characters) or cell in style.missing_marks]
        ordinary = np.strings.find(text, "_") < 0  # NumPy would read 1_0 as ten
        for word in ["", *unusual[:_FEW_WORDS]]:
            ordinary &= text != word
        return ordinary if mark == "." or style.point is None else ordinary & (np.strings.find(text, ".") < 0)

    def by_their_characters() -> np.ndarray:
        return (np.strings.lstrip(text, characters) == "") & (np.strings.lstrip(text, f"+-eE{mark}") != "")

    values = np.full(len(text), np.nan)
    for choose in (without_the_usual_words, by_their_characters):
        ordinary = choose()
        digits = text if ordinary.all() else text[ordinary]
        with suppress(ValueError), np.errstate(over="ignore"):
            values[ordinary] = (np.strings.replace(digits, ",", ".") if mark == "," else digits).astype(float)
            break
    return values


def parse_column(label: str, text: np.ndarray, decimal: str | None, delimiter: str, reading: Reading) -> Column:
    """A column from its stripped cells."""
    name, units = split_header(label)
    column = Column(name, None, units, text, labels=(label.strip(),))
    style = _style(label, text, decimal, delimiter, reading)
    sample = column.sample()
    if len(text) > _ENOUGH_CELLS and sample and all(_parse_cell(x, style)[1] == "unreadable" for x in sample):
        column.unreadable = text != ""
        return column

    column.values = values = _ordinary_numbers(text, style, sample)
    odd = np.isnan(values) & (text != "")
    if not odd.any():
        return column
    codes, distinct = pd.factorize(text[odd].astype(object))
    numbers, kinds = zip(*(_parse_cell(cell, style) for cell in distinct), strict=True)
    values[odd] = np.array(numbers)[codes]

    def cells_of(*wanted: _Kind) -> np.ndarray:
        found = np.zeros(len(text), dtype=bool)
        found[odd] = np.isin(kinds, wanted)[codes]
        return found

    column.below, column.above = cells_of("below"), cells_of("above")
    column.unreadable = cells_of("unreadable", "ambiguous")
    if column.unreadable.any() and not np.isfinite(values).any():
        column.values = None
    column.blank(cells_of("rejected"), "flagged")
    if cells_of("ambiguous")[column.unreadable.argmax()]:
        column.problem = "has a mark that could be a decimal mark or group thousands. Say which with --decimal"
    elif text[column.unreadable.argmax()].startswith("="):
        column.problem = "is a formula that was never calculated. Open the file in a spreadsheet, and save it"
    elif _LIKE_A_LIMIT.search(text[column.unreadable.argmax()]):
        column.problem = "is not a number. Write a limit with its sign and nothing more, as in >500 or <0.05"
    return column


def typed_column(label: Hashable, series: pd.Series, reading: Reading) -> Column:
    """A column from data that already have types: a DataFrame, NetCDF or MATLAB."""
    name, units = split_header(str(label))
    labels = (str(label),)
    if pd.api.types.is_datetime64_any_dtype(series):
        dates = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return Column(name, dates, labels=labels)
    if pd.api.types.is_timedelta64_dtype(series):
        return Column(name, series.dt.total_seconds().to_numpy() / 86400, "days", labels=labels)
    if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_complex_dtype(series):
        column = Column(name, series.to_numpy(float, na_value=np.nan), units, labels=labels)
        if series.dtype == np.float32:
            column.resolution = float(np.spacing(np.float32(np.abs(column.known()).max(initial=0))))
        return column
    text = as_text(["" if gone else written(cell) for cell, gone in zip(series, series.isna(), strict=True)])
    return parse_column(str(label), text, reading.decimal or decimal_mark([text], ","), ",", reading)


def written(value: object) -> str:
    """A typed cell as text. A number gets a fourth decimal if its point could be taken to group thousands."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = str(value)
    return f"{text}0" if isinstance(value, float) and _GROUPED[","].fullmatch(text) else text
