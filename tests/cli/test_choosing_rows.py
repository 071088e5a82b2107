"""`--where` and `--sheet` decide which values a run sees."""

from pathlib import Path

import pandas as pd
import pytest

import torchbgc
from tests.support import printed_by, run_command

#: Each row has its own value of Chla, which tells what was kept.
BOTTLES = pd.DataFrame(
    {
        "time": [1, 2, 3, 4, 5, 6],
        "station": ["P26", "P26", "P26", "P4", "P260", "P26"],
        "depth": [0, 20, 20.5, 5, 5, None],
        "Chla": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    }
)
FILTER = "filter npz --backend torch --particles 2 --paths 0"
pytestmark = pytest.mark.filterwarnings("ignore:.*all count as one place")


@pytest.fixture(autouse=True)
def files(in_own_folder):
    BOTTLES.to_csv("bottles.csv", index=False)
    BOTTLES.rename(columns={"Chla": "value"}).assign(variable="Chla").to_csv("long.csv", index=False)
    with pd.ExcelWriter("cruises.xlsx") as book:
        BOTTLES[:2].to_excel(book, sheet_name="spring", index=False)
        BOTTLES[2:].to_excel(book, sheet_name="late summer", index=False)


def chlorophyll_seen(options):
    printed_by(f"{FILTER} {options} -o run.nc")
    return torchbgc.open_run("run.nc")["observed_data"]["Chla"].values.tolist()


@pytest.mark.parametrize("file", ["bottles.csv", "long.csv"])
@pytest.mark.parametrize(
    "options, kept",
    [
        ("--where station=P26", [0.1, 0.2, 0.3, 0.6]),
        ("--where Station=p4", [0.4]),
        ("--where depth=5", [0.4, 0.5]),
        ("--where depth=0:20", [0.1, 0.2, 0.4, 0.5]),
        ("--where depth=5:25 --where station=P26", [0.2, 0.3]),
    ],
)
def test_where_keeps_these_rows(file, options, kept):
    assert chlorophyll_seen(f"--obs {file} {options}") == kept


@pytest.mark.parametrize(
    "options, kept",
    [
        ("--sheet spring", [0.1, 0.2]),
        ("--sheet 'late summer'", [0.3, 0.4, 0.5, 0.6]),
        ("--sheet 'late summer' --where station=P26", [0.3, 0.6]),
    ],
)
def test_sheet_keeps_these_rows(options, kept):
    assert chlorophyll_seen(f"--obs cruises.xlsx {options}") == kept


@pytest.mark.parametrize("options", ["bottles.csv --where time=1:2", "cruises.xlsx --sheet spring"])
def test_inspect_sees_the_same_rows(options):
    found = printed_by(f"inspect {options}")["variables"]["Chla"]
    assert (found["count"], found["min"], found["max"]) == (2, 0.1, 0.2)


@pytest.mark.parametrize(
    "options, words",
    [
        ("bottles.csv --where staton=P26", "Did you mean 'station'"),
        ("bottles.csv --where station=P27", "keeps no row"),
        ("bottles.csv --where depth=30:40", "keeps no row"),
        ("bottles.csv --where depth=shallow", "give a number, or a range"),
        ("cruises.xlsx", "Choose with --sheet"),
        ("cruises.xlsx --sheet sprung", "Did you mean 'spring'"),
    ],
)
def test_a_choice_that_cannot_be_made_is_refused(options, words, capsys):
    assert run_command(f"{FILTER} --obs {options} -o run.nc") == (2, "")
    assert words in capsys.readouterr().err and not Path("run.nc").exists()
