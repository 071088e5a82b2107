"""Join the findings of several sites into one result, and take one site's groups out again.

What lies on a run's steps gains the axis `site`. Observations keep one axis for each variable, with a
coordinate that gives the site of each.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from torchbgc.modelling.shapes import SITE
from torchbgc.results.findings import Findings

_ON_THE_STEPS = ("states", "prior_states", "observable_states", "prior_predictions", "constant_data")
#: How the sites' facts make one. Of any other, the first site's stands.
_TOTALS: Mapping[str, Callable[..., float]] = {
    **dict.fromkeys(("log_likelihood", "failed_members", "unguided_sets", "seconds"), sum),
    "least_ess": min,
    "solver_error": max,
}


def joined(by_site: Mapping[str, Findings]) -> Findings:
    groups = {}
    for name in dict.fromkeys(name for one in by_site.values() for name in one.groups):
        own = {site: one.groups[name] for site, one in by_site.items() if name in one.groups}
        join = _side_by_side if name in _ON_THE_STEPS else _scores if name == "scores" else _end_to_end
        groups[name] = join(own)
    if "log_likelihood" in next(iter(by_site.values())).facts:
        terms = [one.facts["log_likelihood"] for one in by_site.values()]
        groups["sites"] = xr.Dataset({"log_likelihood": (SITE, terms)}, {SITE: list(by_site)})

    facts = {}
    for name in dict.fromkeys(name for one in by_site.values() for name in one.facts):
        values = [one.facts[name] for one in by_site.values() if name in one.facts]
        facts[name] = _TOTALS[name](values) if name in _TOTALS else values[0]
    problems = _said({site: one.problems for site, one in by_site.items()})
    notes = _said({site: one.notes for site, one in by_site.items()})
    checks = list(dict.fromkeys(check for one in by_site.values() for check in one.checks))
    return Findings(groups, facts, problems, notes, checks)


def _said(by_site: Mapping[str, Sequence[str]]) -> list[str]:
    """What holds at every site is said once."""
    everywhere = [one for one in next(iter(by_site.values())) if all(one in own for own in by_site.values())]
    return everywhere + [
        f"At {site}: {one}" for site, own in by_site.items() for one in own if one not in everywhere
    ]


def _side_by_side(by_site: Mapping[str, xr.Dataset]) -> xr.Dataset:
    if not any(group.data_vars for group in by_site.values()):
        return xr.Dataset()
    group = xr.concat(
        by_site.values(), SITE, data_vars="all", coords="minimal", compat="override", join="outer"
    )
    first = [dim for dim in ("chain", "draw", SITE, "time") if dim in group.dims]
    return group.assign_coords({SITE: list(by_site)}).transpose(*first, ..., missing_dims="ignore")


def _scores(by_site: Mapping[str, xr.Dataset]) -> xr.Dataset:
    named = [
        group.assign_coords(scored=[f"{name} at {site}" for name in group["scored"].values])
        for site, group in by_site.items()
        if group.data_vars
    ]
    return xr.concat(named, "scored") if named else xr.Dataset()


def sites_of(dim: str) -> str:
    """The coordinate that gives the sites along `time`, `time_X` or `observation`."""
    return SITE if dim == "observation" else SITE + dim.removeprefix("time")


def _end_to_end(by_site: Mapping[str, xr.Dataset]) -> xr.Dataset:
    parts = []
    for dim in dict.fromkeys(
        str(dim) for group in by_site.values() for dim in group.dims if dim not in ("chain", "draw")
    ):
        along = [
            group[[name for name, variable in group.items() if dim in variable.dims]].assign_coords(
                {sites_of(dim): (dim, [site] * group.sizes[dim])}
            )
            for site, group in by_site.items()
            if dim in group.dims
        ]
        parts.append(xr.concat(along, dim, data_vars="all", join="outer", fill_value=0))  # 0 is "not censored"
    return xr.merge(parts, compat="override", join="outer", combine_attrs="override").drop_attrs(deep=False)


def stored_sites(tree: xr.DataTree) -> list[str]:
    """Those of a run of a box. A bloom network has polygons."""
    inputs = tree.children.get("constant_data")
    return [] if inputs is None or SITE not in inputs.dims else [str(name) for name in inputs.indexes[SITE]]


def at_site(tree: xr.DataTree, site: str) -> xr.DataTree:
    """The run as that site's alone would be."""
    own = xr.DataTree.from_dict(
        {name: _group_at(group.to_dataset(), site) for name, group in tree.children.items()}
    )
    own.attrs = dict(tree.attrs)
    return own


def _group_at(group: xr.Dataset, site: str) -> xr.Dataset:
    if SITE in group.dims:
        group = group.sel({SITE: site}, drop=True)
        if "time" not in group.dims:
            return group
        known = [
            one.notnull().any([dim for dim in one.dims if dim != "time"]) for one in group.data_vars.values()
        ]
        return group.isel(time=np.any(known, axis=0)) if known else group
    for dim in map(str, list(group.dims)):
        if dim.startswith(("time", "observation")) and sites_of(dim) in group.coords:
            group = group.isel({dim: group[sites_of(dim)].values == site}).drop_vars(sites_of(dim))
    return group
