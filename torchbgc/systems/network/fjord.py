"""A made-up fjord of any size, for examples and benchmarks."""

import numpy as np

from torchbgc.kernels.philox import random_source
from torchbgc.systems.network.network import Waterways


def fjord(count: int) -> Waterways:
    """Branching arms that open to the sea. Residency rises inland, and varies over the 52 weeks of a year.

    Of the water that leaves a polygon, some goes one polygon seaward or inland, and the rest is lost.
    """
    source, polygon = random_source(0, "fjord"), np.arange(count)
    seaward = np.array([n - 1 if n % 4 != 1 else source.integers(n // 2 + 1) for n in polygon])
    inland = (polygon + 3) % 4 / 3 * (polygon > 0)
    tide = np.sin(2 * np.pi * (np.arange(52)[:, None] / 52 + source.uniform(0, 0.2, count)))
    residency = (
        0.2
        + 0.35 * inland
        + source.uniform(0, 0.05, count)
        + 0.03 * tide
        + source.uniform(-0.02, 0.02, tide.shape)
    )
    arms, mouths = polygon[1:], seaward[1:]
    outward = 0.2 * (1 - residency[:, arms])
    inward = 0.08 * (1 - residency[:, mouths]) / np.bincount(mouths, minlength=count)[mouths]
    return Waterways(
        np.array([f"bay {n + 1:0{len(str(count))}}" for n in polygon]),
        0.3 * np.exp(0.4 * source.standard_normal(count) - inland),
        np.r_[polygon, arms, mouths],
        np.r_[polygon, mouths, arms],
        np.hstack([residency, outward, inward]),
        np.arange(1, 53),
        yearly=True,
    )
