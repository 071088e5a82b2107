"""Sobol indices of a model's states, by the design and the estimators of Saltelli et al. (2010).

Each factor is a parameter's level within its prior, or all of the process noise together. The samples come in
independent batches of scrambled Sobol points, whose scatter gives the intervals.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.modelling.space import ParameterSpace
from torchbgc.quiet import quietly
from torchbgc.results.findings import Findings
from torchbgc.results.groups import score_group

#: With so many batches, a 95% interval reaches this many standard errors to each side, by Student's t.
BATCHES, _T_95 = 16, 2.131
NOISE = "process noise"
#: Over the whole run, a margin wider than this could change which factors matter.
_WIDEST_MARGIN = 0.1
#: If one batch holds over this share of the variance, it lies in a tail that the samples hardly reach.
_LARGEST_SHARE = 0.3
#: More failures than this share may bias the indices.
_MOST_FAILED = 0.01
#: Sobol points have 30 bits, and a level of 0 has no quantile.
_HALF_A_BIT = 2.0**-31
_ORDERS = ("first_order", "total_order")

#: From the free parameters' values and a seed for the noise, to states whose last axis is `draw`.
Runner = Callable[[Tensor, int], xr.Dataset]


class Experiment(NamedTuple):
    runner: Runner
    space: ParameterSpace
    has_noise: bool
    #: The base samples in each batch, a power of 2.
    size: int
    is_logged: bool
    seed: int

    @property
    def factors(self) -> list[str]:
        return [*self.space.names, *([NOISE] if self.has_noise else [])]


class Batch(NamedTuple):
    #: For each variable, the variance that each factor explains, on `order` and `factor`; and all of it.
    explained: xr.Dataset
    variance: xr.Dataset
    #: The samples in which some run failed.
    failed: int


def even_levels(count: int, size: int, seed: int) -> Tensor:
    """Scrambled Sobol points, as [count, size]."""
    if not size:
        return torch.zeros(count, 0, dtype=torch.float64)
    return (
        torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count, dtype=torch.float64)
        + _HALF_A_BIT
    )


@quietly()  # states that overflow end in a problem of their own
def run_batch(experiment: Experiment, number: int) -> Batch:
    """The runs are A, B, and A with each factor in turn taken from B."""
    runner, space = experiment.runner, experiment.space
    of_the_levels, noise_a, noise_b = (
        random_source(experiment.seed, "sobol", number).integers(2**31, size=3).tolist()
    )
    a, b = even_levels(experiment.size, 2 * len(space), of_the_levels).tensor_split(2, 1)
    designs = [(a, noise_a), (b, noise_b)]
    designs += [
        (torch.where(torch.arange(len(space)) == column, b, a), noise_a) for column in range(len(space))
    ]
    designs += [(a, noise_b)] if experiment.has_noise else []
    runs = xr.concat([runner(space.quantiles(levels), noise) for levels, noise in designs], "run")

    is_sound = np.ones(experiment.size, dtype=bool)
    for states in runs.data_vars.values():
        is_finite = np.isfinite(states.values).reshape(len(designs), -1, experiment.size)
        is_sound &= is_finite[:, is_finite.any((0, 2))].all((0, 1))  # the sea bed has no state in any run
    if not is_sound.any():
        raise InputError("In every sample, some run failed. Narrow the priors.")
    # SciPy wants a power of 2, so sound samples stand in for the others.
    runs = runs.isel(draw=np.resize(np.flatnonzero(is_sound), experiment.size))
    parts = {name: _variances(_scaled(states, experiment.is_logged)) for name, states in runs.data_vars.items()}
    explained, variance = (xr.Dataset({name: pair[n] for name, pair in parts.items()}) for n in range(2))
    coordinates = {"order": list(_ORDERS), "factor": experiment.factors}
    return Batch(explained.assign_coords(coordinates), variance, int((~is_sound).sum()))


def _scaled(states: xr.DataArray, is_logged: bool) -> xr.DataArray:
    states = states.astype(float)
    if not is_logged:
        return states
    is_always_zero = (states == 0).all(("run", "draw"))
    if ((states <= 0) & ~is_always_zero).any():
        raise InputError(f"{states.name} is not always positive, so it has no logarithm. Leave out --log.")
    return np.log(states.where(~is_always_zero, 1.0))  # type: ignore[return-value]


def _variances(states: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    from scipy.stats import sobol_indices

    runs, *cells, size = states.shape
    flat = np.nan_to_num(states.values.reshape(runs, -1, size))
    flat = flat - flat[:1, :, :1]  # so that a constant has no variance at all
    variance = flat[:2].var((0, 2))
    found = sobol_indices(func={"f_A": flat[0], "f_B": flat[1], "f_AB": flat[2:]}, n=size)
    indices = np.stack([np.reshape(getattr(found, order), (-1, runs - 2)).T for order in _ORDERS])
    like = states.isel(run=0, draw=0, drop=True).drop_attrs(deep=False)
    explained = xr.DataArray(
        (indices * variance).reshape(2, -1, *cells), like.coords, ("order", "factor", *like.dims)
    )
    return explained, like.copy(data=variance.reshape(cells))


@quietly()
def pooled(batches: Sequence[Batch], samples: int) -> Findings:
    explained = xr.concat([batch.explained for batch in batches], "batch")
    variance = xr.concat([batch.variance for batch in batches], "batch")
    indices = xr.Dataset({name: _with_interval(explained[name], variance[name]) for name in explained})
    groups = {order: indices.sel(order=order, drop=True) for order in _ORDERS}
    groups["variance"] = variance.mean("batch")

    rows = {}
    loose = []
    for name in map(str, explained):
        cells = [dim for dim in variance[name].dims if dim != "batch"]
        overall = _with_interval(explained[name].sum(cells), variance[name].sum(cells))
        estimates = overall.sel(statistic="estimate")
        margins = overall.sel(statistic="high") - estimates
        totals = variance[name].sum(cells)
        if margins.max() > _WIDEST_MARGIN or not totals.max() <= _LARGEST_SHARE * totals.sum() < np.inf:
            loose.append(name)
        for factor in estimates["factor"].sortby(-estimates.sel(order="total_order").fillna(0)).values:
            (first, total), (of_first, of_total) = (
                part.sel(factor=factor).values for part in (estimates, margins)
            )
            rows[f"{name}: {factor}"] = {
                "first_order": first,
                "first_margin": of_first,
                "total_order": total,
                "total_margin": of_total,
            }

    failed = sum(batch.failed for batch in batches)
    problems = []
    if loose:
        problems.append(
            f"The indices of {', '.join(loose)} may be off by over {_WIDEST_MARGIN}. Use more --samples, "
            "or --log if a few huge values rule the variance."
        )
    left_out = [f"In {failed:,} of {samples:,} samples some run failed, so the indices leave them out."] * bool(
        failed
    )
    is_biased = failed > _MOST_FAILED * samples
    return Findings(
        {**groups, "scores": score_group(rows)},
        {"samples": samples, "failed_samples": failed},
        problems + (left_out if is_biased else []),
        [] if is_biased else left_out,
        ["precision", "finite states"],
    )


def _with_interval(explained: xr.DataArray, variance: xr.DataArray) -> xr.DataArray:
    """The ratio of their sums over the batches, which is NaN where nothing varies.

    Its error is the jackknife's. That stays wide where one batch holds nearly all of the variance.
    """

    def ratio_of(part: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
        return part / whole.where(whole > 0)

    ratio = ratio_of(explained.sum("batch"), variance.sum("batch"))
    others = xr.DataArray(1 - np.eye(BATCHES), dims=("left_out", "batch"))
    without_each = ratio_of(xr.dot(explained, others), xr.dot(variance, others))
    margin = _T_95 * np.sqrt(BATCHES - 1) * without_each.std("left_out", skipna=False)
    statistics = xr.concat([ratio, ratio - margin, ratio + margin], "statistic")
    return statistics.assign_coords(statistic=["estimate", "low", "high"])
