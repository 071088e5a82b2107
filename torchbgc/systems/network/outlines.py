"""Read the polygons' outlines from GeoJSON, for the map."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from torchbgc.data.files import damage_reported, locate
from torchbgc.data.table import plain
from torchbgc.errors import InputError
from torchbgc.systems.network.names import SITE_HEADERS, listed, site_key

#: The longitude and latitude of each corner.
Ring = list[list[float]]


class _Geometry(TypedDict):
    type: str
    #: The rings of a Polygon, or a list of such for a MultiPolygon.
    coordinates: Sequence[Sequence[object]]


class _Feature(TypedDict):
    geometry: _Geometry
    properties: NotRequired[Mapping[str, object] | None]
    id: NotRequired[str | float]


def read_outlines(path: str | os.PathLike[str], names: np.ndarray) -> str:
    """The rings of each of these polygons, by name, as JSON. Features that name none are passed over."""
    known = {site_key(name): str(name) for name in names}
    outlines = {}
    with damage_reported(str(path), "GeoJSON"):
        collection = json.loads(locate(path, "geometry").read_bytes())
        features: list[_Feature] = collection["features"]
        for feature in features:
            properties = feature.get("properties") or {}
            geometry = feature["geometry"]
            name = _polygon_named(properties, feature.get("id"), known)
            if name:
                outlines[name] = _outer_rings(geometry)
    lacking = [name for name in known.values() if name not in outlines]
    if lacking:
        raise InputError(f"{path} has no feature with a property that names {listed(lacking)}.")
    return json.dumps(outlines)


def _polygon_named(
    properties: Mapping[str, object], identifier: object, known: Mapping[str, str]
) -> str | None:
    """The polygon that a feature names: in a property such as `site`, in any other, or else by its id."""
    site_keys_first = sorted(properties, key=lambda key: plain(key) not in SITE_HEADERS)
    labels = [properties[key] for key in site_keys_first]
    for label in [*labels, identifier]:
        if site_key(label) in known:
            return known[site_key(label)]
    return None


def _outer_rings(geometry: _Geometry) -> list[Ring]:
    """The boundary of each part, without its holes or altitudes."""
    parts = geometry["coordinates"] if geometry["type"] == "MultiPolygon" else [geometry["coordinates"]]
    return [np.asarray_chkfinite(part[0], float)[:, :2].tolist() for part in parts]
