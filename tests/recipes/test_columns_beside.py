"""The units of the columns that an observation reads, and the headers of a vector's elements."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import torchbgc as bgc
from tests.recipes.manual import log_likelihood
from torchbgc import plots


def steady(observation, units="1", shape=(), **attributes):
    class Steady(bgc.Model):
        states = {"x": bgc.State(units, shape=shape, dims="taxon" if shape else ())}
        coords = {"taxon": ["diatom", "dino"]}
        observed = {"x": observation}

        def initial(self, v, noise):
            return {"x": 10.0}

        def rates(self, v):
            return {"x": 0 * v.x}

    return type("Steady", (Steady,), attributes)


def file(text):
    Path("obs.csv").write_text(text)
    return "obs.csv"


@pytest.mark.parametrize(
    "units, header, factor",
    [
        ("cells L-1", "volume (mL)", 1e-3),
        ("cells/mL", "volume_uL", 1e-3),
        ("ind m-3", "volume (L)", 1e-3),
        ("ind m⁻² d⁻¹", "volume (cm2)", 1e-4),
        ("cells L-1", "volume", 1),
        ("cells per slide", "volume (slide)", 1),
        ("1", "volume (mL)", 1),
    ],
)
def test_an_effort_is_brought_to_what_the_state_is_per(units, header, factor):
    model = steady(bgc.PoissonCount(effort=bgc.FromData(header.split()[0])), units)
    run = bgc.filter(model, file(f"time,x,{header}\n0,1,100\n1,2,200\n"), output="run.nc")
    exact = stats.poisson.logpmf([1, 2], factor * np.array([1000, 2000])).sum()
    assert [run.facts["log_likelihood"], log_likelihood(model, "run.nc")] == pytest.approx(
        [exact] * 2, rel=1e-5
    )


def test_an_effort_of_another_kind_is_refused():
    with pytest.raises(bgc.InputError, match="is in hours, which cannot make a count of a state in cells/L"):
        bgc.filter(
            steady(bgc.PoissonCount(effort=bgc.FromData("e")), "cells/L"), file("time,x,e (hours)\n0,1,2\n")
        )


@pytest.mark.parametrize(
    "unit, header, lengths, in_the_unit",
    [
        ("day", "hours", (24, 12), (1, 0.5)),
        ("day", "duration_h", (24, 12), (1, 0.5)),
        ("week", "length (days)", (7, 14), (1, 2)),
        ("month", "days", (31, 14.5), (1, 0.5)),
        ("month", "length", (1, 2), (1, 2)),
    ],
)
def test_a_window_is_brought_to_the_models_unit(unit, header, lengths, in_the_unit):
    model = steady(bgc.NormalError(1, over=bgc.FromData(header.split()[0]), total=True), time_unit=unit)
    text = f"date,x,{header}\n2020-02-01,9,{lengths[0]}\n2020-03-01,6,{lengths[1]}\n"
    run = bgc.filter(model, file(text), start="2020-01-01", output="run.nc")
    exact = stats.norm.logpdf([9, 6], 10 * np.array(in_the_unit)).sum()
    assert [run.facts["log_likelihood"], log_likelihood(model, "run.nc")] == pytest.approx(
        [exact] * 2, rel=1e-4
    )


@pytest.mark.parametrize("text", ["year,month,x\n2020,1,9\n2020,2,8\n", "date,x\n2020-01,9\n2020-02,8\n"])
def test_a_window_that_has_only_a_month_ends_with_it(text):
    run = bgc.filter(steady(bgc.NormalError(1, over=28), time_unit="day"), file(text))
    np.testing.assert_array_equal(run["observed_data"]["time_x"], np.array(["2020-02", "2020-03"], "M8[ns]"))


@pytest.mark.parametrize("header", ["cv (%)", "cv_percent"])
def test_a_log_normal_error_in_per_cent(header):
    model = steady(bgc.LogNormalError(bgc.FromData(header.split()[0])), "mg m-3")
    found = log_likelihood(model, file(f"time,x,{header}\n0,9,10\n1,12,20\n"))
    assert found == pytest.approx(stats.lognorm.logpdf([9, 12], [0.1, 0.2], scale=10).sum(), abs=1e-4)


@pytest.mark.parametrize(
    "header, scale",
    [("x[0],x[1]", 1), ("x[diatom],X[Dino]", 1), ("x[0] (ng/mL),x[1] [g/m3]", 1e-3), ("x_0,x_1", 1)],
)
def test_the_elements_of_a_vector_and_their_own_errors(header, scale):
    model = steady(bgc.NormalError(bgc.FromData("sd")), "mg m-3", shape=2)
    found = log_likelihood(model, file(f"time,{header},sd[0],sd[1]\n0,9,{12 * scale},1,{3 * scale}\n"))
    assert found == pytest.approx(stats.norm.logpdf([9, 12], 10, [1, 3]).sum(), abs=1e-4)


def test_an_element_that_is_observed_has_a_panel_at_each_site():
    data = {"time": [1, 2], "x[1]": [9, 12], "site": ["a", "b"]}
    figure = plots.plot_states(bgc.filter(steady(bgc.NormalError(1), shape=2), data, sites="site", start=0))
    marked = [line for axis in figure.axes for line in axis.lines if line.get_label() == "observed"]
    assert [line.get_ydata().tolist() for line in marked] == [[9], [12]]


def test_a_header_that_names_no_element():
    with pytest.warns(bgc.TorchbgcWarning, match=r"'x\[cocco\]' names no element of x"):
        bgc.filter(steady(bgc.NormalError(1), shape=2), file("time,x[dino],x[cocco]\n0,9,12\n"))
    with pytest.raises(bgc.InputError, match=r"has 'x\[2\]', but elements count from 0"):
        bgc.filter(steady(bgc.NormalError(1), shape=2), file("time,x[1],x[2]\n0,9,12\n"))
