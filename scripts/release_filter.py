"""The seconds that the Station Papa filter takes in this tree, as JSON. `compare_release.py` runs it."""

import json
import time

import torchbgc

PAPA = {"obs": "osp", "forcing": "osp", "end": 1460, "progress": False}
#: So many that the pass dwarfs the writing of its kernel.
MANY = 65_536
#: Its time varies less on a shared machine.
ONE_THREAD = torchbgc.Compute(threads=1)


def seconds(**options: object) -> tuple[float, float]:
    """Those of the pass, and of the whole call."""
    began = time.perf_counter()
    run = torchbgc.filter("npzd", **PAPA, **options)
    return run.facts["seconds"], time.perf_counter() - began


if __name__ == "__main__":
    found = {"the first call, with defaults": seconds(params="osp")[1]}
    found["a later call, with defaults"] = seconds(params="osp")[1]
    found["a later call, with no paths"] = seconds(params="osp", paths=0)[1]
    found["a pass at the pilot run's parameters"] = seconds(
        params="osp", paths=0, particles=MANY, compute=ONE_THREAD
    )[0]
    found["a pass at the prior medians"] = seconds(paths=0, particles=MANY, compute=ONE_THREAD)[0]
    print(json.dumps(found))
