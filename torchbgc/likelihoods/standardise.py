"""Standardise profiles, so that no variable, depth or event outweighs the others (eq. 21-24)."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbgc.errors import InputError

#: A bottle at the surface counts as this deep under a logarithm, in metres.
_SHALLOWEST = 0.5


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
        scaled = values.clamp_min(1e-12).log() if self.logarithmic else values
        return (scaled - values.new_tensor(self.expected)) / self.sd


def _spline_basis(x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    size = min(6, len(np.unique(x)))
    degree = min(3, size - 1)
    knots = np.quantile(np.unique(x), np.linspace(0, 1, size - degree + 1))
    return BSpline.design_matrix(x, np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree], degree).toarray()


def _mixed(y: np.ndarray, fixed: np.ndarray, events: np.ndarray, random: np.ndarray) -> np.ndarray | None:
    """The fitted values, or None if the fit does not converge or leaves almost no residual."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    if len(y) - len(np.unique(events)) < 2 * random.shape[1]:
        return None
    try:
        with warnings.catch_warnings(record=True):
            result = MixedLM(y, fixed, events, random).fit(method=["lbfgs", "powell"])
            fitted = np.asarray(result.fittedvalues)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return fitted if result.converged and np.std(y - fitted) > 1e-3 * np.std(y) else None


def fit_standardiser(
    name: str, values: np.ndarray, depths: np.ndarray, events: np.ndarray, logarithmic: bool, spline: bool
) -> Standardiser:
    y, x = (np.log(values), depths) if logarithmic else (values, np.log(depths.clip(_SHALLOWEST)))
    if len(y) < 4 or np.ptp(y) == 0:
        raise InputError(
            f"{name} cannot be standardised: it needs at least 4 values that are not all equal, and has "
            f"{len(y)}."
        )
    varies = np.ptp(x) > 0
    line = np.column_stack([np.ones(len(y)), (x - x.mean()) / x.std()]) if varies else np.ones((len(y), 1))
    fixed, shape = (_spline_basis(x), "spline") if spline and varies else (line, "line" if varies else "mean")
    tries = [(line, "a random intercept and slope")] * (shape == "line") + [(line[:, :1], "a random intercept")]
    why = "" if len(np.unique(events)) > 1 else " (there is a single event)"
    for random, effects in [] if why else tries:
        if (fitted := _mixed(y, fixed, events, random)) is not None:
            return Standardiser(
                logarithmic, fitted, float(np.std(y - fitted)), f"a {shape} with {effects}{why}"
            )
        why = f" (the model with {effects} could not be fitted)"
    fitted = fixed @ np.linalg.lstsq(fixed, y)[0]
    if np.std(y - fitted) < 1e-6 * np.std(y):
        return Standardiser(
            logarithmic, y * 0 + y.mean(), float(np.std(y)), f"the mean alone (a {shape} leaves no residual)"
        )
    return Standardiser(logarithmic, fitted, float(np.std(y - fitted)), f"a {shape} with no event effects{why}")


def normality(standardiser: Standardiser, values: np.ndarray) -> dict[str, float]:
    """How near the standardised data are to a standard normal."""
    from scipy import stats

    z = standardiser(torch.tensor(values)).numpy()
    with warnings.catch_warnings(action="ignore"):
        shapiro = stats.shapiro(z).pvalue
    return {
        "count": len(z),
        "mean": z.mean().round(6) + 0,
        "sd": z.std(),
        "skew": stats.skew(z),
        "kurtosis": stats.kurtosis(z),
        "shapiro_p": shapiro,
    }
