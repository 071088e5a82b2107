"""Predictive checks of a column's posterior: the bottles against replicates, drawn with the inferred errors."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.data.formats.stored_run import limit_marks
from torchbgc.likelihoods.bottles import BottleLikelihood
from torchbgc.results.findings import Findings
from torchbgc.results.groups import as_array, score_group
from torchbgc.results.misfit import Z_95, misfit
from torchbgc.systems.column.comparing import compare_bottles, comparison_group, predictive_moments
from torchbgc.systems.column.errors import BottleErrors

#: A bias is sure when under this share of so many replicates have one as large. The errors were inferred from
#: the same bottles and have taken in part of any misfit, so a right model's data fail more rarely than that.
_SURE, _REPLICATES = 0.01, 2048
#: Each variable's bottles are averaged in this many bands of depth, which hold equal counts.
_BANDS = 4
#: A bias of fewer SDs than this is no problem, however sure it is.
_LEAST_BIAS = 0.3
_ENDS = (0.025, 0.975)


class _Bias(NamedTuple):
    """That of one variable's mean profile."""

    #: The share of replicates whose bands lie further from the model.
    p_value: float
    #: The worst band's mean, in SDs, and the depths of its bottles.
    size: float
    depths: np.ndarray


def predictive_findings(
    likelihood: BottleLikelihood, parameters: Tensor, source: np.random.Generator
) -> Findings:
    """At some draws of all the parameters."""
    system = likelihood.system
    errors = likelihood.errors
    predicted = likelihood.predict(parameters)
    centres, sds = predictive_moments(errors, predicted, parameters)
    compared = compare_bottles(system, centres, sds)
    z = _standardised(errors, predicted, parameters, source)

    scores = {}
    problems = []
    for variable, bias in zip(compared, _biases(likelihood, z, parameters, source), strict=True):
        found = variable.comparison
        inside = (found.low <= variable.values) & (variable.values <= found.high)
        inside |= variable.censored & (np.abs(found.score) <= Z_95)
        scores[variable.name] = {"count": len(inside), "inside_95": inside.sum(), "p_of_bias": bias.p_value}
        if words := misfit(variable, independent=False):
            problems.append(f"{words} Check those values, and whether normal errors suit them.")
        if bias.p_value < _SURE and abs(bias.size) > _LEAST_BIAS:
            top, bottom = bias.depths.min(), bias.depths.max()
            place = f"At {top:g} m" if top == bottom else f"From {top:g} to {bottom:g} m"
            problems.append(
                f"{place}, {variable.name} lies "
                f"{'above' if bias.size > 0 else 'below'} the model by {abs(bias.size):.1f} SD on average, "
                "which independent events cannot explain. The intervals are then too narrow. `fit` names "
                "parameters to free."
            )

    standardised = as_array(torch.where(errors.censored, z[0], z.mean(0)))  # a mean of imputations is too tame
    low, high = np.quantile(as_array(predicted), _ENDS, axis=0)
    bottles = comparison_group(
        system,
        model=np.median(as_array(predicted), 0),
        model_low=low,
        model_high=high,
        bottle_low=np.concatenate([variable.comparison.low for variable in compared]),
        bottle_high=np.concatenate([variable.comparison.high for variable in compared]),
        standardised=standardised,
        residual=-standardised,
        observed=system.bottles.values_or_limits,
        censored=limit_marks(as_array(errors.censored), as_array(errors.side < 0)),
    )
    return Findings(
        {"bottles": bottles, "scores": score_group(scores)}, problems=problems, checks=["fit", "bias"]
    )


def _standardised(
    errors: BottleErrors, predicted: Tensor, parameters: Tensor, source: np.random.Generator
) -> Tensor:
    """The data less each set's predictions, in SDs. A censored value is drawn from beyond its limit."""
    from scipy.special import ndtri_exp

    z = (errors.observed - errors.scaled(predicted)) / errors.spreads(parameters).total
    side = errors.side[errors.censored]
    limits = side * z[:, errors.censored]
    log_levels = as_array(torch.special.log_ndtr(limits)) - source.exponential(size=limits.shape)
    z[:, errors.censored] = side * torch.from_numpy(ndtri_exp(log_levels))
    return z


def _biases(
    likelihood: BottleLikelihood, z: Tensor, parameters: Tensor, source: np.random.Generator
) -> list[_Bias]:
    """For each variable."""
    errors = likelihood.errors
    table = likelihood.system.bottles.table
    ranks = table.groupby("variable")["depth"].rank(method="min", pct=True)
    bands = errors.variable * _BANDS + torch.tensor(np.ceil(_BANDS * ranks.to_numpy()) - 1).long()
    counts = torch.bincount(bands, minlength=_BANDS * len(errors.variables)).view(-1, _BANDS)

    def band_means(values: Tensor) -> Tensor:
        totals = values.new_zeros(len(values), counts.numel()).index_add(1, bands, values)
        return totals.view(-1, *counts.shape) / counts.clamp_min(1)

    def distances(values: Tensor) -> Tensor:
        return (counts * band_means(values).square()).sum(2)

    of_the_data = distances(z)
    sds = errors.spreads(parameters).total
    rounds = range(max(1, _REPLICATES // len(parameters)))
    further = torch.cat([distances(errors.draw(parameters, source) / sds) >= of_the_data for _ in rounds])

    biases = []
    for number, means in enumerate(band_means(z).mean(0)):
        worst = int(means.abs().argmax())
        depths = table["depth"].to_numpy()[as_array(bands == number * _BANDS + worst)]
        biases.append(_Bias(float(further[:, number].double().mean()), float(means[worst]), depths))
    return biases
