import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbgc
from tests.internals import network as network_system
from torchbgc import InputError, Polygons

COUNTS = pd.DataFrame(
    {
        "date": ["2018-04-02", "2018-04-08", "2018-04-25"],
        "site": ["Inner", "inner ", "OUTER"],
        "count": [5, 7, 9],
    }
)
#: [week, from, to]. Week 2518 begins on 2 April 2018.
SHARES = xr.DataArray(
    [[[0.5, 0.4], [0, 0.7]], [[1, 0], [0, 0]]],
    {"week": [2518, 2519], "from": ["Inner", "Outer"], "to": ["Inner", "Outer"]},
    name="share",
)


def network(counts=COUNTS, **options):
    return network_system(torchbgc.load_model("hab"), counts, polygons=Polygons(**options)).network


def test_netcdf_and_tables_give_the_same_network():
    SHARES.transpose("to", "week", "from").to_netcdf("links.nc")
    table = SHARES.to_dataframe().reset_index().query("share > 0")
    dated = table.assign(week=table["week"].map({2518: "2018-04-02", 2519: "2018-04-11"}))
    for source in (
        "links.nc",
        table,
        dated,
        table.assign(week=table["week"] - 2504),
    ):  # the last is weeks of the year
        found = network(connectivity=source, extend="cycle")
        np.testing.assert_allclose(found.retention[1:], [[0.9, 0.7], [1, 0]] * 2)
        assert found.counts[["row", "polygon"]].to_numpy().tolist() == [[1, 0], [1, 0], [4, 1]]
        assert np.isfinite(found.drivers["logit_R"]).all()
    np.testing.assert_allclose(network(connectivity=table, extend="mean").residency[3], [0.75, 0.35])


@pytest.mark.parametrize(
    "options, words",
    [
        ({}, "--connectivity FILE.*--retention"),
        ({"connectivity": SHARES}, "needs week 2520.*--extend"),
        (
            {"connectivity": SHARES.rename({"from": "to", "to": "from"})},
            "'Outer' in week 2518 sum to 1.1.*transpose",
        ),
        ({"connectivity": -SHARES}, "missing or negative"),
        (
            {"connectivity": SHARES, "counts": COUNTS.assign(site=["Inner", "Far", "Away"])},
            "lacks: 'Far', 'Away'",
        ),
        (
            {"retention": 0.5, "volumes": pd.DataFrame({"site": ["Inner"], "volume": [1]})},
            "volume for each of OUTER",
        ),
        ({"retention": 0.5, "counts": COUNTS.assign(count=0)}, "--detection-limit density="),
    ],
)
def test_bad_networks_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        network(**options)
