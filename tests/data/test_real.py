"""Real files, against pandas, xarray and SciPy told by hand how to read each."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import torchbgc
from tests.support import real


def after(path, mark):
    return io.StringIO(path.read_text().split(mark)[1].split("\n", 1)[1])


def woce(path):
    table = pd.read_csv(path, comment="#", skiprows=1).iloc[1:-1]
    return table["NITRAT"][table["NITRAT_FLAG_W"].isin([2, 6])].astype(float)


BY_HAND = {
    "formats/erddap.csv": ("analysed_sst", lambda p: pd.read_csv(p, skiprows=[1])["analysed_sst"]),
    "formats/hot_bottles.csv": (
        "nit",
        lambda p: pd.read_csv(p, sep=";", skiprows=2, header=None, na_values=[-9])[4],
    ),
    "formats/pangaea.tab": (
        "Depth water",
        lambda p: pd.read_csv(after(p, "\n*/"), sep="\t")["Depth water [m]"],
    ),
    "formats/seabass.sb": ("lat", lambda p: pd.read_csv(after(p, "/end_header"), sep=r"\s+", header=None)[2]),
    "formats/woce_hy1.csv": ("NITRAT", woce),
    "fram-strait/observations.csv": ("PON", lambda p: pd.read_csv(p).query("Variable == 'PON'")["Value"]),
    "hot/observations.csv": ("nitrate", lambda p: pd.read_csv(p).query("variable == 'nitrate'")["value"]),
    "hot/forcing.nc": ("temperature", lambda p: xr.load_dataset(p, decode_times=False)["temperature"]),
    "modis/K2_Chl_modis.csv": ("MeanChl", lambda p: pd.read_csv(p)["MeanChl"]),
    "red-sea/chlNRS.csv": ("mean", lambda p: pd.read_csv(p)["mean"]),
    "piers/counts.csv": (
        "Pseudo-nitzschia Total Cells",
        lambda p: pd.read_csv(p, encoding="latin-1").iloc[:, 15],
    ),
    "algae/algaedata.mat": ("P", lambda p: loadmat(p, simplify_cells=True)["data"]["ydata"][:, 3]),
    **{
        f"osp/{file}.nc": (name, lambda p, name=name: xr.load_dataset(p)[name])
        for file, name in (("obs", "N_obs"), ("input", "FT"), ("init", "Kw"))
    },
}


@pytest.mark.parametrize("file", BY_HAND)
def test_counts_and_ranges(file):
    name, by_hand = BY_HAND[file]
    values, found = np.ravel(by_hand(real(file))), torchbgc.inspect(real(file))["variables"][name]
    assert (found["count"], found["min"], found["max"]) == pytest.approx(
        (np.isfinite(values).sum(), np.nanmin(values), np.nanmax(values))
    )


def test_station_papa_rewritten_gives_the_same_likelihood():
    original, options = (
        xr.load_dataset(real("osp/obs.nc")).squeeze(),
        {"forcing": real("osp/input.nc"), "end": 1460, "particles": 64, "paths": 0},
    )
    options |= {"compute": torchbgc.Compute(dtype="float64"), "reading": torchbgc.Reading(origin="1971-01-01")}
    parts = []
    for name, header, factor in (("N_obs", "Nitrate [µmol/L]", 14.007), ("Chla_obs", "Chlorophyll (µg/L)", 1)):
        days = next(
            v
            for key, v in original.variables.items()
            if key.startswith("time") and v.dims == original[name].dims
        )
        parts.append(
            pd.DataFrame(
                {
                    "Datum": pd.Timestamp("1971-01-01") + pd.to_timedelta(days.values, "D").round("s"),
                    header: original[name].values / factor,
                }
            )
        )
    table = pd.concat(parts)
    table.to_csv("dated.csv", index=False)
    table.to_csv(
        "german.csv",
        index=False,
        sep=";",
        decimal=",",
        encoding="cp1252",
        date_format="%d.%m.%Y %H:%M:%S",
        lineterminator="\r\n",
    )
    table.to_excel("book.xlsx", index=False)
    wanted, *found = (
        torchbgc.filter("npzd", obs, **options).facts["log_likelihood"]
        for obs in (real("osp/obs.nc"), "dated.csv", "german.csv", "book.xlsx")
    )
    assert found == pytest.approx([wanted] * 3, abs=1e-3)


@pytest.mark.parametrize("way", ["mixed", "spline"])
def test_fram_strait_standardises(way):
    table = torchbgc.standardise(
        torchbgc.load_model("column", standardise=way), real("fram-strait/observations.csv")
    )
    moments = table.groupby("variable")["standardised"].agg(["mean", "std"])
    assert list(moments.index) == ["Chla", "N", "PON"]
    np.testing.assert_allclose(moments, [[0, 1]] * 3, atol=0.02)
