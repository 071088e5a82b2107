"""The units of time that a model can declare."""

from torchbgc.errors import ModelError, unknown
from torchbgc.modelling.base import Model

#: A month and a year are of their mean lengths here. Among dates they go by the calendar.
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SYMBOLS = {"h": "hour", "hr": "hour", "d": "day", "yr": "year"}


def unit_named(word: str) -> str | None:
    singular = word.lower().removesuffix("s")
    return singular if singular in DAYS_IN else _SYMBOLS.get(singular)


def time_unit_of(model: Model) -> str:
    unit = unit_named(str(model.time_unit))
    if unit is None:
        raise ModelError(f"{model.name}: {unknown('time_unit', str(model.time_unit), DAYS_IN)}")
    return unit


def declared_time_unit(model: Model) -> str | None:
    return time_unit_of(model) if declares(model, "time_unit") else None


def times_time(units: str, time_unit: str) -> str:
    """Those of an integral over time."""
    *rest, last = units.split() or [""]
    if last.endswith("-1") and unit_named(last.removesuffix("-1")) == time_unit:
        return " ".join(rest) or "1"
    return f"{units} {time_unit}"


def declares(model: Model, attribute: str) -> bool:
    """Whether it sets the attribute, be it to the default."""
    return any(attribute in vars(owner) for owner in (model, *type(model).__mro__) if owner is not Model)
