"""The least time of a pass of the Station Papa filter in this tree, as JSON. `compare_release.py` runs it.

With the argument `avx2`, the kernels use nothing wider. A pass alone has no public function, so this knows
where each tree keeps it.
"""

import json
import sys
import time
from importlib.util import find_spec
from typing import Any

import torch

import torchbgc
from torchbgc.kernels import cpu
from torchbgc.kernels.philox import draw_keys, random_source

DAYS = 1460
PAPA = {"obs": "osp", "forcing": "osp", "end": DAYS}
#: Filters, particles, and how many passes are timed.
SHAPES = [(32, 32, 40), (1, 1024, 40), (1, 16_384, 4)]


def filter_and_system() -> tuple[Any, Any]:
    if find_spec("torchbgc.workflows"):  # release 50d54a8
        from torchbgc.data.assemble import build_timeline
        from torchbgc.filters.particle import ParticleFilter
        from torchbgc.inference.problem import Problem as System
        from torchbgc.model.equations import Equations
        from torchbgc.workflows.loading import configured
    else:
        from torchbgc.api.loading import configured
        from torchbgc.likelihoods.bootstrap import ParticleFilter
        from torchbgc.modelling.equations import Equations
        from torchbgc.systems.box.inputs import build_timeline
        from torchbgc.systems.box.system import BoxSystem as System
    equations = Equations(configured("npzd", "osp", None))
    compute = torchbgc.Compute(device="cpu", threads=1)
    return ParticleFilter, System(equations, build_timeline(equations, **PAPA), compute)


if __name__ == "__main__":
    if sys.argv[1:] == ["avx2"]:
        narrow = cpu.Processor(cpu.host().triple, "znver3", "+avx2,+fma")
        cpu.host = lambda: narrow
    torch.set_num_threads(1)
    kind, system = filter_and_system()
    found = {}
    for sets, particles, passes in SHAPES:
        parameters = system.space.complete(system.space.typical()).repeat(sets, 1)
        keys = draw_keys(random_source(0), sets)
        seconds = []
        for _ in range(passes):
            began = time.perf_counter()
            kind(system.propagator, particles).run(parameters, keys)
            seconds.append(time.perf_counter() - began)
        found[f"{sets} x {particles:,}"] = 1e9 * min(seconds) / (sets * particles * DAYS)
    print(json.dumps(found))
