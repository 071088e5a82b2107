"""One self-contained HTML page for a run."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from torchbgc.plots import blooms, columns, parameters, states
from torchbgc.plots.canvas import RunLike, png
from torchbgc.results.run import Run, open_run
from torchbgc.results.storage import PathLike, check_output, replacing

#: A parameter counts as informed if its posterior is at most this wide against its prior.
_INFORMED = 0.8
_MOST_PANELS = 24


def _figures(run: Run) -> Iterator[tuple[str, Any, tuple[Any, ...]]]:
    """The title, function and arguments of each figure that this run can give."""
    table, dims = run.summary().table, run["states"].dims if "states" in run else ()
    if len(table) and "estimate" not in run:
        yield "Parameters", parameters.plot_parameters, ()
    if "polygon" in dims:
        yield from [("Risk", blooms.plot_risk, ())] * ("risk" in run)
        yield "Blooms", blooms.plot_blooms, ()
        yield from [("Map", blooms.plot_map, ())] * bool(run["network"].outlines)
        yield "Residency and retention", blooms.plot_residency, ()
    elif "depth" in dims:
        yield from [("Profiles", columns.plot_profiles, ()), ("Residuals", columns.plot_residuals, ())] * (
            "bottles" in run
        )
        yield "Sections", columns.plot_sections, (list(run["states"])[:_MOST_PANELS],)
    elif dims:
        names = sorted(
            run["states"], key=lambda name: "observed_data" not in run or name not in run["observed_data"]
        )
        yield "States", states.plot_states, (names[:_MOST_PANELS],)
        yield from [("Forcing", states.plot_forcing, ())] * ("step" not in run["constant_data"])
    yield from [("Pairs", parameters.plot_pairs, ())] * (len(table) > 1 and "estimate" not in run)
    yield from [("Traces", parameters.plot_traces, ())] * (
        "sample_stats" in run and "lp" in run["sample_stats"]
    )
    yield from [("Filter", states.plot_ess, ())] * ("filter" in run)
    yield from [("Convergence", parameters.plot_elbo, ())] * ("elbo" in run)


def _informed(table: pd.DataFrame) -> dict[str, list[str]]:
    if "sd/prior" not in table:
        return {}
    ratios = table["sd/prior"].sort_values()
    return {
        "The data informed these, shown with their width against the prior's": [
            f"{name} ({ratio:.0%})" for name, ratio in ratios[ratios <= _INFORMED].items()
        ],
        "These are about as wide as their priors": list(ratios.index[ratios > _INFORMED]),
        "These have flat priors, so they rest on the data alone": list(ratios.index[ratios.isna()]),
    }


def report(run: RunLike, output: PathLike, *, overwrite: bool = False) -> Path:
    """Write the verdict, the tables and the figures of a run as one page that opens offline."""
    import jinja2

    path, run = check_output(output, overwrite), open_run(run)
    figures = [
        {
            "title": title,
            "caption": plot.__doc__.replace("With no names, up", "Up"),
            "image": base64.b64encode(png(plot(run, *arguments))).decode(),
        }
        for title, plot, arguments in _figures(run)
    ]
    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    settings = json.dumps(run.settings, indent=2, ensure_ascii=False)
    page = template.render(
        summary=run.summary(),
        informed=_informed(run.summary().table),
        figures=figures,
        settings=settings,
        read=run.settings.get("read", []),
        version=run.tree.attrs["torchbgc_version"],
    )
    with replacing(path) as partial:
        partial.write_text(page, "utf-8")
    return path
