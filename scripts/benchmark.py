"""The Station Papa filter against its peers. It needs the extra [peers], and a C++ compiler for one of them.

With a GPU present, `gpu` times our filter on it.
"""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import interleaved, papa_system, peak_gigabytes, run_parts
from peers import MAKERS, Call

import torchbgc
from torchbgc.kernels import cpu
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.systems.box.system import BoxSystem


def ours(system: BoxSystem, particles: int, sets: int = 1) -> Call:
    parameters, source = system.space.complete(system.space.typical()).expand(sets, -1), random_source(0)
    return lambda: float(
        ParticleFilter(system.propagator, particles)
        .run(parameters, draw_keys(source, sets))
        .log_likelihood.mean()
    )


def days(system: BoxSystem) -> float:
    return float(system.timeline.times[system.timeline.stops[-1] - 1])


def _race(
    names: list[str], sizes: list[int], threads: int, end: int, rounds: int, avx2: bool = False
) -> list[dict[str, Any]]:
    if hasattr(os, "sched_setaffinity"):  # the only limit that JAX obeys
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    os.environ["JAX_PLATFORMS"] = "cpu"
    if avx2:
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
        narrow = cpu.Processor(cpu.host().triple, "znver3", "+avx2,+fma")
        cpu.host = lambda: narrow
    torch.set_num_threads(threads)
    system, rows = papa_system(torchbgc.Compute(device="cpu", threads=threads), end), []
    for size in sizes:
        calls, first, found = {name: MAKERS.get(name, ours)(system, size) for name in names}, {}, {}
        for name, call in calls.items():
            began, found[name] = time.perf_counter(), call()
            first[name] = time.perf_counter() - began
        # One estimate has an SD of about 8 / sqrt(particles), and the fixed step adds a little bias.
        assert np.ptp(list(found.values())) < 0.3 + 60 / size**0.5, f"The log-likelihoods disagree: {found}"
        for name, seconds in interleaved(calls, rounds).items():
            row = {
                "threads": threads,
                "particles": size,
                "filter": name,
                "ns": 1e9 * seconds / size / days(system),
            }
            rows.append(
                row
                | {
                    "log_likelihood": found[name],
                    "compile_s": max(0, first[name] - seconds),
                    "peak_GB": peak_gigabytes(),
                }
            )
    return rows


def race(*arguments: Any) -> pd.DataFrame:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return pd.DataFrame(fresh.submit(_race, *arguments).result())


def show(table: pd.DataFrame) -> None:
    """All times, and then each filter's over ours: on one thread, and with each at its best count."""
    print(table.drop(columns="peak_GB").round(1).to_string(index=False))
    for title, rows in (("one thread", table[table["threads"] == 1]), ("each at its best", table)):
        best = rows.pivot_table("ns", "particles", "filter", aggfunc="min", sort=False)
        print(title, best.div(best["torchbgc"], axis=0).round(1), sep="\n")


def avx2() -> None:
    """Ours and JAX, on a CPU that has AVX2, and with neither using anything wider."""
    show(pd.concat(race(["torchbgc", "JAX"], [1024, 16_384], threads, 1460, 5, True) for threads in (1, 2)))


def peers() -> None:
    """Nanoseconds per particle-day, interleaved. It writes speed.png."""
    from torchbgc.plots.canvas import CYCLE, panels, plain_log

    table = pd.concat(race(["torchbgc", *MAKERS], [64, 1024, 16_384], threads, 1460, 2) for threads in (1, 2))
    show(table)
    figure, axes = panels(2, 2, 2.8, sharey=True)
    for axis, (threads, rows) in zip(axes, table.groupby("threads"), strict=True):
        for (name, line), colour in zip(rows.groupby("filter", sort=False), CYCLE, strict=False):
            axis.loglog(line["particles"], line["ns"], "o-", color=colour, label=name)
        axis.set(title=f"{threads} thread{'s' * (threads > 1)}", xlabel="particles")
        axis.set_xticks([64, 1024, 16_384], ["64", "1,024", "16,384"])
        axis.set_xticks([], minor=True)
    plain_log(axes[0])
    axes[0].set_ylabel("ns per particle-day")
    axes[1].legend(frameon=False, fontsize=8)
    figure.savefig("speed.png", dpi=100)


def million() -> None:
    """A million particles for the first 100 days, each filter in a process of its own to show its memory."""
    rows = (race([name], [2**20], threads, 100, 1) for name in ("torchbgc", *MAKERS) for threads in (1, 2))
    print(pd.concat(rows).round(2).to_string(index=False))


def shapes() -> None:
    """Our cost per particle-day by threads and shape, interleaved; then the peak memory."""
    problems = {threads: papa_system(torchbgc.Compute(device="cpu", threads=threads)) for threads in (1, 2)}
    cases = [(threads, *shape) for shape in ((1024, 1), (16_384, 1), (64, 16)) for threads in problems]
    seconds = interleaved({case: ours(problems[case[0]], *case[1:]) for case in cases}, 15)
    seconds |= interleaved({(2, size, 1): ours(problems[2], size) for size in (131_072, 2**20)}, 1)
    for (threads, particles, sets), taken in seconds.items():
        print(
            f"{threads} threads, {sets} x {particles:,}: "
            f"{1e9 * taken / sets / particles / days(problems[1]):.1f} ns"
        )
    print(f"peak {peak_gigabytes():.2f} GB")


def gpu() -> None:
    """Our cost per particle-day on CUDA."""
    if not torch.cuda.is_available():
        return print("Not run: there is no GPU here.")
    system = papa_system(torchbgc.Compute(device="cuda"))
    calls = {shape: ours(system, *shape) for shape in ((16_384, 1), (2**20, 1), (64, 4096))}
    for (particles, sets), seconds in interleaved(calls, 3).items():
        print(
            f"{torch.cuda.get_device_name()}, {sets} x {particles:,}: "
            f"{1e9 * seconds / sets / particles / days(system):.3f} ns"
        )


if __name__ == "__main__":
    run_parts(peers, avx2, million, shapes, gpu)
