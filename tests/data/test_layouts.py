"""However one data set is laid out, it is read back equal, or the column in doubt is named."""

import numpy as np
import pytest

from tests.data.layouts import write
from tests.data.reading import read_and_warnings
from torchbgc import InputError

#: How many layouts are drawn of each kind. A MATLAB file takes a process to read.
WAYS = {"as_dataframe": 60, "as_pandas_writes": 60, "as_r_writes": 60, "with_rows_of_header": 80}
WAYS |= {"as_excel_writes": 30, "as_dimensions": 20, "as_matlab_writes": 4}


def is_equal(frame, truth):
    same_times = frame["when"].tolist() == truth["when"].tolist()
    return same_times and np.allclose(frame["value"], truth["value"], rtol=1e-8)


def check_layout(seed, way):
    """Returns whether it was read with no options. scripts/check_reading.py runs it on many more seeds."""
    written = write(seed, way)
    try:
        frame, messages = read_and_warnings(written.source)
        is_read = is_equal(frame, written.truth)
    except InputError as error:
        is_read, messages = False, [str(error)]
    assert is_read or any(name in message for name in written.open_columns for message in messages), messages

    if written.date_order != "both":  # no option settles dates in both orders
        options = {"map": written.map, "where": written.where, "date_order": written.date_order}
        frame, messages = read_and_warnings(written.source, **options)
        assert is_equal(frame, written.truth) and not messages, messages
    return is_read


@pytest.mark.parametrize("way", WAYS)
def test_no_layout_differs_in_silence(way):
    for seed in range(WAYS[way]):
        try:
            check_layout(seed, way)
        except (AssertionError, InputError) as error:
            error.add_note(f"with the seed {seed}")
            raise
