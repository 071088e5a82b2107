"""What `likelihood` costs beside its kernels, and `fit` beside `sample`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from common import SEEDS, SERIES, data, interrupted_after, run_parts, station_papa

import torchbgc
from torchbgc.kernels.cpu import CpuKernel

#: Each call is timed so many times, and the one with the median overhead is shown.
_CALLS = 15


@contextmanager
def _timing_kernels() -> Iterator[list[float]]:
    seconds: list[float] = []
    launch = CpuKernel.__call__

    def timed(*arguments: Any) -> None:
        began = time.perf_counter()
        launch(*arguments)
        seconds.append(time.perf_counter() - began)

    with mock.patch.object(CpuKernel, "__call__", timed):
        yield seconds


def _beside_its_kernels(name: str, function: Any, width: int) -> None:
    spreads = np.random.default_rng(0).normal(1, 0.01, (_CALLS + 1, width, len(function.names)))
    first, *batches = function.typical * torch.from_numpy(spreads)
    function(first)
    pairs = []
    for values in batches:
        with _timing_kernels() as launches:
            began = time.perf_counter()
            function(values)
            pairs.append((1e3 * (time.perf_counter() - began), 1e3 * sum(launches)))
    whole, kernels = sorted(pairs, key=lambda pair: pair[0] - pair[1])[_CALLS // 2]
    verdict = "within" if whole <= 1.1 * kernels + 1 else "BEYOND"
    print(f"{name}: {whole:.2f} ms, of which {kernels:.2f} in kernels. That is {verdict} 10% and 1 ms.")


def _functions() -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Each with the widths of its batches."""
    papa = station_papa()
    yield "npzd, 16 particles", torchbgc.likelihood("npzd", particles=16, **papa), (1, 64, 1024)
    yield "npzd, 8,192 particles", torchbgc.likelihood("npzd", particles=8192, **papa), (1,)
    yield "npzd, guided", torchbgc.likelihood("npzd", method="guided", **papa | {"end": 365}), (1, 32)
    yield "npzd, Gaussian", torchbgc.likelihood("npzd", method="gaussian", **papa), (1, 64)
    yield "algae", torchbgc.likelihood("algae", "algae", forcing="algae"), (1, 64, 1024, 16_384)
    for name in ("column", "hab"):
        yield name, torchbgc.likelihood(name, torchbgc.simulate(name, progress=False)), (1, 16)


def overhead() -> None:
    """A call of `likelihood`, and the kernels within it."""
    for name, function, widths in _functions():
        for width in widths:
            _beside_its_kernels(f"{name}, {width:,} sets", function, width)


def _line(run: torchbgc.Run) -> str:
    facts = run.facts
    names = ("seconds", "filter", "particles", "pareto_k", "effective_draws", "corrected", "log_evidence")
    shown = ", ".join(f"{name} {facts[name]}" for name in names if name in facts)
    return "\n  ".join([f"{run.tree.attrs['command']}: {shown}", *run.summary().problems])


def papa() -> None:
    """`fit` and `sample` of `npzd` on Station Papa, in turns."""
    torchbgc.fit("npzd", progress=False, **station_papa())  # so that neither pays for compiling
    for seed in SEEDS:
        for command in (torchbgc.fit, torchbgc.sample):
            print(_line(command("npzd", seed=seed, progress=False, **station_papa())))


def red_sea() -> None:
    """`fit` of `npz` on the Red Sea, and then `sample`, which is interrupted if it runs long."""
    chlorophyll = data(SERIES["Red Sea"])
    fitted = torchbgc.fit("npz", chlorophyll, progress=False)
    print(_line(fitted))
    with interrupted_after(minutes=10):
        sampled = torchbgc.sample("npz", chlorophyll, progress=False)
    print(_line(sampled))
    tables = {"fit": fitted.summary().table, "sample": sampled.summary().table}
    print(pd.concat(tables, axis=1).loc[:, (slice(None), ["mean", "sd"])].round(4).to_string())


if __name__ == "__main__":
    run_parts(overhead, papa, red_sea)
