"""How the looks at several filters are compared."""

import numpy as np
import pytest
import torch

from torchbgc.methods.tuning import ESTIMATES_AT_A_POINT, NOISE_POINTS, Noise


def look(variance, source, lost=0.0):
    """At estimates of a likelihood of 1, which are unbiased unless so much of its logarithm is lost."""
    count = ESTIMATES_AT_A_POINT * NOISE_POINTS
    return Noise.of(torch.from_numpy(source.normal(-lost - variance / 2, variance**0.5, count)))


def variances_beside_noisy_looks(variance, lost):
    source = np.random.default_rng(0)
    return [
        look(variance, source, lost).variance_beside([look(1.0, source) for _ in range(9)]) for _ in range(100)
    ]


def test_the_luck_of_noisy_filters_does_not_count_against_a_quiet_one():
    """A quarter more variance would buy about a third more particles."""
    assert np.mean(variances_beside_noisy_looks(0.2, lost=0)) == pytest.approx(0.2, rel=0.25)


def test_a_quiet_filter_that_loses_paths_counts_as_noisy():
    assert min(variances_beside_noisy_looks(0.2, lost=1)) > 0.8
