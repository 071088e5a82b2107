"""Commands from several threads give what they give alone, and leave the process's own state as it was."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchbgc
from tests.methods.jobs import JOBS, assert_same_run, blooms
from tests.released.user_models import Linear, Relaxing
from tests.support import OBS
from torchbgc.quiet import quietly

SHORT = {
    "svi": lambda **how: torchbgc.fit(Relaxing, OBS, steps=50, progress=False, **how),
    "blooms": lambda **how: torchbgc.fit(*blooms(), restarts=1, steps=50, progress=False, **how),
    "pmmh": lambda **how: JOBS["pmmh"](progress=False, **how),
    "simulate": lambda **how: torchbgc.simulate("npz", end=20, members=8, progress=False, **how),
}


def test_commands_in_threads_ignore_each_other_and_torchs_generator():
    alone = {name: job() for name, job in SHORT.items()}
    done = threading.Event()
    drawn = []

    def draw():
        while not done.wait(0.005):
            drawn.append(float(torch.rand(())))

    torch.manual_seed(5)
    with ThreadPoolExecutor(5) as pool:
        pool.submit(draw)
        try:
            together = list(pool.map(lambda job: job(), SHORT.values()))
        finally:
            done.set()
    for one, other in zip(alone.values(), together, strict=True):
        assert_same_run(one, other)
    torch.manual_seed(5)
    assert drawn and drawn == [float(torch.rand(())) for _ in drawn]


def test_threads_can_save_and_open_one_path():
    run = SHORT["simulate"]()

    def round_trip(_):
        run.save("run.nc", overwrite=True)
        assert_same_run(torchbgc.open_run("run.nc"), run)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(round_trip, range(16)))
    assert [path.name for path in Path().iterdir()] == ["run.nc"]


def test_hiding_warnings_in_one_thread_leaves_the_others_theirs():
    with warnings.catch_warnings(record=True, action="always") as seen, ThreadPoolExecutor(1) as pool:
        filters = list(warnings.filters)
        with quietly():
            warnings.warn("hidden", stacklevel=1)
            pool.submit(warnings.warn, "shown").result()
        assert warnings.filters == filters
    assert [str(warning.message) for warning in seen] == ["shown"]


def test_overlapping_commands_put_back_torchs_count_of_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    first, second = (torchbgc.Compute().running() for _ in range(2))
    try:
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other, ThreadPoolExecutor(1) as later:
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            other.submit(second.__exit__, None, None, None).result()
            assert later.submit(torch.get_num_threads).result() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("job", ["svi", "blooms", "pmmh", "simulate", "least squares", "ukf"])
def test_on_the_cpu_nothing_touches_cuda(job, monkeypatch):
    """The machine claims a GPU whose driver fails at every call."""

    def ukf(**how):
        return torchbgc.filter(Linear, OBS, method="ukf", **how)

    def broken(*_, **__):
        raise AssertionError("CUDA was touched")

    jobs = JOBS | SHORT | {"ukf": ukf}
    alone = jobs[job](compute=torchbgc.Compute(device="cpu"))
    for module in (torch.cuda, torch.cuda.random, torch.accelerator):
        for name in dir(module):
            if any(word in name for word in ("rng", "seed", "stream", "_init", "mem_get", "current_device")):
                monkeypatch.setattr(module, name, broken)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda *_, **__: torch.device("cuda"), False)
    assert_same_run(jobs[job](compute=torchbgc.Compute(device="cpu")), alone)
