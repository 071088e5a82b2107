"""What a run found, and whether it can be trusted, from its stored groups alone."""

import html
import json
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.results.checks import chain_checks, chain_problems, failed_members, runaways
from torchbgc.results.coverage import INHERITED, in_words, stored_checks
from torchbgc.results.diagnostics import convergence, geweke
from torchbgc.results.vectors import scalars

#: The methods whose draws are Markov chains, in results that do not say so themselves.
_FIRST_MCMC = ("pmmh", "dram")
_UNCHECKED = "Nothing was checked, so nothing shows that this result is right."


@dataclass
class Summary:
    title: str
    #: Reasons not to trust the run, and other things to know, in plain words.
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    #: One row for each parameter. It is empty if the posterior does not exist.
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The names of the checks that ran, whether or not they passed. The verdict covers nothing else.
    checks: list[str] = field(default_factory=list)

    @property
    def trusted(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        return "The checks found no reason to distrust this run." if self.trusted else "Do not trust this run."

    def to_dict(self) -> dict[str, Any]:
        """For JSON, which has no NaN or infinity: those become null, and minus infinity "-inf"."""
        tables = {"parameters": self.table.to_dict("index"), "scores": self.scores.to_dict("index")}
        verdict = {"trusted": self.trusted, "checks": in_words(self.checks), "warnings": self.problems}
        text = json.dumps({**self.facts, **verdict, "notes": self.notes, **tables})
        return json.loads(text, parse_constant=lambda word: "-inf" if word == "-Infinity" else None)

    def shown_checks(self) -> list[str]:
        """A sentence for the run's own checks, and one for those of the run that a forecast starts from."""
        own = [name for name in self.checks if not name.startswith(INHERITED)]
        earlier = [name.removeprefix(INHERITED) for name in self.checks if name.startswith(INHERITED)]
        lists = {"Checked": own, "Checked in the run that this forecast starts from": earlier}
        lines = [f"{opening}: {'; '.join(in_words(names))}." for opening, names in lists.items() if names]
        return [*lines[:-1], f"{lines[-1]} Nothing else was checked."] if lines else []

    def shown_facts(self) -> dict[str, str]:
        return {
            name.replace("_", " "): f"{v:.6g}" if isinstance(v, float) else str(v)
            for name, v in self.facts.items()
        }

    def shown_tables(self) -> list[pd.DataFrame]:
        return [_rounded(table) for table in (self.table, self.scores) if len(table)]

    def __repr__(self) -> str:
        facts = ", ".join(f"{name} {value}" for name, value in self.shown_facts().items())
        parts = [
            self.title,
            textwrap.fill(facts, 100),
            *("\n" + t.to_string() for t in self.shown_tables()),
            "",
        ]
        parts += [_wrapped(line) for line in self.notes + self.shown_checks()] + [self.verdict]
        return "\n".join(
            parts + [textwrap.fill(p, 100, initial_indent="- ", subsequent_indent="  ") for p in self.problems]
        )

    def _repr_html_(self) -> str:
        facts = ", ".join(f"{name} {value}" for name, value in self.shown_facts().items())
        lines = "".join(f"<li>{html.escape(line)}</li>" for line in self.problems + self.notes)
        head = (
            f"<p><b>{html.escape(self.title)}</b>: "
            f"{html.escape(facts)}</p><p><b>{self.verdict}</b></p><ul>{lines}</ul>"
        )
        head += "".join(f"<p>{html.escape(line)}</p>" for line in self.shown_checks())
        return head + "".join(table.to_html() for table in self.shown_tables())


def _wrapped(note: str) -> str:
    """Flags to type stay on one line, so that they can be copied."""
    words, colon, flags = note.partition(": --")
    return textwrap.fill(words, 100) + (f":\n    --{flags}" if colon else "")


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    forms = {
        "r_hat": ".3f",
        "ess_bulk": ".0f",
        "ess_tail": ".0f",
        "geweke": ".2f",
        "sd/prior": ".2f",
        "tau": ".1f",
    }
    forms |= {"mcse": ".2g", "count": ".0f", "inside_95": ".0f"}

    def shown(column: pd.Series) -> pd.Series:
        form = forms.get(str(column.name), ".4g")
        return column.map(
            lambda v: ("-" if np.isnan(v) else format(v, form)) if isinstance(v, float) else str(v)
        )

    return table.apply(shown)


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


def _parameter_table(tree: xr.DataTree, markov_chains: bool) -> pd.DataFrame:
    posterior, prior, truth = (_in_scalars(tree, group) for group in ("posterior", "prior", "truth"))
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
    return table


def summarise(tree: xr.DataTree) -> Summary:
    attrs = tree.attrs
    facts, problems, notes = (json.loads(attrs[name]) for name in ("facts", "problems", "notes"))
    summary = Summary(f"{attrs['command']} {attrs['model']} ({attrs['method']})", problems, notes, facts)
    if "scores" in tree.children:
        summary.scores = tree["scores"].to_dataset().to_dataframe().rename_axis(None)
    summary.checks = stored_checks(tree)
    if attrs["command"] == "simulate" and "finite states" not in summary.checks and "states" in tree.children:
        _judge_ensemble(tree, summary)
    if "posterior" in tree.children and tree["posterior"].data_vars:
        _judge_posterior(tree, summary)
    elif attrs["method"] == "mle":
        columns = {"estimate": "estimate", "standard_error": "standard_error", "low": "2.5%", "high": "97.5%"}
        estimates = tree["estimate"].to_dataset().to_dataframe().rename_axis(None)
        summary.table = estimates[list(columns)].rename(columns=columns)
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


def _judge_posterior(tree: xr.DataTree, summary: Summary) -> None:
    attrs = tree.attrs
    is_forecast = attrs["command"] == "forecast"  # it carries the checks and problems of its run already
    flat = [str(name) for name, draws in tree["posterior"].items() if "improper_start" in draws.attrs]
    if flat and not is_forecast:
        summary.checks.append("runaways")
    lost = runaways(_in_scalars(tree, "posterior"))
    if lost:
        if is_forecast:
            return
        summary.problems.append(
            f"{' and '.join(lost)} {'are' if lost[1:] else 'is'} not identified: the draws grow "
            "without limit, because neither the data nor the flat prior holds them. The posterior is improper, "
            f"so no table is given. Set a proper prior, as in --prior '{lost[-1]}=Uniform(0, 20)'."
        )
        return
    markov_chains = bool(attrs.get("markov_chains", attrs["method"] in _FIRST_MCMC))
    summary.table = _parameter_table(tree, markov_chains)
    if flat:
        summary.notes.append(
            f"The prior is flat for {', '.join(flat)}. That can leave a long, thin tail which a run misses and "
            "these checks cannot see, so prefer the centre of each posterior to its tails."
        )
    if markov_chains:
        summary.checks += chain_checks(summary.facts)
        summary.problems += chain_problems(tree, summary.table, summary.facts)
