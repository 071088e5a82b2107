import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import torchbgc
from tests.support import OBS, ROOT, Linear
from torchbgc import InputError

SMALL = {"particles": 20, "warmup": 4, "paths": 4, "progress": False}
# It saves after every step, which it keeps small and slow, and may kill itself with half of a checkpoint
# written.
CHILD = f"""
import os, signal, sys, time, numpy, torchbgc.methods.budget
from tests.support import OBS, Linear
from torchbgc.results.checkpoint import Checkpoint
torchbgc.methods.budget._WIDEST = 1
Checkpoint.due, save, left = True, numpy.savez, [int(sys.argv[1])]
def dying(file, **arrays):
    save(file, **arrays)
    print(flush=True)
    time.sleep(0.05)
    left[0] -= 1
    if not left[0]:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = dying
torchbgc.sample(Linear, OBS, draws=200, output="run.nc", resume=True, **{SMALL})
"""


def sample(draws, **options):
    return torchbgc.sample(
        options.pop("model", Linear), options.pop("obs", OBS), draws=draws, **SMALL | options
    )


def assert_same(a, b):
    for group in ("posterior", "sample_stats", "states"):
        xr.testing.assert_equal(a[group], b[group])


def test_a_run_killed_at_random_moments_resumes_to_the_same_draws(monkeypatch):
    monkeypatch.setattr("torchbgc.methods.budget._WIDEST", 1)
    for number, writes in ((signal.SIGKILL, 3), (signal.SIGKILL, 0), (signal.SIGTERM, 0)):
        with subprocess.Popen(
            [sys.executable, "-c", CHILD, str(writes)],
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
        ) as child:
            child.stdout.readline()
            if not writes:
                time.sleep(np.random.default_rng(number).uniform(0.05, 0.3))
                child.send_signal(number)
            child.communicate()
        assert child.returncode == (-signal.SIGKILL if number == signal.SIGKILL else 0)
        assert Path("run.nc").exists() == (number == signal.SIGTERM)
    assert "interrupted" in torchbgc.open_run("run.nc").summary().problems[0]
    assert_same(sample(200, output="run.nc", resume=True), sample(200))


def test_a_finished_run_is_extended_and_survives_a_damaged_checkpoint():
    sample(5, output="run.nc")
    sample(8, output="run.nc", resume=True)
    Path("run.nc.checkpoint").write_bytes(Path("run.nc.checkpoint").read_bytes()[:-200])
    with pytest.warns(torchbgc.TorchbgcWarning, match="damaged"):
        assert_same(sample(12, output="run.nc", resume=True), sample(12))
    for path in Path().glob("run.nc.checkpoint*"):
        path.write_bytes(b"junk")
    with pytest.raises(InputError, match="damaged, with no good one"):
        sample(20, output="run.nc", resume=True)
    assert torchbgc.open_run("run.nc").facts["draws"] == 12


class Faster(Linear):
    def rates(self, v):
        return {"x": 0.4 * (v.level - v.x)}


@pytest.mark.parametrize(
    "change, words",
    [
        ({"seed": 1}, "seed"),
        ({"obs": OBS[1:]}, "data"),
        ({"model": Faster}, "equations"),
        ({"particles": 21}, "particles"),
        ({"params": {"sigma": 1}}, "parameters"),
    ],
)
def test_resuming_something_else_is_refused(change, words):
    sample(2, output="run.nc")
    with pytest.raises(InputError, match=f"these differ: {words}"):
        sample(4, output="run.nc", resume=True, **change)


def test_a_full_disk_leaves_the_last_good_state(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sample(5, output="run.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full)
        with pytest.raises(InputError, match="No space left"):
            sample(9, output="run.nc", resume=True)
    assert sorted(path.read_bytes() for path in Path().iterdir()) == sorted(before.values())
    assert_same(sample(9, output="run.nc", resume=True), sample(9))


def test_the_output_is_checked_before_any_input_is_read():
    Path("taken.nc").write_text("precious")
    for output, words in (("taken.nc", "--overwrite"), ("no/folder.nc", "Cannot write")):
        with pytest.raises(InputError, match=words):
            sample(1, obs="absent.csv", output=output)
    assert Path("taken.nc").read_text() == "precious"
