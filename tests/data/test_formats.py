"""What the data centres' formats declare. The files are made up, after each format's own description."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import torchbgc
from tests.data.reading import moments, read, read_and_warnings, values
from torchbgc import InputError
from torchbgc.data.matching import Wanted

SHALLOW = {"where": {"depth": "0:20"}}

SEABASS = """/begin_header
/start_date=20210614
/end_date=20210614
/start_time=07:45:00[GMT]
/missing=-777
/below_detection_limit=-888
/above_detection_limit=-999
/delimiter=space
! a remark
/fields=depth,chl
/units=m,mg/m^3
/end_header
1 0.5
2 -888
3 -999
4 -777
5 >12
"""
WOCE_BOTTLES = """BOTTLE,20220101MADEUP
# quality: good=2, bad=4
DATE,TIME,DEPTH,CTDPRS,CHL,CHL_FLAG_W
,,METERS,DBAR,UG/L,
20210614,0005,3000,10,4.00,2
20210615,0015,15,10,55,4
20210616,0010,15,90,0.1,2
END_DATA
"""
WOCE_CAST = """CTD,20220101MADEUP
NUMBER_HEADERS = 4
STNNBR = 7
DATE = 20210614
TIME = 0745
CTDPRS,CTDPRS_FLAG_W,CTDFLUOR,CTDFLUOR_FLAG_W
DBAR,,MG/M^3,
2,2,0.5,1
4,2,55,4
END_DATA
"""
ODV = """//<Version>ODV Spreadsheet V4.6</Version>
Cruise|Station|Type|mon/day/yr|hh:mm|Lon (E)|Lat (N)|Bot. Depth [m]|Datum|\
Depth [m]|QF|Chl [ug/l]:FLOAT|QV:SEADATANET
K1|7|B|06/04/2021|07:45|20|59|80|WGS84|5|0|0.5|1
|||||||||10|8|0.6|1
|||||||||15|0|55|4
K1|7|B|08/02/2021|16:05|20|59|80|WGS84|5|0|0.02|6
|||||||||50|0|0.1|1
""".replace("|", "\t")
SEABIRD = """* Sea-Bird SBE19plus Data File:
* NMEA Latitude = 59 30.00 N
# name 0 = prdM: Pressure, Strain Gauge [db]
# name 1 = flECO-AFL: Fluorescence, WET Labs ECO-AFL/FL [mg/m^3]
# name 2 = timeS: Time, Elapsed [seconds]
# name 3 = flag:  0.000e+00
# start_time = Jun 14 2021 07:45:00 [Instrument's time stamp, header]
# bad_flag = -9.990e-29
*END*
      1.000     0.5000      0.000  0.000e+00
      2.000-9.9900e-29     30.000  0.000e+00
      3.000    55.0000     45.000 -9.990e-29
      4.000     0.7000     60.000  0.000e+00
"""
PANGAEA = """/* DATA DESCRIPTION:
Event(s):\tK1-7 * LATITUDE: 59.5 * LONGITUDE: 20.0 * DATE/TIME: 2021-06-14T07:45:00 * ELEVATION: -80.0 m
*/
Chl a [µg/l]\tDepth water [m]
0.5\t1
/55\t2
#0.6\t3
?44\t4
>9\t5
"""
ERDDAP = (
    "time,salinity,chl,chl_qc_agg\nUTC,1e-3,ng/L,\n2021-06-14T07:45:00Z,35,500,1\n2021-06-15T07:45:00Z,35,9,4\n"
)
NCCSV = """*GLOBAL*,Conventions,"COARDS, CF-1.6, NCCSV-1.2"
time,*DATA_TYPE*,String
time,units,yyyy-MM-dd'T'HH:mm:ssZ
pigment,standard_name,mass_concentration_of_chlorophyll_a_in_sea_water
pigment,units,ng/L
pigment,missing_value,77f
*END_METADATA*
time,pigment
2021-06-14T07:45:00Z,500
2021-06-15T07:45:00Z,77
*END_DATA*
"""
#: scripts/check_reading.py damages these too.
SAMPLES = [SEABASS, WOCE_BOTTLES, WOCE_CAST, ODV, SEABIRD, PANGAEA, ERDDAP, NCCSV]


def test_seabass_dates_its_rows_and_marks_both_limits():
    frame, (message,) = read_and_warnings(SEABASS, detection_limit={"Chla": 0.01}, **SHALLOW)
    assert frame[["value", "censored", "above"]].to_numpy().tolist() == [[0.01, 1, 0], [0.5, 0, 0], [12, 1, 1]]
    assert set(map(str, frame["when"])) == {"2021-06-14 07:45:00"}
    assert "above a limit that the file does not give (1 in all)" in message and "line 15" in message


def test_seabass_over_several_days_needs_dates_of_its_own():
    with pytest.raises(InputError, match="found no time"):
        read(SEABASS.replace("/end_date=20210614", "/end_date=20210620"))


def test_woce_bottles_are_chosen_by_their_pressure():
    assert (values(WOCE_BOTTLES, **SHALLOW), moments(WOCE_BOTTLES, **SHALLOW)) == ([4], ["2021-06-14 00:05"])


def test_a_woce_cast_keeps_what_is_only_uncalibrated():
    frame = read(WOCE_CAST, map={"Chla": "CTDFLUOR"})
    assert (frame["value"].tolist(), str(frame["when"][0])) == ([0.5], "2021-06-14 07:45:00")


def test_odv_repeats_its_stations_and_flags_by_its_schemes():
    frame = read(ODV, where={"depth": "0:20", "Station": "7"})
    assert frame[["value", "censored"]].to_numpy().tolist() == [[0.5, 0], [0.02, 1]]
    assert list(map(str, frame["when"])) == ["2021-06-04 07:45:00", "2021-08-02 16:05:00"]


def test_seabird_names_its_columns_in_its_header():
    assert values(SEABIRD, **SHALLOW) == [0.5, 0.7]
    assert moments(SEABIRD, **SHALLOW) == ["2021-06-14 07:45", "2021-06-14 07:46"]


def test_a_seabird_header_that_ends_before_its_names_is_refused():
    with pytest.raises(InputError, match="names no columns"):
        read("*END*\n" + SEABIRD)


def test_pangaea_marks_values_even_in_the_first_column():
    frame = read(PANGAEA, **SHALLOW)
    assert (frame["value"].tolist(), frame["above"].sum()) == ([0.5, 0.6, 9], 1)
    assert str(frame["when"][0]) == "2021-06-14 07:45:00"


@pytest.mark.parametrize("text", [ERDDAP, NCCSV])
def test_erddap(text):
    assert (values(text), moments(text)) == ([0.5], ["2021-06-14 07:45"])


@pytest.mark.parametrize("text", [WOCE_BOTTLES, SEABIRD, NCCSV, PANGAEA])
def test_a_file_without_its_closing_mark_is_cut_short(text):
    with pytest.raises(InputError, match="cut short"):
        read(text[: min(text.find(mark) for mark in ("END", "\n*/") if mark in text)])


def mooring(**attributes):
    when = ("obs", [0.0, 1, 2, 3], {"units": "days since 2021-06-14", "standard_name": "time"})
    named = {"standard_name": "mass_concentration_of_chlorophyll_a_in_sea_water", "units": "mg m-3"}
    return xr.Dataset({"CPHL": ("obs", [0.5, 55, 0.7, 66], named | attributes), "when": when})


@pytest.mark.parametrize(
    "codes, attributes",
    [
        ([4, 1, 4, 0], {"flag_values": [0, 1, 4], "flag_meanings": "not_usable probably_bad good"}),
        ([0, 2, 0, 6], {"flag_masks": [2, 4], "flag_meanings": "spike sensor_failure"}),
    ],
)
def test_cf_flags_go_by_their_meanings(codes, attributes):
    assert values(mooring(ancillary_variables="state").assign(state=("obs", codes, attributes))) == [0.5, 0.7]


def test_cf_valid_range():
    assert values(mooring(valid_range=[0.0, 50.0])) == [0.5, 0.7]


def test_a_name_does_not_override_what_cf_declares():
    counted = ("obs", [3, 3, 2, 3], {"standard_name": "number_of_observations"})
    with pytest.raises(InputError, match="found no column for N"):
        read(mooring().assign(N=counted), Wanted("N"))


def test_ragged_stations_are_told_apart():
    names = ("place", ["inner", "outer"], {"cf_role": "timeseries_id"})
    ragged = mooring().assign(label=names, sizes=("place", [1, 3], {"sample_dimension": "obs"}))
    assert "'label' takes 2 values" in read_and_warnings(ragged)[1][0]
    assert values(ragged, where={"label": "inner"}) == [0.5]


def test_argo_gives_adjusted_values_where_it_has_them():
    def levels(rows, **attributes):
        return (("N_PROF", "N_LEVELS"), np.array(rows), attributes)

    variables = {
        "DATE_CREATION": ((), b"20220101120000"),
        "JULD": ("N_PROF", [26097.25, 26107.25], {"units": "days since 1950-01-01", "standard_name": "time"}),
        "DATA_MODE": ("N_PROF", [b"D", b"R"]),
        "PRES": levels([[5.0, 10, 90]] * 2, standard_name="sea_water_pressure", units="decibar"),
        "CHLA": levels([[1.0, 99, 0.2], [0.8, 77, 0.1]], units="mg/m3"),
        "CHLA_QC": levels([[b"3", b"4", b"3"], [b"1", b"4", b"1"]]),
        "CHLA_ADJUSTED": levels([[0.5, 50, 0.1], [np.nan] * 3], units="mg/m3"),
        "CHLA_ADJUSTED_QC": levels([[b"1", b"4", b"1"], [b" "] * 3]),
    }
    xr.Dataset(variables).to_netcdf("float.nc")
    assert values(Path("float.nc"), where={"PRES": "0:20"}) == [0.5, 0.8]
    found = torchbgc.inspect("float.nc")
    assert (found["time"]["first"], found["variables"]["CHLA_ADJUSTED"]["count"]) == ("2021-06-14T06:00:00", 4)


def test_usgs_rdb():
    text = "# a gauge\nagency_cd|site_no|datetime|chl|chl_cd\n5s|15s|20d|14n|10s\nXX|01|2021-06-14|0.5|P\n"
    assert values(text.replace("|", "\t")) == [0.5]
