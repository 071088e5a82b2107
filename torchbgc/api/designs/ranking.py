"""From the narrowing in each twin to a ranking, with standard errors and checks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from torchbgc.api.designs.twins import Narrowed
from torchbgc.errors import InputError
from torchbgc.results.findings import Findings
from torchbgc.results.groups import score_group

#: A gap between two designs counts from so many of its standard errors.
_CLEAR_GAP = 2
#: The share of twins that may be unsound, since the rest still carry the mean.
_MOST_UNSOUND = 0.1
#: The SDs of a twin may differ from those of `sample` by this factor, on average. Chance gives about 1.08.
_MOST_FACTOR = 1.25

#: By design, and by the number of the twin.
Twins = Mapping[str, Mapping[int, Narrowed]]


def ranking(twins: Twins, checked: Twins, costs: Mapping[str, float], targets: Sequence[str]) -> Findings:
    """`checked` has some of the twins again, by `sample`."""
    values = np.array([[one.narrowing for one in own.values()] for own in twins.values()])
    narrowing = xr.DataArray(
        values, {"design": list(twins), "target": list(targets)}, ("design", "twin", "target")
    )
    is_complete = narrowing.notnull().all(("design", "target"))
    if is_complete.sum() < 2:
        raise InputError("Hardly any truth from the priors could be simulated and inferred. Narrow the priors.")
    overall = narrowing.isel(twin=is_complete.values).mean("target")
    order = overall["design"].sortby(-overall.mean("twin")).values.tolist()

    rows = {}
    for name in order:
        mean, error = _mean_and_error(overall.sel(design=name))
        gap, gap_error = _mean_and_error(overall.sel(design=name) - overall.sel(design=order[0]))
        cost = costs[name] or math.nan
        rows[name] = {"narrowing": mean, "se": error, "gap": gap, "gap_se": gap_error, "cost": costs[name]}
        rows[name] |= {"per_cost": mean / cost, "per_cost_se": error / cost}
    groups = {
        "scores": score_group(rows),
        "narrowing": narrowing.sel(design=order).to_dataset(name="narrowing"),
    }
    notes = _notes(overall, order, costs)
    if left_out := int((~is_complete).sum()):
        notes.append(f"{left_out} of the truths could not be simulated, and are left out for every design.")
    facts = {"best": order[0], "twins": int(is_complete.sum())}
    return (
        Findings(groups, facts, notes=notes)
        + _check_of_the_twins(twins)
        + _against_sample(twins, checked, targets)
    )


def _mean_and_error(values: xr.DataArray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(values.size)


def _notes(overall: xr.DataArray, order: Sequence[str], costs: Mapping[str, float]) -> list[str]:
    notes = []
    for place, name in enumerate(order[1:], 1):
        leads = {
            one: _mean_and_error(overall.sel(design=one) - overall.sel(design=name)) for one in order[:place]
        }
        is_clear = {one: lead > _CLEAR_GAP * error for one, (lead, error) in leads.items()}
        if better := next((one for one in leads if is_clear[one] and costs[one] <= costs[name]), None):
            notes.append(f"'{name}' teaches less than '{better}', and costs no less.")
        if not is_clear[order[place - 1]]:
            notes.append(f"So few twins cannot tell '{name}' from '{order[place - 1]}'.")
    return notes


def _check_of_the_twins(twins: Twins) -> Findings:
    problems = []
    for name, own in twins.items():
        unsound = sum(not one.is_sound for one in own.values())
        if unsound > _MOST_UNSOUND * len(own):
            problems.append(
                f"In {unsound} of the {len(own)} twins of '{name}', the posterior was not found well. Narrow "
                "the priors, or try the other --method."
            )
    return Findings(problems=problems, checks=["twins"])


def _against_sample(twins: Twins, checked: Twins, targets: Sequence[str]) -> Findings:
    if not checked:
        return Findings()
    exact = np.array([[one.narrowing for one in own.values()] for own in checked.values()])
    quick = np.array([[twins[name][number].narrowing for number in own] for name, own in checked.items()])
    factors = np.exp(np.abs(np.log((1 - quick) / (1 - exact))).mean(2))
    problems = [
        f"In a twin of '{name}', the SDs differ from those of `sample` by a factor of {np.nanmax(own):.2f}. "
        "The posterior may have several modes, or the Gaussian filter may not suit the model. "
        "Use --method sample."
        for name, own in zip(checked, factors, strict=True)
        if (own > _MOST_FACTOR).any()
    ]
    notes = [
        f"`sample` had few effective draws in a twin of '{name}', so that comparison is rough."
        for name, own in checked.items()
        if not all(one.is_sound for one in own.values())
    ]
    coordinates = {"design": list(checked), "target": list(targets)}
    numbers = [list(own) for own in checked.values()]
    group = xr.Dataset(
        {"narrowing": (("design", "check", "target"), exact)},
        {**coordinates, "twin": (("design", "check"), numbers)},
    )
    facts = {"factor_from_sample": round(float(np.fmax.reduce(factors, None)), 2)}
    return Findings({"narrowing_by_sample": group}, facts, problems, notes, ["against sample"])
