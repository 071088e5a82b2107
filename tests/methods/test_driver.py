"""Every method goes on, after SIGKILL or Ctrl-C, to the result of an unbroken run."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.methods.jobs import JOBS, assert_same_run, blooms, column
from tests.support import ROOT
from torchbgc import InputError, fit
from torchbgc.methods.driver import Driver
from torchbgc.results.checkpoint import Checkpoint

# It saves after every step, and is killed while it writes the checkpoint of the fourth.
KILLED = """
import gc; gc.disable()
import os, signal, sys, numpy
from tests.methods.jobs import JOBS
from torchbgc.results.checkpoint import Checkpoint
Checkpoint.due, save, saves = True, numpy.savez, []
def dying(file, **arrays):
    save(file, **arrays)
    saves.append(file)
    if len(saves) == 4:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = dying
JOBS[sys.argv[1]](output="run.nc")
"""


@pytest.fixture
def calls(monkeypatch):
    """What the driver asks of a method: "start", the number of each step, and "draws"."""
    made, context = [], Driver.context
    monkeypatch.setattr(Driver, "context", lambda self, *why: made.append(why[-1]) or context(self, *why))
    return made


@pytest.mark.parametrize("name", JOBS)
def test_a_killed_or_interrupted_run_resumes_to_the_same_result(name, calls, monkeypatch):
    unbroken = JOBS[name]()
    every_call = list(calls)

    child = subprocess.run([sys.executable, "-c", KILLED, name], env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert child.returncode == -signal.SIGKILL and not Path("run.nc").exists()
    calls.clear()
    assert_same_run(JOBS[name](output="run.nc", resume=True), unbroken)
    assert calls == every_call[4:] and calls[0] == 3  # neither the start nor the three saved steps are repeated

    with monkeypatch.context() as patched:
        patched.setattr(Checkpoint, "due", property(lambda _: signal.raise_signal(signal.SIGINT)))
        stopped = JOBS[name](output="stopped.nc")
    assert stopped.facts["interrupted"] and "interrupted" in stopped.summary().problems[0]
    assert_same_run(JOBS[name](output="stopped.nc", resume=True), unbroken)


def test_descents_that_ran_out_of_steps_go_on_with_more():
    short = fit(*column(), restarts=2, steps=2, output="run.nc")
    assert "did not converge" in short.summary().problems[0]
    assert_same_run(fit(*column(), restarts=2, steps=2, output="run.nc", resume=True), short)
    longer = fit(*column(), restarts=2, steps=12, output="run.nc", resume=True)
    assert longer.facts["cost"] < short.facts["cost"]
    assert_same_run(longer, fit(*column(), restarts=2, steps=12))


def test_a_bloom_fit_is_not_resumed_under_other_equations():
    model, counts = blooms()
    fit(model, counts, restarts=1, steps=1, output="run.nc")
    with pytest.raises(InputError, match="these differ: dynamics"):
        fit(model._with(initiation=lambda v: v.mu0 + 0 * v.logit_R), counts, output="run.nc", resume=True)
