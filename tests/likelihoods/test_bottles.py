"""The likelihood of bottles with correlated errors, against SciPy's dense normal distributions."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbgc
from tests.api.test_column_inputs import DegreeDays, still_water
from torchbgc.api.binding import bind
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.systems.inputs import Inputs

DEPTH = 60.0
ERRORS = {
    "error_sd_heat": 0.7,
    "error_rho_heat": 0.6,
    "error_sd_glow": 0.3,
    "error_rho_glow": 0.8,
    "error_tilt": 0.3,
    "error_common": 0.5,
}


class Glowing(DegreeDays):
    """At 1 degree, `heat` is gain x day, and `glow` is its exponential."""

    observed = {**DegreeDays.observed, "glow": torchbgc.Profile("1")}

    def diagnose(self, v):
        return {"glow": torch.exp(v.heat)}


def bottles(source, events=3):
    days, depths = (axis.ravel() for axis in np.meshgrid(np.arange(1.0, events + 1), [3.0, 20.0, 31.0, 55.0]))
    noise = source.normal(0, 0.5, (2, len(days)))
    return pd.DataFrame(
        {"time": days, "depth": depths, "heat": days + noise[0], "glow": np.exp(days + noise[1])}
    )


def likelihood_of(table, errors, limits=None):
    model = Glowing(layers=3, depth=DEPTH).with_values(errors)
    forcing = still_water({"time": [0.0, 4.0]}, temperature=("time", [1.0, 1.0]))
    inputs = Inputs(table, forcing, reading=torchbgc.Reading(detection_limit=limits or {}))
    return BottleLikelihood(bind(model, inputs, torchbgc.Polygons(), torchbgc.Compute()))


def covariance(table, errors):
    """Entry by entry, from the manual's formula."""
    sd, rho = (
        table["variable"].map(lambda name, kind=kind: errors[f"error_{kind}_{name}"]).to_numpy()
        for kind in ("sd", "rho")
    )
    x = (table["depth"].to_numpy() / DEPTH - 0.5) * 12**0.5
    same_event, same_variable = (
        np.equal.outer(*[table[name].to_numpy()] * 2) for name in ("event", "variable")
    )
    in_depth = 1 - errors["error_tilt"] + errors["error_tilt"] * np.outer(x, x)
    shared = (
        np.outer(sd * rho**0.5, sd * rho**0.5) * in_depth * np.where(same_variable, 1, errors["error_common"])
    )
    return same_event * shared + np.diag(sd**2 * (1 - rho))


def by_scipy(system, errors, gain):
    table = system.bottles.table
    values = system.bottles.values_or_limits
    is_log = (table["variable"] == "glow").to_numpy()
    residuals = np.where(is_log, np.log(abs(values)), values) - gain * table["time"].to_numpy()
    whole = covariance(table, errors)
    censored = table["censored"].to_numpy(bool)
    total = -np.log(values[is_log & ~censored]).sum()
    for event in table["event"].unique():
        seen, hidden = ((table["event"] == event).to_numpy() & part for part in (~censored, censored))
        own = whole[np.ix_(seen, seen)]
        total += stats.multivariate_normal.logpdf(residuals[seen], cov=own) if seen.any() else 0
        if hidden.any():
            slopes = np.linalg.solve(own, whole[np.ix_(seen, hidden)]).T
            left = whole[np.ix_(hidden, hidden)] - slopes @ whole[np.ix_(seen, hidden)]
            side = np.where(table["above"][hidden], -1, 1)
            total += stats.multivariate_normal.logcdf(
                side * residuals[hidden],
                side * (slopes @ residuals[seen]),
                np.outer(side, side) * left,
                abseps=1e-7,
            )
    return total


def at(likelihood, gains):
    parameters = likelihood.system.space.complete(torch.as_tensor(gains, dtype=torch.float64)[:, None])
    return likelihood(parameters, torch.zeros(len(parameters), 2)).log_likelihood


@pytest.mark.parametrize("changes", [{}, {"error_rho_heat": 0, "error_tilt": 0}, {"error_common": 1}])
def test_measured_bottles_have_the_density_of_one_normal(changes):
    errors = ERRORS | changes
    likelihood = likelihood_of(bottles(np.random.default_rng(0)), errors)
    wanted = [by_scipy(likelihood.system, errors, gain) for gain in (0.8, 1.1)]
    assert at(likelihood, [0.8, 1.1]).tolist() == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("limits", [{"heat": 1.5}, {"glow": 9.0}, {"heat": 2.2, "glow": 9.0}])
def test_censored_bottles_have_the_probability_of_lying_below_their_limits(limits):
    """With both limits, the whole first event is censored."""
    likelihood = likelihood_of(bottles(np.random.default_rng(1)), ERRORS, limits)
    assert likelihood.errors.censored.sum() >= 4
    wanted = [by_scipy(likelihood.system, ERRORS, gain) for gain in (0.9, 1.2)]
    assert at(likelihood, [0.9, 1.2]).tolist() == pytest.approx(wanted, abs=0.02)


def test_bottles_may_lie_above_a_limit_as_well_as_below():
    table = bottles(np.random.default_rng(1))
    table["heat"] = [">2.4" if heat > 2.4 else heat for heat in table["heat"]]
    likelihood = likelihood_of(table, ERRORS, {"glow": 6.0})
    assert (likelihood.errors.side < 0).sum() >= 3
    wanted = [by_scipy(likelihood.system, ERRORS, gain) for gain in (0.7, 1.2)]
    assert at(likelihood, [0.7, 1.2]).tolist() == pytest.approx(wanted, abs=0.02)


def test_the_gradient_holds_with_censored_bottles():
    likelihood = likelihood_of(bottles(np.random.default_rng(2)), ERRORS, {"heat": 2.2})
    gain = torch.tensor([1.1], dtype=torch.float64, requires_grad=True)
    at(likelihood, gain).backward()
    below, above = at(likelihood, [1.1 - 1e-5, 1.1 + 1e-5]).tolist()
    assert gain.grad.item() == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_drawn_errors_have_the_same_covariance():
    likelihood = likelihood_of(bottles(np.random.default_rng(3), events=2), ERRORS)
    count = 40_000
    parameters = likelihood.system.space.typical_parameters().repeat(count, 1)
    drawn = likelihood.errors.draw(parameters, np.random.default_rng(4)).numpy()
    wanted = covariance(likelihood.system.bottles.table, ERRORS)
    standard_errors = np.sqrt((np.outer(wanted.diagonal(), wanted.diagonal()) + wanted**2) / count)
    assert np.abs((np.cov(drawn.T) - wanted) / standard_errors).max() < 4.5


@pytest.mark.parametrize("errors", [{"error_rho_heat": 1}, {"error_sd_glow": 0}])
def test_a_bottle_needs_an_error_of_its_own(errors):
    with pytest.raises(torchbgc.InputError, match="an error of its own"):
        likelihood_of(bottles(np.random.default_rng(0)), errors)
