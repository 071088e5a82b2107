"""Tables as laboratories type them: their headers, sections, numbers and encodings."""

import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import torchbgc
from tests.data.reading import moments, read, read_and_warnings, saved, values
from torchbgc import InputError
from torchbgc.data.matching import Wanted
from torchbgc.data.units import convert

COUNT = Wanted("count", places=("site",))


@pytest.mark.parametrize(
    "header",
    [
        "year,time,chl\nyear,UTC,nanogram per liter",
        "year,time,chl\n4n,20d,14n\n,,ng/L",
        "year,time,chl\nthe year,when it was taken,pigment in acetone\n,,ng/L",
        '"TOA5","buoy","CR1000","4411"\nyear,time,chl\n"RN","TS","ng/L"\n"","","Smp"',
        ",,ng/L\nyear,time,chl",
        "Ship,Aranda\nLatitude,59.8\nyear,time,chl (ng/L)",
    ],
)
def test_headers_of_several_rows(header):
    assert values(f"{header}\n2021,2021-06-14,1000\n2021,2021-06-21,2000\n") == [1, 2]


def test_a_name_over_a_group_of_columns_tells_them_apart():
    text = ",North,South\ndate,chl,chl\n2021-06-14,1,5\n"
    assert values(text, map={"Chla": "chl South"}) == [5]


def test_sections_are_all_read_though_their_columns_change():
    text = "Leg 1,,\ndate,depth,chl (ug/L)\n2021-06-14,5,1\n,,\n"
    text += "Leg 2,Leg 2,Leg 2\ndate,depth,chl (ug/L)\n2021-06-21,5,2\n"
    text += "\nLeg 3\nchl (ng/L),date\n3000,2021-06-28\n"
    assert values(text) == [1, 2, 3]
    assert torchbgc.inspect(saved(text))["rows"] == {
        "read": 3,
        "above the header": 1,
        "titles": 2,
        "further headers": 2,
    }


def test_a_section_far_down_a_long_file_is_found():
    rows = "".join(f"{day},1.5\n" for day in range(12_000))
    text = f"time,chl\n{rows}Second mooring\ntime,chl\n{rows.replace('1.5', '2.5')}"
    assert set(values(text, where={"section": "Second mooring"})) == {2.5}


@pytest.mark.parametrize("second", ["1,0.5\n2,0.6\n", "chl,time\n0.5,1\n0.6,2\n"])
def test_titles_that_separate_replicates_stop_a_run(second):
    text = f"Inner bay\ntime,chl\n1,5\n2,6\nOuter bay\n{second}"
    with pytest.raises(InputError, match="--where 'section=Inner bay'"):
        read(text)
    assert values(text, where={"section": "Outer bay"}) == [0.5, 0.6]


def test_rows_above_the_header_are_not_dropped():
    with pytest.raises(InputError, match="line 1: this row of data stands above the header"):
        read("2021-06-07,0.5\ndate,chl\n2021-06-14,1.5\n")


def test_a_header_that_does_not_line_up():
    text = "time,volume,chl,nitrate\n1,0.5,8\n2,0.6,9\n"
    with pytest.raises(InputError, match="4 names.*--ignore"):
        read(text)
    assert values(text, ignore=["volume"]) == [0.5, 0.6]
    assert values("time,chl,remark\n1,0.5\n2,0.6\n") == [0.5, 0.6]


@pytest.mark.parametrize(
    "cells, options",
    [("730;2.400;11.050", {"decimal": ","}), ("730;2 400;11\u00a0050", {}), ("730;2'400;11\u202f050", {})],
)
def test_grouped_thousands(cells, options):
    text = "time;count\n" + "".join(f"{day};{cell}\n" for day, cell in enumerate(cells.split(";")))
    assert values(text, COUNT, **options) == [730, 2400, 11050]


def test_a_point_that_may_group_thousands():
    with pytest.raises(InputError, match="line 3, column 'count'.*--decimal"):
        read("time;count\n1;730\n2;2.400\n", COUNT)
    assert values("time;heat;count\n1;6,5;730\n2;7,5;2.400\n", COUNT) == [730, 2400]
    assert values("time;chl\n1;1.250\n2;2.400\n") == [1.25, 2.4]


def test_one_stray_byte_changes_no_other_line():
    raw = "time,site,count\n1,Århus,5\n".encode() + "2,Århus,6\n".encode("cp1252")
    assert set(read(raw, COUNT)["site"]) == {"Århus"}


def test_another_script():
    raw = "time,site,count\n" + "".join(f"{day},Севастопольская бухта,5\n" for day in range(9))
    assert set(read(raw.encode("cp1251"), COUNT)["site"]) == {"Севастопольская бухта"}


def test_words_for_a_value_below_detection():
    text = "time,chl\n1,0.5\n2,ND\n3,b.d.l.\n4,< LOQ\n"
    with pytest.raises(InputError, match="column 'chl': 'ND'.*--detection-limit Chla="):
        read(text)
    frame = read(text, detection_limit={"Chla": 0.1})
    assert frame["value"].tolist() == [0.5, 0.1, 0.1, 0.1] and frame["censored"].sum() == 3
    assert len(read(text, detection_limit={"Chla": 0.1}, missing=["ND"])) == 3


@pytest.mark.parametrize(
    "given, wanted, factor",
    [
        *((units, "mg N m-3", 14.007) for units in ("uM N", "µM-N", "umol N/L", "micromoles per liter")),
        *((units, "mg m-3", 1) for units in ("mg Chl m-3", "mg chl-a/m3", "ug Chl a L-1")),
        ("mg/L as N", "mg N m-3", 1000),
        ("MJ m-2 d-1", "mol photons m-2 d-1", 4.57),
        ("mJ m-2 d-1", "mol photons m-2 d-1", 4.57e-9),
        ("uW/cm^2", "umol photons m-2 s-1", 0.0457),
        ("mW/cm2", "umol photons m-2 s-1", 45.7),
        ("Wm-2", "umol photons m-2 s-1", 4.57),
    ],
)
def test_spellings_of_units(given, wanted, factor):
    assert convert(np.ones(1), given, wanted)[0] == pytest.approx(factor)


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def stored(book):
    book.save(path := saved(b"", "book.xlsx"))
    return path


def test_a_hidden_sheet_is_read_only_by_name():
    book = workbook(["time", "chl"], [1, 0.5])
    old = book.create_sheet("old")
    old.append(["time", "chl"])
    old.append([1, 9.5])
    old.sheet_state = "hidden"
    assert values(stored(book)) == [0.5] and values(stored(book), sheet="old") == [9.5]


def test_a_workbook_that_counts_from_1904():
    book = workbook(["date", "chl"], [42899, 0.5])
    book.epoch = datetime.datetime(1904, 1, 1)
    assert moments(stored(book)) == ["2021-06-14"]


def test_a_formula_that_was_never_calculated_is_not_missing():
    book = workbook(["time", "raw", "chl"], [1, 2, 0.5], [2, 4, "=B3/4"])
    with pytest.raises(InputError, match="row 3, column 'chl'.*never calculated"):
        read(stored(book))


def test_a_merged_date_holds_for_its_rows():
    book = workbook(["date", "chl"], [datetime.date(2021, 6, 14), 0.5], [None, 0.6])
    book.active.merge_cells("A2:A3")
    assert moments(stored(book)) == ["2021-06-14"] * 2


def test_matlab_text_is_not_dropped():
    sites = np.array(["A", "B"], dtype=object)
    savemat(path := saved(b"", "x.mat"), {"t": [738321.0, 738321], "station": sites, "chl": [1.0, 2]})
    frame, (message,) = read_and_warnings(path)
    assert "'station'" in message and str(frame["when"][0].date()) == "2021-06-14"
