"""A Ricker model with Poisson counts, against a filter in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchbgc as bgc
from tests.recipes.manual import log_likelihood, recipe

Ricker = recipe("Ricker")["Ricker"]


def next_year(cells, source, r=1.0):
    return source.poisson(cells * np.exp(r * (1 - cells / 100)))


@cache
def counts():
    source = np.random.default_rng(1)
    cells = [source.poisson(20)]
    for _ in range(24):
        cells.append(next_year(cells[-1], source))
    return pd.DataFrame({"time": range(25), "cells": source.poisson(cells)})


def numpy_filter(log_density, particles=100_000):
    source = np.random.default_rng(2)
    cells = source.poisson(20, particles)
    total = 0.0
    for time, y in enumerate(counts()["cells"]):
        cells = next_year(cells, source) if time else cells
        log_weights = log_density(y, cells)
        total += special.logsumexp(log_weights) - np.log(particles)
        cells = source.choice(cells, particles, p=special.softmax(log_weights))
    return total


@cache
def by_numpy():
    return numpy_filter(stats.poisson.logpmf)


@pytest.mark.parametrize("method, backend", [("particle", "fused"), ("particle", "torch"), ("guided", "fused")])
def test_the_likelihood(method, backend):
    """The bootstrap filter's SD is 0.024 with these particles, and NumPy's is 0.018."""
    run = bgc.filter(Ricker, counts(), method=method, particles=20_000, paths=0, compute=bgc.Compute(backend))
    assert run.facts["backend"] == backend and run.summary().trusted
    assert run.facts["log_likelihood"] == pytest.approx(by_numpy(), abs=4 * 0.03)


def test_clumped_counts_with_an_effort_and_a_limit():
    class Clumped(Ricker):
        observed = {"cells": bgc.NegativeBinomialCount(8, effort=bgc.FromData("volume"))}

    def log_density(y, cells):
        law = stats.nbinom(8, 8 / (8 + 1.5 * cells))
        return law.logcdf(94) if y < 95 else law.logpmf(y)

    data = counts().assign(volume=1.5, cells=[str(y) if y >= 95 else "<95" for y in counts()["cells"]])
    assert log_likelihood(Clumped, data, particles=20_000) == pytest.approx(
        numpy_filter(log_density, 40_000), abs=0.15
    )


@pytest.mark.parametrize("cell, words", [(2.5, "line 3.*2.5 is not a count"), (-1, "-1 is not a count")])
def test_other_numbers_are_refused(cell, words):
    pd.DataFrame({"time": [0, 1], "cells": [3, cell]}).to_csv("counts.csv", index=False)
    with pytest.raises(bgc.InputError, match=words):
        bgc.filter(Ricker, "counts.csv")


def test_counts_are_not_converted():
    model = type("PerLitre", (Ricker,), {"states": {"cells": bgc.State("cells/L")}})
    with pytest.raises(bgc.InputError, match="cannot be converted"):
        bgc.filter(model, counts().rename(columns={"cells": "cells (cells/mL)"}))


def test_the_gaussian_filter_is_not_trusted_on_small_counts():
    def problems(obs, K):
        return " ".join(bgc.filter(Ricker, obs, method="gaussian", params={"K": K}, paths=0).summary().problems)

    assert "too small for a Gaussian" in problems({"time": range(5), "cells": [20, 1, 0, 3, 2]}, 5)
    assert "too small" not in problems(counts(), 100)
