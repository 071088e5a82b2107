"""Places that the model does not tell apart."""

from collections.abc import Iterator

import numpy as np

from torchbgc.data.doubts.replicates import Replicates
from torchbgc.data.doubts.scrutiny import Doubt, Scrutiny, option
from torchbgc.data.table import Column

#: Positions further apart than this, in degrees, are not one station. It is about 100 km.
_ONE_PLACE = 1.0


def pooled_places(scrutiny: Scrutiny) -> Iterator[Doubt]:
    """Pooling is expected of the rows that --where chose, and of the depths at a network's site."""
    has_told_of_sites = False
    for place, column in scrutiny.places.items():
        if place in scrutiny.used_places or place == "event" or has_told_of_sites:
            continue
        count = len(scrutiny.cells(column))
        if count < 2 or not _is_pooled(scrutiny, place, column):
            continue
        message = f"'{column.name}' takes {count} values, and all count as one place (pooled)."
        if column in scrutiny.selected or "site" in scrutiny.used_places:
            yield Doubt(column, "place", message, "remember")
        else:
            has_told_of_sites = place == "site"  # their positions would only say it again
            message += f" Select rows with --where '{column.name}=...'."
            if has_told_of_sites and not scrutiny.used_places:
                message += f" To run the model at each, give {option('sites', column.title)}."
            yield Doubt(column, "place", message, "warn")


def _is_pooled(scrutiny: Scrutiny, place: str, column: Column) -> bool:
    """A model with depths of its own expects many stations. Only those that it cannot tell apart are pooled."""
    used = scrutiny.used_places
    if "depth" not in used and place in ("depth", "site"):
        return True
    if "site" in used or scrutiny.table.is_stored:
        return False
    positions = column.select(scrutiny.keep).known()
    if "depth" not in used and place != "trajectory" and len(positions) and np.ptp(positions) > _ONE_PLACE:
        return True
    apart = [other for name, other in scrutiny.places.items() if name in used or name == "depth"]
    return Replicates(scrutiny.times.days, scrutiny.keep, apart).are_parted_by_category(column)
