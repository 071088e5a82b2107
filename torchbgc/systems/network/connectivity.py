"""Read connectivity, volumes and outlines, and match their sites by name."""

import json
import os
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbgc.data.clock import Clock
from torchbgc.data.dates import EPOCH
from torchbgc.data.files import Source, damage_reported, describe_source, locate, read_tables
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table, plain
from torchbgc.data.times import find_times
from torchbgc.data.variables import PLACES, Wanted, column_names, in_model_units
from torchbgc.errors import InputError, unknown
from torchbgc.systems.network.network import Waterways, week_of

_FROM, _TO = ("from", "source", "origin", "from_polygon"), ("to", "target", "destination", "to_polygon")
_SHARE = ("share", "proportion", "fraction", "connectivity", "P", "value")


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


def _key(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def positions(labels: Any, names: np.ndarray, where: str) -> np.ndarray:
    """Where each label lies among the polygons, whatever its case and spacing."""
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    found = pd.Index([_key(name) for name in names]).get_indexer([_key(label) for label in distinct])
    if (found < 0).any():
        strangers = ", ".join(f"'{label}'" for label in distinct[found < 0][:40])
        raise InputError(
            f"{where} names sites that the network lacks: {strangers}. It has {', '.join(names[:40])}."
        )
    return found[codes]


def _distinct(labels: Iterable[Any]) -> np.ndarray:
    return np.array(sorted({_key(label): str(label) for label in sorted(set(labels), reverse=True)}.values()))


def _columns(source: Source, reading: Reading, *wanted: tuple[str, ...]) -> tuple[Table, list[Column]]:
    tables = read_tables(source, reading)
    for table in tables:
        if len(found := [column for names in wanted if (column := table.find(names))]) == len(wanted) and len(
            table.rows
        ):
            return table, found
    needed = ", ".join(f"'{names[0]}'" for names in wanted)
    raise InputError(
        f"{describe_source(source)} needs {needed}, but has {', '.join(column_names(tables)[:40])}."
    )


def _weeks(table: Table, reading: Reading, dated: bool) -> tuple[np.ndarray | None, bool]:
    """Each row's week, and whether those are weeks of the year."""
    if (column := table.find(["week"])) is not None and column.numeric:
        weeks, yearly = table.numbers(column), dated and table.numbers(column).max() <= 53
    else:
        if column is not None:
            column.name = "date"
        if (times := find_times(table, reading)) is None:
            return None, False
        if times.dated != dated:
            raise InputError(f"{table.source} and the counts must both have dates, or neither.")
        weeks, yearly = (
            np.where(
                np.isfinite(times.days),
                week_of(np.nan_to_num(times.days), Clock(EPOCH if dated else None)),
                np.nan,
            ),
            False,
        )
    if (wrong := weeks % 1 != 0).any():
        raise InputError(f"{table.place(int(wrong.argmax()))}: the week is missing, or is not a whole number.")
    return weeks.astype(int), bool(yearly)


def _refuse_gains(links: pd.DataFrame, names: np.ndarray, source: str) -> None:
    leaving = links.groupby(["week", "from"])["share"].sum()
    if leaving.max() > 1 + 1e-4:
        week, polygon = leaving.idxmax()
        swapped = links.groupby(["week", "to"])["share"].sum().max() <= 1 + 1e-4
        hint = " Its transpose would be valid, so 'from' and 'to' may be swapped." * bool(swapped)
        raise InputError(
            f"{source}: the shares from '{names[polygon]}' in week {week} sum to {leaving.max():.4g}, which "
            f"is over 1.{hint}"
        )


def _read_links(source: Source, reading: Reading, dated: bool) -> Waterways:
    table, (origins, ends, shares) = _columns(source, reading, _FROM, _TO, _SHARE)
    values, (weeks, yearly) = table.numbers(shares), _weeks(table, reading, dated)
    if (wrong := ~(values >= 0)).any():
        raise InputError(f"{table.place(int(wrong.argmax()), shares)}: a share is missing or negative.")
    if (wrong := (origins.as_labels() == "") | (ends.as_labels() == "")).any():
        raise InputError(f"{table.place(int(wrong.argmax()))}: a site is missing.")
    names = _distinct([*origins.as_labels(), *ends.as_labels()])
    links = pd.DataFrame(
        {"from": positions(origins.as_labels(), names, ""), "to": positions(ends.as_labels(), names, "")}
    )
    links = links.assign(week=0 if weeks is None else weeks, share=values)
    if (twice := links.duplicated(["from", "to", "week"]).to_numpy()).any():
        raise InputError(f"{table.place(int(twice.argmax()))}: this link is given twice in one week.")
    _refuse_gains(links, names, table.source)
    used = links[(links["share"] > 0) | (links["from"] == links["to"])]
    grid = (
        used.pivot(index="week", columns=["from", "to"], values="share")
        .sort_index(axis=1)
        .reindex(np.unique(links["week"]))
        .fillna(0)
    )
    sources, targets = (grid.columns.get_level_values(level).to_numpy() for level in (0, 1))
    return Waterways(
        names,
        np.ones(len(names)),
        sources,
        targets,
        grid.to_numpy(),
        grid.index.to_numpy(),
        yearly,
        "mean" * (weeks is None),
    )


def _read_volumes(source: Source, reading: Reading, names: np.ndarray) -> np.ndarray:
    table, (sites, column) = _columns(source, reading, (*PLACES["site"], "name"), ("volume", "V"))
    given = in_model_units(table.numbers(column), table, column, Wanted("volume", "km3"), reading)[0]
    at, volumes = positions(sites.as_labels(), names, table.source), np.full(len(names), np.nan)
    volumes[at] = given
    if (wrong := ~(volumes > 0) | (np.bincount(at, minlength=len(names)) != 1)).any():
        raise InputError(
            f"{table.source} needs one positive volume for each of {', '.join(names[wrong][:40])}."
        )
    return volumes


def _read_outlines(path: Any, names: np.ndarray) -> str:
    """A feature belongs to the polygon that its id or one of its properties names."""
    known, outlines = {_key(name): str(name) for name in names}, {}
    with damage_reported(str(path), "GeoJSON"):
        for feature in json.loads(locate(path, "geometry").read_bytes())["features"]:
            properties, shape = feature.get("properties") or {}, feature["geometry"]
            labels = [
                properties[key]
                for key in sorted(properties, key=lambda key: plain(key) not in (*PLACES["site"], "name"))
            ]
            if name := next(
                (known[_key(label)] for label in [*labels, feature.get("id")] if _key(label) in known), None
            ):
                parts = shape["coordinates"] if shape["type"] == "MultiPolygon" else [shape["coordinates"]]
                outlines[name] = [np.asarray_chkfinite(part[0], float)[:, :2].tolist() for part in parts]
    if lacking := [name for name in known.values() if name not in outlines]:
        raise InputError(f"{path} has no feature with a property that names {', '.join(lacking[:40])}.")
    return json.dumps(outlines)


def read_waterways(
    polygons: Polygons, sites: Iterable[str], fallback: Waterways | None, reading: Reading, dated: bool
) -> Waterways:
    """From the options; or else `fallback`, the network that came with the counts."""
    reading = replace(reading, map={}, where={}, sheet=None)
    if polygons.connectivity is not None:
        waterways = _read_links(polygons.connectivity, reading, dated)
    elif polygons.retention is not None:
        names = _distinct(sites) if fallback is None else fallback.names
        each, ones = np.arange(len(names)), np.ones(len(names))
        waterways = Waterways(
            names,
            ones if fallback is None else fallback.volumes,
            each,
            each,
            polygons.retention * ones[None],
            np.zeros(1, int),
            extend="mean",
        )
    elif fallback is None:
        raise InputError(
            "Say how water moves, with --connectivity FILE. For separate sites, give a weekly --retention, "
            "such as 0.5."
        )
    else:
        waterways = fallback
    volumes = (
        waterways.volumes
        if polygons.volumes is None
        else _read_volumes(polygons.volumes, reading, waterways.names)
    )
    outlines = (
        waterways.outlines if polygons.geometry is None else _read_outlines(polygons.geometry, waterways.names)
    )
    return replace(waterways, volumes=volumes, outlines=outlines, extend=polygons.extend or waterways.extend)
