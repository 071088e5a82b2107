"""`simulate` and the command `likelihood`, at a table of parameter sets or at a run's draws."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbgc
from tests.methods.jobs import blooms
from tests.recipes.combined import Combined
from tests.released.jobs import lay_out_inputs
from tests.released.user_models import Relaxing
from tests.support import OBS, Linear, exact_log_likelihood, printed_by
from torchbgc import InputError, TorchbgcWarning
from torchbgc.data.parameters import read_parameters

LEVELS = [3.0, -1.0, 50.0]


def levels_of(run):
    return run["states"]["x"].sel(time=5).values.ravel() / (1 - np.exp(-1.5))


@pytest.mark.parametrize("argument", ["parameter_sets", "params"])
@pytest.mark.parametrize("form", ["dict", "frame", "file"])
def test_each_row_is_a_member_in_order(argument, form):
    table = pd.DataFrame({"level": LEVELS, "sigma": [0.1, 0.2, 0.3]})
    table.to_csv("sets.csv")
    given = {"dict": table.to_dict("list"), "frame": table, "file": "sets.csv"}[form]
    run = torchbgc.simulate(Relaxing, end=5, **{argument: given})
    np.testing.assert_allclose(levels_of(run), LEVELS, rtol=1e-4)
    np.testing.assert_array_equal(run["prior"]["sigma"], [table["sigma"]])
    far = torchbgc.forecast(run, 60, members=3)["predictions"]["x"].isel(time=-1)
    np.testing.assert_allclose(far, [LEVELS], rtol=1e-4)


def test_a_file_of_one_column():
    Path("sets.csv").write_text("A sweep\nlevel\n3\n-1\n50\n")
    np.testing.assert_allclose(
        levels_of(torchbgc.simulate(Relaxing, parameter_sets="sets.csv", end=5)), LEVELS, rtol=1e-4
    )


def test_members_are_spread_over_the_rows():
    run = torchbgc.simulate(Relaxing, parameter_sets={"level": LEVELS}, members=6, end=5)
    np.testing.assert_allclose(levels_of(run), np.repeat(LEVELS, 2), rtol=1e-4)


def test_a_runs_draws(linear_posterior):
    linear_posterior.save("run.nc")
    draws = linear_posterior["posterior"]["level"].values.ravel()
    for source in (linear_posterior, "run.nc", linear_posterior["posterior"]):
        run = torchbgc.simulate(Relaxing, parameter_sets=source, members=24, end=5)
        np.testing.assert_allclose(levels_of(run), draws[::100], rtol=1e-4, atol=1e-5)
    assert torchbgc.simulate(Relaxing, params="run.nc", end=5).facts["members"] == 1
    with pytest.warns(TorchbgcWarning, match="held sigma at 0.6"):
        torchbgc.simulate(Relaxing().with_values({"sigma": 2}), parameter_sets="run.nc", end=5)
    scenario = torchbgc.simulate(Relaxing, parameter_sets="run.nc", params={"level": 7}, members=2, end=5)
    np.testing.assert_allclose(levels_of(scenario), 7, rtol=1e-4)


def test_vectors_sites_and_networks():
    sets = {"loss": [[0.1, 0.2], [0.3, 0.4]], "supply[b]": [5, 6]}
    run = torchbgc.simulate(Combined, parameter_sets=sets, sites=["a", "b"], end=2)
    np.testing.assert_array_equal(run["prior"]["loss"], [sets["loss"]])
    np.testing.assert_array_equal(run["prior"]["supply"].sel(site="b"), [[5, 6]])
    assert "The sets have no typical, supply[a]" in " ".join(run.summary().notes)
    density = torchbgc.simulate(blooms()[0], parameter_sets={"mu0": [-50] * 20 + [5] * 20})["states"]["density"]
    assert density[0, :20].max() == 0 < density[0, 20:].max()


@pytest.mark.parametrize(
    "sets, words",
    [
        ({"levle": [1, 2]}, "Did you mean 'level'"),
        ({"level": [1, np.nan]}, "in set 2 it is nan"),
        ({"sigma": [1, -2]}, "in set 2 it is -2"),
        ({"level": [1, 2, 3], "sigma": [1, 2]}, "sigma has 2 values"),
        ({"level": ["low", "high"]}, "must have a number"),
        ({}, "holds no parameter"),
        (np.ones((2, 1)), "need names"),
    ],
)
def test_bad_tables(sets, words):
    with pytest.raises(InputError, match=words):
        torchbgc.simulate(Linear, parameter_sets=sets, end=5)


@pytest.mark.parametrize(
    "text, words",
    [
        ("level,sigma\n1,0.6 m\n2,0.3 m\n", "line 2, column 'sigma'"),
        ("level,sigma\n1,0.6\n2,<0.3\n", "line 3, column 'sigma': a parameter needs a value"),
        ("name,value,units\nlevel,,m\nsigma,0.5,m\n", "the row of 'level' reads as a part of the header"),
        ("level\nNaN\n2\n3\n", "in set 1 it is nan"),
        ("level\n#DIV/0!\n2\n3\n", "line 2, column 'level'"),
        ("level\n1\nlow\n3\n", "line 3, column 'level'"),
    ],
)
def test_a_cell_that_is_no_plain_number_is_refused(text, words):
    Path("sets.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        torchbgc.simulate(Linear, parameter_sets="sets.csv", end=5)


def test_a_row_of_words_is_passed_over_with_a_warning():
    Path("sets.csv").write_text("level,sigma\n1,0.6\nfailed,failed\n2,0.3\n")
    with pytest.warns(UserWarning, match="1 of its rows had no number"):
        assert torchbgc.simulate(Linear, parameter_sets="sets.csv", end=5).facts["members"] == 2


@pytest.mark.parametrize(
    "text, wanted",
    [
        ("name,value,units\nG_max,1,d-1\nk_G,0.2,mmol N m-3\n", {"G_max": 1, "k_G": 0.2}),
        ("name,value\nm,0.001\nG_max,1\n", {"m": 0.001, "G_max": 1}),
        ("name,value,units\nG_max,2,d-1\np_max_b,-0.2,1\n", {"G_max": 2, "p_max_b": -0.2}),
        ("parameter,value,units\nG_max,1,d-1\n", {"G_max": 1}),
    ],
)
def test_a_row_that_could_pass_for_units_is_a_value(text, wanted):
    Path("params.csv").write_text(text)
    assert read_parameters("params.csv", torchbgc.load_model("column")) == wanted


def test_the_likelihood_of_each_row():
    lay_out_inputs()
    OBS.to_csv("obs.csv", index=False)
    Path("sets.csv").write_text("level,sigma\n1,0.6\n2,0.3\n")
    rows = printed_by("likelihood models.py:Linear --obs obs.csv --parameter-sets sets.csv --method gaussian")[
        "sets"
    ]
    for row in rows.values():
        assert row["log_likelihood"] == pytest.approx(
            exact_log_likelihood(row["level"], sigma=row["sigma"]), abs=1e-3
        )
    assert len(rows) == 2
