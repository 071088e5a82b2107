"""What the CF conventions' attributes declare about a column."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from torchbgc.data.cells import NUMBER
from torchbgc.data.flag_schemes import BY_CF, verdict_of
from torchbgc.data.table import Column, Scheme, Use, Verdict

Attributes = Mapping[Hashable, object] | Mapping[str, object]

#: Standard names, axes and roles that say when or where.
_STANDS_FOR = {
    "time": "time",
    "T": "time",
    "depth": "depth",
    "sea_water_pressure": "depth",
    "sea_water_pressure_due_to_sea_water": "depth",
    "Z": "depth",
    "latitude": "latitude",
    "longitude": "longitude",
    "platform_name": "site",
    "timeseries_id": "site",
    "profile_id": "event",
}
#: The everyday name for each standard name that a model is likely to want.
_EVERYDAY_NAMES = {
    r"mass_\w+_of_(phytoplankton_expressed_as_)?chlorophyll(_a)?_in_sea_water": "chlorophyll",
    r"mole(s|_concentration)_of_nitrate(_and_nitrite)?(_per_unit_mass)?_in_sea_water": "nitrate",
    r"sea_(water|surface)_(potential_|conservative_)?temperature": "temperature",
    r"ocean_mixed_layer_thickness.*": "mld",
    r"surface_downwelling_photosynthetic_(photon|radiative)_flux_in_(air|sea_water)": "par",
    r"ocean_vertical_(tracer_|heat_)?diffusivity": "diffusivity",
}
#: The ends of a valid range may be in single precision, and the values in double.
_PRECISION = 1e-6


def _listed(attribute: object) -> list[str]:
    """The entries of a list, or of text parted by spaces or commas. Whole numbers lose their point."""
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    entries = (
        attribute.replace(",", " ").split() if isinstance(attribute, str) else np.ravel([attribute]).tolist()
    )
    texts = [entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry) for entry in entries]
    return [text.removesuffix(".0") for text in texts]


def stands_for(attributes: Attributes) -> str | None:
    declared = (str(attributes.get(key, "")).strip() for key in ("standard_name", "cf_role", "axis"))
    return next((_STANDS_FOR[word] for word in declared if word in _STANDS_FOR), None)


def everyday_name(attributes: Attributes) -> str | None:
    standard = str(attributes.get("standard_name", "")).strip()
    return next((name for pattern, name in _EVERYDAY_NAMES.items() if re.fullmatch(pattern, standard)), None)


def declare(columns: Sequence[Column], attributes: Mapping[str, Attributes]) -> None:
    """Mark these columns as their attributes say. `attributes` is by title."""
    by_title = {column.title: column for column in columns}
    for column in columns:
        _declare_meaning(column, attributes.get(column.title, {}))
    for column in columns:
        for title in _listed(attributes.get(column.title, {}).get("ancillary_variables", "")):
            ancillary = by_title.get(title)
            if ancillary is None or ancillary.use is not None or ancillary is column:
                continue
            standard = str(attributes.get(title, {}).get("standard_name", ""))
            if ancillary.scheme or standard.endswith("_flag") or re.search(r"qc|flag|qual", title, re.I):
                ancillary.judges += (column,)


def _declare_meaning(column: Column, attributes: Attributes) -> None:
    standard = str(attributes.get("standard_name", "")).strip()
    column.stands_for = stands_for(attributes) or column.stands_for
    column.labels = (*(column.labels or (column.name,)), *filter(None, (standard, everyday_name(attributes))))
    if standard.endswith(("standard_error", "number_of_observations", "detection_minimum")):
        column.use = Use("uncertainty", f"its standard_name is {standard}")
    elif standard.startswith("sea_floor_depth"):
        column.use = Use("unused", "the depth of the sea bed, and not of the sample")
    if "flag_meanings" in attributes:
        column.scheme = _scheme(column, attributes)


def _scheme(column: Column, attributes: Attributes) -> Scheme | None:
    """The codes whose meanings say whether a value is good. None if they are about something else."""
    meanings = [verdict_of(meaning) for meaning in _listed(attributes["flag_meanings"])]
    verdicts: dict[str, Verdict] = {}
    if "flag_values" in attributes:
        pairs = zip(_listed(attributes["flag_values"]), meanings, strict=False)
        verdicts = {code: verdict for code, verdict in pairs if verdict}
    elif "flag_masks" in attributes:
        masks = [int(float(mask)) for mask in _listed(attributes["flag_masks"]) if NUMBER.fullmatch(mask)]
        for code in map(int, np.unique(column.known())):
            raised = [verdict for mask, verdict in zip(masks, meanings, strict=False) if code & mask]
            if "bad" in raised or set(raised) <= {"good"}:
                verdicts[str(code)] = "bad" if "bad" in raised else "good"
    return Scheme(BY_CF, verdicts) if verdicts else None


def blank_invalid(column: Column, attributes: Attributes, packing: Attributes) -> None:
    """Values outside the valid range are missing. For packed values, whole-number ends are packed too."""
    ends = _numbers(attributes.get("valid_range"))
    if len(ends) != 2:
        ends = [(_numbers(attributes.get(key)) or [np.nan])[0] for key in ("valid_min", "valid_max")]
    (scale,), (offset,) = (
        _numbers(packing.get("scale_factor"))[:1] or [1],
        _numbers(packing.get("add_offset"))[:1] or [0],
    )
    if column.values is None or not column.numeric or scale <= 0:
        return
    low, high = (end * scale + offset if isinstance(end, int) else end for end in ends)
    slack = _PRECISION * np.abs(np.nan_to_num(column.values))
    column.blank((column.values + slack < low) | (column.values - slack > high), "outside the valid range")


def _numbers(attribute: object) -> list[float]:
    """Nothing if the attribute holds anything else."""
    array = np.ravel(np.asarray(attribute))
    return array.tolist() if array.dtype.kind in "fiu" else []
