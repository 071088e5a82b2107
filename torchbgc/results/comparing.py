"""Set runs on the same data side by side, from their stored groups alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from torchbgc.errors import InputError
from torchbgc.results.findings import Findings
from torchbgc.results.groups import score_group
from torchbgc.results.misfit import ADVICE
from torchbgc.results.run import Run

#: Values that have been through float32 or a change of units still agree this well.
_SAME_VALUE = 1e-6
#: A lead in log evidence counts from so many of its standard errors.
_CLEAR_LEAD = 3
#: A one-step score knows more of the parameters than the evidence does, so it lies above that, or by chance a
#: little below.
_MOST_SHORTFALL = 3
_FILTERS = ("particle", "guided", "gaussian", "ukf")


class _Series(NamedTuple):
    """One observed variable."""

    values: np.ndarray
    marks: np.ndarray
    #: Its times, and any depths or sites.
    places: dict[str, np.ndarray]


def require_the_same_data(runs: Mapping[str, Run]) -> None:
    """Two models may have their own names for a variable."""
    (first_name, first), *others = ((name, _observed(run)) for name, run in runs.items())
    for name, other in others:
        for one, another, owner in ((first, other, first_name), (other, first, name)):
            for variable, series in one.items():
                if all(_difference(series, candidate) for candidate in another.values()):
                    cause = _difference(series, another[variable]) if variable in another else None
                    raise InputError(
                        f"{first_name} and {name} were not run on the same data: "
                        + (f"for {variable}, {cause}." if cause else f"only {owner} has {variable}.")
                    )


def _observed(run: Run) -> dict[str, _Series]:
    data = run["observed_data"]
    found = {}
    for name, values in data.data_vars.items():
        if not str(name).endswith("_censored") or str(name).removesuffix("_censored") not in data:
            kinds = {str(coordinate).partition("_")[0]: at.values for coordinate, at in values.coords.items()}
            places: dict[str, np.ndarray] = {
                kind: kinds[kind] for kind in ("time", "depth", "site") if kind in kinds
            }
            marks = data.get(f"{name}_censored", xr.zeros_like(values))
            order = np.lexsort([values.values, *places.values()])  # the rows' order in a file is no difference
            places = {kind: at[order] for kind, at in places.items()}
            found[str(name)] = _Series(values.values[order], marks.values[order], places)
    return found


def _difference(one: _Series, other: _Series) -> str | None:
    if len(one.values) != len(other.values):
        return f"one has {len(one.values)} values and the other {len(other.values)}"
    for kind in one.places | other.places:
        if (
            kind not in one.places
            or kind not in other.places
            or not _agree(one.places[kind], other.places[kind])
        ):
            return f"the {kind}s differ"
    if not np.array_equal(one.marks, other.marks):
        return "other values are censored"
    return None if _agree(one.values, other.values) else "the values differ, or their units do"


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    if "M" in (one.dtype.kind, other.dtype.kind):
        return one.dtype.kind == other.dtype.kind and bool((abs(one - other) < np.timedelta64(1, "s")).all())
    if one.dtype.kind in "fi":
        return bool(np.allclose(one, other, rtol=_SAME_VALUE, atol=0))
    return bool((one == other).all())


def comparison(runs: Mapping[str, Run]) -> Findings:
    """The best comes first: by its evidence if all have one, and otherwise by its one-step score."""
    evidence = {name: _evidence(run) for name, run in runs.items()}
    found = {name: _one_step_scores(run) for name, run in runs.items()}
    scores = {
        name: own.sortby("site") if "site" in own.coords else own
        for name, own in found.items()
        if own is not None
    }
    has_evidence = [name for name in runs if not math.isnan(evidence[name][0])]
    is_by_evidence = len(has_evidence) == len(runs) or len(scores) < len(runs)
    if is_by_evidence:
        order = sorted(runs, key=lambda name: -np.nan_to_num(evidence[name][0], nan=-math.inf))
    else:
        order = sorted(runs, key=lambda name: -float(scores[name].sum()))
    scores = {name: scores[name] for name in order if name in scores}

    rows: dict[str, dict[str, float]] = {name: {} for name in order}
    total = special.logsumexp([evidence[name][0] for name in has_evidence]) if has_evidence else math.nan
    for name, (log_evidence, error) in evidence.items():
        rows[name] |= {"log_evidence": log_evidence, "se": error, "probability": math.exp(log_evidence - total)}
    for name, columns in _score_columns(scores).items():
        rows[name] |= columns
    for name, run in runs.items():
        rows[name] |= {"aic": run.facts["aic"]} if "aic" in run.facts else {}

    groups = {"scores": score_group(rows)}
    if scores:
        along = next(iter(scores.values()))
        stacked = xr.Variable(("run", "time"), np.stack([one.values for one in scores.values()]))
        groups["one_step_scores"] = xr.Dataset({"score": stacked}, {**along.coords, "run": list(scores)})
    said = [f"In {name}: {problem}" for name, run in runs.items() for problem in run.summary().problems]
    misfits = [one for one in said if one.endswith(ADVICE)]  # they fault a model, and not its score
    problems = [one for one in said if one not in misfits]
    notes = _notes(runs, evidence, scores) + misfits
    facts = {"best": order[0], "ranked_by": "evidence" if is_by_evidence else "one-step scores"}
    return Findings(groups, facts, problems, notes, ["compared runs"])


def _evidence(run: Run) -> tuple[float, float]:
    """With its standard error. A filter leaves no parameter free, so its likelihood is its evidence."""
    facts = run.facts
    if run.tree.attrs["method"] in _FILTERS:
        return facts["log_likelihood"], math.nan
    return facts.get("log_evidence", math.nan), facts.get("log_evidence_se", math.nan)


def _one_step_scores(run: Run) -> xr.DataArray | None:
    if "one_step_scores" in run:
        return run["one_step_scores"]["score"]
    if "filter" not in run or "posterior" in run or "network" in run:
        return None
    rows = run["filter"]["log_likelihood_increment"]
    places = [rows[name].values for name in ("time", "site") if name in rows.coords]
    firsts = np.flatnonzero(np.r_[True, np.any([at[1:] != at[:-1] for at in places], 0)])
    fitted = run["estimate"].sizes["parameter"] if "estimate" in run else 0
    return rows.isel(time=firsts).copy(data=np.add.reduceat(rows.values, firsts) - fitted / len(firsts))


def _score_columns(scores: Mapping[str, xr.DataArray]) -> dict[str, dict[str, float]]:
    """A gap's standard error takes the times as independent, as a right model's one-step errors are."""
    columns = {}
    best = max(scores.values(), key=lambda own: float(own.sum()), default=None)
    for name, own in scores.items():
        assert best is not None
        gaps = own.values - best.values
        error = math.sqrt(len(gaps) * gaps.var(ddof=1)) if len(gaps) > 1 else math.nan
        columns[name] = {"one_step": float(own.values.sum()), "one_step_gap": gaps.sum(), "gap_se": error}
    return columns


def _notes(
    runs: Mapping[str, Run], evidence: Mapping[str, tuple[float, float]], scores: Mapping[str, xr.DataArray]
) -> list[str]:
    notes = []
    if lacking := [name for name in runs if math.isnan(evidence[name][0])]:
        notes.append(
            f"There is no evidence for {', '.join(lacking)}. It needs a posterior under proper priors."
        )
    if lacking := [name for name in runs if name not in scores]:
        notes.append(
            f"There are no one-step scores for {', '.join(lacking)}. `sample` stores them, unless --paths is 0."
        )
    if fixed := [
        name for name, run in runs.items() if run.tree.attrs["command"] == "filter" and "posterior" not in run
    ]:
        notes.append(
            f"The parameters of {', '.join(fixed)} count as known. If these data chose them, that flatters it."
        )
    if rough := [name for name, run in runs.items() if run.tree.attrs["method"] in ("gaussian", "ukf")]:
        notes.append(f"The likelihood of {', '.join(rough)} is a Kalman filter's, and so an approximation.")
    if fitted := [name for name, run in runs.items() if "aic" in run.facts]:
        notes.append(
            f"The scores of {', '.join(fitted)} are at fitted values, so as in the AIC each parameter costs 1."
        )
    if rough := [name for name, own in scores.items() if "Gaussian" in own.attrs.get("found_by", "")]:
        notes.append(
            f"The scores of {', '.join(rough)} are the Gaussian filter's, since blind particles were too noisy."
        )
    for name in rough:
        shortfall = evidence[name][0] - float(scores[name].sum())
        if shortfall > _MOST_SHORTFALL:
            notes.append(
                f"The one-step score of {name} is {shortfall:.0f} below its log evidence, where an exact one "
                "would lie above it. The Gaussian filter is far off here, so go by the evidence."
            )
    ranked = sorted((pair for pair in evidence.values() if not math.isnan(pair[0])), reverse=True)
    if len(ranked) > 1 and ranked[0][0] - ranked[1][0] < _CLEAR_LEAD * math.hypot(ranked[0][1], ranked[1][1]):
        notes.append("The two highest evidences differ by little more than their Monte Carlo error.")
    return notes
