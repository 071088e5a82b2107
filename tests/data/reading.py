"""What the tests of reading share."""

import warnings
from pathlib import Path

import pandas as pd

from torchbgc import Reading
from torchbgc.data.dates import from_days
from torchbgc.data.files import read_tables
from torchbgc.data.matching import Wanted
from torchbgc.data.observed import read_observed

CHLOROPHYLL = Wanted("Chla", "mg m-3", ("chl", "chlorophyll"))


def saved(content, name="table.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def read_and_warnings(source, wanted=CHLOROPHYLL, **options):
    """A variable as a run would get it, with its dates as `when`. Text and bytes are a file's content."""
    source = saved(source) if isinstance(source, str | bytes) else source
    reading = Reading(**options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        variable = read_observed(read_tables(source, reading), [wanted], str(source), reading).variables[
            wanted.name
        ]
    times = variable.frame["time"].to_numpy()
    when = pd.to_datetime(from_days(times)).round("s") if variable.dated else times
    return variable.frame.assign(when=when).round({"value": 10}), [
        str(w.message) for w in caught if "ndarray size" not in str(w.message)
    ]


def read(source, wanted=CHLOROPHYLL, **options):
    """It must give no warning."""
    frame, messages = read_and_warnings(source, wanted, **options)
    assert not messages
    return frame


def values(source, wanted=CHLOROPHYLL, **options):
    return read(source, wanted, **options)["value"].tolist()


def moments(source, **options):
    return [str(when).removesuffix(":00").removesuffix(" 00:00") for when in read(source, **options)["when"]]
