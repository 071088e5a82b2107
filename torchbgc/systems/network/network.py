"""Polygons, the water that moves between them, and the counts taken in them, week by week.

Weeks begin on Monday, and are numbered from the one that holds 1 January 1970. Without dates, week n
begins on day 7n.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.clock import Clock
from torchbgc.data.dates import EPOCH, from_days, to_days
from torchbgc.data.formats.stored_run import limit_marks
from torchbgc.errors import InputError

DAYS_PER_WEEK = 7
WEEKS_PER_YEAR = 52
_DAYS_PER_YEAR = 365
_MONTHS_PER_YEAR = 12
#: Thursday, the middle of a week, comes this many days after Monday. 1 January 1970 was one.
_THURSDAY = 3
#: Rounding must not move the very start of a week into the one before. In weeks, this is under a millisecond.
_WEEK_TOLERANCE = 1e-9
#: Residency can be exactly 0 or 1, so it is kept this far from both under its logit.
RESIDENCY_CLIP = 1e-3


def week_of(days: np.ndarray, clock: Clock) -> np.ndarray:
    """The numbers of the weeks that hold these days of the clock."""
    shift = 0 if clock.origin is None else to_days(clock.origin) + _THURSDAY
    return np.floor((days + shift) / DAYS_PER_WEEK + _WEEK_TOLERANCE).astype(int)


def first_days(weeks: np.ndarray, dated: bool) -> np.ndarray:
    """The day on which each week begins, counted from 1970 if there are dates."""
    days = weeks * float(DAYS_PER_WEEK)
    return days - _THURSDAY if dated else days


def _thursdays(weeks: np.ndarray) -> np.ndarray:
    """The date in the middle of each dated week, which settles its year and month."""
    return from_days(weeks * DAYS_PER_WEEK)


@dataclass
class Waterways:
    """Connectivity as it was given. Each link takes a share of its source's mass to its target."""

    #: For each polygon.
    names: np.ndarray
    volumes: np.ndarray
    #: For each link, as indices of polygons. What stays in a polygon is a link to itself.
    sources: np.ndarray
    targets: np.ndarray
    #: [given weeks, links], and the number of each given week.
    shares: np.ndarray
    weeks: np.ndarray
    #: Whether `weeks` are weeks of the year.
    yearly: bool = False
    #: What other weeks take: "cycle", "mean", or "" for an error.
    extend: str = ""
    #: The polygons' outlines as JSON: a list of rings for each name.
    outlines: str = ""

    @property
    def neighbours(self) -> np.ndarray:
        """Each polygon beside itself and each that it is linked to either way, as sorted pairs [2, pairs]."""
        polygons = np.arange(len(self.names))
        ends = np.stack([self.sources, self.targets])
        return np.unique(np.hstack([ends, ends[::-1], [polygons, polygons]]), axis=1).astype(int)

    def on(self, weeks: np.ndarray, dated: bool) -> np.ndarray:
        """The shares in these weeks, as [weeks, links]."""
        if self.yearly:
            weeks = self._weeks_of_year(weeks, dated)
        rows = pd.Index(self.weeks).get_indexer(weeks)
        lacking = rows < 0
        if lacking.any() and not self.extend:
            raise InputError(
                f"The connectivity has {len(self.weeks)} weeks, numbered {self.weeks[0]} to {self.weeks[-1]}, "
                f"but the run also needs week {weeks[lacking][0]}. "
                "Say how to extend it with --extend cycle or --extend mean."
            )
        shares_then_mean = np.vstack([self.shares, self.shares.mean(axis=0)])
        if self.extend == "cycle":
            substitutes = (weeks - self.weeks[0]) % len(self.weeks)
        else:
            substitutes = np.full(len(weeks), len(self.shares))
        return shares_then_mean[np.where(lacking, substitutes, rows)]

    def _weeks_of_year(self, weeks: np.ndarray, dated: bool) -> np.ndarray:
        """Counted from 1, as ISO 8601 does. Week 53 counts as week 52 unless it was given."""
        if dated:
            of_year = pd.DatetimeIndex(_thursdays(weeks)).isocalendar().week.to_numpy(int)
        else:
            of_year = weeks % WEEKS_PER_YEAR + 1
        return of_year.clip(max=max(WEEKS_PER_YEAR, self.weeks.max()))

    def to_dataset(self) -> xr.Dataset:
        """As a stored run holds it."""
        variables = {
            "volume": ("polygon", self.volumes),
            "share": (("given_week", "link"), self.shares),
            "source": ("link", self.sources),
            "target": ("link", self.targets),
        }
        coordinates = {"polygon": self.names, "given_week": self.weeks}
        attributes = {"yearly": int(self.yearly), "extend": self.extend, "outlines": self.outlines}
        return xr.Dataset(variables, coordinates, attributes)

    @classmethod
    def from_dataset(cls, group: xr.Dataset) -> "Waterways":
        """The inverse of `to_dataset`."""
        return cls(
            names=group["polygon"].values.astype(str),
            volumes=group["volume"].values,
            sources=group["source"].values,
            targets=group["target"].values,
            shares=group["share"].values,
            weeks=group["given_week"].values,
            yearly=bool(group.yearly),
            extend=group.extend,
            outlines=group.outlines,
        )


@dataclass
class Network:
    """The inputs of a run, with a row for each of its weeks.

    Row 0 is the week before the first that can hold mass or counts.
    """

    waterways: Waterways
    weeks: np.ndarray
    dated: bool
    #: The first and the last month of the bloom season, which may run over the new year.
    season: tuple[int, int]
    #: Columns `row`, `polygon`, `value`, `censored` and `above`, sorted by row. A censored value is the limit
    #: that the count lay below, unless it lay `above`.
    counts: pd.DataFrame
    #: Each as [weeks, polygons] in the file's units, and the mean and SD that standardise it.
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def origin(self) -> np.datetime64 | None:
        """The date of day 0, if there are dates."""
        return EPOCH if self.dated else None

    @property
    def days(self) -> np.ndarray:
        """The first day of each week."""
        return first_days(self.weeks, self.dated)

    @property
    def detections(self) -> pd.DataFrame:
        """The counts that found cells, even if too many to count."""
        return self.counts[~self.counts["censored"] | self.counts["above"]]

    @property
    def limit_marks(self) -> np.ndarray:
        """For each count, as a result stores them."""
        return limit_marks(self.counts["censored"].to_numpy(), self.counts["above"].to_numpy())

    @cached_property
    def shares(self) -> np.ndarray:
        """As [weeks, links]. Nothing moves in row 0, so it needs no connectivity of its own."""
        return self.waterways.on(self.weeks.clip(min=self.weeks[1]), self.dated)

    @cached_property
    def months(self) -> np.ndarray:
        """The month of each week's fourth day, from 1 to 12. Without dates, day 0 is 1 January."""
        if self.dated:
            dates = _thursdays(self.weeks)
        else:
            dates = from_days((self.weeks * DAYS_PER_WEEK + _THURSDAY) % _DAYS_PER_YEAR)
        months_since_1970 = dates.astype("datetime64[M]").astype(int)
        return months_since_1970 % _MONTHS_PER_YEAR + 1

    @property
    def in_season(self) -> np.ndarray:
        """Whether each week lies in the bloom season."""
        first, last = self.season
        months_into_season = (self.months - first) % _MONTHS_PER_YEAR
        return months_into_season <= (last - first) % _MONTHS_PER_YEAR

    def _sum_by_source(self, shares: np.ndarray) -> np.ndarray:
        """From [weeks, links] to [weeks, polygons]."""
        total = np.zeros((len(self.waterways.names), len(self.weeks)))
        np.add.at(total, self.waterways.sources, shares.T)
        return total.T

    @cached_property
    def residency(self) -> np.ndarray:
        """The share of each polygon's mass that stays in it, as [weeks, polygons]."""
        stays = self.waterways.sources == self.waterways.targets
        return self._sum_by_source(self.shares * stays)

    @cached_property
    def retention(self) -> np.ndarray:
        """The share of each polygon's mass that stays anywhere in the network, as [weeks, polygons]."""
        return self._sum_by_source(self.shares)

    @cached_property
    def drivers(self) -> dict[str, np.ndarray]:
        """What a model's equations read, as [weeks, polygons]: standardised covariates, and `logit_R`."""
        drivers = {}
        for name, values in self.covariates.items():
            mean, sd = self.scales[name]
            drivers[name] = (values - mean) / sd
        R = self.residency.clip(RESIDENCY_CLIP, 1 - RESIDENCY_CLIP)
        drivers["logit_R"] = np.log(R / (1 - R))
        return drivers
