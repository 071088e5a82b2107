"""Numbers that stand for a missing value."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchbgc.data.cells import NUMBER
from torchbgc.data.table import Column, plain

#: No measurement has these values.
_CERTAIN = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
_HUGE = 1e20
#: These are fills in a column with nothing else below the freezing point of brine.
_LOW = (-9, -9.9, -9.99, -99, -99.9, -99.99)
_LOWEST_MEASUREMENT = -3
#: These are fills when they are this many times any other value.
_HIGH = (999, 999.9, 999.99, 9999, 9999.9, 99999)
_FAR_ABOVE = 20
#: A time or a position can be any of the last two kinds.
_COORDINATE = re.compile(r"time|date|day|lon|lat|depth|year|week|^[tz]$")
#: A statement such as 'missing value = -999' or '/missing=-9999'.
_STATEMENT = re.compile(
    r"(?:missing|fill|no_?data|bad)[ _]?(?:values?|data|flag)?\"?\s?\s?(?:[=:,]|is)\s*([-+\d.eE]{1,30})", re.I
)
_ABOUT_FLAGS = re.compile(r"flag|quality|qc|good|code", re.I)


def declared_fills(lines: Iterable[str]) -> list[float]:
    """The numbers that these lines say mark a missing value.

    Zero is never taken for one, nor is a single digit where flags are explained, as in 'good=2, bad=4'.
    """
    lines = list(lines)
    explains_flags = any(_ABOUT_FLAGS.search(line) for line in lines)
    found = [number for line in lines for number in _STATEMENT.findall(" ".join(line.split()))]
    numbers = [float(number) for number in found if NUMBER.fullmatch(number)]
    return [number for number in numbers if number != 0 and not (explains_flags and number in range(10))]


def blank_fills(column: Column, declared: Sequence[float]) -> None:
    """Make fill values missing: the declared ones, -999 and its kin, and nines far from all other values."""
    if column.values is None or not column.numeric:
        return
    values = column.values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)  # so that a fill matches in either precision
        fill = np.isin(single, np.array([*declared, *_CERTAIN], dtype=np.float32)) | (np.abs(values) >= _HUGE)

    is_coordinate = _COORDINATE.search(plain(column.name))
    is_packed_time = re.search(r"yy|hh", (column.units or "").lower()) or "date" in plain(column.name)
    low = np.isin(single, np.array(_LOW, dtype=np.float32))
    if (is_packed_time or not is_coordinate) and not (values[~fill & ~low] < _LOWEST_MEASUREMENT).any():
        fill |= low

    high = np.isin(single, np.array(_HIGH, dtype=np.float32))
    if high.any() and not is_coordinate:
        largest_other = values[~fill & ~high & np.isfinite(values)].max(initial=0)
        if 0 < largest_other < values[high].min() / _FAR_ABOVE:
            fill |= high
    if fill.any():
        column.blank(fill, f"with the fill value {values[fill][0]:g}")
