import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchbgc
from tests.support import run_command
from torchbgc.cli.main import app
from torchbgc.methods.chains import Plan
from torchbgc.methods.pmmh import PMMH

_RESEARCH = ["likelihood", "compare", "sensitivity", "rank_designs"]


@pytest.fixture
def run(capsys):
    """Run a whole command line. Gives its exit status, standard output and standard error."""

    def call(line):
        status, out = run_command(line.removeprefix("torchbgc "))
        return status, out, capsys.readouterr().err

    return call


@pytest.mark.parametrize(
    "names",
    [
        ["models", "simulate", "inspect", "filter", "sample", "forecast", "summary", "report", *_RESEARCH],
        ["demo"],
        ["fit", "doctor"],
    ],
)
def test_the_example_in_each_help_works(run, names, monkeypatch):
    """The commands build on each other's files. Only the effort is cut."""
    monkeypatch.setattr(PMMH, "plan", lambda *_: Plan(warmup=4, most_draws=25))
    docs = {command.callback.__name__: command.callback.__doc__ for command in app.registered_commands}
    for name in names:
        assert (examples := re.findall(r"Example: (.*)", docs[name]))
        for line in examples:
            effort = " --steps 50" * line.startswith("torchbgc fit")
            status, out, _ = run(line + effort + " --json")
            assert status == 0 and isinstance(json.loads(out), dict)


def test_json_goes_to_standard_output_and_notes_to_standard_error(run):
    Path("obs.csv").write_text("time,Chl (ug/L)\n1,0.2\n3,0.3\n")
    _, out, err = run("torchbgc filter npz --obs obs.csv --particles 99 --drift mu=0.03 --backend torch --json")
    assert {"log_likelihood", "seconds"} < json.loads(out).keys() and json.loads(out)["backend"] == "torch"
    assert "2 Chla from 'Chl' (ug/L to mg m-3)" in err
    assert json.loads(run("torchbgc inspect obs.csv --json")[1])["variables"]["Chl"] == {
        "count": 2,
        "min": 0.2,
        "max": 0.3,
        "units": "ug/L",
    }
    assert re.search(r"Chl +2 +0.2 +0.3 +ug/L", run("torchbgc inspect obs.csv")[1])


@pytest.mark.parametrize(
    "line, words",
    [
        ("simulate nzpd", "Did you mean 'npzd'"),
        ("simulate npzd --set K_W", "NAME=VALUE"),
        ("simulate npzd --set K_W=much", "not a number"),
        ("simulate npzd --members 0", "at least 1"),
        ("simulate npzd --end -5", "ends before it starts"),
        ("simulate npzd --retention 0.5", "for bloom models"),
        ("simulate column --option layer=3", "Did you mean 'layers'"),
        ("simulate hab --option season=13,2", "first and a last month"),
        ("sample npzd --obs absent.csv", "absent.csv does not exist"),
        ("forecast absent.nc --until 5", "no result file"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(run, line, words):
    status, out, err = run(f"torchbgc {line} -o run.nc")
    assert (status, out) == (2, "") and words in err and not list(Path().iterdir())


def test_a_flag_that_is_left_out_is_named(run):
    """Some pairs of Typer and Click let a missing flag through as None."""
    status, out, err = run("torchbgc sample npzd --obs data.nc")
    assert (status, out) == (2, "") and "Missing option" in err


@pytest.mark.parametrize("model, is_imported", [("npz", False), ("own.py:Own", True)])
def test_dask_is_left_out_unless_a_users_model_may_need_it(model, is_imported):
    Path("own.py").write_text("import dask\nfrom torchbgc.models import NPZ\nclass Own(NPZ): pass\n")
    code = "import sys, atexit; atexit.register(lambda: print('dask' in sys.modules))\n"
    code += "import torchbgc.__main__"
    line = [sys.executable, "-c", code, "simulate", model, "--end", "2", "-o", "run.nc"]
    assert subprocess.run(line, capture_output=True, text=True, check=True).stdout.endswith(f"{is_imported}\n")
    assert "states" in torchbgc.open_run("run.nc")


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys, atexit; atexit.register(lambda: print({'torch', 'numpy'} & set(sys.modules))); import "
        "torchbgc.__main__"
    )
    for flag, words in (("--help", "forecast"), ("--version", torchbgc.__version__)):
        out = subprocess.run(
            [sys.executable, "-c", code, flag], capture_output=True, text=True, check=True
        ).stdout
        assert words in out and out.endswith("set()\n")
