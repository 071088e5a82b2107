"""States, forcing and the filter's health, against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchbgc.data.formats.stored_run import ABOVE, BELOW
from torchbgc.plots.canvas import (
    DATA,
    FORECAST,
    POSTERIOR,
    PRIOR,
    TRUTH,
    RunLike,
    chosen,
    label,
    legend,
    panels,
    plain_log,
    spans_decades,
    time_axis,
)
from torchbgc.results.groups import quantiles
from torchbgc.results.run import Run, open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        if group in run and name in run[group]:
            values = run[group][name]
            marks = np.asarray(run[group].get(f"{name}_censored", np.zeros(len(values))))
            for mark, marker, words in (
                (0, "o", text),
                (BELOW, "v", "below detection"),
                (ABOVE, "^", "over range"),
            ):
                if (keep := marks == mark).any():
                    axis.plot(
                        values[f"time_{name}"][keep],
                        values[keep],
                        marker,
                        ms=3.2 if len(values) < 200 else 1.5,
                        color=DATA,
                        mfc=face,
                        mew=0.7,
                        label=words,
                    )
            shown.append(values.values)
    return shown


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


def plot_states(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """Medians and 95% bands of the hidden states. Dotted lines bound what an observation would be."""
    run = open_run(run)
    names, prior_only = chosen(run["states"], names), run.tree.attrs["command"] == "simulate"
    figure, axes = panels(len(names), sharex=True)
    layers = [
        ("states", POSTERIOR, "simulated" if prior_only else "posterior"),
        ("predictions", FORECAST, "forecast"),
    ]
    for axis, name in zip(axes, names, strict=True):
        before = [
            ribbon(axis, run[group][name], PRIOR, "prior, 95%").ravel()
            for group in ("prior_states", "prior_predictions")
            if group in run
        ]
        shown = [
            ribbon(axis, run[group][name], colour, f"{text}, 95%").ravel()
            for group, colour, text in layers
            if group in run
        ]
        for group, colour, _ in layers:
            if (group := f"observable_{group}") in run and name in run[group]:
                smoothed = (
                    quantiles(run[group][name], [0.025, 0.975])
                    .rolling(time=min(7, run[group].sizes["time"]), center=True, min_periods=1)
                    .mean()
                )
                axis.plot(smoothed["time"], smoothed.T, ":", color=colour, lw=0.8)
                shown.append(smoothed.values.ravel())
                axis.plot([], [], ":", color=POSTERIOR, lw=0.8, label="an observation, 95%")
        if "true_states" in run:
            axis.plot(run["true_states"]["time"], run["true_states"][name], color=TRUTH, lw=0.7, label="truth")
        _frame(axis, np.concatenate(shown + _observations(axis, run, name)), before)
        axis.set_ylabel(label(run["states"][name]), fontsize=9)
        axis.margins(x=0.005)
    time_axis(axes[-1], run["states"]["time"])
    legend(figure)
    return figure


def plot_forcing(run: RunLike) -> Figure:
    """The forcing, as the model saw it."""
    run = open_run(run)
    names = chosen(run["constant_data"], None)
    figure, axes = panels(len(names), height=1.3, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        for group, colour in (("constant_data", POSTERIOR), ("predictions_constant_data", FORECAST)):
            if group in run:
                axis.plot(run[group]["time"], run[group][name], color=colour, lw=0.8)
        axis.set_ylabel(label(run["constant_data"][name]), fontsize=8)
    time_axis(axes[-1], run["constant_data"]["time"])
    return figure


def plot_ess(run: RunLike) -> Figure:
    """The effective number of particles at each observation. Dips mark the surprising ones."""
    run = open_run(run)
    figure, (axis,) = panels(1)
    axis.plot(run["filter"]["time"], run["filter"]["ess"], ".-", color=POSTERIOR, lw=0.6, ms=3)
    axis.set(ylim=(0, 1.05 * run.facts["particles"]), ylabel="effective particles")
    time_axis(axis, run["filter"]["time"])
    return figure
