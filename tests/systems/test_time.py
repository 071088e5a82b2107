"""The clock that equations read, and forcing at any spacing."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchbgc
from tests.internals import on_cpu
from tests.solvers.small_models import BACKENDS, last, ode, solved
from torchbgc.data.forcing import by_median_spacing, to_grid


def daylight(time):
    return torch.relu(-torch.cos(2 * math.pi * time))


@pytest.mark.parametrize("start", [0, 2_459_000])
@pytest.mark.parametrize("compute", [{}, {"backend": "torch"}, {"solver": "torchdiffeq:dopri5"}], ids=str)
def test_now_runs_within_the_step_even_on_a_julian_axis(start, compute):
    with warnings.catch_warnings(action="error", category=torchbgc.TorchbgcWarning):
        run = solved(ode(lambda v: {"x": daylight(v.now) * v.x}, {"x": 1.0}), start + 5, start, **compute)
    assert last(run) == pytest.approx(math.exp(5 / math.pi), rel=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
def test_time_stays_the_end_of_the_step_with_one_warning(backend):
    start = 2_459_000
    model = ode(lambda v: {"x": v.time - start}, {"x": 0.0}, step=0.125)
    with pytest.warns(torchbgc.TorchbgcWarning, match=r"v\.now") as caught:
        run = solved(model, start + 1, start, backend=backend)
    assert len(caught) == 1
    assert last(run) == pytest.approx(np.arange(1, 9).sum() / 64)


@pytest.mark.parametrize("backend", BACKENDS)
def test_now_in_the_other_methods(backend):
    class Stamps(torchbgc.Model):
        states = dict.fromkeys(["first", "before", "after", "seen"], torchbgc.State())
        observed = {"seen": torchbgc.NormalError(1e-6)}

        def initial(self, v, noise):
            return dict.fromkeys(["first", "before", "after"], v.now)

        def before_step(self, v, noise):
            return {"before": v.now, "first": v.first}

        def after_step(self, v, noise):
            return {"after": v.now}

        def diagnose(self, v):
            return {"seen": v.now}

    design = torchbgc.Design({"seen": [4.25]})
    run = torchbgc.simulate(Stamps, design=design, start=3, end=5, compute=on_cpu(backend=backend))
    assert [last(run, name) for name in Stamps.states] == [3, 4, 5, 5]
    assert float(run["observed_data"]["seen"][0]) == pytest.approx(4.25, abs=1e-4)


def test_a_models_own_name_wins_over_the_clock():
    assert last(solved(ode(lambda v: {"x": v.now}, {"x": 0.0}, parameters={"now": 7.0}), 2)) == pytest.approx(
        14
    )
    assert last(solved(ode(lambda v: {"x": v.now, "now": 0.0}, {"x": 0.0, "now": 3.0}), 2)) == pytest.approx(6)


@pytest.mark.parametrize("usual_gap", [0.25, 1, 7])
@pytest.mark.parametrize("storm", [8.3, 8.9], ids=["within a step", "across two"])
def test_a_storm_counts_in_a_record_of_any_spacing(usual_gap, storm):
    usual = np.arange(0, 22, usual_gap)
    extra = storm + np.array([0, 0.05, 0.25, 0.3])
    times = np.union1d(usual[(usual < extra[0]) | (usual > extra[-1])], extra)
    forcing = {"time": times, "supply": 40.0 * np.isin(times, extra[1:3])}
    model = ode(lambda v: {"x": v.supply}, {"x": 0.0}, forcing={"supply": torchbgc.Forcing()})
    assert last(torchbgc.simulate(model, forcing=forcing, end=21)) == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize("gap", [0.8, 1, 1.5, 30.4])
def test_even_rows_of_about_a_step_or_more_are_read_off_their_line(gap):
    times = np.arange(-0.4, 100, gap)
    values = np.random.default_rng(0).normal(size=len(times))
    grid = np.arange(60.0)
    np.testing.assert_array_equal(to_grid(times, values, grid, 1.0), np.interp(grid, times, values))


def test_rows_that_are_close_are_held_and_a_long_gap_is_bridged():
    times = np.r_[np.arange(0, 3.01, 0.25), np.arange(7, 9.01, 0.25)]
    found = to_grid(times, times, np.arange(1.0, 10), 1.0)
    np.testing.assert_allclose(found, [0.625, 1.625, 2.625, 4, 5, 6, 7, 7.625, 8.625])


def test_a_checkpoint_with_uneven_forcing_goes_on_as_it_began():
    """Under the first release's rule this storm was missed, so the supply's share was left at its prior."""
    times = np.sort([*range(9), 4.25, 4.5, 4.55])
    model = ode(lambda v: {"x": v.share * v.supply}, {"x": 1.0}, forcing={"supply": torchbgc.Forcing()}, sd=0.1)
    model.parameters = {"share": torchbgc.Parameter(torch.distributions.Uniform(0.0, 1.0))}
    job = {"forcing": {"time": times, "supply": 40.0 * (times == 4.5)}, "paths": 0, "output": "run.nc"}
    data = {"time": [8], "x": [1.0]}
    with by_median_spacing():
        began = torchbgc.sample(model, data, warmup=10, draws=10, **job)
    for draws in (20, 30):
        with pytest.warns(torchbgc.TorchbgcWarning, match="forcing as it began"):
            longer = torchbgc.sample(model, data, warmup=10, draws=draws, resume=True, **job)
    assert longer["posterior"].isel(draw=slice(10)).equals(began["posterior"])
    assert longer["posterior"]["share"][:, -1].mean() > 0.3
    assert (
        torchbgc.sample(model, data, warmup=10, draws=10, overwrite=True, **job)["posterior"]["share"].max()
        < 0.1
    )


def test_a_parameter_named_time_wins_and_draws_no_warning():
    with warnings.catch_warnings(action="error", category=torchbgc.TorchbgcWarning):
        assert last(
            solved(ode(lambda v: {"x": v.time}, {"x": 0.0}, parameters={"time": 7.0}), 2)
        ) == pytest.approx(14)


@pytest.mark.filterwarnings("ignore:.*slower torch back end")
def test_the_time_can_go_into_a_matrix_product_with_the_states():
    def rates(v):
        inputs = torch.stack([v.x, v.now.expand_as(v.x)], -1)
        return {"x": inputs @ v.x.new_tensor([0.0, 2.0])}

    assert last(solved(ode(rates, {"x": 1.0}), 3)) == pytest.approx(10)


def test_a_tight_tolerance_does_not_chase_the_last_place_of_a_long_axis():
    start = 2_459_000
    model = ode(lambda v: {"x": torch.sin(v.now - start)}, {"x": 0.0})
    found = last(solved(model, start + 1, start, dtype="float64", rtol=1e-10))
    assert found == pytest.approx(1 - math.cos(1), rel=1e-8)
