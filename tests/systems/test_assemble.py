import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchbgc
from tests.internals import box
from torchbgc import InputError, Reading

OBS = {"time": [1.5, 4], "N": [170, 180]}


def forcing(times, par=None):
    constant = {
        name: np.full(len(times), value)
        for name, value in {"temperature": 6.0, "mld": 50.0, "deep_nitrate": 200.0}.items()
    }
    return {"time": times, "par": np.asarray(times) if par is None else par, **constant}


@pytest.mark.parametrize(
    "times, wanted",
    [(range(5), [1, 2, 3, 4]), ([0, 4], [1, 2, 3, 4]), (np.arange(17) / 4, np.arange(4) + 0.625)],
)
def test_forcing_at_any_spacing_holds_over_the_step_that_it_ends(times, wanted):
    np.testing.assert_allclose(box("npzd", OBS, forcing=forcing(times)).timeline.forcing["par"][1:], wanted)


def test_short_or_gappy_forcing_is_refused_with_both_ranges():
    with pytest.raises(InputError, match="covers day 0 to day 2, but the run needs day 0 to day 4"):
        box("npzd", OBS, forcing=forcing(range(3)))
    with pytest.raises(InputError, match="gap of 27 days.*--max-gap 27"):
        box("npzd", OBS, forcing=forcing([0, 1, 2, 3, 30, 31]))


@pytest.mark.parametrize("hours, days", [(range(1, 97), 3), (range(97), 4), (range(100), 4)])
def test_a_simulation_ends_with_the_last_step_that_its_forcing_covers(hours, days):
    run = torchbgc.simulate("npzd", forcing=forcing(np.array(hours) / 24))
    np.testing.assert_allclose(run["states"]["time"], hours[0] / 24 + np.arange(days + 1))


def test_forcing_that_covers_no_whole_step_is_refused():
    with pytest.raises(InputError, match="covers day 0 to day 0.5, but the run needs day 0 to day 1"):
        torchbgc.simulate("npzd", forcing=forcing([0, 0.25, 0.5]))


def test_a_zero_under_a_log_normal_error_needs_a_limit():
    Path("obs.csv").write_text("time,N\n1,170\n2,0\n2,<30\n")
    with pytest.raises(InputError, match="obs.csv, line 3.*--detection-limit N=LIMIT"):
        box("npzd", "obs.csv", forcing=forcing(range(5)))
    series = box(
        "npzd", "obs.csv", forcing=forcing(range(5)), reading=Reading(detection_limit={"N": 5})
    ).timeline.observations["N"]
    assert series.values.tolist() == [170, 5, 30] and series.censored.tolist() == [False, True, True]


def test_dates_and_plain_days_need_an_origin():
    dated = pd.DataFrame({"date": ["2001-02-03"], "N": [170]})
    with pytest.raises(InputError, match="--origin"):
        torchbgc.filter("npzd", dated, forcing=forcing(range(5)))
    run = torchbgc.filter(
        "npzd", dated, forcing=forcing(range(5)), particles=20, reading=Reading(origin="2001-02-01")
    )
    assert run["states"]["time"].values[-1] == np.datetime64("2001-02-03")


def test_tensors_serve_as_data():
    assert box(
        "npzd", {k: torch.tensor(v) for k, v in OBS.items()}, forcing=forcing(range(5))
    ).timeline.observations["N"].values.tolist() == [170, 180]


@pytest.mark.parametrize(
    "name, text",
    [
        ("p.json", json.dumps({"K_W": 0.05, "KCh": 0.01})),
        ("p.toml", "K_W = 0.05\na_Ch = 0.01\n"),
        ("p.csv", "name,value\nK_W,0.05\na_Ch,0.01\n"),
        ("p.txt", "K_W a_Ch\n0.05 0.01\n"),
    ],
)
def test_parameter_files(name, text):
    Path(name).write_text(text)
    fixed = torchbgc.simulate("npzd", params=name, end=2).settings["model"]["fixed"]
    assert (fixed["K_W"], fixed["a_Ch"]) == (0.05, 0.01)


@pytest.mark.parametrize("cell", ["n/a", "NaN", "#DIV/0!"])
def test_a_parameter_with_no_value_is_not_taken_for_a_units_row(cell):
    Path("p.csv").write_text(f"name,value\nK_W,{cell}\na_Ch,0.01\n")
    with pytest.raises(InputError, match="K_W"):
        torchbgc.simulate("npzd", params="p.csv", end=2)
