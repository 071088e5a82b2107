"""The checks that all methods share.

They need only a run's stored groups, so they run whenever it is opened.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.results.diagnostics import FEWEST_TO_COMPARE, longest_stay
from torchbgc.results.vectors import scalars

#: Beyond these, chains give intervals that are wrong, and not merely rough. Sampling aims well inside them.
TRUSTED_R_HAT, TRUSTED_ESS = 1.05, 100
#: Under a flat prior, draws this many times their start are taken to have no limit.
_RUNAWAY = 1000
#: A chain is stuck if it stays put for this many draws, and for this share of them all.
_STUCK_DRAWS, _STUCK_SHARE = 20, 0.1
#: With a log-likelihood noisier than this SD, a chain hardly ever leaves a lucky estimate.
NOISIEST_SD = 3
#: The remedies multiply draws or particles by this, which halves a Monte Carlo error.
_MORE = 4
_FEWEST_ADVISED = 500
_IN_A_ROW = "in a row. Use a longer --warmup. If the likelihood is a random estimate, make it less noisy."


def remedy_for_noise(particles: float | None) -> str:
    if particles is None:
        return "Make the likelihood less noisy."
    return f"Use more particles, such as --particles {_MORE * particles}."


def failed_members(states: xr.Dataset) -> int:
    """How many members of an ensemble end with a value that is not finite."""
    last = states.isel(time=-1).to_dataarray()
    finite = last.copy(data=np.isfinite(last.values))
    return int((~finite).any(set(last.dims) - {"chain", "draw"}).sum())


def runaways(posterior: xr.Dataset) -> list[str]:
    """The parameters with an improper prior that ran far past where they started."""
    lost = []
    for name, draws in posterior.data_vars.items():
        if "improper_start" in draws.attrs:
            limit = _RUNAWAY * max(abs(draws.attrs["improper_start"]), 1)
            if not np.quantile(np.abs(draws.values), 0.975) < limit:
                lost.append(str(name))
    return lost


def chain_checks(facts: Mapping[str, float]) -> list[str]:
    """The names of what `chain_problems` looks at."""
    return ["R-hat", "ESS", "sticking", *(["noise"] if "log_likelihood_sd" in facts else [])]


def chain_problems(tree: xr.DataTree, table: pd.DataFrame, facts: Mapping[str, float]) -> list[str]:
    """`table` has each parameter's R-hat and bulk ESS."""
    draws = tree["posterior"].sizes["draw"]
    run_longer = f"Run longer, with --resume --draws {max(_MORE * draws, _FEWEST_ADVISED)}."
    less_noise = remedy_for_noise(facts.get("particles"))
    problems = []

    apart = ", ".join(table.index[~(table["r_hat"] <= TRUSTED_R_HAT)])
    if draws < FEWEST_TO_COMPARE:
        problems.append(f"Chains of under {FEWEST_TO_COMPARE} draws cannot be compared. {run_longer}")
    elif apart:
        problems.append(
            f"The chains do not agree on {apart} (R-hat is not under {TRUSTED_R_HAT}). {run_longer}"
        )
    few = ", ".join(table.index[~(table["ess_bulk"] >= TRUSTED_ESS)])
    if few:
        problems.append(f"There are fewer than {TRUSTED_ESS} effective draws of {few}. {run_longer}")

    if is_stuck(_trace(tree)):
        chain, stay = longest_stay(_trace(tree))
        noisy = "log_likelihood_sd" in facts or "particles" in facts
        cause = f"after a lucky likelihood. {less_noise}" if noisy else _IN_A_ROW
        problems.append(f"Chain {chain} stuck for {stay} of {draws} draws {cause}")
    noise = facts.get("log_likelihood_sd", 0)
    if noise > NOISIEST_SD:
        problems.append(f"The log-likelihood's noise has an SD of {noise:.1f}; near 1 is right. {less_noise}")
    return problems


def is_stuck(trace: np.ndarray) -> bool:
    """Whether any chain of [chains, draws] stayed put for long."""
    return longest_stay(trace)[1] >= max(_STUCK_DRAWS, _STUCK_SHARE * trace.shape[1])


def _trace(tree: xr.DataTree) -> np.ndarray:
    """Something that changes whenever a chain moves, as [chains, draws]."""
    if "sample_stats" in tree.children and "log_likelihood_estimate" in tree["sample_stats"].data_vars:
        return tree["sample_stats"].dataset["log_likelihood_estimate"].values
    return np.sum(
        [draws.values for draws in scalars(tree["posterior"].to_dataset()).data_vars.values()], axis=0
    )
