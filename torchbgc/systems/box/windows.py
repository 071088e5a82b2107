"""Share out a variable's windows among the running sums that `modelling/gauges.py` describes."""

from typing import NamedTuple

import numpy as np

from torchbgc.errors import InputError

#: Each sum is a state that every particle carries. Daily values of a monthly mean need half as many.
_MOST_SUMS = 64


class RunningSum(NamedTuple):
    """How the timeline works one running sum, with a number for each segment."""

    #: The factor by which the gauge shows it, which is 0 unless one of its windows ends there.
    shown: np.ndarray
    #: 1 where a window goes on.
    kept: np.ndarray


def running_sums(
    name: str, times: np.ndarray, opens: np.ndarray, closes: np.ndarray, is_total: bool
) -> list[RunningSum]:
    """Each window lasts from the end of the segment that `opens` it to the end of the one that `closes` it."""
    windows = np.unique(np.column_stack([opens, closes]), axis=0)
    if len(np.unique(closes)) < len(windows):
        raise InputError(f"Two windows of {name} end at one time and differ in length. Move one a little.")
    if (opens == closes).any():
        raise InputError(f"A window of {name} is too short to tell from an instant. Leave out `over`.")
    sums: list[RunningSum] = []
    busy_until: list[int] = []
    for first, last in windows.tolist():
        number = next((n for n, until in enumerate(busy_until) if until <= first), len(sums))
        if number == _MOST_SUMS:
            raise InputError(f"Over {_MOST_SUMS} windows of {name} are open at once. Use fewer of its values.")
        if number == len(sums):
            sums.append(RunningSum(np.zeros(len(times)), np.zeros(len(times))))
            busy_until.append(last)
        busy_until[number] = last
        sums[number].kept[first + 1 : last] = 1
        sums[number].shown[last] = 1 if is_total else 1 / (times[last] - times[first])
    return sums
