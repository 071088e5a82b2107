"""The time and memory of reading a large table."""

import tempfile
import time

import numpy as np
import pandas as pd
from common import peak_gigabytes, run_parts

import torchbgc


def rows() -> None:
    """A dated CSV file with three columns of numbers."""
    print(f"before: peak {peak_gigabytes():.2f} GB")
    for count in (250_000, 500_000, 1_000_000):
        values = np.random.default_rng(0).random((count, 3)).round(4)
        table = pd.DataFrame(
            values, pd.date_range("2000", periods=count, freq="min", name="date"), ["N (uM)", "Chla", "par"]
        )
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(f"{folder}/table.csv")
            began = time.perf_counter()
            assert torchbgc.inspect(f"{folder}/table.csv")["variables"]["N"]["count"] == count
        print(f"{count:,} rows: {time.perf_counter() - began:.1f} s, peak {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_parts(rows)
