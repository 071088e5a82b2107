"""What the checks and benchmarks share."""

import os
import re
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchbgc
from torchbgc.kernels import cpu
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem

DATA = Path(os.environ.get("TORCHBGC_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
MANUAL = Path(__file__).resolve().parents[1] / "docs" / "own-model.md"
SERIES = {"Red Sea": "red-sea/chlNRS.csv", "K2": "modis/K2_Chl_modis.csv"}
#: For the checks that repeat a long run. `SEEDS=1` takes only seed 0.
SEEDS = range(int(os.environ.get("SEEDS", 3)))


def data(name: str) -> Path:
    if not (DATA / name).is_file():
        sys.exit(f"This needs {name} in the folder that TORCHBGC_DATA names.")
    return DATA / name


def recipe(name: str) -> dict[str, Any]:
    """What the manual's block with this class defines, and the block's text."""
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    (text,) = [block for block in blocks if f"class {name}(" in block]
    names = {"torch": torch, "bgc": torchbgc, "text": text}
    exec(text, names)
    return names


def station_papa() -> dict[str, Any]:
    """The arguments for 1971-74."""
    os.environ["TORCHBGC_DATA"] = str(DATA)
    return {"obs": "osp", "forcing": "osp", "end": 1460}


def daily_design() -> torchbgc.Design:
    """As in Parslow et al. (2013): all states daily, with errors of 0.1 for N and 0.2 for the rest."""
    names = ("N", "P", "Z", "D", "Chla")
    return torchbgc.Design(dict.fromkeys(names, 1), dict.fromkeys(names, 0.2) | {"N": 0.1})


def convergence_of(run: torchbgc.Run) -> str:
    """One line on a run of chains."""
    summary, facts = run.summary(), run.facts
    return (
        f"{facts['seconds']:.0f} s, R-hat {summary.table['r_hat'].max():.3f}, "
        f"ESS {summary.table['ess_bulk'].min():.0f}, {facts['draws']} draws, {facts['filter']} filter with "
        f"{facts['particles']} particles and an SD of {facts['log_likelihood_sd']}, "
        f"log evidence {facts['log_evidence']:.2f} +- {facts['log_evidence_se']:.2f}, trusted {summary.trusted}"
    )


def papa_system(compute: torchbgc.Compute, end: float = 1460) -> BoxSystem:
    """At the parameters of the data set's pilot run."""
    from torchbgc.api.loading import configured

    arguments = station_papa() | {"end": end}
    equations = Equations(configured("npzd", "osp", None))
    return BoxSystem(equations, build_timeline(equations, **arguments), compute)


def interleaved(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least seconds that each call took. Taking turns shares the machine's noise among them."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds


@contextmanager
def interrupted_after(minutes: float) -> Iterator[None]:
    """Press Ctrl-C then, so that a sampler returns what it has. `MINUTES=` gives another time."""
    seconds = 60 * float(os.environ.get("MINUTES", minutes))
    timer = threading.Timer(seconds, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def peak_gigabytes(whose: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(whose).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if set(sys.argv[1:]) - set(by_name):
        sys.exit("Parts:\n" + "\n".join(f"  {name}: {part.__doc__}" for name, part in by_name.items()))
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{cpu.host().name}, {cpu.available_cores()} cores, {cpu.host().lanes('f32')} lanes")
    for name in sys.argv[1:] or by_name:
        print(f"\n== {name}: {by_name[name].__doc__}")
        by_name[name]()
