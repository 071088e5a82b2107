"""Count the instructions of one NPZD day in the filter's kernel, on this x86 CPU and on a GPU."""

import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from common import papa_system, run_parts

import torchbgc
from torchbgc.kernels import cpu
from torchbgc.likelihoods.native.on_cpu import filter_kernel

#: Shorter runs of a GPU's kernel only count and jump.
FEWEST_SHOWN = 40


def show(runs: Iterable[list[str]], kind_of: Callable[[str], str], of_the_generator: str) -> None:
    for names in runs:
        is_noise = sum(name.startswith(of_the_generator) for name in names) > 3
        print(len(names), dict(Counter(map(kind_of, names))), "generator" * is_noise)


def on_a_cpu() -> None:
    """The innermost loops, in order. A day's stages begin with the first of the generator's."""
    kernel = filter_kernel(papa_system(torchbgc.Compute(device="cpu")).propagator, particles=1024)
    machine = cpu.host().machine()
    listing = machine.emit_assembly(cpu.optimised(kernel.source, machine))
    loops = re.findall(r"\n(\.LBB\w+):((?:\n\t.*)*?\n\tj\w+\t\1)\b", listing)

    def kind_of(name: str) -> str:
        if re.search("div|sqrt", name):
            return "divide"
        return "move" if re.search("mov|broadcast", name) else "vector" if name[0] == "v" else "scalar"

    print(f"A block has {kernel.lanes} particles.")
    show((re.findall(r"\n\t([a-z]\w+)", loop) for _, loop in loops), kind_of, "vpmuludq")


def on_a_gpu() -> None:
    """The long straight runs, in order, for sm_80. It needs no GPU."""
    from report_cubins import filter_of, ptxas_for

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(filter_of("npzd").compile_for(80).asm["cubin"])
        command = [ptxas_for(80).with_name("nvdisasm"), "-c", path]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    runs = re.split(r"\n\.L_\w+:|\bBRA\b.*", listing)

    def kind_of(name: str) -> str:
        if name.startswith("MUFU"):
            return "special"
        return "float64" if name[0] == "D" else "float32" if name[0] == "F" else "other"

    names = (re.findall(r"\*/\s+(?:@\S+ )?([A-Z][\w.]+)", run) for run in runs)
    show((run for run in names if len(run) > FEWEST_SHOWN), kind_of, "IMAD.WIDE.U32")


if __name__ == "__main__":
    run_parts(on_a_cpu, on_a_gpu)
