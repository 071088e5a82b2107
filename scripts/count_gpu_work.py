"""Count what a GPU would be asked to do, on a simulated one with 108 multiprocessors. It needs no GPU."""

import sys
from collections import Counter
from pathlib import Path

from common import convergence_of, run_parts, station_papa

import torchbgc
from torchbgc.api.kernel_check import check_kernels
from torchbgc.cli.printing import show_findings
from torchbgc.results.progress import Progress

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.simulated_gpu import Counts, simulated_gpu

#: So many warps fill such a GPU about twice.
WIDE = 2000


def report(counts: Counts, run: torchbgc.Run) -> None:
    steps = sum(launch.particle_steps for launch in counts.launches)
    print(
        f"on {run.facts['device']}: {len(counts.launches)} launches, {counts.waits} waits, "
        f"{counts.operations:,} tensor operations; {counts.share_of_steps(WIDE):.1%} of "
        f"{steps:.2e} particle-steps in launches of at least "
        f"{WIDE:,} warps"
    )
    print("launches by their warps:", dict(sorted(Counter(launch.warps for launch in counts.launches).items())))


def papa() -> None:
    """`sample` with its defaults."""
    with simulated_gpu() as counts:
        run = torchbgc.sample("npzd", **station_papa(), progress=False)
    report(counts, run)
    print(convergence_of(run))


def million() -> None:
    """One pass of a million particles."""
    with simulated_gpu() as counts:
        run = torchbgc.filter("npzd", **station_papa(), params="osp", particles=2**20, paths=0, progress=False)
    report(counts, run)
    print(f"log-likelihood {run.facts['log_likelihood']:.3f}")


def doctor() -> None:
    """`doctor --gpu` at its full size. Its times are all the CPU's."""
    with simulated_gpu():
        show_findings({"kernels": check_kernels(Progress())}, as_json=False)


if __name__ == "__main__":
    run_parts(papa, million, doctor)
