"""Profiles of the likelihood, comparisons of runs, sensitivities, and rankings of designs."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchbgc.errors import InputError
from torchbgc.plots.canvas import (
    CYCLE,
    FORECAST,
    POSTERIOR,
    PRIOR,
    chosen,
    label,
    legend,
    literal,
    panels,
    plain_log,
    spans_decades,
    time_axis,
)
from torchbgc.results.misfit import Z_95
from torchbgc.results.power_scaling import SENSITIVE
from torchbgc.results.run import Run, RunLike, open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A profile is shown down to this drop.
_DEEPEST = 5.0
#: The inches for each row of a figure of names, and the letters in a line of a name.
_FOR_A_ROW, _NAME_WIDTH = 0.24, 28


def _result_of(run: RunLike, command: str) -> Run:
    run = open_run(run)
    if run.tree.attrs["command"] != command:
        raise InputError(
            f"This figure is of a result of `{command}`, and this run is of `{run.tree.attrs['command']}`."
        )
    return run


def _rows(axis: Axes, names: Sequence[object]) -> np.ndarray:
    """The first is at the top."""
    rows = np.arange(len(names))
    axis.set_yticks(rows, [literal(textwrap.fill(str(name), _NAME_WIDTH)) for name in names])
    axis.set_ylim(len(names) - 0.5, -0.5)
    return rows


def plot_likelihood(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """The profile log-likelihood of each parameter, below its peak. The band is the 95% interval."""
    run = open_run(run)
    if "estimate" in run and "profile" not in run:
        raise InputError("This fit traced no profile. Name the parameters to trace with --profile.")
    profiles, estimates = run["profile"], run["estimate"]
    names = chosen(profiles["value"].to_dataset("parameter"), names)
    figure, axes = panels(len(names), 4, 1.7, sharey=True)
    for axis, name in zip(axes, names, strict=True):
        profile = profiles.sel(parameter=name).dropna("point")
        is_shown = (profile["drop"] < _DEEPEST).rolling(point=3, center=True, min_periods=1).max() > 0
        profile = profile.isel(point=is_shown.values)
        estimate = estimates.sel(parameter=name)
        values = profile["value"].values
        axis.plot(values, -profile["drop"], ".-", color=POSTERIOR, lw=1, ms=3)
        axis.axhline(-(Z_95**2) / 2, color=PRIOR, lw=0.8, ls=":")
        ends = np.clip([estimate["low"], estimate["high"]], values.min(), values.max())
        axis.axvspan(*ends, color=POSTERIOR, alpha=0.12, lw=0)
        axis.set_ylim(-_DEEPEST, 0.3)
        if spans_decades(values, 8):
            axis.set_xscale("log")
            plain_log(axis, "x")
        else:
            axis.locator_params("x", nbins=4)
        axis.set_xlabel(
            label(xr.DataArray(name=name, attrs={"units": str(estimate["units"].item())})), fontsize=8
        )
    figure.supylabel("log-likelihood", fontsize=9)
    return figure


def plot_comparison(run: RunLike) -> Figure:
    """Each run against the best, with 95% intervals; and where in time the one-step scores part."""
    run = _result_of(run, "compare")
    scores = run["scores"]
    has_scores = "one_step_scores" in run
    figure, axes = panels(1 + has_scores, 2, 1.6 + _FOR_A_ROW * scores.sizes["scored"])
    rows = _rows(axes[0], scores["scored"].values.tolist())
    if scores["log_evidence"].notnull().any():
        gaps = scores["log_evidence"] - scores["log_evidence"].max()
        errors = Z_95 * scores["se"].fillna(0)
        axes[0].errorbar(gaps, rows - 0.1, xerr=errors, fmt="o", color="black", ms=4, label="log evidence")
    axes[0].axvline(0, color=PRIOR, lw=0.8)
    axes[0].set_xlabel("below the best", fontsize=8)
    if has_scores:
        errors = Z_95 * scores["gap_se"].fillna(0)
        axes[0].errorbar(
            scores["one_step_gap"], rows + 0.1, xerr=errors, fmt="s", color=PRIOR, ms=4, label="one-step score"
        )
        _running_gaps(axes[1], run["one_step_scores"]["score"].sortby("time"))
    legend(figure)
    return figure


def _running_gaps(axis: Axes, scores: xr.DataArray) -> None:
    gaps = (scores - scores.isel(run=0, drop=True)).cumsum("time")
    for number, (name, own) in enumerate(zip(gaps["run"].values, gaps.values, strict=True)):
        axis.step(
            gaps["time"], own, where="post", color=CYCLE[number % len(CYCLE)], lw=1.2, label=literal(name)
        )
    axis.set_ylabel("running sum of scores,\nless the first run's", fontsize=8)
    time_axis(axis, gaps["time"], narrow=True)


def plot_sensitivity(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """For a model, the total Sobol indices of its leading factors over time, with 95% bands.

    For a run, how far each posterior moves as the prior or the likelihood is raised to a power.
    """
    run = _result_of(run, "sensitivity")
    if "total_order" not in run:
        return _power_scaling(run["scores"], names)
    names = chosen(run["total_order"], names)
    indices = {name: _over_time(run["total_order"][name], run["variance"][name]) for name in names}
    strengths = xr.concat([own.sel(statistic="estimate").mean("time") for own in indices.values()], "name").max(
        "name"
    )
    leading = strengths["factor"].sortby(-strengths.fillna(0)).values[: len(CYCLE)]
    figure, axes = panels(len(names), sharex=True)
    for axis, (name, own) in zip(axes, indices.items(), strict=True):
        for factor, colour in zip(leading, CYCLE, strict=False):
            estimate, low, high = own.sel(factor=factor).values
            axis.plot(own["time"], estimate, color=colour, lw=1.2, label=literal(factor))
            axis.fill_between(own["time"].values, low, high, color=colour, alpha=0.2, lw=0)
        for estimate in own.sel(statistic="estimate").drop_sel(factor=leading).values:
            axis.plot(own["time"], estimate, color=PRIOR, lw=0.5, zorder=0, label="the others")
        axis.set_ylim(0, 1.05)
        axis.set_ylabel(literal(f"{'log ' * run.settings['log']}{name}"), fontsize=9)
    figure.supylabel("total index", fontsize=9)
    time_axis(axes[-1], run["total_order"]["time"])
    legend(figure)
    return figure


def _over_time(indices: xr.DataArray, variance: xr.DataArray) -> xr.DataArray:
    """Depths, sites and elements count by their variance."""
    others = [dim for dim in variance.dims if dim != "time"]
    return indices.weighted(variance.fillna(0)).mean(others) if others else indices


def _power_scaling(scores: xr.Dataset, names: Sequence[str] | None) -> Figure:
    scores = scores.sel(scored=chosen(scores["prior"].to_dataset("scored"), names))
    figure, (axis,) = panels(1, height=0.6 + _FOR_A_ROW * scores.sizes["scored"], width=6)
    rows = _rows(axis, scores["scored"].values.tolist())
    axis.plot(scores["prior"], rows, "o", color=FORECAST, ms=5, label="to the prior")
    axis.plot(scores["likelihood"], rows, "s", color=POSTERIOR, ms=4, label="to the data")
    axis.axvline(SENSITIVE, color=PRIOR, lw=0.8, ls=":", label="counts from here")
    axis.set_xlim(0, None)
    axis.set_xlabel("sensitivity", fontsize=8)
    legend(figure)
    return figure


def plot_designs(run: RunLike) -> Figure:
    """The expected narrowing of each design against its cost, and of each target, with 95% intervals."""
    run = _result_of(run, "rank_designs")
    scores, narrowing = run["scores"], run["narrowing"]["narrowing"]
    height = max(2.6, 0.6 + _FOR_A_ROW * narrowing.sizes["target"] * max(1, narrowing.sizes["design"] / 2.5))
    figure, (by_cost, by_target) = panels(2, 2, height)
    rows = _rows(by_target, narrowing["target"].values.tolist())
    offsets = np.linspace(-0.35, 0.35, narrowing.sizes["design"] + 2)[1:-1]
    for number, (name, offset) in enumerate(zip(narrowing["design"].values, offsets, strict=True)):
        colour, marker = CYCLE[number % len(CYCLE)], "osD^"[number // len(CYCLE) % 4]
        row, own = scores.sel(scored=name), narrowing.sel(design=name)
        by_cost.errorbar(
            row["cost"], row["narrowing"], Z_95 * row["se"], fmt=marker, color=colour, label=literal(name)
        )
        margins = Z_95 * own.std("twin", ddof=1) / np.sqrt(own.count("twin"))
        by_target.errorbar(own.mean("twin"), rows + offset, xerr=margins, fmt=marker, color=colour, ms=3, lw=1)
    by_cost.update_datalim([(0, 0)])
    by_cost.autoscale_view()
    by_cost.set_xlabel("cost", fontsize=8)
    by_cost.set_ylabel("mean narrowing", fontsize=8)
    by_target.axvline(0, color=PRIOR, lw=0.8)
    by_target.set_xlabel("narrowing: 1 − posterior SD / prior SD", fontsize=8)
    legend(figure)
    return figure
