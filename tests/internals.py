"""Short ways to set a problem up from the internal modules."""

import torchbgc
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import Problem


def problem(
    model, obs=None, end=None, forcing=None, resampling="systematic", threshold=0.5, reading=None, **compute
):
    equations = Equations(torchbgc.load_model(model))
    timeline = build_timeline(equations, obs, forcing, end=end, reading=reading)
    return Problem(equations, timeline, torchbgc.Compute(**{"device": "cpu"} | compute), resampling, threshold)


def keys(count, seed=0):
    return draw_keys(random_source(seed), count)


def typical(one, count=1):
    return one.space.complete(one.space.typical()).expand(count, -1).clone()


def from_prior(one, count):
    return one.space.complete(one.space.draw(random_source(1), count))
