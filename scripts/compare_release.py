"""This tree against a release: its values, its posteriors and its times. RELEASE names another commit.

ROUNDS is how many turns each side takes.
"""

import json
import os
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from common import DATA, convergence_of, data, interleaved, peak_gigabytes, run_parts
from store_release import ROOT, git

import torchbgc
from torchbgc.kernels import cpu

RELEASE = os.environ.get("RELEASE", "50d54a8")
ROUNDS = int(os.environ.get("ROUNDS", 5))


@contextmanager
def trees() -> Iterator[dict[str, Path]]:
    """For each side, a folder that holds its package."""
    with tempfile.TemporaryDirectory() as work:
        archive = Path(work, "release.zip")
        archive.write_bytes(git("archive", "--format=zip", RELEASE, "torchbgc"))
        shutil.unpack_archive(archive, Path(work, "then"))
        shutil.copytree(ROOT / "torchbgc", Path(work, "now", "torchbgc"))
        yield {side: Path(work, side) for side in ("then", "now")}


def python_in(tree: Path, *arguments: str) -> str:
    folders = {"PYTHONPATH": tree, "TORCHBGC_DATA": DATA, "TORCHBGC_KERNEL_CACHE": tree / "kernels"}
    environment = os.environ | {name: str(folder) for name, folder in folders.items()}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tree, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def command_in(tree: Path, line: str) -> None:
    python_in(tree, "-m", "torchbgc", *shlex.split(line), "--overwrite", "--quiet")


def values() -> None:
    """Likelihoods, costs and ELBOs at fixed parameters and keys, with the largest relative difference."""
    with trees() as folders:
        found = {
            side: json.loads(python_in(tree, str(ROOT / "scripts/release_probe.py")))
            for side, tree in folders.items()
        }
        for side, tree in folders.items():
            assert Path(found[side].pop("package")).is_relative_to(tree)
    for name, then in found["then"].items():
        difference = np.abs(np.subtract(found["now"][name], then)).max() / np.abs(then).max()
        print(f"{name}: {then[0]:.8g}, differs by {difference:.1e}")


def papa_filter() -> None:
    """The best times of the Station Papa filter, with the sides taking turns."""
    found: dict[str, list[dict[str, float]]] = {"then": [], "now": []}
    with trees() as folders:
        for _ in range(ROUNDS):
            for side, tree in folders.items():
                found[side].append(json.loads(python_in(tree, str(ROOT / "scripts/release_filter.py"))))
    for name in found["now"][0]:
        then, now = (min(times[name] for times in side) for side in found.values())
        print(f"{name}: {then:.2f} s then, {now:.2f} s now, ratio {now / then:.2f}")


def passes() -> None:
    """Nanoseconds per particle-day of one pass on one thread, also with AVX2 alone on a CPU that has more."""
    with trees() as folders:
        for limit in ["", "avx2"] if "+avx512f" in cpu.host().features else [""]:
            found: dict[str, list[dict[str, float]]] = {"then": [], "now": []}
            for _ in range(ROUNDS):
                for side, tree in folders.items():
                    found[side].append(
                        json.loads(python_in(tree, str(ROOT / "scripts/release_pass.py"), limit))
                    )
            for shape in found["now"][0]:
                then, now = (min(times[shape] for times in side) for side in found.values())
                print(f"{limit or cpu.host().name}, {shape}: {then:.2f} then, {now:.2f} now, {then / now:.2f}x")


def start_up() -> None:
    """The seconds that a small filter's whole command takes, beside those of importing torch alone."""
    line = "filter npzd --obs osp --forcing osp --end 1460 --particles 1024 --paths 0 -o run.nc"
    with trees() as folders:
        calls = {side: partial(command_in, tree, line) for side, tree in folders.items()}
        calls["import torch"] = partial(python_in, folders["now"], "-c", "import torch")
        interleaved(calls, 1)  # which fills the caches
        print(", ".join(f"{name} {own:.2f} s" for name, own in interleaved(calls, 2 * ROUNDS).items()))


def papa_posterior() -> None:
    """The whole command on Station Papa: the release, and this tree without cached kernels and with them."""
    with trees() as folders:
        papa = "sample npzd --obs osp --forcing osp --end 1460 -o run.nc"
        command_in(folders["now"], papa)  # which also lets Python compile the package's modules
        print(f"peak memory {peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB")
        command_in(folders["then"], "simulate npz --end 2 -o first.nc")
        for seed in range(3):
            line = f"{papa} --seed {seed}"
            shutil.rmtree(folders["now"] / "kernels")
            sides = {"then": "then", "with an empty cache": "now", "now": "now"}
            seconds = interleaved(
                {name: partial(command_in, folders[side], line) for name, side in sides.items()}, 1
            )
            times = (f"{name} {own:.1f} s ({seconds['then'] / own:.1f}x)" for name, own in seconds.items())
            print(
                f"seed {seed}: {', '.join(times)};",
                convergence_of(torchbgc.open_run(folders["now"] / "run.nc")),
            )


def runs() -> None:
    """Whole commands with their defaults: the best times, and how far the results lie apart."""
    forcing, bottles = (shlex.quote(str(data(f"hot/{name}"))) for name in ("forcing.nc", "observations.csv"))
    jobs = {
        "sample npzd": "--obs osp --forcing osp --end 1460",
        "sample algae": "--obs algae",
        "filter npz": "--obs chlorophyll.nc --drift g=0.02",
        "fit column": f"--forcing {forcing} --obs {bottles}",
        "fit hab": "--obs counts.nc",
    }
    with trees() as folders:
        for tree in folders.values():
            command_in(tree, "simulate npz --drift g=0.02 --end 730 -o chlorophyll.nc")
            command_in(tree, "simulate hab -o counts.nc")
        for job, arguments in jobs.items():
            calls = {
                side: partial(command_in, tree, f"{job} {arguments} -o run.nc")
                for side, tree in folders.items()
            }
            seconds = interleaved(calls, ROUNDS)
            then, now = (torchbgc.open_run(tree / "run.nc") for tree in folders.values())
            print(
                f"{job}: {seconds['then']:.1f} s then, {seconds['now']:.1f} s now, "
                f"ratio {seconds['now'] / seconds['then']:.2f}; {_apart(then, now)}"
            )


def _apart(then: torchbgc.Run, now: torchbgc.Run) -> str:
    group = "posterior" if "posterior" in then else "states"
    old, new = (run[group].to_dataarray() for run in (then, now))
    draws = ("chain", "draw")
    sd = old.std(draws).where(lambda sd: sd > 0)
    means = float((abs(new.mean(draws) - old.mean(draws)) / sd).max())
    sds = float(abs(new.std(draws) / sd - 1).max())
    return f"in the {group}, means differ by up to {means:.1e} SD, and SDs by {sds:.1e} of themselves"


if __name__ == "__main__":
    run_parts(values, passes, start_up, papa_filter, papa_posterior, runs)
