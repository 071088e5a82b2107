"""Compile the GPU kernels with no GPU present, and print what ptxas reports.

`all` takes every model, and `guide` the kernels of the guided and the Gaussian filter.
"""

import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from triton.backends.nvidia import compiler

import torchbgc
from torchbgc.kernels.target import choose_target
from torchbgc.likelihoods.guide.fused import FusedSweeps
from torchbgc.likelihoods.guide.maker import Approximation
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.backends import make_propagator
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.timeline import CENSORED, MEASURED
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import make_solver
from torchbgc.systems.inputs import Inputs

FORCING = {"time": [0, 1], "flushing": [0, 0], "temperature": [9, 9], "P_in": [1, 1]}


def kernel_of(name: str, dtype: str, filter_: str | None = None) -> Any:
    model, target = torchbgc.load_model(name), replace(choose_target("fused", "cpu", dtype), uses_triton=True)
    if name == "column":
        forcing = read_column(model, Inputs(end=2), simulating=True).forcing
        return make_solver(model, forcing, target).kernel("reverse", across_sets=False)
    timeline = build_timeline(Equations(model), forcing=FORCING if name == "algae" else None, end=1)
    # The kernel then has every kind of value, of every variable.
    timeline.kinds = np.outer([MEASURED, CENSORED], np.ones(len(model.observed), dtype=int))
    propagator = make_propagator(Equations(model), timeline, target)
    if filter_ == "gaussian":
        return FusedSweeps(propagator, Approximation(propagator).layout).kernel
    return (Approximation(propagator).steered if filter_ == "guided" else propagator).advance_kernel(False)


def ptxas_for(capability: int) -> Path:
    """The assembler that Triton itself uses. Triton 3.2 has only one, and no function that names it."""
    if hasattr(compiler, "get_ptxas"):
        return Path(compiler.get_ptxas(capability).path)
    return Path(compiler.__file__).parent / "bin" / "ptxas"


def describe(kernel: Any, capability: int) -> str:
    began = time.perf_counter()
    ptx = kernel.compile_for(capability).asm["ptx"]
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas_for(capability), "-v", "-arch", re.findall(r"\.target (\w+)", ptx)[0], "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spilled = re.findall(r"(\d+) registers", log)[0], re.findall(r"(\d+) bytes spill stores", log)[0]
    doubles = len(re.findall(r"\b(?:add|sub|mul|div|fma|sqrt|rcp)[.\w]*\.f64", ptx))
    return f"{registers} registers, {spilled} bytes spilled, {doubles} float64 operations, {seconds:.0f} s"


if __name__ == "__main__":
    cases = [("npzd", "float32")]
    if sys.argv[1:] == ["all"]:
        cases += [("npzd", "float64"), ("npz", "float32"), ("algae", "float32"), ("column", "float64")]
    if sys.argv[1:] == ["guide"]:
        cases = [(name, "float32", filter_) for filter_ in ("guided", "gaussian") for name in ("npz", "npzd")]
    for case in cases:
        for capability in (80, 90):
            print(*case, f"sm_{capability}: {describe(kernel_of(*case), capability)}", flush=True)
