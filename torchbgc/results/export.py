"""Results as CSV tables."""

from pathlib import Path

import pandas as pd
import xarray as xr

from torchbgc.results.groups import quantiles
from torchbgc.results.sites import sites_of
from torchbgc.results.storage import check_output, make_folder, replacing
from torchbgc.results.summary import Summary
from torchbgc.results.vectors import scalars

_LEVELS = {"2.5%": 0.025, "25%": 0.25, "median": 0.5, "75%": 0.75, "97.5%": 0.975}
_GROUPS = (
    "states",
    "observable_states",
    "predictions",
    "observed_data",
    "probabilities",
    "risk",
    "bottles",
    "profile",
    "first_order",
    "total_order",
    "narrowing",
)


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula. A leading apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r\n") else cell


def _long(group: xr.Dataset) -> pd.DataFrame:
    parts = []
    for name, variable in group.data_vars.items():
        if "draw" in variable.dims:
            bands = quantiles(variable, list(_LEVELS.values())).assign_coords(quantile=list(_LEVELS))
            frame = bands.to_dataset("quantile").to_dataframe().reset_index()
        else:
            frame = variable.to_dataframe("value").reset_index()
        frame = frame.rename(columns=lambda column: "time" if str(column).startswith("time_") else column)
        frame = frame.rename(
            columns={sites_of(str(dim)): "site" for dim in variable.dims if "time_" in str(dim)}
        )
        frame.insert(0, "variable", name)
        parts.append(frame.assign(units=variable.attrs.get("units", "")))
    return pd.concat(parts)


def export_csv(tree: xr.DataTree, summary: Summary, folder: Path, overwrite: bool) -> list[Path]:
    tables = {name: _long(tree[name].to_dataset()) for name in _GROUPS if name in tree.children}
    if "posterior" in tree.children:
        tables["posterior"] = scalars(tree["posterior"].to_dataset()).to_dataframe().reset_index()
    for name, table in (("summary", summary.table.join(summary.labels)), ("scores", summary.scores)):
        if len(table):
            tables[name] = table.rename_axis("name").reset_index()
    folder = make_folder(folder)
    paths = [check_output(folder / f"{name}.csv", overwrite) for name in tables]
    for path, table in zip(paths, tables.values(), strict=True):
        text = {
            column: table[column].map(_as_text)
            for column in table.columns
            if table[column].dtype.kind not in "fiubM"
        }
        with replacing(path) as partial:
            table.assign(**text).rename(columns=_as_text).to_csv(partial, index=False, encoding="utf-8-sig")
    return paths
