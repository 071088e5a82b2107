"""Posteriors of parameters, and how the method reached them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchbgc.plots.canvas import (
    CYCLE,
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
)
from torchbgc.results.groups import quantiles
from torchbgc.results.run import Run, RunLike, open_run
from torchbgc.results.vectors import own_axes, scalars

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Unless they are named. More would not fit a page.
_MOST_TRACES = 60


def _density(
    axis: Axes, values: np.ndarray, grid: np.ndarray, logarithmic: bool, colour: str, name: str
) -> None:
    from scipy.ndimage import gaussian_filter1d

    x, edges = (np.log(part.clip(1e-300)) if logarithmic else part for part in (values, grid))
    width = 0.8 * np.subtract(*np.quantile(x, [0.75, 0.25])) * min(len(x), 2000) ** -0.2 / (edges[1] - edges[0])
    heights = gaussian_filter1d(np.histogram(x, edges)[0] / len(x), float(np.clip(width, 0.5, 30)))
    axis.fill_between((grid[1:] + grid[:-1]) / 2, heights, color=colour, alpha=0.5, lw=0, label=name)


def _with_elements(run: Run, group: str) -> xr.Dataset:
    return run[group].assign(scalars(run[group])) if group in run else xr.Dataset()


def _intervals(axis: Axes, run: Run, name: str) -> None:
    """The median and the 95% range of each element of a vector, or at each site."""
    draws = run["posterior"][name]
    for group, colour, width in (("prior", PRIOR, 4), ("posterior", POSTERIOR, 1.5)):
        if group in run and name in run[group]:
            low, median, high = quantiles(run[group][name], [0.025, 0.5, 0.975]).values.reshape(3, -1)
            axis.hlines(
                np.arange(len(low)),
                low,
                high,
                color=colour,
                lw=width,
                alpha=0.5 if group == "prior" else 1,
                label=group,
            )
    axis.plot(median, np.arange(len(median)), "o", color=POSTERIOR, ms=2.5)
    elements = scalars(draws.to_dataset()).data_vars
    if "truth" in run:
        true = [float(run["truth"].get(element, np.nan)) for element in elements]
        axis.plot(true, np.arange(len(true)), "|", color=TRUTH, ms=7, label="truth")
    axis.set_ylim(-0.7, len(elements) - 0.3)
    axis.locator_params("x", nbins=4)
    element_axis(axis.yaxis, draws, own_axes(draws))
    axis.set_xlabel(label(draws), fontsize=8)


def _elements(run: RunLike, names: Sequence[str] | None) -> xr.Dataset:
    """The posterior of these, in scalars."""
    run = open_run(run)
    posterior = _with_elements(run, "posterior")
    return scalars(posterior[chosen(posterior, names or list(map(str, run["posterior"].data_vars)))])


def plot_parameters(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """The prior and posterior density of each parameter, and its true value in a twin."""
    run = open_run(run)
    posterior, prior = (_with_elements(run, group) for group in ("posterior", "prior"))
    names = chosen(posterior, names or list(map(str, run["posterior"].data_vars)))
    figure, axes = panels(len(names), 4, 1.6)
    for axis, name in zip(axes, names, strict=True):
        if own_axes(posterior[name]):
            _intervals(axis, run, name)
            continue
        after = posterior[name].values.ravel()
        before = prior[name].values.ravel() if name in prior else after
        logarithmic = after.min() > 0 and spans_decades(np.r_[before, after], 8)
        scaled = [np.log(part.clip(1e-300)) if logarithmic else part for part in (before, after)]
        (prior_low, prior_high), (low, high) = (np.quantile(part, [0.002, 0.998]) for part in scaled)
        reach = 4 * (high - low) or 1e-6  # a narrow posterior stays visible
        grid = np.linspace(
            min(low, max(prior_low, low - reach)), max(high, min(prior_high, high + reach), low + 1e-6), 300
        )
        grid = np.exp(grid) if logarithmic else grid
        if before is not after:
            _density(axis, before, grid, logarithmic, PRIOR, "prior")
        _density(axis, after, grid, logarithmic, POSTERIOR, "posterior")
        if "truth" in run and name in run["truth"]:
            axis.axvline(float(run["truth"][name]), color=TRUTH, label="truth")
        axis.set(xscale="log" if logarithmic else "linear", yticks=[], ylim=(0, None))
        if logarithmic:
            plain_log(axis, "x")
        else:
            axis.locator_params("x", nbins=4)
        axis.set_xlabel(label(posterior[name]), fontsize=8)
        axis.spines["left"].set_visible(False)
    legend(figure)
    return figure


def plot_traces(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """The draws of the first few chains. They should overlap, and show no trend."""
    posterior = _elements(run, names)
    names = chosen(posterior, None)[: None if names else _MOST_TRACES]
    figure, axes = panels(len(names), 3, 1.3)
    for axis, name in zip(axes, names, strict=True):
        for chain, colour in zip(posterior[name].values, CYCLE[:4], strict=False):
            axis.plot(chain, color=colour, lw=0.4, alpha=0.8)
        axis.set_title(label(posterior[name]).replace("\n", " "), fontsize=8)
    figure.supxlabel("draw", fontsize=9)
    return figure


def plot_pairs(run: RunLike, names: Sequence[str] | None = None) -> Figure:
    """Draws of each pair of parameters. With no names, up to six that are most strongly correlated."""
    posterior = _elements(run, names)
    draws = posterior.to_dataframe()
    if names is None:
        strength = (draws.corr("spearman").abs().fillna(0) - np.eye(draws.shape[1])).max()
        draws = draws[[name for name in draws if name in strength.nlargest(6)]]
    size, some = draws.shape[1], draws.iloc[:: max(1, len(draws) // 1500)]
    figure, axes = panels(size**2, size, 1.3, 1.45 * size + 0.5, sharex="col")
    for n, axis in enumerate(axes):
        y, x = (draws.columns[k] for k in divmod(n, size))
        if n % size > n // size:
            axis.remove()
            continue
        if x == y:
            axis.hist(draws[x], 30, color=POSTERIOR, alpha=0.6)
        else:
            axis.plot(some[x], some[y], ".", ms=1.5, alpha=0.35, color=POSTERIOR)
        axis.tick_params(labelleft=n % size == 0 and x != y, left=x != y)
        axis.locator_params(nbins=3)
        axis.set_xlabel(label(posterior[x]) if n // size == size - 1 else "", fontsize=8)
        axis.set_ylabel(literal(y) if n % size == 0 and x != y else "", fontsize=8)
    return figure


def plot_elbo(run: RunLike) -> Figure:
    """The evidence lower bound of each restart, as a running median. It should level off."""
    elbo = open_run(run)["elbo"]["elbo"].to_series().unstack(0).rolling(25, min_periods=10).median()
    figure, (axis,) = panels(1, height=2.2)
    for (n, series), colour in zip(elbo.items(), cycle(CYCLE)):
        axis.plot(series, color=colour, lw=1, label="restart" if n else "the one kept")
    low, high = elbo.quantile(0.1).min(), elbo.max().max()
    axis.set(
        xlabel="step", ylabel="ELBO", ylim=(low - 0.3 * (high - low) - 0.1, high + 0.1 * (high - low) + 0.1)
    )
    legend(figure)
    return figure
