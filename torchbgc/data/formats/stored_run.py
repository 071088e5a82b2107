"""A result of torchbgc's own as tables: its observations, and the forcing that it ran on."""

import json

import numpy as np
import xarray as xr

from torchbgc.data.climatology import stored_place
from torchbgc.data.formats.netcdf import tables_from_dataset
from torchbgc.data.options import Reading
from torchbgc.data.table import Table, Use
from torchbgc.errors import remember
from torchbgc.modelling.shapes import SITE

#: What a variable `X_censored` holds for a value that is a limit.
BELOW, ABOVE = 1, 2


def limit_marks(censored: np.ndarray, above: np.ndarray | None) -> np.ndarray:
    marks = np.where(censored, BELOW, 0)
    return (marks if above is None else np.where(above, ABOVE, marks)).astype("int8")


def is_stored_run(tree: xr.DataTree) -> bool:
    return "observed_data" in tree.children


def tables_from_run(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    for message in json.loads(tree.attrs.get("warned_of_data", "[]")):
        remember(message, of_data=True)
    tables = _observations(tree, source, reading) + _inputs(tree, source, reading)
    for table in tables:
        table.is_stored = True
    return tables


def _observations(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    observed = tree["observed_data"].to_dataset()
    tables = tables_from_dataset(observed, source, reading)
    has_sites = "constant_data" in tree.children and SITE in tree["constant_data"].dims
    for table in tables:
        table.stands_for_sites = has_sites
        for column in table.columns:
            if has_sites and column.name in observed.coords and column.name.startswith(f"{SITE}_"):
                column.name = SITE
                column.labels = ()
        by_name = {column.name: column for column in table.columns}
        for name, column in by_name.items():
            if marks := by_name.get(f"{name}_censored"):
                column.below, column.above = (table.numbers(marks) == side for side in (BELOW, ABOVE))
                marks.use = Use("flag", f"the values of '{name}' that are limits")
    return tables


def _inputs(tree: xr.DataTree, source: str, reading: Reading) -> list[Table]:
    """They are marked, so that they are not taken for observations."""
    if "constant_data" not in tree.children:
        return []
    inputs = tree["constant_data"]
    tables = tables_from_dataset(inputs.to_dataset(), source, reading)
    for table in tables:
        table.is_run_input = True
        table.from_climatology = bool(inputs.attrs.get("climatology"))
        table.place_of_climatology = stored_place(tree)
    return tables
