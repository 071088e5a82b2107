"""Short ways to set a system up from the internal modules."""

import torchbgc
from torchbgc.kernels.philox import draw_keys, random_source
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.modelling.equations import Equations
from torchbgc.systems.box.inputs import build_timeline
from torchbgc.systems.box.system import BoxSystem
from torchbgc.systems.column.inputs import read_column
from torchbgc.systems.column.system import ColumnSystem
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.inputs import read_network
from torchbgc.systems.network.system import NetworkSystem


def on_cpu(**compute):
    return torchbgc.Compute(**{"device": "cpu"} | compute)


def box(model, obs=None, end=None, forcing=None, reading=None, **compute):
    equations = Equations(torchbgc.load_model(model))
    timeline = build_timeline(equations, obs, forcing, end=end, reading=reading)
    return BoxSystem(equations, timeline, on_cpu(**compute))


def column(model, obs=None, forcing=None, end=None, **compute):
    data = read_column(model, Inputs(obs, forcing, end=end), simulating=obs is None)
    return ColumnSystem(model, data, on_cpu(**compute), every_trajectory=obs is None)


def network(model, obs=None, forcing=None, polygons=None, **compute):
    data = read_network(model, Inputs(obs, forcing), polygons or torchbgc.Polygons())
    return NetworkSystem(model, data, on_cpu(**compute))


def filtered(system, particles, parameters, their_keys, *options):
    return ParticleFilter(system.propagator, particles, *options).run(parameters, their_keys)


def keys(count, seed=0):
    return draw_keys(random_source(seed), count)


def typical(one, count=1):
    return one.space.typical_parameters().expand(count, -1).clone()


def from_prior(one, count):
    return one.space.complete(one.space.draw(random_source(1), count))
