"""Arrays as the labelled groups of a result, with units and real times."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.data.calendar import dates_at
from torchbgc.modelling.families import describe_prior
from torchbgc.modelling.priors import Parameter
from torchbgc.quiet import quietly
from torchbgc.results.vectors import gathered

Array = Tensor | np.ndarray


class Declared(Protocol):
    """A state, a parameter, a forcing or a profile."""

    @property
    def units(self) -> str: ...

    @property
    def description(self) -> str: ...


class DrawAxes(NamedTuple):
    """Which draws of which chains the members of a batch are. The members run chain by chain."""

    chains: int
    draws: np.ndarray

    @classmethod
    def of(cls, chains: int, count: int) -> "DrawAxes":
        return cls(chains, np.arange(count))

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {"chain": np.arange(self.chains), "draw": self.draws}

    def split(self, values: np.ndarray) -> np.ndarray:
        """From [members, ...] to [chains, draws, ...]."""
        return values.reshape(self.chains, len(self.draws), *values.shape[1:])


def evenly_spaced(length: int, chains: int, count: int) -> np.ndarray:
    """The draws of each chain that make about `count` in all. They end with its last."""
    per_chain = min(length, math.ceil(count / chains))
    return np.unique(np.linspace(length - 1, 0, per_chain).round().astype(int))


def as_array(values: Array) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def labels(declared: Declared) -> dict[str, str]:
    return {"units": declared.units, "long_name": declared.description}


def time_axis(
    dim: str, times: np.ndarray, origin: np.datetime64 | None, unit: str = "day"
) -> tuple[str, np.ndarray, dict[str, str]]:
    if origin is None:
        return (
            dim,
            np.asarray(times, dtype=float),
            {"units": "d" if unit == "day" else unit, "long_name": "time"},
        )
    return dim, dates_at(times, origin, unit).astype("datetime64[ns]"), {"long_name": "time"}


def parameter_group(
    parameters: Mapping[str, Parameter], values: Array, proper_only: bool = False
) -> xr.Dataset:
    """From [chains, draws, parameters]."""
    draws = as_array(values)
    variables = {}
    for column, (name, parameter) in enumerate(parameters.items()):
        attributes: dict[str, str | float | None] = {**labels(parameter)}
        if parameter.prior is not None:
            attributes["prior"] = describe_prior(parameter.prior)
        if not parameter.proper:
            attributes["improper_start"] = parameter.value
        if parameter.proper or not proper_only:
            variables[name] = (("chain", "draw"), draws[..., column], attributes)
    group = xr.Dataset(variables, DrawAxes.of(*draws.shape[:2]).coordinates if variables else {})
    return gathered(group, {name: parameter.part for name, parameter in parameters.items()})


def statistics_group(statistics: Mapping[str, np.ndarray]) -> xr.Dataset:
    """From [chains, draws] for each name."""
    chains, count = next(iter(statistics.values())).shape
    variables = {name: (("chain", "draw"), values) for name, values in statistics.items()}
    return xr.Dataset(variables, DrawAxes.of(chains, count).coordinates)


def score_group(rows: Mapping[str, Mapping[str, float]]) -> xr.Dataset:
    """A table of scores, with one row for each variable or method."""
    columns = dict.fromkeys(column for row in rows.values() for column in row)
    variables = {c: ("scored", [float(row.get(c, np.nan)) for row in rows.values()]) for c in columns}
    return xr.Dataset(variables, {"scored": list(rows)} if rows else {})


def quantiles(draws: xr.DataArray, levels: Sequence[float]) -> xr.DataArray:
    """Over chains and draws, leaving out members that failed."""
    with quietly():
        return draws.quantile(levels, ("chain", "draw"), skipna=bool(draws.isnull().any()))
