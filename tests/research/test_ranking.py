"""`rank_designs`. In a linear-Gaussian model, what a design narrows does not depend on its data."""

import numpy as np
import pytest

import torchbgc
from tests.methods.known import Squared
from tests.research.exact import narrowing
from tests.support import Linear
from torchbgc import Design, InputError

TIMES = {"early": [0, 1, 2], "late": [8, 9, 10], "daily": list(range(1, 11)), "late and sharp": [8, 9, 10]}
DESIGNS = {name: Design({"x": times}, {"x": 0.1} if "sharp" in name else {}) for name, times in TIMES.items()}


def test_the_ranking_is_exact():
    twins = 4
    run = torchbgc.rank_designs(
        Linear, DESIGNS, of=["level", "x"], ahead="x", start=0, end=10, until=13, twins=twins, checked=0,
        costs={"x": 2, "late and sharp": 100}, output="run.nc",
    )  # fmt: skip
    wanted = {}
    for name, times in TIMES.items():
        sigma = 0.1 if "sharp" in name else 0.6
        wanted[name] = [narrowing(times, some, sigma).mean() for some in ([1000], range(11), range(11, 14))]
        found = run["narrowing"]["narrowing"].sel(design=name).mean("twin")
        # An SD from 400 paths is off by 3.5% in one twin, and the prior's by 1%.
        np.testing.assert_allclose(
            1 - found, 1 - np.array(wanted[name]), rtol=4 * np.hypot(0.035 / twins**0.5, 0.01)
        )
    table = run.summary().scores
    assert (
        list(table.index) == sorted(wanted, key=lambda name: -np.mean(wanted[name])) and run.summary().trusted
    )
    assert table["cost"].to_dict() == {"early": 6, "late": 6, "daily": 20, "late and sharp": 106}
    assert "'early' teaches less than 'late', and costs no less." in run.summary().notes
    assert "Designs" in torchbgc.report("run.nc", "page.html").read_text()


def test_sample_agrees():
    run = torchbgc.rank_designs(Linear, [DESIGNS["late"]], of=["level", "x"], start=0, end=10, twins=2)
    found = run["narrowing_by_sample"]["narrowing"].values[0, 0]
    wanted = [narrowing(TIMES["late"], some).mean() for some in ([1000], range(11))]
    np.testing.assert_allclose(1 - found, 1 - np.array(wanted), rtol=0.15)
    assert run.summary().trusted and "against sample" in run.summary().checks


def test_sample_finds_the_mode_that_a_twin_misses():
    run = torchbgc.rank_designs(Squared, [Design({"x": [0]})], of="a", end=1, twins=3, checked=3)
    assert "differ from those of `sample`" in " ".join(run.summary().problems)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"designs": {"odd": Design({"y": 1})}}, "In the design 'odd': .*'y'"),
        ({"designs": {"rare": Design({"x": 50})}}, "takes no sample"),
        ({"designs": []}, "one Design or more"),
        ({"of": "sigma"}, "It is fixed"),
        ({"ahead": "x"}, "both --ahead"),
        ({"costs": {"y": 1}}, "named 'y'"),
        ({"costs": {"late": 1}}, "'early' has no cost"),
        ({"costs": {"x": -1}}, "0 or more"),
        ({"priors": {"sigma": "Uniform(0, 1)"}}, "fix sigma"),
        ({"twins": 1}, "at least 2"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(InputError, match=words):
        torchbgc.rank_designs(Linear, **{"designs": DESIGNS, "start": 0, "end": 10} | options)


def test_a_forecast_must_come_after_the_end():
    with pytest.raises(InputError, match="--until must come after --end"):
        torchbgc.rank_designs(Linear, DESIGNS, ahead="x", start=0, end=10, until=5)
