"""Effective samples per second, and the choices that the samplers' defaults rest on."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

import pandas as pd
from common import data, run_parts, station_papa

import torchbgc


def _whole_command(*arguments: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        began, command = time.perf_counter(), [sys.executable, "-m", "torchbgc", "sample", *map(str, arguments)]
        found = json.loads(subprocess.check_output([*command, "-o", f"{folder}/run.nc", "--json", "--quiet"]))
    seconds, table = time.perf_counter() - began, pd.DataFrame(found["parameters"]).T
    print(
        f"{seconds:.0f} s with start-up, R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f}, "
        f"{found['seconds']:.1f} s in the run, or {table['ess_bulk'].min() / found['seconds']:.0f} a second, "
        f"{found['draws']} draws, particles {found.get('particles')}, "
        f"peak {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.2f} GB"
    )
    if arguments[0] == "algae":
        print(table[["mean", "sd"]][:9].T.round(5).to_string())


def papa() -> None:
    """`torchbgc sample npzd` on Station Papa with defaults, on three seeds."""
    station_papa()
    for seed in range(3):
        _whole_command("npzd", "--forcing", "osp", "--obs", "osp", "--end", 1460, "--seed", seed)


def algae() -> None:
    """`torchbgc sample algae` with defaults, on three seeds."""
    for seed in range(3):
        _whole_command("algae", "--obs", data("algae/algaedata.mat"), "--seed", seed)


def _efficiency(**options: Any) -> None:
    run = torchbgc.sample("npzd", draws=150, paths=0, progress=False, **station_papa(), **options)
    ess = run.summary().table["ess_bulk"]
    print(
        f"{options}: {run.facts['seconds']:.0f} s, acceptance {run.facts['acceptance']}, ESS least "
        f"{ess.min():.0f}, median {ess.median():.0f}"
    )


def particles() -> None:
    """The particle count against effective samples."""
    for count in (32, 64, 128):
        _efficiency(particles=count, warmup=80)


def first_proposal() -> None:
    """Does the unscented Kalman filter shorten warm-up?"""
    for warmup in (10, 80):
        for method in ("pmmh", "pmmh-ukf"):
            _efficiency(method=method, warmup=warmup, particles=64)


if __name__ == "__main__":
    run_parts(papa, algae, particles, first_proposal)
