"""MATLAB's .mat files, up to version 7, as tables."""

import pickle
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from torchbgc.data.formats.dataframe import table_from_frame
from torchbgc.data.options import Reading
from torchbgc.data.table import Table
from torchbgc.errors import InputError

_LOADER = """
import io, pickle, sys, scipy.io
pickle.dump(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True), sys.stdout.buffer)
"""
#: NumPy's kinds for floats, and for signed and unsigned integers.
_NUMERIC_KINDS = "fiu"


def tables_from_matlab(raw: bytes, source: str, reading: Reading) -> list[Table]:
    """A table for each matrix, and one for all the vectors of each length."""
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a MATLAB 7.3 file. Save it again with the option '-v7'.")
    skipped: list[str] = []
    tables = [table_from_frame(frame, source, reading) for frame in _frames(_load(raw), skipped)]
    if skipped:
        note = f"skipped {', '.join(skipped)}: only vectors, matrices, cells and structs are read"
        if not tables:
            raise InputError(f"{source}: {note}. Save a table or a datetime with writetable.")
        tables[0].notes.append(note)
    return tables


def _load(raw: bytes) -> Mapping[str, object]:
    """The file's variables. One wrong byte can crash SciPy's reader, so it gets a process of its own."""
    process = subprocess.run([sys.executable, "-P", "-c", _LOADER], input=raw, capture_output=True)
    if process.returncode:
        complaint = process.stderr.decode(errors="replace").strip()
        last_line = complaint.split("\n")[-1]
        raise ValueError(last_line or "the reader crashed")
    return pickle.loads(process.stdout)


def _frames(fields: Mapping[str, object], skipped: list[str]) -> Iterator[pd.DataFrame]:
    """The numbers and the text among these fields, and in the structs among them."""
    vectors_by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, value in fields.items():
        if name.startswith("__"):  # SciPy's own entries, such as __header__
            continue
        if isinstance(value, Mapping):
            yield from _frames(value, skipped)
        elif isinstance(value, list) and all(isinstance(record, Mapping) for record in value):
            yield pd.DataFrame(value).map(_cell).infer_objects()
        elif (array := _as_array(value)) is None or array.ndim > 2:
            skipped.append(name)
        elif array.ndim == 1 and not name.endswith("labels"):
            vectors_by_length[len(array)][name] = array
        elif array.ndim == 2 and array.dtype.kind in _NUMERIC_KINDS:
            yield pd.DataFrame(array, columns=_column_names(fields, name, array.shape[1]))
        elif array.ndim == 2:  # a cell array with its header, as xlsread gives it
            yield pd.DataFrame(array[1:], columns=array[0]).infer_objects()
    for vectors in vectors_by_length.values():
        if any(array.dtype.kind in _NUMERIC_KINDS for array in vectors.values()):
            yield pd.DataFrame(vectors)


def _cell(value: object) -> object:
    """MATLAB leaves a cell empty as []."""
    return np.nan if isinstance(value, np.ndarray | list | Mapping) else value


def _as_array(value: object) -> np.ndarray | None:
    """None for what SciPy cannot open, such as MATLAB's tables and datetimes."""
    array = np.atleast_1d(np.asarray(value, dtype=object if isinstance(value, list) else None))
    if array.dtype.kind == "O":
        return np.vectorize(_cell, otypes=[object])(array)
    return array if array.dtype.kind in f"{_NUMERIC_KINDS}U" else None


def _column_names(fields: Mapping[str, object], matrix: str, width: int) -> list[str]:
    """A matrix `xdata` takes its names from `xlabels` or `xdata_labels`. Otherwise they are numbered."""
    key = matrix.removesuffix("data") + "labels"
    if key not in fields:
        key = f"{matrix}_labels"
    labels = np.atleast_1d(np.asarray(fields.get(key, [])))
    if len(labels) == width:
        return [str(label) for label in labels]
    return [f"{matrix}{number}" for number in range(1, width + 1)]
