"""No part of a date is dropped or mistaken."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbgc
from tests.data.reading import CHLOROPHYLL, moments, read, read_and_warnings, saved, values
from torchbgc import InputError
from torchbgc.data.matching import Wanted

WITH_CLOCK = ["2021-06-14 07:45", "2021-08-02 16:05"]
DAYS = ["2021-06-14", "2021-08-02"]


@pytest.mark.parametrize(
    "text, wanted",
    [
        ("YYYY MM DD hh mm chl\n2021 06 14 07 45 1\n2021 08 02 16 05 2\n", WITH_CLOCK),
        ("hh mm DD MM YY chl\n07 45 14 06 21 1\n16 05 02 08 21 2\n", WITH_CLOCK),
        ("#YY MM DD hh mm chl\n#yr mo dy hr mn ug/L\n2021 06 14 07 45 1\n2021 08 02 16 05 2\n", WITH_CLOCK),
        ("Yr,Mo,Dy,chl\n2021,6,14,1\n2021,8,2,2\n", DAYS),
        ("Year,Month,Date,chl\n2021,June,14,1\n2021,Aug,2,2\n", DAYS),
        ("year,kuu,day,chl\n2021,Jun,14,1\n2021,Aug,2,2\n", DAYS),
        ("date,day,chl\n2021-06,14,1\n2021-08,2,2\n", DAYS),
        ("year,week,chl\n2021,24,1\n2021,31,2\n", DAYS),
        ("leg,date_taken,time,chl\n1,2021-06-14,0745,1\n2,2021-08-02,1605,2\n", WITH_CLOCK),
        ("leg,yyyymmdd,time,chl\n1,20210614,745,1\n2,20210802,1605,2\n", WITH_CLOCK),
        ("date,hour,minute,chl\n2021-06-14,7,45,1\n2021-08-02,16,5,2\n", WITH_CLOCK),
        ("date,kello,half,chl\n2021-06-14,7:45,AM,1\n2021-08-02,4:05,PM,2\n", WITH_CLOCK),
        ("date,time,tz,chl\n2021-06-14,09:45,+02:00,1\n2021-08-02,08:05,-08:00,2\n", WITH_CLOCK),
        ("date,time,chl\n2021-06-14,1899-12-30 07:45,1\n2021-08-02,1899-12-30 16:05,2\n", WITH_CLOCK),
        ("date,chl\n202106140745,1\n202108021605,2\n", WITH_CLOCK),
        ("date,time,chl\n2021-06-14,0,1\n2021-08-02,49,2\n", DAYS),
        ("id,TakenOn,chl\nA,2021-06-14,1\nB,2021-08-02,2\n", DAYS),
        ("date_analysed,date_collected,chl\n2021-09-01,2021-06-14,1\n2021-09-01,2021-08-02,2\n", DAYS),
        ("Datum,when,chl\nWGS84,2021-06-14,1\nWGS84,2021-08-02,2\n", DAYS),
        ("date,time,chl\n2021-06-14,7.45,1\n2021-08-02,16.05,2\n", WITH_CLOCK),
        (
            '"Plot Title: 7"\n"#","Date Time, GMT+02:00","chl"\n1,06/14/21 09:45 AM,1\n2,08/02/21 06:05 PM,2\n',
            WITH_CLOCK,
        ),
        ("time,chl\n738321,1\n738370,2\n", DAYS),
        ("date,chl\n14 June 2021,1\n44410,2\n", DAYS),
    ],
)
def test_one_sensible_reading(text, wanted):
    assert moments(text) == wanted


@pytest.mark.parametrize(
    "text, words, options, wanted",
    [
        ("year,kuu,day,chl\n2021,6,14,1\n2021,8,2,2\n", "'kuu'.*month=kuu", {"map": {"month": "kuu"}}, DAYS),
        ("year,month,pv,chl\n2021,6,14,1\n2021,8,2,2\n", "'pv'.*--ignore pv", {"map": {"day": "pv"}}, DAYS),
        ("vuosi,month,day,chl\n2021,6,14,1\n2021,8,2,2\n", "'vuosi'", {"map": {"year": "vuosi"}}, DAYS),
        (
            "date,klo,chl\n2021-06-14,0745,1\n2021-08-02,1605,2\n",
            "'klo'",
            {"map": {"clock": "klo"}},
            WITH_CLOCK,
        ),
        (
            "date,time,chl\n2021-06-14,790,1\n2021-08-02,375,2\n",
            "not a time of day",
            {"ignore": ["time"]},
            DAYS,
        ),
        (
            "a,b,chl\n2021-06-14,2021-06-20,1\n2021-08-02,2021-08-09,2\n",
            "'a' and 'b'",
            {"map": {"time": "a"}},
            DAYS,
        ),
        (
            "Date,Sample Date,chl\n2021-09-01,2021-06-14,1\n2021-09-01,2021-08-02,2\n",
            "different dates.*Sample Date",
            {"map": {"time": "Sample Date"}},
            DAYS,
        ),
        ("date,chl\n06/14/2021,1\n02.08.2021,2\n", "line 3.*--date-order", {}, None),
        ("date,chl\n21/06/14,1\n21/08/02,2\n", "begin with its year", {"date_order": "ymd"}, DAYS),
        ("date,chl\n14/06/2021,1\n2021-02-08,2\n20/08/2021,3\n", "line 3.*swapped", {}, None),
        ("date,chl\n30521,1\n31921,2\n40221,3\n", "cannot tell what the numbers in 'date'", {}, None),
    ],
)
def test_two_readings_are_refused_with_the_option_that_settles_them(text, words, options, wanted):
    with pytest.raises(InputError, match=words):
        read(text)
    assert wanted is None or moments(text, **options) == wanted


def test_inspect_gives_no_times_that_are_in_doubt():
    found = torchbgc.inspect(saved("year,kuu,day,chl\n2021,6,14,0.5\n2021,8,2,0.7\n"))
    assert found["time"] is None and "--map month=kuu" in found["notes"][0]


def test_the_order_of_day_and_month_is_settled_before_rows_are_chosen():
    assert moments("date,site,chl\n14/06/2021,A,1\n02/08/2021,B,2\n", where={"site": "B"}) == DAYS[1:]


@pytest.mark.parametrize("text", ["time,chl\n44361,1\n44410,2\n", "date,chl\n18792,1\n18841,2\n"])
def test_numbers_that_may_count_from_another_day_are_warned_of(text):
    assert "--units" in read_and_warnings(text)[1][0]


def test_plain_days_stay_plain_beside_the_date_of_an_analysis():
    assert read("time,run,chl\n0,2021-09-01,1\n7,2021-09-01,2\n")["when"].tolist() == [0, 7]


def test_matlab_dates_can_be_given_as_an_end():
    options = {"particles": 2, "paths": 0, "compute": torchbgc.Compute("torch"), "end": 738323}
    run = torchbgc.filter("npz", {"time": [738321, 738322, 738370], "chl": [1.0, 2, 3]}, **options)
    assert run["observed_data"].sizes["time_Chla"] == 2 and run.settings["origin"].startswith("2021-06-14")


def test_a_covariate_can_be_a_part_of_the_date():
    assert moments("year,month,day\n2021,6,14\n2021,8,2\n", wanted=Wanted("month")) == DAYS


def test_months_across_are_one_series():
    text = "Year,Jan,Feb,Mar,Apr,Annual\n2020,1,2,3,4,2.5\n2021,5,NA,<7,8,6\n"
    frame = read(text)
    assert frame["value"].tolist() == [1, 2, 3, 4, 5, 7, 8] and frame["censored"].sum() == 1
    assert frame["when"].dt.strftime("%y-%m").tolist()[3:6] == ["20-04", "21-01", "21-03"]


@pytest.mark.parametrize("origin, start, warns", [("0001-01-01", 738000, True), ("2021-01-01", 200, False)])
def test_single_precision_that_moves_times_is_warned_of(origin, start, warns):
    time = ("time", (start + np.arange(24) / 24).astype("float32"), {"units": f"days since {origin}"})
    _, messages = read_and_warnings(xr.Dataset({"chl": ("time", np.ones(24))}, {"time": time}))
    assert any("'time' is float32, and resolves only 90 minutes" in message for message in messages) == warns


def test_bounds_put_a_mean_in_its_middle_and_forcing_at_its_end():
    time = ("time", [0.0, 1.0], {"units": "days since 2021-06-14", "bounds": "edges"})
    means = xr.Dataset(
        {"chl": ("time", [1.0, 2.0]), "edges": (("time", "side"), [[0, 1], [1, 2]])}, {"time": time}
    )
    assert moments(means) == ["2021-06-14 12:00", "2021-06-15 12:00"]
    assert moments(means, wanted=Wanted("chl", step=1.0)) == ["2021-06-15", "2021-06-16"]
    means["chl"].attrs["cell_methods"] = "time: point"
    assert moments(means) == ["2021-06-14", "2021-06-15"]


def test_an_index_of_periods_and_a_header_of_two_levels():
    columns = pd.MultiIndex.from_tuples([("chl", "ng/L"), ("oxygen", "umol/L")])
    frame = pd.DataFrame([[1000, 250], [2000, 260]], pd.PeriodIndex(DAYS, freq="D", name="date"), columns)
    for source in (frame, frame.to_csv(), frame[["chl"]].to_csv()):
        assert (moments(source), values(source, CHLOROPHYLL)) == (DAYS, [1, 2])
