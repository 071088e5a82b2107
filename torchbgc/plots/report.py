"""One self-contained HTML page for a run."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from torchbgc.plots import blooms, columns, parameters, research, states
from torchbgc.plots.canvas import DRAWING, png
from torchbgc.results.run import Run, RunLike, open_run
from torchbgc.results.storage import PathLike, check_output, replacing
from torchbgc.results.summary import WORDS, words_and_flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A parameter counts as informed if its posterior is at most this wide against its prior.
_INFORMED = 0.8
_MOST_PANELS = 24


class _Section(NamedTuple):
    """One figure on the page."""

    title: str
    #: Its docstring is the caption.
    plot: Callable[..., Figure]
    #: The variables to draw, if not the plot's own choice.
    names: list[str] | None = None

    def caption(self) -> str:
        return (self.plot.__doc__ or "").replace("With no names, up", "Up").replace("`", "")

    def image(self, run: Run) -> str:
        """The figure as a PNG, in base64."""
        with DRAWING:
            figure = self.plot(run) if self.names is None else self.plot(run, self.names)
        return base64.b64encode(png(figure)).decode()


_OF_A_COMMAND = {
    "compare": _Section("Comparison", research.plot_comparison),
    "sensitivity": _Section("Sensitivity", research.plot_sensitivity),
    "rank_designs": _Section("Designs", research.plot_designs),
}


def _figures(run: Run) -> Iterator[_Section]:
    """Each figure that this run can give, in the order of the page."""
    if section := _OF_A_COMMAND.get(run.tree.attrs["command"]):
        yield section
    if "profile" in run:
        yield _Section("Profiles of the likelihood", research.plot_likelihood)
    sampled = 0 if "estimate" in run else len(run.summary().table)
    if sampled > 0:
        yield _Section("Parameters", parameters.plot_parameters)
    if "bottles" in run:
        yield _Section("Profiles", columns.plot_profiles)
        yield _Section("Residuals", columns.plot_residuals)
    if "states" in run:
        yield from _state_figures(run)
    if sampled > 1:
        yield _Section("Pairs", parameters.plot_pairs)
    if "sample_stats" in run and "lp" in run["sample_stats"]:
        yield _Section("Traces", parameters.plot_traces)
    if "filter" in run and "ess" in run["filter"]:
        yield _Section("Filter", states.plot_ess)
    if "elbo" in run:
        yield _Section("Convergence", parameters.plot_elbo)


def _state_figures(run: Run) -> Iterator[_Section]:
    """The figures of a network, a column or a box, whichever the states belong to."""
    dims = run["states"].dims
    names = [str(name) for name in run["states"]]
    is_a_box = "step" in run.settings["model"]  # whose vectors may have axes of any name
    if "polygon" in dims and not is_a_box:
        if "risk" in run:
            yield _Section("Risk", blooms.plot_risk)
        yield _Section("Blooms", blooms.plot_blooms)
        if run["network"].outlines:
            yield _Section("Map", blooms.plot_map)
        yield _Section("Residency and retention", blooms.plot_residency)
    elif "depth" in dims and not is_a_box:
        if "predictions" in run or run["states"].sizes["draw"] > 1:
            observed = [name for name in names if "observed_data" in run and name in run["observed_data"]]
            yield _Section("Layers", columns.plot_layers, (observed or names)[:_MOST_PANELS])
        yield _Section("Sections", columns.plot_sections, names[:_MOST_PANELS])
    elif dims:
        if "observed_data" in run:  # observed states come first
            names.sort(key=lambda name: name not in run["observed_data"])
        yield _Section("States", states.plot_states, names[:_MOST_PANELS])
        if "step" not in run["constant_data"]:
            yield _Section("Forcing", states.plot_forcing)


def _informed(table: pd.DataFrame) -> dict[str, list[str]]:
    if "sd/prior" not in table:
        return {}
    ratios = table["sd/prior"].sort_values()
    return {
        "The data informed these, shown with their width against the prior's": [
            f"{name} ({ratio:.0%})" for name, ratio in ratios[ratios <= _INFORMED].items()
        ],
        "These are little narrower than their priors, if at all": list(ratios.index[ratios > _INFORMED]),
        "These have flat priors, so they rest on the data alone": list(ratios.index[ratios.isna()]),
    }


def report(run: RunLike, output: PathLike, *, overwrite: bool = False) -> Path:
    """Write the verdict, the tables and the figures of a run as one page that opens offline."""
    import jinja2

    path = check_output(output, overwrite)
    run = open_run(run)
    figures = [
        {"title": section.title, "caption": section.caption(), "image": section.image(run)}
        for section in _figures(run)
    ]
    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    settings = json.dumps(run.settings, indent=2, ensure_ascii=False)
    page = template.render(
        summary=run.summary(),
        informed=_informed(run.summary().table),
        notes=map(words_and_flags, run.summary().notes),
        columns_of_words=WORDS,
        figures=figures,
        settings=settings,
        read=run.settings.get("read", []),
        version=run.tree.attrs["torchbgc_version"],
    )
    with replacing(path) as partial:
        partial.write_text(page, "utf-8")
    return path
