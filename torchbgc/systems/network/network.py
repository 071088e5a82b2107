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
from torchbgc.errors import InputError

#: Residency is kept this far from 0 and 1 under its logit.
RESIDENCY_CLIP = 1e-3


def week_of(days: np.ndarray, clock: Clock) -> np.ndarray:
    shift = 0 if clock.origin is None else to_days(clock.origin) + 3
    return np.floor((days + shift) / 7 + 1e-9).astype(int)


@dataclass
class Waterways:
    """Connectivity as it was given. Each link takes a share of its source's mass to its target."""

    names: np.ndarray
    volumes: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    shares: np.ndarray  # [given weeks, links]
    weeks: np.ndarray
    #: Whether `weeks` are weeks of the year.
    yearly: bool = False
    #: What other weeks take: "cycle", "mean", or "" for an error.
    extend: str = ""
    #: The polygons' outlines as JSON: a list of rings for each name.
    outlines: str = ""

    def on(self, weeks: np.ndarray, dated: bool) -> np.ndarray:
        """The shares in these weeks."""
        if self.yearly:
            of_year = (
                pd.DatetimeIndex(from_days(weeks * 7)).isocalendar().week.to_numpy(int)
                if dated
                else weeks % 52 + 1
            )
            weeks = of_year.clip(max=max(52, self.weeks.max()))
        rows = pd.Index(self.weeks).get_indexer(weeks)
        if (rows < 0).any() and not self.extend:
            raise InputError(
                f"The connectivity has {len(self.weeks)} weeks, numbered {self.weeks[0]} to {self.weeks[-1]}, "
                "but the run "
                f"also needs week {weeks[rows < 0][0]}. Say how to extend it with --extend cycle or --extend "
                "mean."
            )
        if self.extend == "cycle":
            rows = np.where(rows < 0, (weeks - self.weeks[0]) % len(self.weeks), rows)
        return np.vstack([self.shares, self.shares.mean(0)])[rows]

    def to_dataset(self) -> xr.Dataset:
        variables = {"volume": ("polygon", self.volumes), "share": (("given_week", "link"), self.shares)}
        variables |= {"source": ("link", self.sources), "target": ("link", self.targets)}
        attrs = {"yearly": int(self.yearly), "extend": self.extend, "outlines": self.outlines}
        return xr.Dataset(variables, {"polygon": self.names, "given_week": self.weeks}, attrs)

    @classmethod
    def from_dataset(cls, group: xr.Dataset) -> "Waterways":
        names, volumes, sources, targets, shares, weeks = (
            group[name].values for name in ("polygon", "volume", "source", "target", "share", "given_week")
        )
        return cls(
            names.astype(str),
            volumes,
            sources,
            targets,
            shares,
            weeks,
            bool(group.yearly),
            group.extend,
            group.outlines,
        )


@dataclass
class Network:
    """Row 0 is the week before the first that can hold mass or counts."""

    waterways: Waterways
    weeks: np.ndarray
    dated: bool
    season: tuple[int, int]
    #: Columns `row`, `polygon`, `value` and `censored`, sorted by row. A censored value is its limit.
    counts: pd.DataFrame
    #: Each as [weeks, polygons] in the file's units, and the mean and SD that standardise it.
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def origin(self) -> np.datetime64 | None:
        return EPOCH if self.dated else None

    @property
    def days(self) -> np.ndarray:
        """The first day of each week."""
        return self.weeks * 7.0 - 3 * self.dated

    @property
    def thinly_sampled(self) -> bool:
        """Whether under 15% of the polygon-weeks have a count."""
        sampled = len(self.counts.drop_duplicates(["row", "polygon"]))
        return sampled < 0.15 * (len(self.weeks) - 1) * len(self.waterways.names)

    @cached_property
    def shares(self) -> np.ndarray:
        """Nothing moves in row 0, so it needs no connectivity of its own."""
        return self.waterways.on(self.weeks.clip(self.weeks[1]), self.dated)

    @cached_property
    def months(self) -> np.ndarray:
        """The month of each week's fourth day."""
        return (
            from_days(self.weeks * 7 if self.dated else (self.weeks * 7 + 3) % 365)
            .astype("datetime64[M]")
            .astype(int)
            % 12
            + 1
        )

    @property
    def in_season(self) -> np.ndarray:
        first, last = self.season
        return (self.months - first) % 12 <= (last - first) % 12

    def _by_source(self, links: np.ndarray | bool) -> np.ndarray:
        total = np.zeros((len(self.waterways.names), len(self.weeks)))
        np.add.at(total, self.waterways.sources, (self.shares * links).T)
        return total.T

    @cached_property
    def residency(self) -> np.ndarray:
        return self._by_source(self.waterways.sources == self.waterways.targets)

    @cached_property
    def retention(self) -> np.ndarray:
        return self._by_source(True)

    @cached_property
    def drivers(self) -> dict[str, np.ndarray]:
        """What a model's equations read, as [weeks, polygons]."""
        R = self.residency.clip(RESIDENCY_CLIP, 1 - RESIDENCY_CLIP)
        standardised = {
            name: (x - self.scales[name][0]) / self.scales[name][1] for name, x in self.covariates.items()
        }
        return standardised | {"logit_R": np.log(R / (1 - R))}
