"""Simulations and forecasts at several sites."""

import json
from collections.abc import Collection

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.kernels.philox import draw_keys
from torchbgc.results.findings import Findings
from torchbgc.results.run import Run
from torchbgc.results.sites import at_site
from torchbgc.results.vectors import scalars
from torchbgc.systems.box.forecasting import forecast_box
from torchbgc.systems.box.simulating import ensemble_findings
from torchbgc.systems.sites.system import Site, SitesSystem, names_among_all
from torchbgc.workers import Workers


def simulate_sites(
    system: SitesSystem, values: Tensor, source: np.random.Generator, workers: Workers
) -> Findings:
    parameters = system.space.complete(values)
    keys = draw_keys(source, len(values))
    return system.findings(
        lambda site: ensemble_findings(site.box, site.parameters(parameters), site.keys(keys), source, workers)
    )


def run_at(run: Run, site: str) -> Run:
    """As far as a forecast's timeline needs it."""
    tree = at_site(run.tree, site)
    settings = run.settings
    tree.attrs["settings"] = json.dumps(settings | {"origin": settings["site_origins"][site]})
    return Run(tree)


def forecast_sites(
    system: SitesSystem, run: Run, members: int, seed: int, workers: Workers, changed: Collection[str]
) -> Findings:
    """Each member has the same draw of the parameters at every site."""

    def of_a_site(site: Site) -> Findings:
        own = run_at(run, site.name)
        names = names_among_all(system.model, site.box, site.name)
        for group in {"posterior", "prior"} & run.tree.children.keys():
            drawn = scalars(run[group])
            own.tree[group] = xr.Dataset({name: drawn[one] for name, one in names.items() if one in drawn})
        here = {name for name, one in names.items() if one in changed} | set(changed)
        return forecast_box(site.box, own, members, site.seed(seed), workers, here)

    return system.findings(of_a_site)
