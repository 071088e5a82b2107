"""The groups that ArviZ's checks read: pointwise log-likelihoods, and replicates beside the data."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from torchbgc.data.formats.stored_run import ABOVE, BELOW
from torchbgc.quiet import quietly
from torchbgc.results.findings import Groups
from torchbgc.results.groups import Array, DrawAxes, as_array

#: A Pareto tail needs five draws, which is a fifth of these.
_FEWEST_TO_SMOOTH = 25
#: As from `time_axis`.
Coordinate = tuple[str, np.ndarray, dict[str, str]]


def log_likelihood_group(
    terms: Array, axes: DrawAxes, quantities: np.ndarray, times: Coordinate, conditional_on: str
) -> xr.Dataset:
    """From [members, observations]. It has one variable, so that `az.loo` need not be told which."""
    _, values, attributes = times
    coordinates = {
        **axes.coordinates,
        "quantity": ("observation", np.asarray(quantities, dtype=str)),
        "time": ("observation", values, attributes),
    }
    variable = xr.Variable(
        ("chain", "draw", "observation"), axes.split(as_array(terms)), {"conditional_on": conditional_on}
    )
    return xr.Dataset({"observed": variable}, coordinates)


def left_out(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [draws, count]: each term's log density under the posterior without it, and the Pareto k of that.

    This is Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017).
    """
    from arviz_stats.base import array_stats

    terms = np.asarray(terms, dtype=float)
    with quietly(), np.errstate(all="ignore"):
        densities = np.log(len(terms)) - special.logsumexp(-terms, axis=0)
        shapes = np.full(terms.shape[1], np.nan)
        for column, own in enumerate(terms.T):
            if len(own) >= _FEWEST_TO_SMOOTH and np.isfinite(own).all():
                try:
                    densities[column], shapes[column], _ = array_stats.loo(own[None])
                except ValueError:  # the largest weights are all the same
                    continue
    return densities, shapes


def summed_by(terms: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [draws, count] to a sum for each distinct label, and those labels in order."""
    distinct, places = np.unique(labels, return_inverse=True)
    sums = np.zeros((len(distinct), len(terms)))
    np.add.at(sums, places, terms.T)
    return sums.T, distinct


def one_step_group(terms: Array, times: Coordinate, found_by: str) -> xr.Dataset:
    """From each row's log density given the earlier rows, as [draws, rows].

    The parameters are those that the other times' terms support, so a score is not flattered by its own data.
    """
    _, values, attributes = times
    sums, distinct = summed_by(as_array(terms), values)
    scores = xr.Variable("time", left_out(sums)[0], {"found_by": found_by})
    return xr.Dataset({"score": scores}, {"time": ("time", distinct, attributes)})


def replicates_like(observed: xr.Dataset, drawn: Mapping[str, Array], axes: DrawAxes) -> xr.Dataset:
    """From [members, values] for each name."""
    variables = {
        name: (("chain", "draw", *observed[name].dims), axes.split(as_array(values)), observed[name].attrs)
        for name, values in drawn.items()
    }
    return xr.Dataset(variables, {**observed.coords, **axes.coordinates})


def marked_replicates(groups: Mapping[str, xr.Dataset]) -> Groups:
    """The predictive groups, with an `X_censored` wherever the data have one. X stays as it was drawn."""
    observed = groups.get("observed_data", xr.Dataset())
    marked = {}
    for group in groups.keys() & {"posterior_predictive", "prior_predictive"}:
        marks = {
            f"{name}_censored": _marks(drawn, observed[name].values, observed[f"{name}_censored"].values)
            for name, drawn in groups[group].data_vars.items()
            if f"{name}_censored" in observed.data_vars
        }
        marked[group] = groups[group].assign(marks)
    return marked


def _marks(drawn: xr.DataArray, values: np.ndarray, marks: np.ndarray) -> xr.Variable:
    """A measured value takes the limit of the nearest censored one, unless it lies beyond that."""
    found = np.zeros(drawn.shape, dtype="int8")
    for side, sign in ((BELOW, 1), (ABOVE, -1)):
        if len(places := np.flatnonzero(marks == side)):
            nearest = np.interp(np.arange(len(marks)), places, np.arange(len(places))).round().astype(int)
            limits = np.minimum(sign * values[places[nearest]], sign * values)
            found[sign * drawn.values < limits] = side
    return xr.Variable(drawn.dims, found)
