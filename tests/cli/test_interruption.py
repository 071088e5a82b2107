"""Ctrl-C and SIGTERM end a command with the status 130."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import torchbgc
from tests.released.jobs import lay_out_inputs
from tests.support import printed_by, run_command

SAMPLE = "sample models.py:Linear --obs linear.csv --particles 16 --warmup 2 --paths 4 -o run.nc"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_ends_sampling_with_a_result_that_resumes(number):
    lay_out_inputs()
    command = [sys.executable, "-m", "torchbgc", *SAMPLE.split(), "--draws", "10000000", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            patience = time.monotonic() + 300  # only so that a broken run cannot hang the tests
            while not Path("run.nc.checkpoint").exists():
                assert child.poll() is None and time.monotonic() < patience
                time.sleep(0.05)
            child.send_signal(number)
            out, err = child.communicate(timeout=300)
        finally:
            child.kill()
    assert child.returncode == 130 and "Traceback" not in err
    printed = json.loads(out)
    assert (
        printed["interrupted"] is True and printed["trusted"] is False and "--resume" in printed["warnings"][0]
    )
    stopped = torchbgc.open_run("run.nc")["posterior"]
    assert "interrupted" not in printed_by(f"{SAMPLE} --resume --draws {printed['draws'] + 2}")
    assert torchbgc.open_run("run.nc")["posterior"].isel(draw=slice(-2)).equals(stopped)


def test_ctrl_c_in_a_command_with_nothing_to_save_leaves_no_file():
    Path("slow.py").write_text("raise KeyboardInterrupt")
    assert run_command("simulate slow.py:Model -o run.nc") == (130, "")
    assert [path.name for path in Path().iterdir()] == ["slow.py"]
