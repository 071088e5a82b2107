"""Epochs, heat maps and maps of blooms on a network."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, NotRequired, TypedDict, Unpack

import numpy as np
import xarray as xr

from torchbgc.data.formats.stored_run import ABOVE
from torchbgc.errors import InputError
from torchbgc.plots.canvas import POSTERIOR, PRIOR, literal, panels, time_axis
from torchbgc.results.run import Run, RunLike, open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Colours(TypedDict):
    """A heat map's colour scale, as in `Axes.pcolormesh`."""

    norm: NotRequired[str]
    vmin: float
    vmax: float
    cmap: str


def _heat(figure: Figure, axis: Axes, field: xr.DataArray, title: str, **colours: Unpack[_Colours]) -> None:
    names, times = field["polygon"].values, field["time"].values
    week = np.timedelta64(7, "D") if times.dtype.kind == "M" else 7
    mesh = axis.pcolormesh(
        np.append(times, times[-1] + week), np.arange(len(names) + 1) - 0.5, field.T, rasterized=True, **colours
    )
    figure.colorbar(mesh, ax=axis, pad=0.01).ax.tick_params(labelsize=8)
    ticks = range(0, len(names), -(-len(names) // 17))
    axis.set_yticks(ticks, [literal(names[n][:24]) for n in ticks], fontsize=7)
    axis.set_title(title, fontsize=9)
    axis.invert_yaxis()


def _density_scale(run: Run, density: xr.DataArray) -> _Colours:
    """Down to a tenth of the smallest count or limit."""
    counts = run["observed_data"]["density"].values if "observed_data" in run else np.zeros(0)
    high = max(float(density.max()), counts.max(initial=0)) or 1.0
    return {
        "norm": "log",
        "vmin": min(counts[counts > 0].min(initial=high) / 10, high / 1e3),
        "vmax": high,
        "cmap": "viridis",
    }


def plot_blooms(run: RunLike) -> Figure:
    """The epoch timeline, and polygon by week maps of the median density and the chance of initiation."""
    run = open_run(run)
    chances, density = run["probabilities"], run["states"]["density"].median(("chain", "draw"))
    figure, (epochs, middle, starts) = panels(3, height=2.2, sharex=True, height_ratios=(1, 2.5, 2.5))
    epochs.fill_between(
        chances["time"], run["constant_data"]["in_season"], step="post", color=PRIOR, alpha=0.25, lw=0
    )
    epochs.step(chances["time"], chances["favourable"], where="post", color=POSTERIOR)
    epochs.set_title("probability of a favourable epoch (grey: in season)", fontsize=9)
    scale = _density_scale(run, density)
    _heat(
        figure,
        middle,
        density.clip(scale["vmin"]),
        "median density, in the units of the counts (dots: measured, triangles: over range)",
        **scale,
    )
    if "observed_data" in run:
        counts = run["observed_data"].to_dataframe()
        half = np.timedelta64(84, "h") if density["time"].dtype.kind == "M" else 3.5
        for mark, marker, size in ((0, ".", 1.5), (ABOVE, "^", 3)):
            seen = counts[counts["density_censored"] == mark]
            rows = density.indexes["polygon"].get_indexer(seen["site"])
            middle.plot(seen["time_density"] + half, rows, marker, color="white", ms=size, mew=0)
    _heat(
        figure, starts, chances["initiation"], "probability that a bloom starts", vmin=0, vmax=1, cmap="magma_r"
    )
    time_axis(starts, chances["time"])
    return figure


def plot_risk(run: RunLike) -> Figure:
    """A forecast's chance of passing the threshold, by polygon and week."""
    run = open_run(run)
    figure, (axis,) = panels(1, height=3)
    _heat(
        figure,
        axis,
        run["risk"]["exceedance"],
        f"probability of a density above {run.facts['threshold']:g}",
        vmin=0,
        vmax=1,
        cmap="magma_r",
    )
    time_axis(axis, run["risk"]["time"])
    return figure


def plot_residency(run: RunLike) -> Figure:
    """The share of a polygon's mass that stays in it, and that stays in the network, each week."""
    fields = open_run(run)["constant_data"]
    figure, axes = panels(2, height=2.4, sharex=True)
    for axis, name, where in zip(axes, ("residency", "retention"), ("polygon", "network"), strict=True):
        _heat(
            figure,
            axis,
            fields[name],
            f"{name}: the share that stays in the {where}",
            vmin=0,
            vmax=1,
            cmap="cividis",
        )
    time_axis(axes[-1], fields["time"])
    return figure


def plot_map(run: RunLike) -> Figure:
    """The expected number of initiations in each polygon, and for a forecast its highest risk."""
    from matplotlib.collections import PolyCollection

    run = open_run(run)
    if not run["network"].outlines:
        raise InputError("A map needs the polygons' outlines. Give a GeoJSON file with --geometry.")
    rings = [(name, ring) for name, parts in json.loads(run["network"].outlines).items() for ring in parts]
    fields = {"expected initiations": run["probabilities"]["initiation"].sum("time")}
    if "risk" in run:
        fields["highest weekly risk in the forecast"] = run["risk"]["exceedance"].max("time")
    figure, axes = panels(len(fields), 2, 4, 4.5 * len(fields) + 1)
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        values = field.sel(polygon=[name for name, _ in rings]).values
        shapes = axis.add_collection(
            PolyCollection(
                [ring for _, ring in rings],
                array=values,
                cmap="magma_r",
                clim=(0, max(1, values.max())),
                edgecolor=PRIOR,
            )
        )
        figure.colorbar(shapes, ax=axis, shrink=0.7)
        axis.autoscale()
        axis.set(
            title=title,
            xlabel="longitude",
            ylabel="latitude",
            aspect=1 / np.cos(np.radians(np.clip(rings[0][1][0][1], -80, 80))),
        )
    return figure
