import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import torchbgc
from torchbgc import InputError, Reading
from torchbgc.data.dates import from_days
from torchbgc.data.files import read_tables
from torchbgc.data.units import convert
from torchbgc.data.variables import Wanted, extract

NITRATE = Wanted("N", "mg N m-3", ("nitrate",), (25, 700))
DATES = pd.to_datetime(["2019-03-05", "2019-03-14", "2019-12-31", "2020-02-29"])


def read(source, **options):
    if isinstance(source, str | bytes):
        Path("table").write_bytes(source.encode() if isinstance(source, str) else source)
        source = Path("table")
    return extract(read_tables(source, Reading(**options)), NITRATE, Reading(**options)).frame


@given(
    values=st.lists(st.integers(1, 40_000).map(lambda n: n / 100), min_size=4, max_size=4),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", "."), (" , ", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    spelling=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%dT00:00:00Z"]),
    preamble=st.sampled_from(
        [[], ["Cruise 12 bottle data"], ["# by the ship's lab", "# 2020"], ["/* notes", "more */"]]
    ),
    layout=st.sampled_from(["header", "units row", "long"]),
    name=st.sampled_from(["nitrate", "NITRATE", "N"]),
    mark=st.sampled_from(["NA", "NaN", "-999", "-9999"]),
    order=st.permutations(range(5)),
)
def test_one_table_in_many_forms_reads_back_equal(
    values, style, encoding, newline, spelling, preamble, layout, name, mark, order
):
    cells = [
        [date.strftime(spelling), f"{value:.2f}".replace(".", style[1])]
        for date, value in zip(DATES, values, strict=True)
    ]
    rows = [[*cells, [cells[1][0], mark]][n] for n in order]
    if layout == "long":
        rows = [
            ["Date", "variable", "value", "units"],
            *([date, name, value, "µmol/L"] for date, value in rows),
        ]
    else:
        rows = ([["Date", f"{name}(µM)"]] if layout == "header" else [["Date", name], ["UTC", "µmol/L"]]) + rows
    frame = read((newline.join(preamble + [style[0].join(row) for row in rows]) + newline).encode(encoding))
    assert list(from_days(frame["time"])) == list(DATES)
    np.testing.assert_allclose(frame["value"], np.multiply(values, 14.007))


def samples():
    table, made = pd.DataFrame({"date": DATES, "nitrate (uM)": [1.5, 2.5, 3.5, 4.5]}), {}
    table.to_excel(book := io.BytesIO(), index=False)
    savemat(matlab := io.BytesIO(), {"time": [1.0, 2, 3], "N": [100.0, 200, 300]})
    made |= {"csv": table.to_csv(index=False).encode(), "xlsx": book.getvalue(), "mat": matlab.getvalue()}
    made["classic"] = bytes(
        xr.Dataset({"N": ("time", [100.0, 200.0])}, {"time": [1.0, 2]}).to_netcdf(engine="scipy")
    )
    return made | {"gz": gzip.compress(made["csv"], mtime=0)}


SAMPLES = samples()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SAMPLES)
def test_damaged_files_read_or_get_an_error_that_names_them(kind):
    source, refused = np.random.default_rng(0), 0
    for n in range(6 if kind == "mat" else 150):  # each MATLAB file starts a process
        raw = bytearray(SAMPLES[kind])
        raw[source.integers(len(raw))] = source.choice([*b'",;\n-e0\x00\xff', source.integers(256)])
        Path("damaged").write_bytes(raw[: source.integers(len(raw))] if n % 2 else raw)
        try:
            torchbgc.inspect("damaged")
        except InputError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused


@pytest.mark.parametrize(
    "text, words, option",
    [
        (
            "date,N\n01/02/2020,100\n03/04/2020,200\n",
            "line 2, column 'date'.*--date-order",
            {"date_order": "dmy"},
        ),
        ('time,N\n1,"1,234"\n2,"2,345"\n', "line 2, column 'N'.*--decimal", {"decimal": ","}),
        ("time,N\n1,100\n2,lost\n", "line 3, column 'N'.*--missing", {"missing": ["lost"]}),
        ("time,N (furlongs)\n1,100\n", "column 'N'.*--units N=", {"units": {"N": "uM"}}),
        ("when,N\n1,100\n", "--map time=COLUMN", {"map": {"time": "when"}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*states no units")
def test_an_ambiguous_file_names_the_place_and_the_option_that_settles_it(text, words, option):
    with pytest.raises(InputError, match=f"table.*{words}"):
        read(text)
    assert len(read(text, **option))


@pytest.mark.parametrize(
    "text",
    [
        "year,month,day,hour,N\n2019,3,27,6,100\n",
        "year,day_of_year,N\n2019,86.25,100\n",
        "date,N\n43551.25,100\n",
        "date,time,N\n20190327,0600,100\n",
        "date,N\n2019-03-26T22:00:00-08:00,100\n",
        "date,N\n27 März 2019 06:00,100\n",
        "time (hours since 2019-03-27),N\n6,100\n",
    ],
)
def test_spellings_of_one_moment(text):
    assert from_days(read(text)["time"][0]) == np.datetime64("2019-03-27T06:00")


@pytest.mark.parametrize(
    "given, wanted, factor",
    [
        *((units, "mg N m-3", 14.007) for units in ("µmol/L", "µM", "mmol m⁻³", "mmol/m^3", "umol l-1")),
        ("µmol/kg", "mg N m-3", 14.007 * 1.025),
        ("µg/L", "mg m-3", 1),
        ("K", "degC", -272.15),
        ("µE m-2 s-1", "mol photons m-2 d-1", 0.0864),
        ("Einstein/m2/day", "umol photons m-2 s-1", 1 / 0.0864),
        ("W m-2", "umol photons m-2 s-1", 4.57),
        ("mg NO3/L", "mg N m-3", 1000 * 14.007 / 62.004),
    ],
)
def test_units(given, wanted, factor):
    assert convert(np.ones(1), given, wanted)[0] == pytest.approx(factor)


def test_implausible_values_with_no_units_get_a_warning():
    with pytest.warns(torchbgc.TorchbgcWarning, match="--units N=UNITS"):
        read("time,N\n1,8\n2,12\n")


def test_declared_fills_and_quality_flags():
    exchange = "BOTTLE,20200101\nDATE,NITRATE,NITRATE_FLAG_W\n,UMOL/L,\n"
    exchange += "20200101,1.0,2\n20200102,5.0,4\n20200103,-999,9\nEND_DATA\n"
    seabass = "/begin_header\n/missing=-777\n/delimiter=space\n/fields=date,nitrate\n"
    seabass += "/units=yyyymmdd,umol/L\n/end_header\n20200101 1.0\n20200102 -777\n"
    assert list(read(exchange)["value"]) == list(read(seabass)["value"]) == [pytest.approx(14.007)]


@pytest.mark.parametrize("column, kept", [("nitrate_qc", [1, 2, 5, 6]), ("NITRATE_FLAG_W", [2, 6])])
def test_which_flags_reject_a_value(column, kept):
    """1 is good in Argo's and QARTOD's schemes, but 'not received' in WOCE's."""
    flags = [1, 2, 3, 4, 5, 6, 9]
    assert list(read({"time": flags, "nitrate": [100.0] * 7, column: flags})["time"]) == kept


def test_packed_netcdf_on_a_model_calendar():
    time = ("time", [58, 59, 60], {"units": "days since 2020-01-01", "calendar": "noleap"})
    packed = {"nitrate": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}}
    xr.Dataset({"nitrate": ("time", [1.25, 2.5, np.nan], {"units": "mmol m-3"})}, {"time": time}).to_netcdf(
        "x.nc", encoding=packed
    )
    frame = read(Path("x.nc"))
    assert list(map(str, from_days(frame["time"]).astype("datetime64[D]"))) == ["2020-02-28", "2020-03-01"]
    np.testing.assert_allclose(frame["value"], [1.25 * 14.007, 2.5 * 14.007])


def test_a_matlab_file_that_crashes_scipy_gets_an_error():
    raw = bytearray(SAMPLES["mat"])
    raw[raw.index(b"time") + 4] = 0xEE  # the type of the numbers
    with pytest.raises(InputError, match="cannot be read as MATLAB"):
        read(bytes(raw))


def test_an_oversized_table_is_refused_unread():
    with open("huge.csv", "wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="limit of 500 MB"):
        torchbgc.inspect("huge.csv")
