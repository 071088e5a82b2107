"""Parameter values from a file."""

import json
import os
import tomllib
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np
import xarray as xr

from torchbgc.data.files import (
    Source,
    damage_reported,
    describe_source,
    is_netcdf,
    load_netcdf,
    locate,
    read_tables,
)
from torchbgc.data.options import Reading
from torchbgc.data.table import Column, Table
from torchbgc.errors import InputError, warn
from torchbgc.modelling.base import Configurable
from torchbgc.modelling.shapes import SITE, element_name


def _has_values(tree: object) -> TypeGuard[xr.DataTree]:
    return isinstance(tree, xr.DataTree) and ("posterior" in tree.children or "estimate" in tree.children)


def _medians(tree: xr.DataTree) -> dict[str, float]:
    """Or a run's maximum likelihood estimates."""
    if "posterior" not in tree.children:
        return {str(name): value for name, value in tree["estimate"].dataset["estimate"].to_series().items()}
    draws = by_element(tree["posterior"].to_dataset())
    return {name: float(own.median(skipna=False)) for name, own in draws.items()}


def by_element(group: xr.Dataset) -> dict[str, xr.DataArray]:
    """The draws of each parameter, or of each of its elements."""
    elements = {}
    for name, draws in group.data_vars.items():
        own = draws.transpose(..., "chain", "draw")
        for places in np.ndindex(own.shape[:-2]):
            keys = [
                own[dim].values[n] if dim == SITE else n for dim, n in zip(own.dims[:-2], places, strict=True)
            ]
            elements[element_name(str(name), keys)] = own[places]
    return elements


def _is_plain_mapping(source: Source) -> TypeGuard[Mapping[str, object]]:
    """xarray's objects are mappings too, but are read as tables."""
    return isinstance(source, Mapping) and not hasattr(source, "data_vars")


def entries_of(source: Source, model: Configurable) -> Mapping[str, object]:
    if _is_plain_mapping(source):
        return source
    tree = getattr(source, "tree", None)
    if _has_values(tree):
        return _medians(tree)
    known = {n for name, parameter in model.parameters.items() for n in (name, *parameter.aliases)}
    if isinstance(source, str | os.PathLike):
        path = locate(source, "params")
        if path.suffix.lower() in (".json", ".toml"):
            with damage_reported(str(source), path.suffix[1:].upper()):
                raw = path.read_bytes()
                return dict(
                    json.loads(raw)
                    if path.suffix.lower() == ".json"
                    else tomllib.loads(raw.decode("utf-8-sig", "replace"))
                )
        if is_netcdf(path):
            tree = load_netcdf(path)
            if _has_values(tree):
                return _medians(tree)
            return {str(name): value.values for name, value in tree.data_vars.items() if name in known}
    entries: dict[str, np.ndarray] = {}
    for table in read_tables(source, Reading(), "params", known):
        _refuse_a_row_in_the_header(table, known)
        if count := table.skipped.get("titles"):
            warn(f"{table.source}: {count} of its rows had no number, and were passed over.")
        for column in table.columns:
            names_a_parameter = column.name.partition("[")[0] in known  # so its text is a mistake
            if column.numeric or names_a_parameter or len(table.columns) == 1:
                entries[column.name] = _exact_numbers(table, column)
    return entries


def _refuse_a_row_in_the_header(table: Table, known: set[str]) -> None:
    """In a table of names and values, a first row with no plain number can pass for a part of the header."""
    for column in table.set_aside:
        if column.use and column.use.role == "category":
            for word in known.intersection([column.units, *column.labels[1:]]):
                raise InputError(
                    f"{table.source}: the row of '{word}' reads as a part of the header. Give it a number, and "
                    "keep the header to one row."
                )


def _exact_numbers(table: Table, column: Column) -> np.ndarray:
    numbers = table.numbers(column)
    for marks in (column.below, column.above):
        if marks is not None and marks.any():
            raise InputError(
                f"{table.place(int(marks.argmax()), column)}: a parameter needs a value, not a limit."
            )
    return numbers


def given_parameters(source: Source, model: Configurable) -> dict[str, np.ndarray]:
    """As `read_parameters`, but None and an empty dict give no values."""
    is_empty = source is None or (isinstance(source, Mapping) and not source)
    return {} if is_empty else read_parameters(source, model)


def read_parameters(source: Source, model: Configurable) -> dict[str, np.ndarray]:
    """From JSON, TOML, NetCDF, a table of `name` and `value`, a one-row table, or a run's posterior medians."""
    values, where = {}, describe_source(source)
    for given, value in entries_of(source, model).items():
        try:
            name = model.parameter_name(given)
            numbers = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value, dtype=float)
            is_a_vector = name in model.parameters and model.parameters[name].shape
            values[name] = numbers if is_a_vector else np.array(numbers.item())
        except InputError as error:
            raise InputError(str(error) if isinstance(source, dict) else f"{where}: {error}") from None
        except (ValueError, TypeError):
            is_per_site = getattr(model.parameters.get(given), "per_site", False)
            hint = f" For one site, name it as '{given}[SITE]'." * is_per_site
            raise InputError(f"{where}: '{given}' must be one number.{hint}") from None
    if not values:
        raise InputError(f"{where} holds no parameter of {model.name}.")
    return values
