"""Every column gets a role, and a run stops only for one that could change the reading."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbgc
from tests.data.reading import read, read_and_warnings, saved, values
from tests.support import printed_by, run_command
from torchbgc import Compute, Forcing, InputError, LogNormalError, Model, NormalError, Parameter, Reading, State
from torchbgc.data.matching import Wanted
from torchbgc.data.parameters import read_parameters

DATES = pd.date_range("2021-06-14", periods=6, freq="7D")
CHL = [0.4, 0.6, 55.0, 1.1, 61.0, 0.7]
GOOD = [0.4, 0.6, 1.1, 0.7]
FILTER = "filter npz --backend torch --particles 2 --paths 0"
NITRATE = Wanted("N", "mmol N m-3", ("nitrate",))


def series(**columns):
    return pd.DataFrame({"date": DATES, "chl": CHL, **columns})


def pairs(**columns):
    """Two rows on each date. A column of two cells repeats them."""
    columns = {name: np.resize(cells, 12) for name, cells in columns.items()}
    return pd.DataFrame({"date": DATES.repeat(2), "chl": np.linspace(0.5, 1.6, 12), **columns})


@pytest.mark.parametrize(
    "name, cells",
    [
        ("taxon", ["Ceratium", "Pyrodinium"]),
        ("allas", ["east", "west"]),
        ("syvyys", [2, 10]),
        ("acid", ["", "yes"]),
        ("sample", ["surface", "bottom"]),
        ("filter", ["GF/F", "20um"]),
    ],
)
def test_a_category_that_separates_replicates_stops_a_run_with_options_to_paste(name, cells, capsys):
    pairs(**{name: cells}).to_csv("pairs.csv", index=False)
    assert run_command(f"{FILTER} --obs pairs.csv") == (2, "")
    words = shlex.split(capsys.readouterr().err.strip().removesuffix(".").replace(",", " "))
    for option, count in (("--where", 6), ("--ignore", 12)):
        printed_by(
            f"{FILTER} --obs pairs.csv {option} {shlex.quote(words[words.index(option) + 1])} -o {count}.nc"
        )
        assert torchbgc.open_run(f"{count}.nc")["observed_data"]["Chla"].size == count


@pytest.mark.parametrize(
    "name, cells",
    [
        ("Bottle No", [1, 2]),
        ("rep", ["a", "b"]),
        ("remark", ["calm", "foam on the filter", "calm"]),
        ("tunnus", [f"S{number}" for number in range(12)]),
        ("huom", ["", "", "", "dropped the cap", "", "", "", "", "rain"]),
        ("salinity", [35.1, 35.1, 35.2, 35.0, 34.9, 34.9, 35.3, 35.1]),
        ("cruise", np.repeat(["spring", "summer"], 6)),
        ("chl_sd", [0.1, 0.2]),
        ("Field Replicate", [1, 2]),
        ("Sampled by", ["AB", "CD"]),
        ("type", ["routine", "field duplicate"]),
        ("sample", ["S1", "S2"]),
        ("Beaufort", [2, 2, 4, 2, 1]),
        ("Flagellates", [12, 450, 31, 7, 88]),
        ("n", [3, 3, 3, 4, 3]),
    ],
)
def test_ordinary_columns_are_no_trouble(name, cells):
    assert len(read(pairs(**{name: cells}))) == 12


def test_a_dimension_is_a_category_whatever_its_name():
    grid = xr.Dataset({"chl": (("time", "koko"), np.arange(1.0, 13).reshape(6, 2))}, {"time": DATES})
    with pytest.raises(InputError, match="'koko' separates rows.*--where koko=0"):
        read(grid)
    assert values(grid, where={"koko": "1"}) == [2, 4, 6, 8, 10, 12]


@pytest.mark.parametrize(
    "name, cells", [("Station name", ["A", "B"]), ("depth_m", [1, 9]), ("lat", [44.1, 44.2])]
)
def test_pooled_places_only_warn(name, cells):
    table = pairs(**{name: cells}, water=["fresh", "salt"])
    frame, (message,) = read_and_warnings(table)
    assert len(frame) == 12 and f"'{name}' takes 2 values" in message
    assert len(read(table, where={name: str(cells[0])})) == 6


def test_series_that_take_turns_are_warned_of():
    table = pd.DataFrame(
        {"time": range(16), "paikka": ["in", "out"] * 8, "chl": np.tile([5, 0.2], 8) + np.arange(16) / 99}
    )
    assert "'paikka'" in read_and_warnings(table)[1][0]


@pytest.mark.parametrize(
    "name, good, bad",
    [
        ("flag_chl", 1, 4),
        ("Chl Quality Flag", 2, 3),
        ("F_chl", "<0> (CSM)", "<-3> [GQR]"),
        ("chl_qc_agg", 1, 4),
        ("QC", "pass", "fail"),
        ("chl_flag", "no error", "error"),
        ("chl_flag", "accepted", "not accepted"),
    ],
)
def test_flags_are_applied(name, good, bad):
    assert values(series(**{name: np.where(np.array(CHL) > 50, bad, good)})) == GOOD


@pytest.mark.parametrize(
    "name, good, bad",
    [("chl_flag", 0, 1), ("chl_flag", "A", "X"), ("laatu", 1, 4), ("laatu", "ok", "bad"), ("x7", 0, 1)],
)
def test_flags_of_unknown_meaning_stop_a_run(name, good, bad):
    table = series(**{name: np.where(np.array(CHL) > 50, bad, good)})
    with pytest.raises(InputError, match=f"'{name}'.*--where {name}={good}.*--ignore {name}"):
        read(table)
    assert values(table, where={name: str(good)}) == GOOD and values(table, ignore=[name]) == CHL


def test_one_column_of_flags_beside_two_variables_stops_a_run():
    with pytest.raises(InputError, match="'flag' holds flags, but does not say of which"):
        read(series(nitrate=np.linspace(1, 2, 6), flag=[1, 1, 4, 1, 4, 1]))


@pytest.mark.parametrize(
    "legend",
    [
        "# flags: 0 = good, 1 = bad",
        "# QC codes: good=0, bad=1, missing=9",
        "# flags: 0 not suspect, 1 suspect",
        "# Quality: good (0), bad (1)",
    ],
)
def test_a_legend_says_what_flags_mean_and_is_no_fill_value(legend):
    assert values(f"{legend}\ntime,chl,chl_flag\n1,1,0\n2,55,1\n3,9,0\n") == [1, 9]


def test_a_qualifier_makes_a_value_a_limit():
    frame = read("time,qualifier,chl\n1,<,0.1\n2,,0.5\n3,>,9\n")
    assert (frame["censored"].tolist(), frame["above"].tolist()) == ([True, False, True], [False, False, True])


@pytest.mark.parametrize(
    "name, below, measured",
    [
        ("remark_cd", "<", ""),
        ("Operator", "<", "="),
        ("censored", "TRUE", "FALSE"),
        ("Detected", "N", "Y"),
        ("ResultDetectionConditionText", "Not Detected", ""),
    ],
)
def test_a_column_can_mark_limits_under_any_name(name, below, measured):
    assert read(f"time,{name},chl\n1,{below},0.1\n2,{measured},0.5\n")["censored"].tolist() == [True, False]


@pytest.mark.parametrize(
    "name, cells", [("toxin", ["ND", "ND"]), ("toxin", ["not detected", "detected"]), ("toxin_detected", "NY")]
)
def test_another_variables_results_mark_no_limits(name, cells):
    assert not read(f"time,chl,{name}\n1,0.1,{cells[0]}\n2,0.5,{cells[1]}\n")["censored"].any()


def test_the_rows_that_are_offered_are_the_good_ones():
    meanings = {"flag_values": [0, 1, 2], "flag_meanings": "no_error out_of_water bad"}
    flagged = xr.Dataset(
        {"chl": ("time", CHL), "chl_qc": ("time", [1, 1, 1, 0, 2, 0], meanings)}, {"time": DATES}
    )
    with pytest.raises(InputError, match="with --where chl_qc=0,"):
        read(flagged)


def test_units_by_row_are_converted():
    assert values("time,chl,yksikko\n1,2,ug/L\n2,3000,ng/L\n") == [2, 3]
    counts = "time,variable,value,units\n1,cells,700,cells/L\n2,cells,4,cells/mL\n"
    assert values(counts, Wanted("cells")) == [700, 4000]


def test_units_that_may_be_another_columns_stop_a_run():
    text = "time,chl,phaeo,units\n1,2000,0.5,ng/L\n2,3,0.25,ug/L\n"
    with pytest.raises(InputError, match="'units' holds units.*--units Chla=units"):
        read(text)
    assert values(text, units={"Chla": "units"}) == [2, 3]


@pytest.mark.parametrize("name", ["chl_ng_L", "chl..ng.L.", "chl_ug_m3", "chl..ug.m.3."])
def test_units_at_the_end_of_a_name(name):
    assert values(f"time,{name}\n1,2000\n") == [2]


@pytest.mark.parametrize(
    "text, words",
    [
        ("time,Chl_a,chlorophyll\n1,1,2\n", "'Chl_a' and 'chlorophyll'.*--map"),
        ("time,chl,chl.1\n1,1,2\n", "'chl' and 'chl.1'.*--map"),
        ("time,chl,chl\n1,1,2\n", "'chl #1' and 'chl #2'.*--map"),
    ],
)
def test_two_columns_that_could_be_one_variable(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_the_number_of_samples_is_not_nitrate():
    with pytest.raises(InputError, match="'N' and 'nitrate'.*--map"):
        read("time,nitrate,sd,N\n1,8.5,0.3,3\n", NITRATE)
    with pytest.raises(InputError, match="'N'.*may count samples"):
        read("time,mean,sd,N\n1,8.5,0.3,3\n", NITRATE)
    assert values("time,nitrate,sd,N\n1,8.5,0.3,3\n", NITRATE, ignore=["N"]) == [8.5]


@pytest.mark.filterwarnings("error::torchbgc.TorchbgcWarning")
def test_a_state_called_z_is_no_depth():
    class Grazer(Model):
        states = {"z": State()}
        parameters = {"loss": Parameter(value=0.1)}
        observed = {"z": LogNormalError(sd=0.3)}

        def initial(self, v, noise):
            return {"z": 1.0}

        def rates(self, v):
            return {"z": -v.loss * v.z}

    data = {"time": [1.0, 2.0, 3.0], "z": [0.9, 0.8, 0.75]}
    run = torchbgc.filter(Grazer, data, particles=2, paths=0, compute=Compute("torch"))
    assert run["observed_data"]["z"].size == 3


@pytest.mark.filterwarnings("error::torchbgc.TorchbgcWarning")
@pytest.mark.parametrize(
    "name, cells", [("N_q", [1, 4, 2]), ("quality", [1, 4, 2]), ("N_detected", [1, 0, 1]), ("cen", [1, 0, 1])]
)
@pytest.mark.parametrize("role", ["observed", "in another case", "mapped", "forcing"])
def test_a_variable_of_the_model_is_no_flag(name, cells, role):
    own = {"mapped": "other", "in another case": name.swapcase()}.get(role, name)

    class Quota(Model):
        states = {"N": State()} | ({} if role == "forcing" else {own: State()})
        forcing = {name: Forcing()} if role == "forcing" else {}
        observed = dict.fromkeys(states, NormalError(0.3))

        def diagnose(self, v):
            return dict.fromkeys(self.states, 1.0)

    data = {"time": [1.0, 2.0, 3.0], "N": [0.9, 0.8, 0.75], name: cells}
    reading = Reading(map={own: name} if role == "mapped" else {})
    run = torchbgc.filter(Quota, data, particles=2, paths=0, reading=reading, compute=Compute("torch"))
    assert run["observed_data"]["N"].values.tolist() == data["N"]
    assert "N_censored" not in run["observed_data"]
    assert run["constant_data" if role == "forcing" else "observed_data"][own].values.tolist() == cells


def test_a_variable_that_is_named_as_a_part_of_the_date_is_offered_a_way_to_be_read():
    table, hour = "time,hour\n1,6\n2,18\n3,9\n", Wanted("hour")
    with pytest.raises(InputError, match="--map time=time"):
        read(table, hour)
    assert values(table, hour, map={"time": "time"}) == [6, 18, 9]


def test_a_parameter_is_no_flag():
    class Uptake(Model):
        parameters = {"k": Parameter(value=1), "k_q": Parameter(value=1)}

    assert read_parameters(saved("k,k_q\n0.5,4\n"), Uptake()) == {"k": 0.5, "k_q": 4}


def test_where_chooses_the_forcing_too():
    days = pd.DataFrame(
        {"time": [0, 2, 4], "temperature": 6.0, "par": 20.0, "mld": 60.0, "deep_nitrate": 200.0}
    )
    both = pd.concat([days.assign(station="A"), days.assign(station="B", temperature=14.0, par=40.0)])
    obs = pd.DataFrame({"time": [2, 4, 2, 4], "station": list("AABB"), "chl": [0.3, 0.4, 0.9, 1.0]})

    def log_likelihood(forcing):
        options = {
            "reading": Reading(where={"station": "B"}),
            "particles": 8,
            "paths": 0,
            "compute": Compute("torch"),
        }
        return torchbgc.filter("npzd", obs, forcing=forcing, **options).facts["log_likelihood"]

    alone = both[3:].drop(columns="station")
    assert log_likelihood(both) == log_likelihood(alone) == log_likelihood(alone.assign(station="airport"))
    assert log_likelihood(both) != log_likelihood(days)


@pytest.mark.parametrize("where", [{"chl_flag": "A"}, {"depth": "0:10"}])
def test_where_does_not_thin_the_forcing_beside_the_observations(where):
    table = pd.DataFrame({"time": range(5), "temperature": [6.0, 6, 12, 6, 6], "par": 20.0, "mld": 60.0})
    table = table.assign(
        deep_nitrate=200.0,
        chl=[0.3, None, 0.9, None, 0.4],
        chl_flag=list("A R A"),
        depth=[5, None, 50, None, 5],
    )
    options = {"particles": 2, "paths": 0, "compute": Compute("torch")}
    run = torchbgc.filter("npzd", table, reading=Reading(where={"chl_flag": "A"} | where), **options)
    assert run["constant_data"]["temperature"].values.tolist() == [6, 6, 12, 6, 6]


def test_inspect_gives_each_column_a_role_and_counts_each_row():
    table = pairs(
        taxon=["a", "b"], depth=[5], chl_qc=[1], chl_sd=[0.1], chl_unit=["ug/L"], remark=["calm"], ship=["X"]
    )
    text = "Lake survey\n" + table.to_csv(index=False).replace("\n2021-06-21", "\n#2021-06-21", 1)
    found = torchbgc.inspect(saved(text), reading=Reading(where={"chl": "0.55:2"}, ignore=["ship"]))
    roles = ["time", "value", "category", "place", "flag", "uncertainty", "unit", "unused", "unused"]
    assert [column["role"] for column in found["columns"].values()] == roles
    assert found["columns"]["ship"]["why"] == "by --ignore"
    assert found["rows"] == {"read": 10, "above the header": 1, "commented out": 1, "left out by --where": 1}


@pytest.mark.filterwarnings("ignore:No --forcing")
def test_a_unit_of_1_does_not_hide_the_other_rows_units():
    Path("obs.csv").write_text(
        "time,variable,value,units\n1,N,5,mmol N m-3\n1,salinity,35,1\n2,N,6,mmol N m-3\n"
    )
    run = torchbgc.filter("npzd", "obs.csv", particles=16)
    assert run["observed_data"]["N"].values == pytest.approx([5 * 14.007, 6 * 14.007], rel=1e-4)
