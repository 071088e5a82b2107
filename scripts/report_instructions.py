"""Count the instructions of one NPZD day in the filter's kernel, for the floor of its time. For x86."""

import re
from collections import Counter

from common import papa_system

import torchbgc
from torchbgc.kernels import cpu
from torchbgc.likelihoods.native.on_cpu import filter_kernel

if __name__ == "__main__":
    kernel, machine = (
        filter_kernel(papa_system(torchbgc.Compute(device="cpu")).propagator),
        cpu.host().machine(),
    )
    blocks = re.split(r"\n\.LBB\w+:|\n\tj\w+\t.*", machine.emit_assembly(cpu.optimised(kernel.source, machine)))
    print(f"{cpu.host().name}, {kernel.lanes} lanes. The straight runs of over 100 instructions, in order:")
    for block in blocks:
        if len(names := re.findall(r"\n\t([a-z]\w+)", block)) > 100:
            kinds = Counter(
                "divide"
                if re.search("div|sqrt", n)
                else "move"
                if re.search("mov|broadcast", n)
                else "vector"
                if n[0] == "v"
                else "scalar"
                for n in names
            )
            print(len(names), dict(kinds), "noise" * ("vpmuludq" in names))
