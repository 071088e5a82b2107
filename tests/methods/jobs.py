"""A small job for every method, for the tests of the driver. Each takes the arguments that those vary."""

from functools import cache, partial

import numpy as np
import xarray as xr

import torchbgc
from tests.outside.importance import Importance
from tests.outside.logistic_error import LogisticError
from tests.outside.plain_filter import PlainFilter
from tests.recipes.combined import AT_TWO_SITES, Combined
from tests.released.user_models import Linear, Relaxing
from tests.support import OBS


class HeavyTailed(Linear):
    observed = {"x": LogisticError("sigma")}


@cache
def column():
    """With two trajectories at each event, so that the starts have a rougher likelihood of their own."""
    model = torchbgc.load_model("column", layers=4, size_classes=2, steps_per_day=1)
    fields = {"temperature": ("trajectory", [11.0, 13.0]), "par": ("time", [150.0, 250.0]), "nitrate": 4.0}
    places = {"latitude": ("trajectory", [50.0, 50.01]), "longitude": ("trajectory", [0.0, 0.0])}
    forcing = xr.Dataset(fields | places | {"diffusivity": 1e-4}, {"time": np.array([0.0, 20.0])})
    return model, torchbgc.simulate(model, forcing=forcing, progress=False)


@cache
def blooms():
    model = torchbgc.load_model("hab", polygons=2, weeks=8, sampled=1)
    return model, torchbgc.simulate(model, params={"mu0": 0}, progress=False)


_CHAINS = {"chains": 4, "warmup": 4, "draws": 6, "paths": 8}
JOBS = {
    "pmmh": partial(torchbgc.sample, Linear, OBS, **_CHAINS),
    "pmmh-ukf": partial(torchbgc.sample, Linear, OBS, method="pmmh-ukf", **_CHAINS),
    "pmmh, guided": partial(torchbgc.sample, Linear, OBS, likelihood="guided", **_CHAINS),
    "pmmh at two sites": partial(
        torchbgc.sample, Combined, AT_TWO_SITES, sites="site", likelihood="particle", **_CHAINS | {"draws": 60}
    ),
    "mh": partial(torchbgc.sample, Relaxing, OBS, **_CHAINS),
    "dram": partial(torchbgc.sample, Relaxing, OBS, method="dram", **_CHAINS),
    "smc2": partial(torchbgc.sample, Linear, OBS, method="smc2", draws=100, particles=16, paths=8),
    "svi": partial(torchbgc.fit, Relaxing, OBS, steps=250),
    "svi on a filter": partial(torchbgc.fit, Linear, OBS, steps=100),
    "mle": partial(torchbgc.fit, Linear, OBS, method="mle", restarts=2),
    "pmmh on blooms": lambda **how: torchbgc.sample(*blooms(), particles=256, **_CHAINS, **how),
    "gibbs": lambda **how: torchbgc.sample(*blooms(), **_CHAINS | how),
    "svi on blooms": lambda **how: torchbgc.fit(*blooms(), restarts=2, steps=100, **how),
    "least squares": lambda **how: torchbgc.fit(*column(), restarts=2, steps=6, **how),
    "mh on a column": lambda **how: torchbgc.sample(*column(), **_CHAINS | how),
    "from outside": partial(
        torchbgc.sample, HeavyTailed, OBS, method=Importance, likelihood=PlainFilter, draws=1200
    ),
}


def assert_same_run(one, other):
    assert one.tree.children.keys() == other.tree.children.keys()
    for group in one.tree.children:
        xr.testing.assert_equal(one[group], other[group])
    assert one.summary().problems == other.summary().problems
