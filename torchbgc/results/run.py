"""A run: one tree of labelled arrays in ArviZ's layout, and its NetCDF file."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from torchbgc.data.files import is_netcdf, load_netcdf
from torchbgc.data.formats.netcdf import write_netcdf
from torchbgc.errors import InputError, unknown
from torchbgc.modelling.base import Configurable
from torchbgc.results.export import export_csv
from torchbgc.results.findings import Findings
from torchbgc.results.storage import PathLike, check_output, replacing
from torchbgc.results.summarising import summarise
from torchbgc.results.summary import Summary
from torchbgc.results.vectors import scalars
from torchbgc.version import VERSION

RESULT_FORMAT = 1


class Run:
    """What every command returns. `run["posterior"]` is a group, as an xarray Dataset."""

    def __init__(self, tree: xr.DataTree, model: Configurable | None = None) -> None:
        self.tree = tree
        #: The model, if the run was made in this process.
        self.model = model

    def __getitem__(self, group: str) -> xr.Dataset:
        if group not in self:
            raise InputError(unknown("group of this run", group, self.tree.children))
        return self.tree[group].to_dataset()

    def __contains__(self, group: str) -> bool:
        return group in self.tree.children

    @property
    def settings(self) -> dict[str, Any]:
        """All that is needed to repeat the run."""
        return json.loads(self.tree.attrs["settings"])

    @property
    def facts(self) -> dict[str, Any]:
        """Single results, such as `log_likelihood`, `backend` and `seconds`."""
        return json.loads(self.tree.attrs["facts"])

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self.tree)

    def summary(self) -> Summary:
        """The tables, the verdict and its reasons."""
        return self._summary

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the run as one NetCDF file, which appears whole or not at all."""
        with replacing(check_output(path, overwrite)) as partial:
            write_netcdf(self.tree, partial)

    def to_csv(self, folder: PathLike, overwrite: bool = False) -> list[Path]:
        """Write the summary, the draws and the bands of the states as tables, and return their paths."""
        return export_csv(self.tree, self.summary(), Path(folder), overwrite)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def make_run(
    command: str, method: str, model: Configurable | str, settings: Mapping[str, object], findings: Findings
) -> Run:
    """A run that is made from other runs has only a name for its model."""
    tree = xr.DataTree.from_dict({name: group for name, group in findings.groups.items() if group.variables})
    tree.attrs = {
        "format_version": RESULT_FORMAT,
        "torchbgc_version": VERSION,
        "inference_library": "torchbgc",
        "command": command,
        "method": method,
        "model": model if isinstance(model, str) else model.name,
        "seed": str(settings["seed"]),
        "markov_chains": int(findings.markov_chains),
        "settings": _as_json(settings),
        "facts": _as_json(findings.facts),
        "problems": _as_json(findings.problems),
        "notes": _as_json([*findings.warned, *findings.notes]),
        "warned": _as_json(findings.warned),
        "warned_of_data": _as_json(findings.warned_of_data),
        "checks": _as_json(findings.checks),
    }
    if findings.earlier_run:
        tree.attrs["earlier_run"] = _as_json(findings.earlier_run._asdict())
    return Run(tree, None if isinstance(model, str) else model)


def _as_json(value: object) -> str:
    """A single number of NumPy's or torch's stays a number. Anything else that JSON lacks becomes text."""

    def plain(item: object) -> object:
        is_number = isinstance(item, np.number | np.bool_) or isinstance(item, Tensor) and item.dim() == 0
        return item.item() if is_number else str(item)  # type: ignore[attr-defined]

    return json.dumps(value, default=plain)


def values_of_paths(run: Run, group: str, paths: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """The draws in a group of parameters that belong to these paths, as [paths, names]."""
    if not names:
        return np.zeros((paths.sizes["chain"] * paths.sizes["draw"], 0))
    drawn = scalars(run[group]).sel(chain=paths["chain"], draw=paths["draw"])
    return np.stack([drawn[name].values.ravel() for name in names], 1)


#: A run, or its file.
RunLike = Run | PathLike


def open_run(path: PathLike | Run) -> Run:
    """Read a result file."""
    if isinstance(path, Run):
        return path
    if not Path(path).is_file():
        raise InputError(f"There is no result file at {path}.")
    tree = load_netcdf(Path(path), decode_times=True) if is_netcdf(Path(path)) else xr.DataTree()
    if not {"format_version", "torchbgc_version", "facts"} <= tree.attrs.keys():
        raise InputError(f"{path} is not a torchbgc result.")
    if tree.attrs["format_version"] > RESULT_FORMAT:
        raise InputError(
            f"{path} was written by torchbgc {tree.attrs['torchbgc_version']}. Upgrade to read it."
        )
    return Run(tree)
