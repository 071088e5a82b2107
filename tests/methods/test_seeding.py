"""The search for blooms' starts, on a chain of polygons whose masses are worked out here."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbgc
from tests.internals import network
from torchbgc.kernels.philox import random_source
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.bloom_guide import Tuned
from torchbgc.methods.bloom_variational import begin
from torchbgc.methods.seeding import Seeds

SITES, WEEKS = "abcdef", 30
P = 0.6 * np.eye(6) + 0.1 * np.eye(6, k=-1)  # P[i, j] goes from j to i, so mass moves from a towards f
MODEL = torchbgc.load_model("hab", season=(1, 12), growth="none")


def true_masses(alpha):
    """One bloom of the mean mass starts at c in week 8."""
    mass = np.zeros((WEEKS, 6))
    mass[8, 2] = 0.01
    for week in range(9, WEEKS):
        mass[week] = np.exp(alpha) * P @ mass[week - 1]
    return mass


def counted(mass, model=MODEL):
    """The sites are counted every eighth week, so the first count of the bloom is weeks after its start."""
    dates = pd.date_range("2020-01-06", periods=WEEKS, freq="7D")
    counts = [
        {"date": dates[week], "site": site, "count": f"{mass[week, i]:g}" if mass[week, i] > 0.02 else "<0.02"}
        for week in (0, 13, 21, 29)
        for i, site in enumerate(SITES)
    ]
    links = [{"from": SITES[j], "to": SITES[i], "share": P[i, j]} for i, j in zip(*P.nonzero(), strict=True)]
    polygons = torchbgc.Polygons(pd.DataFrame(links), pd.DataFrame({"site": list(SITES), "volume (km3)": 1.0}))
    return Enumeration(network(model, pd.DataFrame(counts), polygons=polygons))


def test_a_bloom_is_traced_back_to_its_start():
    mass = true_masses(1.5)
    likelihood = counted(mass, MODEL.with_values({"alpha": 1.5}))
    space = likelihood.system.space
    seeds = Seeds(likelihood.solver, likelihood.named(space.unconstrain(space.typical())))
    for bar in (30, 12, 4, 0):
        seeds.sweep(bar)
    assert torch.nonzero(seeds.I[1:]).tolist() == [[8, 2]]
    np.testing.assert_allclose(seeds.masses()[1:], mass, rtol=1e-4)


def test_a_thinly_sampled_network_starts_at_its_growth_rate():
    """No count follows another by a week, so the first guess of the rate is a default of 0.6."""
    likelihood = counted(true_masses(1.0), MODEL.with_values({"b": 400}))  # else the two trade off
    restart = begin(likelihood, 0, random_source(0), 0)
    space = likelihood.system.space
    alpha = space.constrain(Tuned(*restart.ascent.values).mean)[space.names.index("alpha")]
    assert float(alpha) == pytest.approx(1.0, abs=0.1)  # the search's finest step
