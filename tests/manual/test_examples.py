"""Each page's commands and programs run in order, in one folder, and print what the page says.

An example whose output is stated runs at full size, and any other is shortened.
"""

import contextlib
import io
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torchbgc
from tests.manual.pages import OF_A_FORECAST, OF_A_POSTERIOR, PAGES, commands, examples, is_printed
from tests.support import ROOT, run_command

#: These install, serve, build the notebooks or run the tests, which a test cannot do. `scripts/check_install`
#: runs the README's.
OUTSIDE_THE_TESTS = ("scripts/setup", "scripts/test", "scripts/check_install", ".ci/run", ".venv/bin/", "pip ")


class Reader:
    """One who follows a page from the top."""

    def __init__(self):
        self.names = {}

    def python(self, text):
        if file := re.match(r"# (\w+\.py)\n", text):
            Path(file[1]).write_text(text)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(text, self.names)
        return printed.getvalue()

    def sh(self, text):
        return "".join(self.command(line) for line in commands(text) if not line.startswith(OUTSIDE_THE_TESTS))

    def command(self, line):
        program, _, arguments = line.partition(" ")
        assert program in ("torchbgc", "scripts/run"), line
        if arguments == "doctor --gpu" and not torch.cuda.is_available():
            assert run_command(arguments) == (2, "")  # tests/api/test_on_a_gpu.py runs it on a simulated one
            return ""
        status, printed = run_command(arguments)
        assert status == 0, line
        return printed

    def csv(self, text):
        Path("shown.csv").write_text(text, "utf-8")
        assert torchbgc.inspect("shown.csv")["rows"]["read"] == len(text.splitlines()) - 1

    def bash(self, text):
        """A SLURM job. Dask reads its own lines, and the job's command runs on a cluster in this process."""
        distributed = pytest.importorskip("distributed")
        lines = commands(text.replace("$(hostname)", "127.0.0.1"))
        started = [shlex.split(line.removeprefix("srun ").rstrip("&")) for line in lines if "dask " in line]
        assert [words[1] for words in started] == ["scheduler", "worker"]
        for _, name, *arguments in started:
            import_module(f"distributed.cli.dask_{name}").main.make_context(name, arguments)
        (job,) = [line for line in lines if line.startswith("torchbgc ")]
        with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
            self.command(job.replace("tcp://127.0.0.1:8786", cluster.scheduler_address))


def tolerance_of(example):
    if "torchbgc sample" in example.text:
        return OF_A_POSTERIOR
    return OF_A_FORECAST if "forecast" in example.text else 0


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_a_page_can_be_followed(page, shortened):
    shutil.copytree(ROOT / "docs" / "example", ".", dirs_exist_ok=True)
    reader = Reader()
    for example in examples(page):
        with contextlib.nullcontext() if example.prints else shortened():
            printed = getattr(reader, example.language)(example.text)
        if example.prints:
            assert is_printed(example.prints, printed, tolerance_of(example)), printed
    if page.name == "README.md":
        assert_the_demo_is_as_described(Path("torchbgc-demo"))


def assert_the_demo_is_as_described(folder):
    assert sum(path.stat().st_size for path in folder.iterdir()) < 40e6
    page = (folder / "report.html").read_text("utf-8")
    assert "The data are simulated" in page and "no reason to distrust" in page and "largest R-hat" in page
    again = torchbgc.forecast(folder / "posterior.nc", 1100, members=10, forcing=folder / "data.nc")
    assert again.summary().trusted


def test_the_tutorial_shows_the_first_lines_of_its_files():
    shown = [example.text for example in examples(ROOT / "docs" / "tutorial.md") if example.language == "csv"]
    files = [(ROOT / "docs" / "example" / name).read_text("utf-8") for name in ("bottles.csv", "forcing.csv")]
    assert all(file.startswith(start) for start, file in zip(shown, files, strict=True))


@pytest.mark.parametrize(
    "stated, tolerance, holds",
    [
        ("rate 0.50 d-1\n9 rows", 0, True),
        ("... 9 rows", 0, True),
        ("rate 0.6 ...", 0.4, True),
        ("rate 0.6 ...", 0, False),
        ("rate 0.9 ...", 0.4, False),
        ("rate -0.5 ...", 0.4, False),
        ("... 8 rows", 0, False),
        ("... 0 rows", 0.4, False),
        ("rate 0.5 d-1", 0, False),
        ("... rows ... rate ...", 0, False),
    ],
)
def test_stated_output_is_held_to_what_is_printed(stated, tolerance, holds):
    assert is_printed(stated, "rate   0.5  d-1 9 rows\n", tolerance) == holds
