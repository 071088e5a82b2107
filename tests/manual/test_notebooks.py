"""The notebooks are stored with their results, and still run."""

import ast
import json
import re

import pytest

from tests.manual.pages import NOTEBOOKS
from tests.support import ROOT, real

each_notebook = pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.name)


def code_cells(notebook):
    return [cell for cell in json.loads(notebook.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


@each_notebook
def test_a_notebook_is_stored_as_one_clean_run_left_it(notebook):
    cells = code_cells(notebook)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert "error" not in {output["output_type"] for output in outputs}
    assert {"text/html", "image/png"} <= {form for output in outputs for form in output.get("data", {})}
    assert notebook.stat().st_size < 300_000
    assert not re.search(r"""[\s"'>(](/\w+){2}""", notebook.read_text("utf-8").replace('"image/png": "', "png"))


@each_notebook
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_a_notebook_runs_and_shows_its_results(notebook, shortened):
    assert_runs(notebook, shortened)


def test_the_notebook_whose_code_differs_for_real_data_runs_on_it(shortened, monkeypatch):
    monkeypatch.setenv("TORCHBGC_DATA", str(real("piers/counts.csv").parents[1]))
    assert_runs(ROOT / "notebooks" / "hab.ipynb", shortened)


def assert_runs(notebook, shortened):
    names, shown = {}, set()
    for cell in code_cells(notebook):
        body = ast.parse("".join(cell["source"])).body
        last = ast.unparse(body.pop()) if isinstance(body[-1], ast.Expr) else "None"
        with shortened():
            exec(ast.unparse(body), names)
            value = eval(last, names)
        shown |= {form for form in ("_repr_html_", "_repr_png_") if getattr(value, form, lambda: None)()}
    assert shown == {"_repr_html_", "_repr_png_"}
