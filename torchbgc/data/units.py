"""Units as oceanographers write them, converted by pint."""

import re
import unicodedata
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pint

#: kg of seawater in a cubic metre, and micromoles of photons in a joule of PAR.
DENSITY, PHOTONS_PER_JOULE = 1025.0, 4.57
#: Longer text is not units. The patterns here backtrack, and pint evaluates what it is given.
_LONGEST = 80
_MOLAR_MASS = {"N": 14.007, "NO3": 62.004, "C": 12.011, "P": 30.974}
_SUBSTANCE = re.compile(r"(?:(?<=[glL])(?<![dD]eg)[ _-]?(?:as )?|(?<=\d) (?:as )?)(NO3-N|NO3|N|C|P)\b")
#: Case tells mega from milli, so these are spelt out before the rest is put in lower case.
_ENERGY = re.compile(r"(?<![A-Za-z])([Mkmu]?)(J|Wh?|(?<=u)w)(?![A-Za-ln-z])")
_PREFIXES = {"M": "mega", "k": "kilo", "m": "milli", "u": "micro", "": ""}
_ENERGIES = {"J": "joule", "W": "watt", "w": "watt", "Wh": "watthour"}
#: What can only be the units of a measurement, and what may be units.
_MEASURE = re.compile(
    r"(#|cells?|ind|[uµμnmk]?(g|mol|M|E|W|J)|(micro|milli|nano)\w+)(?![a-z]).*(/|per |-\d|⁻).*"
    r"|(?-i:[uµμnm]M)( N)?|(°|deg(rees?)?[ _]?)[CF]|celsius|kelvin|(micro|nano)molar|dbar",
    re.I,
)
_UNIT = re.compile(
    r".*[/^°⁻%‰].*|.*[a-z]\s?-\d.*|[\[(].*[\])]|deg.*|.* since .*|(.* )?per .*|[-#]|[uµμmnck]?m|km3"
    r"|s|h|d|k|c|utc|gmt|d(eci)?bars?|db|(centi|kilo)?met(er|re)s?|f(ee)?t|psu|pp[tmb]|pss-78|its-90|none"
    r"|unitless|percent|dimensionless|[nf]tu|rfu|volts?",
    re.I,
)
_REWRITES = [
    (r"\b(deg(rees?)?[ _]?c(elsius)?|celsius|its-?90|ipts-?68)\b|°\s?c\b|^c$", "degC"),
    (r"\b(deg(rees?)?[ _]?f(ahrenheit)?)\b|°\s?f\b", "degF"),
    (r"^(k|deg(rees?)?[ _]?k(elvin)?|°k)$", "kelvin"),
    (r"(?<=g)[ _]?(chlorophyll|chl)([ _-]?a)?\b", ""),
    (r"^#|[ _]?\b(photons?|quanta|cells?|of)\b|(?<=mol)(photons?|quanta)", ""),
    (r"\b(u|micro)?(einsteins?|ein|e)\b", r"\1mol"),
    (r"g-at\b", "mol"),
    (r"\bw\b|\bwatts?\b", "watt"),
    (r"\b(dbars?|db|decibars?)\b", "m"),  # within 1% in the upper ocean
    (r"(?<=[a-z])[._](?=[a-z])|·", " "),
    (r"\^?\{?(?<=[a-zCF^{])(-?\d)\}?", r"**\1"),
    (r"^\s*(/|per )", "1/"),
]


class UnitError(ValueError):
    pass


def is_measure(text: str) -> bool:
    """Whether the text can only be units."""
    return bool(_MEASURE.fullmatch(text[:_LONGEST]))


def looks_like_units(text: str) -> bool:
    return is_measure(text) or bool(_UNIT.fullmatch(text[:_LONGEST]))


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _normalised(text: str) -> tuple[str, str | None]:
    """Text that pint can read, and the substance that the units name."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip().replace("μ", "u").replace("−", "-")
    text = (
        re.sub(r"\b([umn]?)M\b(?![*^\d]|-\d)", r"\1mol/L", text)
        if text not in ("M", "UM") and "/" not in text
        else text
    )
    text = "umol/L" if text in ("UM", "um") else text
    substance = _SUBSTANCE.search(text)
    text = _SUBSTANCE.sub("", text)
    text = _ENERGY.sub(lambda unit: f"{_PREFIXES[unit[1]]}{_ENERGIES[unit[2]]} ", text).lower()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text.strip() or "1", substance[1].removeprefix("NO3-") if substance else None


def convert(values: np.ndarray, given: str, wanted: str) -> np.ndarray:
    """Values in other units. Moles become mass by the substance that either names; kilograms become volume."""
    (source, stated), (target, substance) = _normalised(given), _normalised(wanted)
    if source == target and stated in (None, substance):
        return values
    if stated and substance and stated != substance and (stated, substance) != ("NO3", "N"):
        raise UnitError(f"'{given}' counts {stated}, but the model counts {substance}")
    if len(source) > _LONGEST or re.search(r"\*\*\W*\d+\W*\*\*|\d{4}|\^", source):
        raise UnitError(f"the units '{given}' are not understood")
    registry = _registry()
    try:
        quantity, unit = registry.Quantity(values, registry.parse_units(source)), registry.parse_units(target)
    except Exception:  # pint's parser raises many kinds
        raise UnitError(f"the units '{given}' are not understood") from None
    if stated == "NO3" and "[substance]" not in quantity.dimensionality:
        quantity = quantity * (_MOLAR_MASS["N"] / _MOLAR_MASS["NO3"])
    if quantity.is_compatible_with(unit):
        return quantity.to(unit).magnitude
    density = registry.Quantity(DENSITY, "kg/m**3")
    bridges = [density, registry.Quantity(PHOTONS_PER_JOULE, "umol/J")]
    if substance:
        mass = registry.Quantity(_MOLAR_MASS[substance], "g/mol")
        bridges += [mass, 1 / mass, mass * density, density / mass]
    for bridge in bridges:
        if quantity.dimensionality * bridge.dimensionality == unit.dimensionality:
            return (quantity * bridge).to(unit).magnitude
    raise UnitError(f"'{given}' cannot be converted to {wanted}")


def converts(given: str, wanted: str) -> bool:
    try:
        convert(np.ones(1), given, wanted)
    except UnitError:
        return False
    return True


def denominators(units: str) -> list[str]:
    """What they are per, such as 'm3' for 'ind m-3' and 'L' for 'cells/L'."""
    units = unicodedata.normalize("NFKC", units[:_LONGEST]).replace("−", "-")
    after_a_slash = re.findall(r"(?:/|\bper )\s*([^/\s]+)", units)
    powers = re.findall(r"([^\W\d]+)\^?-(\d)", units)
    return [*after_a_slash, *(unit + power.strip("1") for unit, power in powers)]


def units_in_name(name: str, wanted: str) -> tuple[str, str] | None:
    """The rest and the units of a name such as 'depth_m', 'chl_mg_m3', or R's 'nitrate..umol.L.'."""
    pieces = [piece for piece in re.split(r"[._ ]+", name[:_LONGEST]) if piece]
    for start in range(1, len(pieces)):
        first, *rest = pieces[start:]
        powers = re.sub(r"(?<=[A-Za-z]) (\d)\b", r"-\1", " ".join([first, *rest]))  # R writes m-3 as m.3
        for units in (powers, "/".join([first, *rest]), f"{' '.join(pieces[start:-1])}/{pieces[-1]}"):
            if looks_like_units(units) and not units.startswith("/") and converts(units, wanted):
                return " ".join(pieces[:start]), units
    return None
