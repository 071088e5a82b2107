"""The options that describe a network of polygons, and the waterways that follow from them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from torchbgc.data.files import Source
from torchbgc.data.options import Reading
from torchbgc.errors import InputError, unknown
from torchbgc.systems.network.links import read_links, read_volumes
from torchbgc.systems.network.names import distinct_sites
from torchbgc.systems.network.network import Waterways
from torchbgc.systems.network.outlines import read_outlines


@dataclass(frozen=True)
class Polygons:
    """The network that a bloom model runs on. Give `connectivity` or `retention`."""

    #: NetCDF or a table, with `from`, `to`, `share`, and `week` or a date unless it is constant.
    connectivity: Source = None
    #: A table of `site` and `volume`, in km3. Without it, every volume is 1.
    volumes: Source = None
    #: With no connectivity, the share of its mass that each site keeps for a week.
    retention: float | None = None
    #: How to fill the weeks that the connectivity lacks: "cycle" or "mean".
    extend: str | None = None
    #: A GeoJSON file of the polygons, for the map.
    geometry: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.extend not in (None, "cycle", "mean"):
            raise InputError(unknown("way to extend connectivity", str(self.extend), ["cycle", "mean"]))
        if self.retention is not None and not 0 < self.retention <= 1:
            raise InputError(f"--retention must be above 0 and at most 1, not {self.retention}.")
        if self.retention is not None and self.connectivity is not None:
            raise InputError("Give --connectivity or --retention, not both.")


def read_waterways(
    polygons: Polygons, sites: Iterable[str], fallback: Waterways | None, reading: Reading, dated: bool
) -> Waterways:
    """From the options; or else `fallback`, the network that came with the counts.

    `sites` are those of the counts, and `dated` says whether the counts have dates.
    """
    # These options pick from the file of counts, and would misread the network's files.
    reading = replace(reading, map={}, where={}, sheet=None)
    if polygons.connectivity is not None:
        waterways = read_links(polygons.connectivity, reading, dated)
    elif polygons.retention is not None:
        waterways = _separate_sites(polygons.retention, sites, fallback)
    elif fallback is not None:
        waterways = fallback
    else:
        raise InputError(
            "Say how water moves, with --connectivity FILE. For separate sites, give a weekly --retention, "
            "such as 0.5."
        )

    if polygons.volumes is not None:
        waterways = replace(waterways, volumes=read_volumes(polygons.volumes, reading, waterways.names))
    if polygons.geometry is not None:
        waterways = replace(waterways, outlines=read_outlines(polygons.geometry, waterways.names))
    return replace(waterways, extend=polygons.extend or waterways.extend)


def _separate_sites(retention: float, sites: Iterable[str], fallback: Waterways | None) -> Waterways:
    """Polygons that exchange no water, and keep the same share of their mass every week."""
    if fallback is None:
        names = distinct_sites(sites)
        volumes = np.ones(len(names))
    else:
        names = fallback.names
        volumes = fallback.volumes
    polygons = np.arange(len(names))
    return Waterways(
        names=names,
        volumes=volumes,
        sources=polygons,
        targets=polygons,
        shares=retention * np.ones((1, len(names))),
        weeks=np.zeros(1, int),
        extend="mean",
    )
