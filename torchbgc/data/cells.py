"""From cells to numbers: decimal marks, missing marks, fill values, censoring and quality flags."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchbgc.data.options import Reading
from torchbgc.data.table import Column, plain

MISSING_MARKS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "null",
    "none",
    "nat",
    "-",
    "--",
    ".",
    "#n/a",
    "#nv",
    "missing",
}
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[<?/*#]?\s*[-+−]?[\d.]*,\d+([eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_HEADER = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]\s*(?:\(.*\))?|\(([^\[\]]*)\))")
_FILLS = (
    -999.0,
    -999.9,
    -999.99,
    -999.999,
    -9999.0,
    -9999.9,
    -9999.99,
    -99999.0,
    -999999.0,
    -32767.0,
    -32768.0,
)


def split_header(label: str) -> tuple[str, str | None]:
    """'Nitrate [µmol/l] (filtered)' and 'Nitrate (µM)' as a name and units."""
    match = _HEADER.fullmatch(label.strip()[:500].replace("（", "(").replace("）", ")"))
    return (match[1], (match[2] or match[3] or "").strip() or None) if match else (label.strip(), None)


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The table's decimal mark, or None if every comma in it could also group thousands."""
    commas = [
        c for cells in columns if "," in "".join(cells) for c in cells if _COMMA_NUMBER.fullmatch(c.strip())
    ]
    if not commas:
        return "."
    if delimiter == ";" or any(not _GROUPED["."].fullmatch(cell.strip()) for cell in commas):
        return ","
    points = any("." in cell and NUMBER.fullmatch(cell.strip()) for cells in columns for cell in cells)
    return "." if points else None


def _parse_cell(cell: str, decimal: str | None, marks: set[str], has_comma: bool) -> tuple[float, str]:
    """A value, and '<' if it is censored, '?' if its prefix rejects it, or '!' if it is unreadable."""
    if cell.casefold() in marks:
        return np.nan, ""
    kind = {"<": "<", "≤": "<", "?": "?", "/": "?", "*": "", "#": ""}.get(cell[0])  # PANGAEA's prefixes too
    cell = (cell if kind is None else cell[1:].lstrip("= ")).replace("−", "-")
    if decimal == ",":
        if "." in cell and "," not in cell and (has_comma or _GROUPED[","].fullmatch(cell)):
            return np.nan, "!"
        cell = (cell.replace(".", "") if _GROUPED[","].fullmatch(cell) else cell).replace(",", ".")
    elif decimal == "." and _GROUPED["."].fullmatch(cell):
        cell = cell.replace(",", "")
    cell = cell.replace("D", "e").replace("d", "e")  # Fortran's exponent
    if len(cell) > 100 or not NUMBER.fullmatch(cell):
        return np.nan, "!"
    return (np.nan if kind == "?" else float(cell)), kind or ""


def _plain_numbers(cells: np.ndarray, decimal: str | None) -> np.ndarray | None:
    """The usual case, at the speed of NumPy: every cell is an ordinary number or empty."""
    joined = "".join(cells)
    if "_" in joined or not joined.isascii() or (decimal == "," and "." in joined):
        return None
    try:
        return np.where(cells == "", "nan", cells).astype(float)
    except ValueError:
        return None


def parse_column(label: str, cells: Sequence[str], decimal: str | None, reading: Reading) -> Column:
    name, units = split_header(label)
    text = np.array([cell.strip() for cell in cells], dtype=object)
    column = Column(name, _plain_numbers(text, decimal), units, text, labels=(label.strip(),))
    if column.values is not None:
        return column
    codes, distinct = pd.factorize(text)
    marks = MISSING_MARKS | {mark.casefold() for mark in reading.missing}
    has_comma = any("," in cell for cell in distinct)
    if len(distinct) > 2000 and all(
        _parse_cell(c, decimal, marks, has_comma)[1] == "!" for c in distinct[:2000]
    ):
        column.unreadable = np.ones(len(text), dtype=bool)
        return column
    parsed = [_parse_cell(cell, decimal, marks, has_comma) for cell in distinct]
    values, kinds = (np.array(part)[codes] for part in zip(*parsed, strict=True))
    column.censored, column.unreadable = kinds == "<", kinds == "!"
    if np.isfinite(values).any() or not column.unreadable.any():
        column.values = values
    if rejected := int((kinds == "?").sum()):
        column.notes.append(f"{rejected} flagged")
    if column.unreadable.any() and re.fullmatch(r"[-+<0-9.,]+", text[column.unreadable.argmax()]):
        column.problem = "has a mark that could be a decimal mark or group thousands. Say which with --decimal"
    return column


def blank_fills(column: Column, declared: Sequence[float]) -> None:
    """Make fill values missing: the declared ones, -999 and its kin, and nines far from all other values."""
    if column.values is None or not column.numeric:
        return
    values = column.values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
        fill = np.isin(single, np.array([*declared, *_FILLS], dtype=np.float32)) | (np.abs(values) >= 1e20)
    coordinate = re.search(r"time|date|day|lon|lat|depth|year|week|^[tz]$", plain(column.name))
    low = np.isin(single, np.array([-9, -9.9, -9.99, -99, -99.9, -99.99], dtype=np.float32))
    packed = re.search(r"yy|hh", (column.units or "").lower()) or "date" in plain(column.name)
    if (packed or not coordinate) and not (values[~fill & ~low] < -3).any():
        fill |= low
    high = np.isin(single, np.array([999, 999.9, 999.99, 9999, 9999.9, 99999], dtype=np.float32))
    others = values[~fill & ~high & np.isfinite(values)]
    if (
        not coordinate
        and high.any()
        and len(others)
        and others.max() < values[high].min() / 20
        and others.max() > 0
    ):
        fill |= high
    if fill.any():
        column.notes.append(f"{int(fill.sum())} with the fill value {values[fill][0]:g}")
        column.values = np.where(fill, np.nan, values)


def apply_flags(columns: Sequence[Column]) -> list[str]:
    """Blank the values that a flag column rejects, and name the flag columns whose meaning is unknown.

    3, 4 and 9 mean doubtful, bad and missing in WOCE, Argo, OceanSITES and QARTOD alike.
    """
    by_name, notes = {plain(column.name): column for column in columns}, []
    for flags in columns:
        match = re.fullmatch(r"(.*?)(flagw|qcflag|flag|qc)", plain(flags.name))
        if not match or flags.values is None or not flags.numeric:
            continue
        owner = by_name.get(match[1])
        if owner is None or owner.values is None or not owner.numeric:
            notes.append(f"the flags in '{(flags.labels or (flags.name,))[0]}' are not applied (see --where)")
            continue
        bad = np.isin(flags.values, (1, 3, 4, 5, 9) if match[2] == "flagw" else (3, 4, 9)) & np.isfinite(
            owner.values
        )
        if bad.any():
            owner.values = np.where(bad, np.nan, owner.values)
            owner.notes.append(f"{int(bad.sum())} flagged")
    return notes


def typed_column(label: Hashable, series: pd.Series, reading: Reading) -> Column:
    """A column from data that already have types: a DataFrame, NetCDF or MATLAB."""
    name, units = split_header(str(label))
    if pd.api.types.is_datetime64_any_dtype(series):
        dates = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return Column(name, dates, labels=(str(label),))
    if pd.api.types.is_timedelta64_dtype(series):
        return Column(name, series.dt.total_seconds().to_numpy() / 86400, "days", labels=(str(label),))
    if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_complex_dtype(series):
        return Column(name, series.to_numpy(float, na_value=np.nan), units, labels=(str(label),))
    cells = [
        "" if gone else c.decode(errors="replace") if isinstance(c, bytes) else str(c)
        for c, gone in zip(series, series.isna(), strict=True)
    ]
    return parse_column(str(label), cells, reading.decimal or decimal_mark([cells], ","), reading)
