"""Sets of parameter values, from a table or from the draws of a run."""

import json
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchbgc.data.files import Source, describe_source, is_netcdf, load_netcdf, locate
from torchbgc.data.parameters import by_element, entries_of
from torchbgc.errors import InputError
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.shapes import element_name

#: Columns that only number the rows, as pandas and `Run.to_csv` write them.
_NUMBERING = ("chain", "draw", "index", "Unnamed: 0", "column 1")


class ParameterSets(NamedTuple):
    #: A column for each parameter or element, and a row for each set.
    table: pd.DataFrame
    #: For a run's draws, the values that it held fixed. A plain table has None.
    fixed_in_the_run: Mapping[str, object] | None = None


def holds_several_sets(source: Source, model: Configurable) -> bool:
    """Whether it has several values for a parameter that is no vector. A run stands for its medians."""
    for given, values in entries_of(source, model).items():
        try:
            parameter = model.parameters.get(model.parameter_name(str(given)))
        except InputError:
            continue
        if np.size(_numbers(values)) > 1 and not (parameter and (parameter.shape or parameter.per_site)):
            return True
    return False


def read_parameter_sets(source: Source, model: Configurable) -> ParameterSets:
    if isinstance(source, list) and all(isinstance(row, Mapping) for row in source):
        source = pd.DataFrame(source)
    if isinstance(source, list) or hasattr(source, "ndim") and not hasattr(source, "columns"):
        raise InputError("The parameter sets need names, as in pd.DataFrame(values, columns=names).")
    where = describe_source(source)
    tree = _tree_of(source)
    fixed = None
    if tree is not None and (groups := [name for name in ("posterior", "prior") if name in tree.children]):
        entries: Mapping[str, object] = _draws(tree[groups[0]].to_dataset())
        fixed = json.loads(tree.attrs.get("settings", "{}")).get("model", {}).get("fixed", {})
    elif isinstance(source, xr.Dataset) and {"chain", "draw"} <= source.sizes.keys():
        entries = _draws(source)
    elif isinstance(source, pd.DataFrame):
        entries = {str(name): column.to_numpy() for name, column in source.items()}
    else:
        entries = entries_of(source, model)

    columns: dict[str, np.ndarray] = {}
    for given, values in entries.items():
        if given not in _NUMBERING or given in model.parameters:
            try:
                own = _columns(model, str(given), values)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            if repeated := own.keys() & columns.keys():
                raise InputError(f"{where} gives {min(repeated)} twice.")
            columns |= own
    return ParameterSets(_table(columns, where, model), fixed)


def _tree_of(source: Source) -> xr.DataTree | None:
    if isinstance(source, str | os.PathLike):
        path = locate(source, "params")
        return load_netcdf(path) if is_netcdf(path) else None
    tree = getattr(source, "tree", source)
    return tree if isinstance(tree, xr.DataTree) else None


def _draws(group: xr.Dataset) -> dict[str, np.ndarray]:
    return {name: draws.transpose("chain", "draw").values.ravel() for name, draws in by_element(group).items()}


def _numbers(values: object) -> np.ndarray:
    """It is empty if they are not numbers."""
    try:
        return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, dtype=float)
    except (TypeError, ValueError):
        return np.zeros(0)


def _columns(model: Configurable, given: str, values: object) -> dict[str, np.ndarray]:
    """A vector's own axes come last."""
    name = model.parameter_name(given)
    parameter = model._table_for([name])[name]
    numbers = np.atleast_1d(_numbers(values))
    if not numbers.size:
        raise InputError(f"'{given}' must have a number for each set.")
    is_wrong = ~(np.isfinite(numbers) & (parameter.lower <= numbers) & (numbers <= parameter.upper))
    if is_wrong.any():
        raise InputError(
            f"{name} must be finite and in [{parameter.lower:g}, {parameter.upper:g}], but in set "
            f"{np.argwhere(is_wrong)[0, 0] + 1} it is {numbers[is_wrong][0]:g}."
        )
    if numbers.ndim == 1 and not parameter.shape:
        return {name: numbers}
    if numbers.shape[1:] != parameter.shape or parameter.per_site:
        raise InputError(
            f"'{given}' must be {['sets', *parameter.shape]}, not {list(numbers.shape)}. "
            f"Or name each element, as in '{name}[{'SITE' if parameter.per_site else 0}]'."
        )
    return {element_name(name, place): numbers[(..., *place)] for place in np.ndindex(parameter.shape)}


def _table(columns: Mapping[str, np.ndarray], where: str, model: Configurable) -> pd.DataFrame:
    """A single value serves every set."""
    if not columns:
        raise InputError(f"{where} holds no parameter of {model.name}.")
    count = max(map(len, columns.values()))
    for name, values in columns.items():
        if len(values) not in (1, count):
            raise InputError(f"{where}: {name} has {len(values)} values, and another has {count}.")
    return pd.DataFrame({name: np.broadcast_to(values, count) for name, values in columns.items()})
