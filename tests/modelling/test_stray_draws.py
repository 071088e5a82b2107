"""Random numbers that do not come from `noise` are refused, whatever makes them."""

import os
import random
import threading

import numpy as np
import pytest
import torch
from scipy import stats

import torchbgc
from tests.support import Linear
from torchbgc.modelling.equations import Equations
from torchbgc.systems.column.biology import Biology

OWN = np.random.default_rng(0)
RARE = 1e-12


def through_a_helper():
    return np.random.binomial(1, RARE)


def through_an_import():
    from numpy.random import binomial

    return binomial(1, RARE)


DRAWS = {
    "binomial": lambda x: torch.binomial(x, x),
    "distribution": lambda x: torch.distributions.Gamma(x, x).sample(),
    "in place": lambda x: torch.empty_like(x).exponential_(),
    "dropout": lambda x: torch.nn.functional.dropout(x, 0.1),
    "numpy, seldom above 0": lambda x: x + through_a_helper(),
    "imported late, seldom above 0": lambda x: x + through_an_import(),
    "scipy, seldom above 0": lambda x: x + stats.poisson.rvs(RARE),
    "python, seldom above 0": lambda x: x + (random.random() < RARE),
    "own generator, seldom above 0": lambda x: x + OWN.poisson(RARE),
    "new generator": lambda x: x + np.random.default_rng().normal(),
    "the system's": lambda x: x + int.from_bytes(os.urandom(4)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_of_any_kind_is_refused(name):
    model = type("Wild", (Linear,), {"after_step": lambda self, v, noise: {"x": DRAWS[name](v.x)}})
    with pytest.raises(torchbgc.ModelError, match="(?s)test_stray_draws.py.*from `noise`"):
        Equations(model())


@pytest.mark.parametrize("name", ["binomial", "numpy, seldom above 0"])
def test_a_draw_is_refused_in_any_place(name):
    draw = DRAWS[name]
    hab, column = (type(torchbgc.load_model(kind)) for kind in ("hab", "column"))
    error = type("Wild", (torchbgc.NormalError,), {"sample": lambda self, state, v, noise: draw(state)})
    walk = type("Wild", (torchbgc.RandomWalk,), {"next": lambda self, current, *rest: draw(current)})
    for build, base, changes in [
        (Equations, Linear, {"observed": {"x": error(1.0)}}),
        (Equations, Linear, {"drifting": {"level": walk(0.1)}}),
        (Biology, column, {"attenuation": lambda self, v: draw(v.N)}),
        (torchbgc.simulate, hab, {"growth_after": lambda self, v, E: draw(v.alpha)}),
    ]:
        with pytest.raises(torchbgc.ModelError, match="from `noise`"):
            build(type("Wild", (base,), changes)())


def test_other_threads_may_draw_and_a_seeded_constant_is_no_draw():
    def draw_elsewhere():
        for draw in (np.random.normal, random.random, lambda: torch.rand(1)):
            drawn.append(draw())

    def rates(self, v):
        other = threading.Thread(target=draw_elsewhere)
        other.start()
        other.join()
        return {"x": -np.random.default_rng(1).uniform() * random.Random(1).gauss() * v.x}

    drawn = []
    Equations(type("Tame", (Linear,), {"rates": rates})())
    assert len(drawn) >= 3
