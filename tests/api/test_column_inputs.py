"""Which trajectory, day and depth a bottle is compared with, against values worked out by hand.

The tracers here only add up their forcing, so each prediction shows which forcing went into it.
"""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch.distributions import Uniform

import torchbgc
from torchbgc import InputError, TorchbgcWarning

KM_PER_DEGREE = 6371 * np.pi / 180


class DegreeDays(torchbgc.ColumnModel):
    """`heat` gains each day's temperature. With three layers over 60 m, their middles are at 5, 20 and 45 m."""

    parameters = {"gain": torchbgc.Parameter(Uniform(0.5, 2.0), value=1.0)}
    tracers = {"N": torchbgc.State(), "heat": torchbgc.State()}
    observed = {"heat": torchbgc.Profile("1", logarithmic=False)}

    def initial(self, v):
        return {"N": v.nitrate, "heat": 0 * v.nitrate}

    def rates(self, v):
        return {"N": 0 * v.N, "heat": v.gain * v.temperature}


def column(**options):
    return DegreeDays(layers=3, depth=60.0, **options)


def still_water(coordinates, **fields):
    forcing = xr.Dataset({"diffusivity": 0.0, "par": 100.0} | fields, coordinates)
    forcing["diffusivity"].attrs["units"] = "m2 s-1"
    return forcing


def predicted(model, forcing, backend="fused", **bottles):
    """The model at each bottle, in order of time."""
    table = pd.DataFrame({"depth": 5.0} | bottles)
    table["heat"] = np.arange(len(table)) + 1.0
    compute = torchbgc.Compute(backend, dtype="float64")
    cost = torchbgc.profile_cost(model, table, forcing=forcing, compute=compute)
    return cost.predict(torch.ones(1, 1, dtype=torch.float64))[0].tolist()


def drifters(temperature, latitude, longitude=0.0):
    """For days 0 to 4. A place is one value for all, one for each trajectory, or one for each and each day."""
    shape = (len(temperature), 5)

    def place(values):
        return ("trajectory", "time"), np.broadcast_to(
            np.reshape(values, (len(np.atleast_1d(values)), -1)), shape
        )

    fields = {
        "temperature": ("trajectory", temperature),
        "latitude": place(latitude),
        "longitude": place(longitude),
    }
    return still_water({"time": np.arange(5.0)}, **fields)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_an_event_takes_the_mean_of_the_trajectories_within_25_km(backend):
    north = np.array([24.9, -3, 25.1, 500, -25.1]) / KM_PER_DEGREE
    forcing = drifters([1.0, 2.0, 4.0, 8.0, 16.0], latitude=north)
    found = predicted(column(), forcing, backend, time=[2, 3], latitude=[0, north[3]], longitude=0)
    assert found == pytest.approx([2 * (1 + 2) / 2, 3 * 8])


def test_only_the_ten_nearest_count():
    away = np.array([12, 3, 7, 11, 1, 9, 5, 2, 10, 4, 8, 6.0])
    forcing = drifters(away, latitude=away / KM_PER_DEGREE)
    assert predicted(column(), forcing, time=[1], latitude=0, longitude=0) == pytest.approx([5.5])


def test_distance_is_taken_on_the_sphere_and_across_the_date_line():
    """At 60 degrees north, 0.4 degrees of longitude are 22.2 km, and 0.5 are 27.8."""
    forcing = drifters([1.0, 2.0, 4.0], latitude=60.0, longitude=[179.5, -179.7, -179.6])
    assert predicted(column(), forcing, time=[1], latitude=60, longitude=179.9) == pytest.approx([1.5])


def test_a_trajectory_counts_where_it_is_on_the_day_of_the_event():
    passing = [[3, 2, 1, 0, -1], [-2, -1, 0, 1, 2]]
    forcing = drifters([1.0, 10.0], latitude=passing)
    assert predicted(column(), forcing, time=[2, 3], latitude=0, longitude=0) == pytest.approx([2 * 10, 3 * 1])


def test_events_out_of_reach_are_left_out_and_counted():
    forcing = drifters([1.0, 3.0], latitude=[0, 0.1])
    with pytest.warns(TorchbgcWarning, match="2 of 3 events are left out: 1 lie outside the run.* 1 have no"):
        assert predicted(column(), forcing, time=[1, 2, 5], latitude=[9, 0, 0], longitude=0) == pytest.approx(
            [4]
        )
    with pytest.raises(InputError, match="need a latitude and a longitude"):
        predicted(column(), forcing, time=[1])


def test_a_bottle_is_interpolated_between_the_middles_of_layers():
    """The layers gain 1.5, 3 and 5.5 a day. Above the first middle and below the last, the layer is taken."""
    forcing = still_water({"time": [0, 4], "depth": [0, 60]}, temperature=(("time", "depth"), [[1.0, 7.0]] * 2))
    found = predicted(column(), forcing, time=2, depth=[0, 5, 10, 20, 40, 59, 61])
    assert found == pytest.approx([3, 3, 4, 6, 10, 11])  # the last bottle lies below the column


def test_a_layer_under_the_sea_bed_is_not_interpolated_to():
    temperature = (("time", "depth"), [[1.0, 7.0]] * 2)
    forcing = still_water({"time": [0, 4], "depth": [0, 60]}, temperature=temperature, sea_bed=35.0)
    assert predicted(column(), forcing, time=2, depth=[10, 30, 40]) == pytest.approx([4, 6])


def test_the_forcing_stamped_at_the_end_of_a_day_holds_over_that_day():
    forcing = still_water({"time": np.arange(10.0, 15)}, temperature=("time", [30.0, 1, 2, 4, 8]))
    assert predicted(column(), forcing, time=[10, 11, 12, 14]) == pytest.approx([0, 1, 3, 15])


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("spin_up", [0, 1, 3])
def test_forcing_repeats_after_the_periods_of_spin_up(backend, spin_up):
    """Days 1 to 4 gain 1, 2, 4 and 8, so a period gains 15. Bottles of later periods fold into the first."""
    forcing = still_water({"time": [0.0, 1, 2, 3]}, temperature=("time", [8.0, 1, 2, 4]))
    found = predicted(column(period=4, spin_up=spin_up), forcing, backend, time=[1, 3, 4, 6, 8])
    assert found == pytest.approx(15 * spin_up + np.array([1, 7, 15, 3, 15]))


def test_repeating_forcing_is_interpolated_across_the_end_of_the_period():
    """From 6 on day 5 it falls to 2 on day 9, which is day 1 again: 2, 3, 4, 5, 6, 5, 4, 3 on days 1 to 8."""
    forcing = still_water({"time": [1.0, 5.0]}, temperature=("time", [2.0, 6.0]))
    run = torchbgc.simulate(column(period=8, spin_up=1), forcing=forcing)
    wanted = 32 + np.array([0, 2, 5, 9, 14, 20, 25, 29, 32])
    np.testing.assert_allclose(run["states"]["heat"].isel(depth=0).squeeze(), wanted, rtol=1e-5)


@pytest.mark.parametrize(
    "times, days_of_spin_up",
    [
        (np.arange(15.0, 360, 30), 2 * 365),  # monthly means
        (np.arange(0.0, 361, 30), 2 * 360),
        (np.arange(0.0, 301, 30), 0),  # too short for a year
        (np.arange(0.0, 421, 30), 0),  # too long
    ],
)
def test_a_year_at_one_station_is_taken_for_a_climatology(times, days_of_spin_up):
    forcing = still_water({"time": times}, temperature=("time", np.ones(len(times))))
    assert predicted(column(), forcing, time=[20]) == pytest.approx([days_of_spin_up + 20])


def test_a_dated_year_and_a_period_of_0_do_not_repeat():
    days = np.arange(0.0, 361, 30)
    forcing = still_water({"time": days}, temperature=("time", np.ones(len(days))))
    assert predicted(column(period=0), forcing, time=[20]) == pytest.approx([20])
    dated = forcing.assign_coords(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    assert predicted(column(), dated, time=["2020-01-21"]) == pytest.approx([20])


@pytest.mark.parametrize("option, bottom", [("auto", [5, 6, 7]), (2.5, [5, 2.5, 2.5]), ("free", [5, 5, 5])])
def test_the_bottom_nitrate_is_held(option, bottom):
    forcing = still_water({"time": [0.0, 2.0]}, temperature=1.0, nitrate=("time", [5.0, 7.0]))
    N = torchbgc.simulate(column(bottom_nitrate=option), forcing=forcing)["states"]["N"].squeeze()
    np.testing.assert_allclose(N, np.column_stack([[5] * 3, [5] * 3, bottom]), rtol=1e-6)


def test_diffusivity_is_taken_between_the_layers():
    """Water mixes at 10 m and not at 30 m. So the top two layers, 10 and 20 m thick, share their nitrate."""
    forcing = still_water(
        {"depth": [5, 10, 20, 30, 45]},
        temperature=0.0,
        diffusivity=("depth", [0, 1.0, 0, 0, 1.0]),
        nitrate=("depth", [6.0, 0, 3, 0, 9]),
    )
    run = torchbgc.simulate(column(period=0, bottom_nitrate="free"), forcing=forcing, end=1)
    np.testing.assert_allclose(run["states"]["N"].squeeze(), [[6, 3, 9], [4, 4, 9]], rtol=1e-5)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_light_is_taken_at_the_middle_of_each_layer(backend):
    class Sunlit(DegreeDays):
        def attenuation(self, v):
            return 0.05

        def rates(self, v):
            return {"N": 0 * v.N, "heat": v.gain * v.light}

    forcing = still_water({"time": [0, 4]}, temperature=("time", [0.0, 0.0]))
    found = predicted(Sunlit(layers=3, depth=60.0), forcing, backend, time=1, depth=[5, 20, 45])
    assert found == pytest.approx(100 * np.exp(-0.05 * np.array([5, 20, 45])))
