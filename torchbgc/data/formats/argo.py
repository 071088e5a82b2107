"""Argo's profile files, which hold each measurement twice: as it came, and adjusted."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from torchbgc.data import flag_schemes
from torchbgc.data.cells import written
from torchbgc.data.table import Column, Table, Use

#: Variables of a profile that its levels need too.
LOCATING = ("JULD", "CYCLE_NUMBER")
#: The profiles in these modes have been adjusted, in real time or after a delay.
_ADJUSTED_MODES = ("A", "D")


def is_argo(dataset: xr.Dataset) -> bool:
    return "JULD" in dataset.variables and ("N_PROF" in dataset.dims or "argo" in str(dataset.attrs).lower())


def declare(table: Table, dataset: xr.Dataset) -> None:
    by_name = {column.name: column for column in table.columns}
    for name, column in by_name.items():
        if name.endswith("_QC") and name.removesuffix("_QC") in by_name:
            column.judges, column.scheme = (by_name[name.removesuffix("_QC")],), flag_schemes.ARGO
        elif name.endswith("_ADJUSTED_ERROR"):
            column.use = Use("uncertainty", "Argo's error of an adjusted value")
        elif name == "PLATFORM_NUMBER":
            column.stands_for = "site"
        elif name == "CYCLE_NUMBER":
            column.stands_for = "event"
        elif "DATE" in name or name.startswith(("JULD_", "PROFILE_", "HISTORY_")) or not column.numeric:
            column.use = None if name == "JULD" else Use("unused", "Argo's record of the float or the file")
    for name, raw in by_name.items():
        if f"{name}_ADJUSTED" in by_name and raw.numeric:
            _prefer_adjusted(raw, by_name, dataset)


def _prefer_adjusted(raw: Column, by_name: Mapping[str, Column], dataset: xr.Dataset) -> None:
    """The adjusted column answers to the measurement's name. Profiles that are not yet adjusted fill it in."""
    adjusted = by_name[f"{raw.name}_ADJUSTED"]
    if not len(adjusted.known()) or adjusted.values is None or raw.values is None:
        adjusted.use = Use("unused", "no profile has been adjusted")
        return
    raw.use = Use("unused", f"'{adjusted.name}' replaces it")
    adjusted.labels += raw.labels
    adjusted.stands_for = raw.stands_for
    if "N_PROF" not in by_name:
        return
    profiles = by_name["N_PROF"].known().astype(int)
    waiting = _unadjusted(raw.name, adjusted, profiles, dataset)[profiles] & np.isfinite(raw.values)
    if not waiting.any():
        return
    adjusted.values = np.where(waiting, raw.values, adjusted.values)
    adjusted.notes.append(f"{int(waiting.sum())} not yet adjusted")
    flags, raw_flags = by_name.get(f"{adjusted.name}_QC"), by_name.get(f"{raw.name}_QC")
    if flags and raw_flags and flags.text is not None and raw_flags.text is not None:
        flags.text = np.where(waiting, raw_flags.text, flags.text)


def _unadjusted(name: str, adjusted: Column, profiles: np.ndarray, dataset: xr.Dataset) -> np.ndarray:
    """For each profile, by its mode or else by having no adjusted value."""
    assert adjusted.values is not None
    count = dataset.sizes["N_PROF"]
    as_text = np.vectorize(lambda cell: written(cell).strip(), otypes=[object])
    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= dataset.variables.keys():
        modes, parameters = (
            as_text(dataset[key].values) for key in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS")
        )
        if modes.shape == parameters.shape and modes.shape[:1] == (count,) and modes.ndim == 2:
            return ~(np.isin(modes, _ADJUSTED_MODES) & (parameters == name)).any(axis=1)
    if "DATA_MODE" in dataset.variables and dataset["DATA_MODE"].shape == (count,):
        return ~np.isin(as_text(dataset["DATA_MODE"].values), _ADJUSTED_MODES)
    return np.bincount(profiles, np.isfinite(adjusted.values), count) == 0
