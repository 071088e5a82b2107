"""Sections, profiles and residuals of a water column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchbgc.plots.canvas import DATA, POSTERIOR, RunLike, chosen, label, legend, literal, panels, time_axis
from torchbgc.results.run import open_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_sections(run: RunLike, names: Sequence[str] | None = None, trajectory: int = 0) -> Figure:
    """Depth against time along one of the stored trajectories, as the median of any members."""
    states = open_run(run)["states"].isel(trajectory=trajectory)
    names = chosen(states, names)
    figure, axes = panels(len(names), 1 + (len(names) > 5), 1.6, sharex=True, sharey=True)
    for axis, name in zip(axes, names, strict=True):
        field = states[name].median(("chain", "draw"), skipna=False)
        mesh = axis.pcolormesh(
            states["time"],
            states["depth"],
            field.T,
            cmap="viridis",
            vmin=0,
            vmax=max(float(field.max()), 1e-3),
            rasterized=True,
        )
        figure.colorbar(mesh, ax=axis, pad=0.01).ax.tick_params(labelsize=7)
        axis.set_title(label(states[name]).replace("\n", " "), fontsize=9)
        axis.set_ylabel("depth (m)", fontsize=8)
    axes[0].invert_yaxis()
    time_axis(axes[-1], states["time"])
    return figure


def plot_profiles(run: RunLike) -> Figure:
    """The bottles of all events, and the model at those bottles, with medians by depth."""
    run = open_run(run)
    variables = run["bottles"].to_dataframe().groupby("quantity", sort=False)
    figure, axes = panels(len(variables), 4, 3.4, sharey=True)
    for axis, (name, rows) in zip(axes, variables, strict=True):
        layers = (
            np.round(rows["depth"] / rows["depth"].max() * 12)
            if rows["depth"].nunique() > 12
            else rows["depth"].to_numpy()
        )
        medians = rows[["depth", "observed", "model"]].groupby(layers).median()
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
