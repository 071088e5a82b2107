"""A made-up fjord of any size, for examples and benchmarks.

The numbers here describe an invented place. None is fitted to data. Everything draws from one stream of random
numbers, so a change in the order of the draws changes the fjord.
"""

import numpy as np

from torchbgc.kernels.philox import random_source
from torchbgc.systems.network.network import WEEKS_PER_YEAR, Waterways

#: Polygon 0 opens to the sea. The others form arms, each a chain of this many.
_ARM_LENGTH = 4

# Residency is the share of its water that a polygon keeps for a week. The terms sum to well within 0 and 1.
_SEAWARD_RESIDENCY = 0.2
_EXTRA_INLAND_RESIDENCY = 0.35
_LARGEST_POLYGON_OFFSET = 0.05
_YEARLY_AMPLITUDE = 0.03
_LARGEST_WEEKLY_NOISE = 0.02
#: The yearly cycles of the polygons are shifted by up to this share of a year.
_LARGEST_PHASE = 0.2

# The shares of the water that leaves a polygon. More goes seaward, as in an estuary's surface layer.
_SEAWARD_SHARE = 0.2
_INLAND_SHARE = 0.08

# Volumes are log-normal, and shrink inland. This is the median at the seaward end, in km3.
_SEAWARD_VOLUME = 0.3
_LOG_VOLUME_SD = 0.4


def fjord(count: int) -> Waterways:
    """Branching arms that open to the sea. Residency rises inland, and varies over the 52 weeks of a year.

    Of the water that leaves a polygon, some goes one polygon seaward or inland, and the rest is lost.
    """
    random = random_source(0, "fjord")
    polygons = np.arange(count)
    inner = polygons[1:]
    outer = np.array([_seaward_neighbour(polygon, random) for polygon in inner], dtype=int)
    # How far up its arm each polygon lies, from 0 at the mouth to 1 at the head.
    inland = np.zeros(count)
    inland[inner] = (inner - 1) % _ARM_LENGTH / (_ARM_LENGTH - 1)

    residency = _residency(inland, random)
    leaving = 1 - residency
    branches = np.bincount(outer, minlength=count)
    seaward_shares = _SEAWARD_SHARE * leaving[:, inner]
    inland_shares = _INLAND_SHARE * leaving[:, outer] / branches[outer]
    volumes = _SEAWARD_VOLUME * np.exp(_LOG_VOLUME_SD * random.standard_normal(count) - inland)

    digits = len(str(count))
    return Waterways(
        names=np.array([f"bay {polygon + 1:0{digits}}" for polygon in polygons]),
        volumes=volumes,
        sources=np.concatenate([polygons, inner, outer]),
        targets=np.concatenate([polygons, outer, inner]),
        shares=np.hstack([residency, seaward_shares, inland_shares]),
        weeks=np.arange(1, WEEKS_PER_YEAR + 1),
        yearly=True,
    )


def _seaward_neighbour(polygon: int, random: np.random.Generator) -> int:
    """The polygon before it in its arm. The first of an arm opens into any of the earlier half."""
    opens_an_arm = polygon % _ARM_LENGTH == 1
    if opens_an_arm:
        return int(random.integers(polygon // 2 + 1))
    return polygon - 1


def _residency(inland: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """As [weeks, polygons]."""
    count = len(inland)
    time_of_year = np.arange(WEEKS_PER_YEAR)[:, None] / WEEKS_PER_YEAR
    phase = random.uniform(0, _LARGEST_PHASE, count)
    cycle = np.sin(2 * np.pi * (time_of_year + phase))
    offset = random.uniform(0, _LARGEST_POLYGON_OFFSET, count)
    noise = random.uniform(-_LARGEST_WEEKLY_NOISE, _LARGEST_WEEKLY_NOISE, cycle.shape)
    usual = _SEAWARD_RESIDENCY + _EXTRA_INLAND_RESIDENCY * inland + offset
    return usual + _YEARLY_AMPLITUDE * cycle + noise
