"""The manual's examples and the notebooks run, with less effort than they ask for."""

import ast
import json
import re

import pytest

import torchbgc
from tests.support import ROOT
from torchbgc.api import twin

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def small(monkeypatch):
    def capped(function, **caps):
        return lambda *arguments, **options: function(*arguments, **options | caps)

    short = capped(torchbgc.sample, warmup=2, draws=8, chains=4, paths=16)

    def sample(*arguments, likelihood="auto", **options):
        particles = 32 if likelihood == "auto" else None
        return short(*arguments, likelihood=likelihood, **options | {"particles": particles})

    monkeypatch.setattr(twin, "sample", sample)
    cut = {
        "sample": sample,
        "fit": capped(torchbgc.fit, restarts=1, steps=2),
        "forecast": capped(torchbgc.forecast, members=50),
    }
    for name, function in (cut | {"filter": capped(torchbgc.filter, particles=256)}).items():
        monkeypatch.setattr(torchbgc, name, function)
    monkeypatch.delenv("TORCHBGC_DATA", raising=False)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(small, page):
    names = {}
    for block in blocks(page):
        exec(block, names)
    assert any(isinstance(value, torchbgc.Run) for value in names.values())


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_show_their_results(small, notebook):
    names, shown = {}, set()
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            body = ast.parse("".join(cell["source"])).body
            last = ast.unparse(body.pop()) if isinstance(body[-1], ast.Expr) else "None"
            exec(ast.unparse(body), names)
            value = eval(last, names)
            shown |= {form for form in ("_repr_html_", "_repr_png_") if getattr(value, form, lambda: None)()}
    assert shown == {"_repr_html_", "_repr_png_"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
            for h in re.findall(r"^#+ (.*)", target.read_text(), re.M)
        ]
