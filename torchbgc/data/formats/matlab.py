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
    return [table_from_frame(frame, source, reading) for frame in _frames(_load(raw))]


def _load(raw: bytes) -> Mapping[str, object]:
    """The file's variables. One wrong byte can crash SciPy's reader, so it gets a process of its own."""
    process = subprocess.run([sys.executable, "-P", "-c", _LOADER], input=raw, capture_output=True)
    if process.returncode:
        complaint = process.stderr.decode(errors="replace").strip()
        last_line = complaint.split("\n")[-1]
        raise ValueError(last_line or "the reader crashed")
    return pickle.loads(process.stdout)


def _frames(fields: Mapping[str, object]) -> Iterator[pd.DataFrame]:
    """The numbers among these fields, and in the structs among them."""
    vectors_by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _frames(value)
            continue
        if name.startswith("__"):  # SciPy's own entries, such as __header__
            continue
        array = np.atleast_1d(np.asarray(value))
        if array.dtype.kind not in _NUMERIC_KINDS:
            continue
        if array.ndim == 1:
            vectors_by_length[len(array)][name] = array
        elif array.ndim == 2:
            yield pd.DataFrame(array, columns=_column_names(fields, name, array.shape[1]))
    for vectors in vectors_by_length.values():
        yield pd.DataFrame(vectors)


def _column_names(fields: Mapping[str, object], matrix: str, width: int) -> list[str]:
    """A matrix `xdata` takes its names from `xlabels` or `xdata_labels`. Otherwise they are numbered."""
    key = matrix.removesuffix("data") + "labels"
    if key not in fields:
        key = f"{matrix}_labels"
    labels = np.atleast_1d(np.asarray(fields.get(key, [])))
    if len(labels) == width:
        return [str(label) for label in labels]
    return [f"{matrix}{number}" for number in range(1, width + 1)]
