"""What the manual names exists: pages, flags, scripts and their parts. And it names all that exists."""

import json
import re
from collections import Counter
from itertools import pairwise

import pytest
import typer

import torchbgc
from tests.manual.pages import NOTEBOOKS, PAGES
from tests.support import ROOT
from torchbgc import plots
from torchbgc.cli.main import app

each_page = pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=lambda page: page.name)
#: LibBi's, which the page on moving over sets beside ours.
FLAGS_OF_OTHERS = {"--target", "--nparticles", "--nsamples", "--end-time"}
FLAGS_OF_OTHERS |= {"--input-file", "--obs-file", "--init-file"}
VERBS = "benchmark|build|check|compare|count|make|rank|report|store"
SCRIPT = re.compile(rf"\b(benchmark\.py|(?:{VERBS})_\w+\.py)((?: \w+)*)")


def prose(page):
    """Without its blocks of code."""
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"^```.*?^```$", "", text, flags=re.DOTALL | re.MULTILINE)


def in_backticks(page):
    return re.findall(r"`([^`\n]+)`", prose(page))


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@each_page
def test_flags_exist(page):
    commands = typer.main.get_command(app).commands.values()
    known = {flag for command in commands for parameter in command.params for flag in parameter.opts}
    named = {flag for code in in_backticks(page) for flag in re.findall(r"(?<!\S)--[a-z][a-z-]*", code)}
    assert named - FLAGS_OF_OTHERS - {"--help"} <= known


@each_page
def test_a_part_of_a_command_suits_that_command(page):
    """Such as `fit --method mle`."""
    commands = typer.main.get_command(app).commands
    for name, *words in map(str.split, in_backticks(page)):
        if name in commands:
            helps = {flag: getattr(one, "help", "") for one in commands[name].params for flag in one.opts}
            for flag, value in pairwise([*words, ""]):
                assert not flag.startswith("--") or flag in helps, (name, flag)
                assert flag not in ("--method", "--likelihood") or value in helps[flag], (name, value)


@each_page
def test_scripts_and_their_parts_exist(page):
    for code in in_backticks(page):
        if found := SCRIPT.search(code):
            source = (ROOT / "scripts" / found[1]).read_text("utf-8")
            if "run_parts(" in source:
                assert set(found[2].split()) <= set(re.findall(r"\w+", source.rpartition("run_parts(")[2]))


def test_no_command_hides_in_an_indented_block():
    for page in PAGES:
        assert not re.search(r"^ {4}(torchbgc|scripts/)", prose(page), re.MULTILINE), page.name


def test_each_picture_stands_once_and_a_script_draws_it():
    shown = Counter(name for page in PAGES for name in re.findall(r"figures/([\w-]+)\.png", prose(page)))
    assert shown == Counter(path.stem for path in (ROOT / "docs" / "figures").iterdir())
    scripts = "".join(path.read_text("utf-8") for path in (ROOT / "scripts").glob("*.py"))
    assert all(f'{name}.png"' in scripts or f'"{name}"' in scripts for name in shown)


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    documented = set(re.findall(r"^::: (\S+)", text, re.MULTILINE))
    public = {f"{module.__name__}.{name}" for module in (torchbgc, plots) for name in module.__all__}
    assert public <= documented


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {torchbgc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"^## (.*)", prose(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == torchbgc.__version__
