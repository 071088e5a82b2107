"""Longer checks of the readers than the tests have time for. It needs the tests beside it, and Linux."""

import copy
import io
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from common import peak_gigabytes, run_parts

import torchbgc
from torchbgc.data.files import Source, read_tables
from torchbgc.data.matching import Wanted
from torchbgc.data.observed import read_observed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.data import test_formats, test_layouts  # noqa: E402
from tests.data.layouts import write  # noqa: E402

MINUTES = float(os.environ.get("MINUTES", 20))
SEED = int(os.environ.get("SEED", 0))
#: No input is over a megabyte, so it may take no more than this.
SECONDS, EXTRA_BYTES = 10, 2**30
TOKENS = [
    *",;\t |\"'\n\r#/*!%<>?=:.-+()[]^_\x00\x1aµ°\u00a0\ufeff²٣",
    *[
        "NA",
        "ND",
        "<LOD",
        "inf",
        "nan",
        "1e999",
        "-999",
        "0",
        "00",
        "1",
        "99999999999999999999",
        "1e-3",
        "-1e300",
        "1.500",
        "2,5",
        "24:00",
        "9:99",
        "am",
        "UTC+99",
    ],
    *[
        "date",
        "time",
        "year",
        "month",
        "day",
        "hour",
        "mm",
        "flag",
        "units",
        "value",
        "variable",
        "depth",
        "site",
        "Jan",
        "chl",
        "N",
        "z",
        "QV:",
        "END_DATA",
        "*END*",
    ],
    *("2021-02-30", "31/12/9999", "0001-01-01", "days since 0", "m**9**9", "sep=;\n", "/*", "*/", "\n\n"),
]
ATTRIBUTES = (
    "units calendar bounds standard_name axis positive flag_values flag_masks flag_meanings valid_range"
)
ATTRIBUTES += " valid_min ancillary_variables sample_dimension instance_dimension cf_role"
WANTED = [
    Wanted("Chla", "mg m-3", ("chl", "chlorophyll")),
    Wanted("chl", places=("site",)),
    Wanted("chl", "mg m-3", places=("depth", "event", "latitude", "longitude"), step=1.0),
]
OPTIONS = [
    *[{}] * 6,
    *({"where": {name: cell}} for name, cell in (("depth", "0:20"), ("site", "Inner"), ("chl", "NA"))),
    *({"map": {part: "chl"}} for part in ("time", "month", "clock", "depth")),
    *({"decimal": ","}, {"date_order": "mdy"}, {"ignore": ["date"]}, {"detection_limit": {"Chla": 0.1}}),
]


class Hang(BaseException):
    """No reader catches it."""


def _damaged(text: str, others: list[str], draw: random.Random) -> str:
    for _ in range(draw.choice([1, 1, 2, 4, 12])):
        pattern = draw.choice([r"(\n)", r"([,;\t\n ])", r"(\W)"])
        pieces = re.split(pattern, text)
        at = draw.randrange(min(len(pieces), draw.choice([30, len(pieces)])))
        token = draw.choice(TOKENS)
        pieces[at : at + 1] = draw.choice(
            [
                [token],
                [token, pieces[at]],
                [],
                [draw.choice(re.split(pattern, draw.choice(others)))],
                [draw.choice([token, pieces[at][:200]]) * draw.choice([2, 50, 5000])],
            ]
        )
        text = "".join(pieces[: at if draw.random() < 0.03 else None])[:1_000_000]
    return text


def _damaged_workbook(raw: bytes, texts: list[str], draw: random.Random) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as book, zipfile.ZipFile(packed, "w") as changed:
        chosen = draw.choice([name for name in book.namelist() if "sheet" in name or "Strings" in name])
        for name in book.namelist():
            xml = book.read(name).decode()
            changed.writestr(name, _damaged(xml, texts, draw) if name == chosen else xml)
    return packed.getvalue()


def _damaged_dataset(dataset: xr.Dataset, draw: random.Random) -> xr.Dataset:
    dataset = copy.deepcopy(dataset)
    names = list(map(str, dataset.variables))
    meanings = ["time", "depth", "good bad", "360_day", "hours since 2020-01-01", "up", *names, *dataset.dims]
    for _ in range(draw.choice([1, 2, 5])):
        value = draw.choice(
            [draw.choice(TOKENS), draw.choice(meanings), np.array([0, 1]), [], np.nan, -1, b"1"]
        )
        dataset.variables[draw.choice(names)].attrs[draw.choice(ATTRIBUTES.split())] = value
    return dataset


def _sources() -> Callable[[random.Random], Source]:
    texts = list(test_formats.SAMPLES)
    for seed in range(12):
        for way in ("as_pandas_writes", "as_r_writes", "with_rows_of_header"):
            texts.append("\n".join(write(seed, way).source.read_text().split("\n")[:25]))
    texts += [
        *test_formats.SAMPLES * 3,
        "year,Jan,Feb,Mar\n2020,1,2,3\n",
        "#YY MM DD chl\n#yr mo dy ug/L\n21 6 1 2\n",
    ]
    books = [write(seed, "as_excel_writes").source.read_bytes() for seed in range(3)]
    datasets = [test_formats.mooring(), xr.load_dataset(write(0, "as_dimensions").source, decode_times=False)]

    def source(draw: random.Random) -> Source:
        kind = draw.random()
        if kind < 0.1:
            return _damaged_dataset(draw.choice(datasets), draw)
        if kind < 0.15:
            Path("input").write_bytes(_damaged_workbook(draw.choice(books), texts, draw))
        else:
            text = _damaged(draw.choice(texts), texts, draw)
            Path("input").write_bytes(text.encode(draw.choice(["utf-8"] * 8 + ["cp1252", "utf-16"]), "replace"))
        return "input"

    return source


def _outcome(action: Callable[[], object]) -> str:
    signal.alarm(SECONDS)
    try:
        action()
    except torchbgc.InputError as error:
        return "out of memory" if isinstance(error.__cause__, MemoryError) else "refused"
    except (Exception, Hang) as error:
        frame = [frame for frame in traceback.extract_tb(error.__traceback__) if "torchbgc" in frame.filename][
            -1
        ]
        return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
    finally:
        signal.alarm(0)
    return "read"


def fuzz() -> None:
    """Damaged text, workbooks and attributes, read as `inspect` and as a run would, under a cap on memory."""

    def interrupt(*_: object) -> None:
        raise Hang

    signal.signal(signal.SIGALRM, interrupt)
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sources = _sources()
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        torchbgc.inspect({"time": [0.0], "chl": [1.0]})
        cap = psutil.Process().memory_info().vms + EXTRA_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        end, seed = time.monotonic() + 60 * MINUTES, SEED
        while time.monotonic() < end:
            draw = random.Random(seed)
            source, wanted = sources(draw), draw.choice(WANTED)
            reading = torchbgc.Reading(**draw.choice(OPTIONS))
            for action in (
                lambda: torchbgc.inspect(source, reading=reading),  # noqa: B023
                lambda: read_observed(read_tables(source, reading), [wanted], "input", reading),  # noqa: B023
            ):
                outcome = _outcome(action)
                outcomes[outcome] += 1
                if outcomes[outcome] == 1 and outcome not in ("read", "refused"):
                    print(f"SEED={seed}: {outcome}", flush=True)
            seed += 1
    print(f"{seed - SEED:,} inputs in {MINUTES:g} minutes: {dict(outcomes)}, peak {peak_gigabytes():.2f} GB")


def layouts() -> None:
    """The property test of layouts, on twenty times as many."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for way, count in test_layouts.WAYS.items():
            read = sum(test_layouts.check_layout(seed, way) for seed in range(SEED, SEED + 20 * count))
            print(f"{way}: {read} of {20 * count} read with no option, and the others named their column")


if __name__ == "__main__":
    run_parts(fuzz, layouts)
