"""Sections, profiles and residuals of a water column."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchbgc.plots.canvas import (
    DATA,
    FORECAST,
    POSTERIOR,
    chosen,
    label,
    legend,
    literal,
    panels,
    time_axis,
)
from torchbgc.plots.states import ribbon
from torchbgc.results.groups import quantiles
from torchbgc.results.run import RunLike, open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = (0.025, 0.5, 0.975)
_BANDS = {"bottle": (0.15, "95% band of a typical bottle"), "model": (0.45, "95% band of the model")}
#: As shares of the layers from the top: the surface, and two that are often above and below the nutricline.
_SHOWN_LAYERS = np.array([0, 0.4, 0.75])


def plot_sections(run: RunLike, names: Sequence[str] | None = None, trajectory: int = 0) -> Figure:
    """Depth against time along one trajectory. An ensemble has its median, and the width of its 95% band."""
    run = open_run(run)
    states = run["predictions" if "predictions" in run else "states"].isel(trajectory=trajectory)
    names = chosen(states, names)
    is_ensemble = states.sizes["chain"] * states.sizes["draw"] > 1
    columns = 2 if is_ensemble or len(names) > 5 else 1
    figure, axes = panels(len(names) * (1 + is_ensemble), columns, 1.6, sharex=True, sharey=True)
    places = iter(axes)
    for name in names:
        low, median, high = quantiles(states[name], _LEVELS)
        _section(next(places), median, label(states[name]).replace("\n", " "), "viridis")
        if is_ensemble:
            _section(next(places), high - low, f"{literal(name)}: width of the 95% band", "magma")
    axes[0].invert_yaxis()
    for axis in axes[-columns:]:
        time_axis(axis, states["time"])
    return figure


def _section(axis: Axes, field: xr.DataArray, title: str, colours: str) -> None:
    most = float(field.max())
    mesh = axis.pcolormesh(
        field["time"],
        field["depth"],
        field.T,
        cmap=colours,
        vmin=0,
        vmax=most if most > 0 else 1,
        rasterized=True,
    )
    axis.figure.colorbar(mesh, ax=axis, pad=0.01).ax.tick_params(labelsize=7)
    axis.set_title(title, fontsize=9)
    axis.set_ylabel("depth (m)", fontsize=8)


def plot_layers(run: RunLike, names: Sequence[str] | None = None, trajectory: int = 0) -> Figure:
    """Three layers through time along one trajectory, with 95% bands of the state. Any forecast follows."""
    run = open_run(run)
    groups = {"fitted": run["states"]} | ({"forecast": run["predictions"]} if "predictions" in run else {})
    last = list(groups.values())[-1].isel(trajectory=[trajectory])
    names = chosen(last, names)
    layers = np.unique((_SHOWN_LAYERS * last.sizes["depth"]).astype(int))
    figure, axes = panels(len(names) * len(layers), len(layers), 1.5, sharex=True)
    for axis, (name, layer) in zip(axes, product(names, layers), strict=True):
        for (text, group), colour in zip(groups.items(), (POSTERIOR, FORECAST), strict=False):
            if last["trajectory"].item() in group["trajectory"]:
                series = group[name].sel(trajectory=last["trajectory"].item()).isel(depth=layer)
                ribbon(axis, series, colour, text)
        if layer == layers[0]:
            axis.set_ylabel(label(last[name]), fontsize=8)
    for top, bottom, layer in zip(axes, axes[-len(layers) :], layers, strict=False):
        top.set_title(f"{last['depth'].values[layer]:.3g} m", fontsize=9)
        time_axis(bottom, last["time"])
    legend(figure)
    return figure


def plot_profiles(run: RunLike) -> Figure:
    """The bottles of all events, and the model at those bottles, with medians by depth.

    After `sample`, the bands are those of a typical event: of the model, and of a bottle with its error.
    """
    run = open_run(run)
    variables = run["bottles"].to_dataframe().groupby("quantity", sort=False)
    figure, axes = panels(len(variables), 4, 3.4, sharey=True)
    for axis, (name, rows) in zip(axes, variables, strict=True):
        layers = (
            np.round(rows["depth"] / rows["depth"].max() * 12)
            if rows["depth"].nunique() > 12
            else rows["depth"].to_numpy()
        )
        medians = rows.groupby(layers).median(numeric_only=True)
        for band, (alpha, text) in _BANDS.items():
            if f"{band}_low" in rows:
                ends = medians[f"{band}_low"], medians[f"{band}_high"]
                axis.fill_betweenx(medians["depth"], *ends, color=POSTERIOR, alpha=alpha, lw=0, label=text)
        for column, colour in (("observed", DATA), ("model", POSTERIOR)):
            axis.plot(
                rows[column],
                rows["depth"],
                ".",
                color=colour,
                ms=2.5,
                alpha=float(np.clip(100 / len(rows), 0.05, 0.5)),
            )
            axis.plot(medians[column], medians["depth"], color=colour, lw=2, label=column)
        axis.set_xlim(right=1.2 * rows[["observed", "model"]].quantile(0.995).max())
        axis.set_xlabel(label(run["observed_data"][name]), fontsize=9)
    axes[0].set_ylabel("depth (m)")
    axes[0].invert_yaxis()
    legend(figure)
    return figure


def plot_residuals(run: RunLike) -> Figure:
    """Standardised residuals by depth and by time, and the standardised data against a normal."""
    from scipy.special import ndtri

    bottles = open_run(run)["bottles"]
    variables = bottles.to_dataframe().groupby("quantity", sort=False)
    figure, axes = panels(3 * len(variables), 3, 1.8)
    for n, (name, rows) in enumerate(variables):
        by_depth, by_time, normal = axes[3 * n : 3 * n + 3]
        alpha = float(np.clip(200 / len(rows), 0.1, 0.7))
        for axis, column in ((by_depth, "depth"), (by_time, "time")):
            axis.plot(rows[column], rows["residual"], ".", color=POSTERIOR, ms=2.5, alpha=alpha)
            axis.axhline(0, color=DATA, lw=0.6)
        by_depth.set(xlabel="depth (m)", ylabel=f"{literal(name)}\nmodel - data (SD)")
        time_axis(by_time, bottles["time"])
        normal.plot(
            ndtri((np.arange(len(rows)) + 0.5) / len(rows)),
            np.sort(rows["standardised"]),
            ".",
            color=POSTERIOR,
            ms=2.5,
        )
        normal.axline((0, 0), slope=1, color=DATA, lw=0.6)
        normal.set(xlabel="normal quantile", ylabel="standardised data")
    return figure
