"""Compile the GPU kernels with no GPU present, and print what ptxas reports.

The arguments are the kernels' names, or `all`. With none, it takes the bootstrap filter of `npzd`. Set
TRITON_ALWAYS_COMPILE=1 to time the compiler and not its cache.
"""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import recipe
from triton.backends.nvidia import compiler

import torchbgc
from torchbgc.kernels.target import Target, choose_target
from torchbgc.likelihoods import one_pass
from torchbgc.likelihoods.guide.fused import FusedSweeps
from torchbgc.likelihoods.guide.maker import Approximation
from torchbgc.likelihoods.native import on_gpu
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.observation import BELOW, MEASURED
from torchbgc.systems.box.backends import make_propagator
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.tangents import WithTangents
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import make_solver
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.connectivity import Polygons
from torchbgc.systems.network.inputs import read_network
from torchbgc.systems.network.unrolled import Unrolled

FORCING = {"time": [0, 1], "flushing": [0, 0], "temperature": [9, 9], "P_in": [1, 1]}


def for_triton(dtype: str) -> Target:
    return replace(choose_target("fused", "cpu", dtype), uses_triton=True)


def propagator_of(name: str, dtype: str = "float32", tangents: int = 0) -> Any:
    """Its kernels have every kind of value, of every variable."""
    if name == "hab":  # with the most polygons that a filter takes
        model = torchbgc.load_model(name, polygons=12, weeks=2)
        unrolled = Unrolled(model, read_network(model, Inputs(), Polygons()).network)
        equations, timeline = Equations(unrolled), unrolled.timeline()
    else:
        is_a_recipe = name[0].isupper()
        equations = Equations(torchbgc.load_model(recipe(name)[name] if is_a_recipe else name))
        timeline = build_timeline(equations, forcing=FORCING if name == "algae" else None, end=1)
    timeline.kinds = np.outer([MEASURED, BELOW], np.ones(len(equations.observations), dtype=int))
    plain = make_propagator(equations, timeline, for_triton(dtype))
    for _ in range(tangents):
        equations = WithTangents(equations)
    return type(plain)(equations, timeline, plain.solver, plain.target)


def filter_of(name: str, part: str = "whole pass", dtype: str = "float32", guided: bool = False) -> Any:
    propagator = propagator_of(name, dtype)
    return on_gpu.kernels(Approximation(propagator).steered if guided else propagator)[part]()


def ensemble_of(name: str, **options: Any) -> Any:
    return propagator_of(name, **options).advance_kernel(by_set=False)


def one_pass_of(name: str) -> Any:
    propagator = propagator_of(name, "float64")
    return propagator.target.compile(partial(one_pass.write_pass, propagator=propagator))


def gaussian_of(name: str, dtype: str = "float32") -> Any:
    propagator = propagator_of(name, dtype)
    return FusedSweeps(propagator, Approximation(propagator).layout).kernel


def column(mode: Any) -> Any:
    model = torchbgc.load_model("column")
    forcing = read_column(model, Inputs(end=2), simulating=True).forcing
    return make_solver(model, forcing, for_triton("float64")).kernel(mode, across_sets=False)


KERNELS: dict[str, Callable[[], Any]] = {
    "npzd-filter": partial(filter_of, "npzd"),
    "npzd-large-filter": partial(filter_of, "npzd", "move"),
    "sum-of-particles": partial(filter_of, "npzd", "sum particles"),
    "sum-of-groups": partial(filter_of, "npzd", "sum groups"),
    "npzd-filter-float64": partial(filter_of, "npzd", dtype="float64"),
    "npzd-ensemble": partial(ensemble_of, "npzd"),
    "npzd-guided": partial(filter_of, "npzd", guided=True),
    "npzd-large-guided": partial(filter_of, "npzd", "move", guided=True),
    "npzd-gaussian": partial(gaussian_of, "npzd"),
    "npzd-gaussian-float64": partial(gaussian_of, "npzd", "float64"),
    "npz-filter": partial(filter_of, "npz"),
    "npz-guided": partial(filter_of, "npz", guided=True),
    "npz-gaussian": partial(gaussian_of, "npz"),
    "hab-filter": partial(filter_of, "hab"),
    **{f"{name.lower()}-filter": partial(filter_of, name) for name in ("Ricker", "Iron", "Sizes")},
    "algae-ensemble": partial(ensemble_of, "algae"),
    "algae-likelihood": partial(one_pass_of, "algae"),
    "algae-gradient": partial(ensemble_of, "algae", tangents=1),
    "algae-hessian": partial(ensemble_of, "algae", tangents=2),
    **{f"column-{mode}": partial(column, mode) for mode in ("value", "tangent", "reverse")},
}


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
    registers = max(map(int, re.findall(r"(\d+) registers", log)))
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))  # over all of its functions
    doubles = len(re.findall(r"\b(?:add|sub|mul|div|fma|sqrt|rcp)[.\w]*\.f64", ptx))
    return f"{registers} registers, {spilled} bytes spilled, {doubles} float64 operations, {seconds:.0f} s"


if __name__ == "__main__":
    names = list(KERNELS) if sys.argv[1:] == ["all"] else sys.argv[1:] or ["npzd-filter"]
    if set(names) - set(KERNELS):
        sys.exit(f"The kernels are: all, {', '.join(KERNELS)}.")
    for name in names:
        for capability in (80, 90):
            print(f"{name} sm_{capability}: {describe(KERNELS[name](), capability)}", flush=True)
