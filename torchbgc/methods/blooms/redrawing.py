"""Draw whole seasons again by particle Gibbs.

An edit changes one bloom while the innovations stay fitted to the old one, so it seldom finds that a bloom
began elsewhere. A filter draws both anew. It knows nothing of the later seasons, so they accept or refuse its
draw.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from torchbgc.kernels.philox import draw_keys
from torchbgc.likelihoods.blooms.filtering import filtered
from torchbgc.likelihoods.blooms.history import History, Landscape
from torchbgc.likelihoods.blooms.innovations import NO_PULL
from torchbgc.systems.network.network import WEEKS_PER_YEAR, Network

#: A season with no detection has little to weigh its particles by, so it takes this share of them.
_IF_QUIET = 1 / 8
#: A stretch ends this many weeks after its last detection, or with its season if that is later.
_AFTER_THE_LAST_DETECTION = 2
#: With no off-season, a year begins after its stretch of this many weeks that has the fewest detections.
_QUIET_WEEKS = 8


class Season(NamedTuple):
    weeks: range
    has_detections: bool

    def particles(self, usual: int) -> int:
        return usual if self.has_detections else max(1, int(_IF_QUIET * usual))


def seasons_of(network: Network) -> list[Season]:
    weeks = len(network.weeks)
    detections = np.bincount(network.detections["row"], minlength=weeks)
    starts = np.flatnonzero(network.in_season[1:] & ~network.in_season[:-1]) + 1
    if network.in_season.all():
        recent = np.convolve(detections, np.ones(_QUIET_WEEKS))[:weeks]
        years = range(WEEKS_PER_YEAR // 2, weeks, WEEKS_PER_YEAR)
        starts = np.array([first + recent[first : first + WEEKS_PER_YEAR].argmin() for first in years], int)
    seasons = []
    for first, end in pairwise(np.unique([1, *starts, weeks]).tolist()):
        detected, open_weeks = (
            np.flatnonzero(detections[first:end]),
            np.flatnonzero(network.in_season[first:end]),
        )
        if len(open_weeks):
            last = max(detected.max(initial=0) + _AFTER_THE_LAST_DETECTION, open_weeks[-1])
            seasons.append(Season(range(first, min(end, first + int(last) + 1)), len(detected) > 0))
    return seasons


def redrawn(
    pulled: Landscape, history: History, seasons: list[Season], particles: int, source: np.random.Generator
) -> History:
    chains = len(history.u)
    found = pulled.surveyed(history)
    landscape = pulled.under(NO_PULL)
    now = landscape.surveyed(pulled.without_pull(found))
    for season in seasons:
        weeks = season.weeks
        start, keys = now.mass[:, weeks.start - 1], draw_keys(source, chains)
        drawn = filtered(
            landscape, now.history, start, weeks, season.particles(particles), keys, is_conditional=True
        )
        tried = landscape.surveyed_from(weeks.start, drawn.history, now)
        gain_later = (tried.scores - now.scores)[:, weeks.stop :].sum(1)
        is_accepted = gain_later > -torch.from_numpy(source.exponential(size=chains))
        now = now.replaced_where(is_accepted & drawn.increments.sum(1).isfinite(), tried)
    return pulled.with_pull(now)
