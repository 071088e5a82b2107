"""What a run found, and whether it can be trusted, from its stored groups alone."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.results.checks import chain_checks, chain_problems, failed_members, runaways
from torchbgc.results.coverage import stored_checks
from torchbgc.results.diagnostics import convergence, geweke
from torchbgc.results.summary import EarlierRun, Summary
from torchbgc.results.vectors import scalars

#: The methods whose draws are Markov chains, in results that do not say so themselves.
_FIRST_MCMC = ("pmmh", "dram")
_UNCHECKED = "Nothing was checked, so nothing shows that this result is right."
_SIMULATED = "The data are simulated, so the truth is known, and is shown beside what the run found."


def stacked(group: xr.Dataset) -> np.ndarray:
    """A group of parameters as [chains, draws, parameters]."""
    return np.stack([variable.values for variable in group.data_vars.values()], axis=-1)


def _width(values: np.ndarray) -> float:
    """The central 68% range, on the log scale if all values are positive."""
    low, high = np.quantile(values, [0.16, 0.84])
    return float(np.log(high / low) if values.min() > 0 else high - low)


def _in_scalars(tree: xr.DataTree, group: str) -> xr.Dataset:
    return scalars(tree[group].to_dataset()) if group in tree.children else xr.Dataset()


def _narrowing(posterior: xr.Dataset, prior: xr.Dataset, name: str) -> float:
    if name not in prior.data_vars:
        return np.nan
    after, before = posterior[name].values, prior[name].values
    shift = 0 if min(after.min(), before.min()) > 0 else max(after.max(), before.max())
    return _width(after - shift) / _width(before - shift)


def _parameter_table(tree: xr.DataTree, posterior: xr.Dataset, markov_chains: bool) -> pd.DataFrame:
    prior, truth = _in_scalars(tree, "prior"), _in_scalars(tree, "truth")
    names = list(map(str, posterior.data_vars))
    draws = stacked(posterior)
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    with np.errstate(over="ignore"):  # the SD under a vague prior can pass the largest float
        sd = draws.std((0, 1))
    table = pd.DataFrame({"mean": draws.mean((0, 1)), "sd": sd, "2.5%": low, "97.5%": high}, names)
    if "estimate" in tree.children:
        table = table.rename(columns={"mean": "estimate", "sd": "standard_error"})
        for column in ("estimate", "standard_error"):
            table[column] = tree["estimate"][column].values
    else:
        table["sd/prior"] = [_narrowing(posterior, prior, name) for name in names]
    if markov_chains:
        table = table.assign(**convergence(draws))
        with np.errstate(all="ignore"):
            table["tau"] = draws[..., 0].size * (table["mcse"] / table["sd"]) ** 2
        table["geweke"] = geweke(draws)
    if "truth" in tree.children:
        table["truth"] = [float(truth[name]) if name in truth.data_vars else np.nan for name in names]
        table["covered"] = (table["2.5%"] <= table["truth"]) & (table["truth"] <= table["97.5%"])
    if "estimate" not in tree.children:  # it comes last, so that programs find the others where they were
        table["median"] = np.median(draws, (0, 1))
    return table


def _labels(tree: xr.DataTree, posterior: xr.Dataset, names: pd.Index) -> pd.DataFrame:
    """The units and the meaning of these parameters. A maximum likelihood has no draws to carry them."""
    if posterior:
        stored = pd.DataFrame([posterior[name].attrs for name in names], names)
    else:
        stored = tree["estimate"].to_dataset().coords.to_dataset().to_dataframe().reindex(names)
    labels = stored.reindex(columns=["units", "long_name"]).rename(columns={"long_name": "meaning"})
    labels = labels.astype(object).fillna("").map(lambda text: " ".join(str(text).split()))
    return labels.assign(meaning=_as_meant_today(labels["meaning"], tree.attrs["model"]))


def _as_meant_today(meanings: pd.Series, model: str) -> pd.Series:
    """Results of 0.1.0 call each `mu_` of `npzd` the median of its rate. It is the median across species."""
    if not model.startswith("npzd"):
        return meanings
    corrected = meanings.str.replace(r"^median (.*)", r"\1, median across species", regex=True)
    return corrected.where(meanings.index.str.startswith("mu_"), meanings)


def has_markov_chains(tree: xr.DataTree) -> bool:
    return bool(tree.attrs.get("markov_chains", tree.attrs["method"] in _FIRST_MCMC))


def summarise(tree: xr.DataTree) -> Summary:
    attrs = tree.attrs
    facts, problems, notes = (json.loads(attrs[name]) for name in ("facts", "problems", "notes"))
    summary = Summary(f"{attrs['command']} {attrs['model']} ({attrs['method']})", problems, notes, facts)
    if "scores" in tree.children:
        summary.scores = tree["scores"].to_dataset().to_dataframe().rename_axis(None)
    summary.checks = stored_checks(tree)
    if attrs["command"] == "simulate" and "finite states" not in summary.checks and "states" in tree.children:
        _judge_ensemble(tree, summary)
    posterior = _in_scalars(tree, "posterior")
    if posterior:
        _judge_posterior(tree, posterior, summary)
    elif "estimate" in tree.children:
        columns = {"estimate": "estimate", "standard_error": "standard_error", "low": "2.5%", "high": "97.5%"}
        estimates = tree["estimate"].to_dataset().to_dataframe().rename_axis(None)
        summary.table = estimates[list(columns)].rename(columns=columns)
    if len(summary.table):
        summary.labels = _labels(tree, posterior, summary.table.index)
    if "earlier_run" in attrs:
        summary.earlier_run = EarlierRun(**json.loads(attrs["earlier_run"]))
    if "truth" in tree.children:
        summary.notes.insert(0, _SIMULATED)
    summary.checks = list(dict.fromkeys(summary.checks))
    if not summary.checks and not summary.problems:
        summary.problems.append(_UNCHECKED)
    return summary


def _judge_ensemble(tree: xr.DataTree, summary: Summary) -> None:
    """Boxes and columns are judged as they are simulated, and networks here."""
    summary.checks.append("finite states")
    states = tree["states"].to_dataset()
    if "polygon" in states.dims and (failed := failed_members(states)):
        summary.problems.append(
            f"The densities of {failed:,} members are not finite at the end. Check the growth rates."
        )


def _judge_posterior(tree: xr.DataTree, posterior: xr.Dataset, summary: Summary) -> None:
    attrs = tree.attrs
    is_forecast = attrs["command"] == "forecast"  # it carries the checks and problems of its run already
    flat = [str(name) for name, draws in tree["posterior"].items() if "improper_start" in draws.attrs]
    if flat and not is_forecast:
        summary.checks.append("runaways")
    lost = runaways(posterior)
    if lost:
        if is_forecast:
            return
        summary.problems.append(
            f"{' and '.join(lost)} {'are' if lost[1:] else 'is'} not identified: the draws grow "
            "without limit, because neither the data nor the flat prior holds them. The posterior is improper, "
            f"so no table is given. Set a proper prior, as in --prior '{lost[-1]}=Uniform(0, 20)'."
        )
        return
    markov_chains = has_markov_chains(tree)
    summary.table = _parameter_table(tree, posterior, markov_chains)
    if flat:
        summary.notes.append(
            f"The prior is flat for {', '.join(flat)}. That can leave a long, thin tail which a run misses and "
            "these checks cannot see, so prefer the centre of each posterior to its tails."
        )
    if markov_chains and not is_forecast:
        summary.checks += chain_checks(summary.facts)
        summary.problems += chain_problems(tree, summary.table, summary.facts)
