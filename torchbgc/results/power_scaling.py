"""How far each posterior leans on the prior and on the data, by power-scaling (Kallioinen et al. 2024)."""

import numpy as np
import xarray as xr

from torchbgc.errors import InputError
from torchbgc.quiet import quietly
from torchbgc.results.findings import Findings
from torchbgc.results.groups import score_group
from torchbgc.results.vectors import scalars

#: The powers that are tried, and the sensitivity that counts. All are the authors' own.
_POWERS = (1 / 1.01, 1.01)
SENSITIVE = 0.05
#: With fewer draws, the Monte Carlo error of a sensitivity is well above that.
_FEWEST_DRAWS = 100


def power_scaling(posterior: xr.Dataset, log_prior: np.ndarray, log_likelihood: np.ndarray | None) -> Findings:
    """The log densities are joint ones, as [chains, draws]."""
    if log_prior.size < _FEWEST_DRAWS:
        raise InputError(
            f"Power-scaling needs at least {_FEWEST_DRAWS} draws, and this run has {log_prior.size}."
        )
    draws = {str(name): values.values for name, values in scalars(posterior).data_vars.items()}
    to_the_prior = _sensitivities(draws, log_prior)
    to_the_data = (
        dict.fromkeys(draws, np.nan) if log_likelihood is None else _sensitivities(draws, log_likelihood)
    )

    leaning = [name for name in draws if to_the_prior[name] >= SENSITIVE]
    notes = []
    if weak := [name for name in leaning if to_the_data[name] < SENSITIVE]:
        notes.append(f"These rest on the prior, and the data say little of them: {', '.join(weak)}.")
    if torn := [name for name in leaning if to_the_data[name] >= SENSITIVE]:
        notes.append(f"These lean on both the prior and the data, which may be in conflict: {', '.join(torn)}.")
    if log_likelihood is None:
        notes.append("The run holds no log-likelihood for its draws, so only the prior was scaled.")
    if not leaning:
        notes.append("No posterior leans much on the prior's shape. Its limits are not put to the test.")
    rows = {name: {"prior": to_the_prior[name], "likelihood": to_the_data[name]} for name in draws}
    return Findings({"scores": score_group(rows)}, {"leaning_on_the_prior": len(leaning)}, notes=notes)


def _sensitivities(draws: dict[str, np.ndarray], log_density: np.ndarray) -> dict[str, float]:
    from arviz_stats.base import array_stats

    with quietly(), np.errstate(all="ignore"):
        lower, upper = _POWERS
        scaled = _weights(log_density, lower), _weights(log_density, upper), lower, upper
        return {name: float(array_stats.power_scale_sense(own, *scaled)) for name, own in draws.items()}


def _weights(log_density: np.ndarray, power: float) -> np.ndarray:
    from arviz_stats.base import array_stats

    try:
        log_weights = array_stats.power_scale_lw(log_density.ravel(), alpha=power)
    except ValueError:  # the largest are all the same, as under a uniform prior, so there is no tail to smooth
        log_weights = (power - 1) * log_density
    weights = np.exp(log_weights - log_weights.max()).reshape(log_density.shape)
    return weights / weights.sum()
