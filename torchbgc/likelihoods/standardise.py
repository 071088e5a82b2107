"""Standardise profiles, so that no variable, depth or event outweighs the others (eq. 21-24)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbgc.errors import InputError
from torchbgc.modelling.column import ColumnModel
from torchbgc.quiet import quietly

#: A bottle at the surface counts as this deep under a logarithm, in metres.
_SHALLOWEST = 0.5
#: The model's output counts as at least this under a logarithm, so that a tracer that runs out
#: costs a finite sum. In tiny units it is this share of the least expected value instead.
_LEAST_VALUE, _LEAST_SHARE = 1e-12, 1e-9
#: A line takes two values, and the scatter about it needs two more.
_FEWEST_VALUES = 4
#: A cubic spline with this many coefficients can follow a deep maximum, and not the noise.
_SPLINE_SIZE = 6
#: A fit whose residual is below this share of the data's SD has fitted the noise: with event
#: effects, and without.
_OVERFITTED, _EXACT = 1e-3, 1e-6


@dataclass
class Standardiser:
    logarithmic: bool
    #: The regression's value at each bottle, and the SD of the data about it.
    expected: np.ndarray
    sd: float
    #: Which regression was used, and why if it was not the first choice.
    method: str

    def __call__(self, values: Tensor) -> Tensor:
        """Eq. 23 or 24, for the data and the model's output alike, as [..., bottles]."""
        if self.logarithmic:
            values = values.clamp_min(
                min(_LEAST_VALUE, _LEAST_SHARE * float(np.exp(self.expected.min())))
            ).log()
        return (values - values.new_tensor(self.expected)) / self.sd


def _spline_basis(x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    size = min(_SPLINE_SIZE, len(np.unique(x)))
    degree = min(3, size - 1)
    knots = np.quantile(np.unique(x), np.linspace(0, 1, size - degree + 1))
    return BSpline.design_matrix(x, np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree], degree).toarray()


def _mixed(y: np.ndarray, fixed: np.ndarray, events: np.ndarray, random: np.ndarray) -> np.ndarray | None:
    """The fitted values, or None if the fit does not converge or leaves almost no residual."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    if len(y) - len(np.unique(events)) < 2 * random.shape[1]:
        return None
    try:
        with quietly():
            result = MixedLM(y, fixed, events, random).fit(method=["lbfgs", "powell"])
            fitted = np.asarray(result.fittedvalues)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return fitted if result.converged and np.std(y - fitted) > _OVERFITTED * np.std(y) else None


def fit_standardiser(
    name: str, values: np.ndarray, depths: np.ndarray, events: np.ndarray, logarithmic: bool, spline: bool
) -> Standardiser:
    """Regress on depth, with as many effects for each event as can be fitted."""
    y = np.log(values) if logarithmic else values
    x = depths if logarithmic else np.log(depths.clip(_SHALLOWEST))
    if len(y) < _FEWEST_VALUES or np.ptp(y) == 0:
        raise InputError(
            f"{name} cannot be standardised: it needs at least {_FEWEST_VALUES} values that are not all equal, "
            f"and has {len(y)}."
        )

    def about(fitted: np.ndarray, method: str) -> Standardiser:
        return Standardiser(logarithmic, fitted, float(np.std(y - fitted)), method)

    shape, fixed = _depth_terms(x, spline)
    random_effects = {"a random intercept and slope": fixed} if shape == "line" else {}
    random_effects["a random intercept"] = np.ones((len(y), 1))
    why = ""
    if len(np.unique(events)) == 1:
        random_effects = {}
        why = " (there is a single event)"
    for effects, random in random_effects.items():
        fitted = _mixed(y, fixed, events, random)
        if fitted is not None:
            return about(fitted, f"a {shape} with {effects}{why}")
        why = f" (the model with {effects} could not be fitted)"
    fitted = fixed @ np.linalg.lstsq(fixed, y)[0]
    if np.std(y - fitted) < _EXACT * np.std(y):
        return about(np.full_like(y, y.mean()), f"the mean alone (a {shape} leaves no residual)")
    return about(fitted, f"a {shape} with no event effects{why}")


def _depth_terms(x: np.ndarray, spline: bool) -> tuple[str, np.ndarray]:
    """The name of the regression's shape, and its design matrix."""
    if np.ptp(x) == 0:
        return "mean", np.ones((len(x), 1))
    if spline:
        return "spline", _spline_basis(x)
    return "line", np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])


def standardisers(model: ColumnModel, bottles: pd.DataFrame) -> dict[str, Standardiser]:
    """One for each variable in a table of bottles."""
    return {
        name: fit_standardiser(
            name,
            rows["value"].to_numpy(),
            rows["depth"].to_numpy(),
            rows["event"].to_numpy(),
            model.observed[name].logarithmic,
            model.standardise == "spline",
        )
        for name, rows in bottles.groupby("variable", sort=False)
    }


def normality(standardiser: Standardiser, values: np.ndarray) -> dict[str, float]:
    """How near the standardised data are to a standard normal."""
    from scipy import stats

    z = standardiser(torch.tensor(values)).numpy()
    with quietly():
        shapiro = stats.shapiro(z).pvalue
    return {
        "count": len(z),
        "mean": z.mean().round(6) + 0,
        "sd": z.std(),
        "skew": stats.skew(z),
        "kurtosis": stats.kurtosis(z),
        "shapiro_p": shapiro,
    }
