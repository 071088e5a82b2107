"""The time and memory of reading a large table."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_gigabytes, run_parts

import torchbgc

_MILLION = 1_000_000


def _write(path: Path, count: int, local: bool) -> None:
    values = np.random.default_rng(0).random((count, 3)).round(4)
    dates = pd.date_range("2000", periods=count, freq="min", name="date")
    table = pd.DataFrame(values, dates, ["N (uM)", "Chla", "par"])
    if not local:
        table.to_csv(path)
        return
    table = table.set_axis(dates[np.arange(count) // 2]).assign(
        site=["North", "South"] * (count // 2), chla_qc=1
    )
    table.loc[table["par"] < 0.1, "Chla"] = np.nan
    table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", na_rep="NA")


def _measure(count: int, local: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        # Another process writes it, so that the peak of this one is the reader's.
        writer = multiprocessing.get_context("spawn").Process(target=_write, args=(path, count, local))
        writer.start()
        writer.join()
        began = time.perf_counter()
        assert torchbgc.inspect(path)["variables"]["N"]["count"] == count
        seconds = time.perf_counter() - began
        peak = peak_gigabytes()
        began = time.perf_counter()
        for _ in pd.read_csv(path, sep=";" if local else ",", chunksize=_MILLION // 10):
            pass
        ratio = seconds / (time.perf_counter() - began)
    print(f"{count:,} rows: {seconds:.1f} s, {ratio:.1f} times pandas.read_csv, peak {peak:.2f} GB")


def rows() -> None:
    """A million rows of an ISO date and three numbers."""
    _measure(_MILLION)


def local() -> None:
    """The same with semicolons, decimal commas, dates such as 27.03.2019, two sites, flags and gaps."""
    _measure(_MILLION, local=True)


def many() -> None:
    """Ten million rows of the first kind."""
    _measure(10 * _MILLION)


if __name__ == "__main__":
    run_parts(rows, local, many)
