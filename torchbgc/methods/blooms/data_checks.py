"""Whether a network and its counts are such that a fit or a sampler can learn from them."""

import numpy as np

from torchbgc.likelihoods.blooms.likelihood import MOST_FILTERED_POLYGONS
from torchbgc.methods.base import Check
from torchbgc.systems.network.network import Network

#: This many weeks after the season a bloom has decayed, and over this share of detections cannot be strays.
_WEEKS_TO_DECAY, _MOST_LATE = 8, 0.05


def data_checks(network: Network) -> list[Check]:
    detections = network.detections
    recently_in_season = np.convolve(network.in_season, np.ones(_WEEKS_TO_DECAY + 1))[: len(network.weeks)] > 0
    late = 1 - recently_in_season[detections["row"]].mean() if len(detections) else 0.0
    return [
        Check(
            "detections",
            len(detections) > 0,
            "No count is above the detection limit, so the data say nothing of growth or decay.",
        ),
        Check(
            "season",
            late <= _MOST_LATE,
            f"{late:.0%} of the detections come over eight weeks after the season, when the model allows only "
            "decay. Set it, as in --option season=1,12.",
        ),
        size_check(network),
    ]


def size_check(network: Network) -> Check:
    """With no filter, chains can agree on a wrong account of the blooms, so R-hat does not show it."""
    polygons = len(network.waterways.names)
    return Check(
        "size",
        polygons <= MOST_FILTERED_POLYGONS,
        f"The filter cannot follow {polygons} polygons, so the chains stay near their first account of where "
        "each bloom began. Growth then comes out low, and sigma_eta high. For intervals that hold, take parts "
        f"of at most {MOST_FILTERED_POLYGONS} polygons.",
    )
