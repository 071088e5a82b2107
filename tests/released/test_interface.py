"""Names, arguments, flags and defaults, against the list of what has been released."""

import re

import pytest

import torchbgc
from tests.released.interface import arguments_of, broken_promises, current_interface, read_record
from tests.released.jobs import HERE
from tests.support import run_command
from torchbgc import plots


def test_every_promise_holds():
    assert broken_promises(read_record(), current_interface()) == []


@pytest.mark.parametrize(
    "later, breaks",
    [
        (lambda model, obs, *, seed=0, sites=None: None, False),
        (lambda model, obs=None, seed=0: None, False),
        (lambda model, obs, *, seed=1: None, True),
        (lambda model, obs, *, seed: None, True),
        (lambda model, obs, *, sites, seed=0: None, True),
        (lambda obs, model, *, seed=0: None, True),
        (lambda model, data, *, seed=0: None, True),
        (lambda model, *, obs, seed=0: None, True),
        (lambda model, obs: None, True),
    ],
)
def test_a_signature_may_grow_but_not_break_a_call(later, breaks):
    released = {"sample": arguments_of(lambda model, obs, *, seed=0: None)}
    assert bool(broken_promises(released, {"sample": arguments_of(later)})) == breaks


def test_every_public_name_is_in_the_manual():
    """A name becomes a promise with the next release, so none may slip in unseen."""
    manual = "".join(page.read_text() for page in (HERE.parents[1] / "docs").rglob("*.md"))
    assert [name for name in torchbgc.__all__ + plots.__all__ if not re.search(f"`{name}\\b", manual)] == []


def test_these_tests_use_no_internal_module():
    """So the package can be rearranged without touching them."""
    shared = [HERE.parent / "conftest.py", HERE.parent / "support.py"]
    for path in [*HERE.glob("*.py"), *shared]:
        imported = re.findall(r"^\s*(?:from|import) (torchbgc\.\w+|tests\.internals)", path.read_text(), re.M)
        assert set(imported) <= {"torchbgc.plots"}, path.name


def test_the_version_is_printed():
    assert run_command("--version") == (0, f"torchbgc {torchbgc.__version__}\n")


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_every_command_has_help(flag):
    commands = [
        subject.removeprefix("torchbgc ") for subject in read_record() if subject.startswith("torchbgc ")
    ]
    status, overview = run_command(flag)
    assert status == 0
    for command in commands:
        status, printed = run_command(f"{command} {flag}")
        assert status == 0 and command in overview and "Example" in printed
