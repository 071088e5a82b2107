"""States, forcing and the filter's health, against time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchbgc.data.formats.stored_run import ABOVE, BELOW
from torchbgc.errors import InputError, unknown
from torchbgc.modelling.time_units import DAYS_IN
from torchbgc.plots.canvas import (
    CYCLE,
    DATA,
    FORECAST,
    POSTERIOR,
    PRIOR,
    TRUTH,
    chosen,
    element_axis,
    label,
    legend,
    literal,
    panels,
    plain_log,
    spans_decades,
    time_axis,
)
from torchbgc.results.groups import quantiles
from torchbgc.results.run import Run, RunLike, open_run
from torchbgc.results.sites import at_site, stored_sites
from torchbgc.results.vectors import own_axes, scalars

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Unless they are named, a figure shows so many sites, and so many side by side.
_MOST_SITES, _SITES_ACROSS = 12, 3
#: Unless they are named, so many observed elements of vectors get panels of their own.
_MOST_ELEMENTS = 6
#: The colours of a vector reach down to this share of its peak.
_FAINTEST = 1e-4


def ribbon(axis: Axes, draws: xr.DataArray, colour: str, name: str) -> np.ndarray:
    bands = quantiles(draws, [0.025, 0.5, 0.975]).values
    axis.fill_between(
        draws["time"],
        bands[0],
        bands[2],
        color=colour,
        alpha=0.2 if colour == PRIOR else 0.35,
        lw=0,
        label=name,
    )
    if colour != PRIOR:
        axis.plot(draws["time"], bands[1], color=colour, lw=1)
    return bands


def _observations(axis: Axes, run: Run, name: str) -> list[np.ndarray]:
    shown = []
    for group, text, face in (
        ("observed_data", "observed", DATA),
        ("predictions_observed_data", "observed, unseen", "white"),
    ):
        if group not in run or name not in run[group] or not run[group][name].size:
            continue
        values, opens, closes = _as_the_state(run, run[group], name)
        if (opens != closes).any():
            axis.hlines(values, opens, closes, color=DATA, lw=0.7)
        marks = np.asarray(run[group].get(f"{name}_censored", np.zeros(len(values))))
        for mark, marker, words in (
            (0, "o", text),
            (BELOW, "v", "below detection"),
            (ABOVE, "^", "over range"),
        ):
            if (keep := marks == mark).any():
                middles = opens + (closes - opens) / 2
                size = 3.2 if len(values) < 200 else 1.5
                axis.plot(
                    middles[keep], values[keep], marker, ms=size, color=DATA, mfc=face, mew=0.7, label=words
                )
        shown.append(values)
    return shown


def _as_the_state(run: Run, observed: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values in the state's units, and when each one's window opens and closes."""
    values = observed[name].values
    opens = closes = observed[f"time_{name}"].values
    for lengths in observed.filter_by_attrs(window_of=name).values():
        values = values / lengths.values if lengths.attrs["total"] else values
        days = lengths.values * DAYS_IN[lengths.attrs["unit_of_time"]]
        opens = closes - (
            (days * 86_400).astype("timedelta64[s]") if closes.dtype.kind == "M" else lengths.values
        )
    effort = observed[name].attrs.get("effort", 1.0)
    if isinstance(effort, str):
        known = [observed, *(scalars(run[group]) for group in ("posterior", "states") if group in run)]
        found = next((group[effort] for group in known if effort in group), None)
        if found is None:
            effort = run.settings["model"]["fixed"].get(effort, 1.0)
        else:
            effort = found.values if effort in observed else float(found.median())
    return values / effort, opens, closes


def _frame(axis: Axes, values: np.ndarray, prior: list[np.ndarray]) -> None:
    """Show all of the values, and as much of the prior as leaves them legible."""
    values, everything = (part[np.isfinite(part)] for part in (values, np.concatenate([values, *prior])))
    if len(values) and values.min() >= 0 and values.max() > 0 and spans_decades(everything, 12):
        low, high = np.quantile(values[values > 0], 0.002), values.max()
        axis.set(
            yscale="log",
            ylim=(min(low, max(low / 4, everything.min())) / 1.3, min(4 * high, everything.max()) * 1.3),
        )
        plain_log(axis)
    elif len(values) and (reach := np.ptp(values)):
        low, high = max(values.min() - reach, everything.min()), min(values.max() + reach, everything.max())
        axis.set_ylim(low - reach / 20, high + reach / 20)


def _by_site(run: Run, sites: Sequence[str] | None) -> dict[str, Run]:
    """A run with no sites has one with no name."""
    known = stored_sites(run.tree)
    wanted = [sites] if isinstance(sites, str) else sites or known[:_MOST_SITES]
    for site in set(wanted) - set(known):
        raise InputError(unknown("site in this run", site, known))
    return {site: Run(at_site(run.tree, site)) for site in wanted} or {"": run}


def _site_panels(sites: Sequence[str], rows: int, height: float) -> tuple[Figure, dict[str, list[Axes]]]:
    """Each site has a stack of so many. The stacks stand side by side, and go on below."""
    columns = min(len(sites), _SITES_ACROSS)
    bands = -(-len(sites) // columns)
    figure, axes = panels(rows * columns * bands, columns, height, sharex=True)
    stacks = [
        axes[band * rows * columns + column :: columns][:rows]
        for band in range(bands)
        for column in range(columns)
    ]
    for site, stack in zip(sites, stacks, strict=False):
        stack[-1].tick_params(labelbottom=True)
        if site:
            stack[0].set_title(literal(site), fontsize=9)
    for spare in stacks[len(sites) :]:
        for axis in spare:
            axis.remove()
    return figure, dict(zip(sites, stacks, strict=False))


def plot_states(run: RunLike, names: Sequence[str] | None = None, sites: Sequence[str] | None = None) -> Figure:
    """Medians and 95% bands of the hidden states. Dotted lines bound what an observation would be."""
    run = open_run(run)
    by_site = _by_site(run, sites)
    states = next(iter(by_site.values()))["states"]
    usual = [*map(str, states.data_vars), *_observed_elements(run, states)]
    names = chosen(states.assign(scalars(states)), names or usual)
    figure, stacks = _site_panels(list(by_site), len(names), height=1.9)
    for site, stack in stacks.items():
        for axis, name in zip(stack, names, strict=True):
            is_a_vector = name in states and own_axes(states[name])
            (_image if is_a_vector else _bands)(axis, by_site[site], name)
        time_axis(stack[-1], states["time"], narrow=len(stacks) > 1)
    for row in zip(*stacks.values(), strict=True):
        _on_one_scale(row)
    legend(figure)
    return figure


def _observed_elements(run: Run, states: xr.Dataset) -> list[str]:
    """A vector's image has no room for their data."""
    observed = run["observed_data"] if "observed_data" in run else xr.Dataset()
    elements = [name for name in scalars(states).data_vars if name not in states]
    return [str(name) for name in elements if name in observed and observed[name].size][:_MOST_ELEMENTS]


def _on_one_scale(row: Sequence[Axes]) -> None:
    """A state is on a log scale at every site, or at none."""
    if any(axis.get_yscale() == "linear" for axis in row):
        for axis in row:
            if axis.get_yscale() == "log":
                axis.set_yscale("linear")


def _variable(run: Run, group: str, name: str) -> xr.DataArray | None:
    """A scalar, or an element of a vector."""
    if group not in run:
        return None
    return run[group][name] if name in run[group] else scalars(run[group]).get(name)


def _bands(axis: Axes, run: Run, name: str) -> None:
    prior_only = run.tree.attrs["command"] == "simulate"
    layers = [
        ("states", POSTERIOR, "simulated" if prior_only else "posterior"),
        ("predictions", FORECAST, "forecast"),
    ]
    before = []
    shown = []
    for group in ("prior_states", "prior_predictions"):
        if (draws := _variable(run, group, name)) is not None:
            before.append(ribbon(axis, draws, PRIOR, "prior, 95%").ravel())
    for group, colour, text in layers:
        if (draws := _variable(run, group, name)) is not None:
            shown.append(ribbon(axis, draws, colour, f"{text}, 95%").ravel())
            axis.set_ylabel(label(draws), fontsize=9)
    for group, colour, _ in layers:
        if (draws := _variable(run, f"observable_{group}", name)) is not None:
            window = min(7, draws.sizes["time"])
            smoothed = quantiles(draws, [0.025, 0.975]).rolling(time=window, center=True, min_periods=1).mean()
            axis.plot(smoothed["time"], smoothed.T, ":", color=colour, lw=0.8)
            shown.append(smoothed.values.ravel())
            axis.plot([], [], ":", color=POSTERIOR, lw=0.8, label="an observation, 95%")
    if (truth := _variable(run, "true_states", name)) is not None:
        axis.plot(truth["time"], truth, color=TRUTH, lw=0.7, label="truth")
    _frame(axis, np.concatenate(shown + _observations(axis, run, name)), before)
    axis.margins(x=0.005)


def _image(axis: Axes, run: Run, name: str) -> None:
    """The median of each element of a vector, in colour."""
    from matplotlib.colors import LogNorm

    parts = [quantiles(run[group][name], [0.5])[0] for group in ("states", "predictions") if group in run]
    medians = xr.concat([parts[0], *(part.isel(time=slice(1, None)) for part in parts[1:])], "time")
    own = own_axes(medians)
    values = medians.transpose(*own, "time").values.reshape(-1, medians.sizes["time"])
    is_wide = values.min() > 0 and spans_decades(values, 30)
    norm = LogNorm(max(values.min(), values.max() * _FAINTEST), values.max()) if is_wide else None
    image = axis.pcolormesh(medians["time"], np.arange(len(values)), values, norm=norm, rasterized=True)
    if len(parts) > 1:
        axis.axvline(parts[0]["time"].values[-1], color=FORECAST, lw=1)
    bar = axis.figure.colorbar(image, ax=axis, pad=0.01)
    bar.set_label(label(run["states"][name], f"{name}, median"), fontsize=8)
    bar.ax.tick_params(labelsize=7)
    element_axis(axis.yaxis, medians, own)


def plot_forcing(run: RunLike, sites: Sequence[str] | None = None) -> Figure:
    """The forcing, as the model saw it."""
    by_site = _by_site(open_run(run), sites)
    forcing = next(iter(by_site.values()))["constant_data"]
    names = chosen(forcing, None)
    figure, stacks = _site_panels(list(by_site), len(names), height=1.3)
    for site, stack in stacks.items():
        own = by_site[site]
        for axis, name in zip(stack, names, strict=True):
            for group, colour in (("constant_data", POSTERIOR), ("predictions_constant_data", FORECAST)):
                if group in own:
                    axis.plot(own[group]["time"], own[group][name], color=colour, lw=0.8)
            axis.set_ylabel(label(forcing[name]), fontsize=8)
        time_axis(stack[-1], forcing["time"], narrow=len(stacks) > 1)
    return figure


def plot_ess(run: RunLike) -> Figure:
    """The effective number of particles at each observation. Dips mark the surprising ones."""
    run = open_run(run)
    figure, (axis,) = panels(1)
    for (site, own), colour in zip(_by_site(run, None).items(), cycle(CYCLE)):
        axis.plot(
            own["filter"]["time"], own["filter"]["ess"], ".-", color=colour, lw=0.6, ms=3, label=literal(site)
        )
    axis.set(ylim=(0, 1.05 * run.facts["particles"]), ylabel="effective particles")
    time_axis(axis, run["filter"]["time"])
    if stored_sites(run.tree):
        legend(figure)
    return figure
