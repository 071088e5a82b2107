"""The combinations of parameters that the data determine, from a least-squares fit's covariance."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from torchbgc.methods.descent import UnitBox
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array

#: A direction is determined if its standard error is under this share of the box.
_DETERMINED = 0.1
#: The variance of a point that lies anywhere in the box. No term is less certain than that.
_OF_THE_BOX = 1 / 12
#: Terms are left out of a combination for as long as its standard error grows by less than this factor.
_MOST_LOST = 1.5


class _Combination(NamedTuple):
    #: The parameter that it is solved for, and the weight of each in the box.
    leading: int
    weights: np.ndarray


def combination_findings(box: UnitBox, unit: np.ndarray, covariance: np.ndarray) -> Findings:
    """From the estimate and its covariance in the box. Where that has a logarithm, so has a combination."""
    variances, directions = np.linalg.eigh(covariance)
    bounded = directions * variances.clip(0, _OF_THE_BOX) @ directions.T
    combinations = [_pruned(one, bounded) for one in _echelon(directions[:, variances < _DETERMINED**2].T)]
    if not combinations:
        return Findings(notes=["The data determine no combination of the parameters."])

    low, spans = as_array(box.low), as_array(box.high - box.low)
    weights = np.array([one.weights * spans[one.leading] for one in combinations])
    coefficients = weights / spans
    values = coefficients @ (low + unit * spans)
    errors = np.sqrt((weights @ bounded * weights).sum(1))
    names = box.space.names
    terms = [f"log({name})" if is_log else name for name, is_log in zip(names, box.logarithmic, strict=True)]
    variables = {
        "coefficient": (("combination", "term"), coefficients),
        "value": ("combination", values),
        "standard_error": ("combination", errors),
    }
    groups = {"combinations": xr.Dataset(variables, {"term": terms})}
    if len(combinations) == len(names):
        return Findings(groups)
    sums = [_in_words(one.leading, row, terms) for one, row in zip(combinations, coefficients, strict=True)]
    lines = [
        f"{words} = {value:.3g} ± {error:.2g}" for words, value, error in zip(sums, values, errors, strict=True)
    ]
    return Findings(
        groups, notes=[f"With each parameter within its range, the data determine: {'; '.join(lines)}."]
    )


def _echelon(rows: np.ndarray) -> list[_Combination]:
    """The same span, in which each row has a parameter that no other has."""
    from scipy.linalg import qr

    if not len(rows):
        return []
    leading = np.sort(qr(rows, mode="r", pivoting=True)[1][: len(rows)])
    return list(map(_Combination, leading, np.linalg.solve(rows[:, leading], rows)))


def _pruned(combination: _Combination, covariance: np.ndarray) -> _Combination:
    weights = combination.weights.copy()
    most = _MOST_LOST**2 * (weights @ covariance @ weights)
    for column in np.argsort(np.abs(weights)):
        shorter = np.where(np.arange(len(weights)) == column, 0, weights)
        if column != combination.leading and shorter @ covariance @ shorter <= most:
            weights = shorter
    return combination._replace(weights=weights)


def _in_words(leading: int, coefficients: np.ndarray, terms: list[str]) -> str:
    others = [n for n in np.flatnonzero(coefficients) if n != leading]
    rest = [f"{'+' if coefficients[n] > 0 else '-'} {abs(coefficients[n]):.3g} {terms[n]}" for n in others]
    return " ".join([terms[leading], *rest])
