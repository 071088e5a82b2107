"""Made-up but plausible sub-polar drift trajectories, for examples and benchmarks.

The numbers here describe an invented sea. None is fitted to data. Every field draws from one stream of random
numbers, so a change in the order of the draws changes the fields.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from torchbgc.kernels.philox import random_source

#: Trajectories travel north in this many bundles, each a few kilometres wide. Made-up bottles have one sampling
#: event for each, and the study that the column model comes from has 28 events.
BUNDLES = 28
#: From 1 January to the end of October, which takes in the whole growing season.
_SEASON_DAYS = 304
#: Every 5 m down to 300 m, which is below the deepest mixed layer.
_DEEPEST = 300
_LEVELS = 61


class _Spread(NamedTuple):
    """Each bundle draws a value between `low` and `high`. Its trajectories scatter about that with this SD."""

    low: float
    high: float
    sd: float


# The drift, in degrees. Bundles lie side by side from west to east.
_START_LATITUDE = _Spread(68, 74, 0.02)
_NORTHWARD_PER_SEASON = 6
_WESTERNMOST_LONGITUDE = -12.0
_BUNDLE_SPACING = 1.5
_LONGITUDE_SD = 0.05
_MEANDER = 2
_MEANDER_DAYS_PER_RADIAN = 60

# Summer stratification: the days on which it is half set in and half gone, and the time scale of each change.
_SPRING_DAY = _Spread(110, 150, 3)
_SPRING_DAYS = 10
_AUTUMN_DAY = 285
_AUTUMN_DAYS = 15

# The mixed layer, in metres. Weather moves its base up and down by a share of its depth.
_WINTER_MIXED_DEPTH = _Spread(120, 220, 5)
_SUMMER_MIXED_DEPTH = _Spread(15, 35, 1)
_BASE_THICKNESS = 5
_WEATHER_SHARE = 0.15
_WEATHER_DAYS_PER_RADIAN = 4
_WEATHER_PHASE = _Spread(0, 6, 0.3)

# Diffusivity, as log10 of m2/s: at depth, its rise within the winter mixed layer, and what summer takes off.
_LOG_DEEP_DIFFUSIVITY = -4.7
_LOG_WINTER_MIXING = 3.7
_LOG_SUMMER_CALM = 1.5

# Temperature, in degC. Summer warms only the mixed layer.
_WINTER_TEMPERATURE = _Spread(0, 4, 0.1)
_SUMMER_WARMING = _Spread(2, 5, 0.1)

# Light: PAR with the sun overhead, in umol photons m-2 s-1, and the least share that clouds let through.
_OVERHEAD_PAR = 1300
_OVERCAST_SHARE = 0.4
_AXIAL_TILT_DEGREES = 23.44
_DAYS_FROM_SOLSTICE_TO_NEW_YEAR = 10
_DAYS_PER_YEAR = 365

# The profiles on 1 January, in mmol N m-3. Nitrate rises with depth.
_SURFACE_NITRATE = _Spread(9, 12, 0.1)
_METRES_PER_UNIT_OF_NITRATE = 150
_PHYTOPLANKTON = _Spread(0.1, 0.3, 0.005)


class _Fleet:
    """The trajectories' bundles, and the random numbers that make them differ."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.bundle = np.arange(count) * min(BUNDLES, count) // count
        self.random = random_source(0, "trajectories")

    def draw(self, spread: _Spread) -> np.ndarray:
        """A value for each trajectory, as [trajectories, 1]."""
        by_bundle = self.random.uniform(spread.low, spread.high, BUNDLES)
        scatter = spread.sd * self.random.standard_normal(self.count)
        return (by_bundle[self.bundle] + scatter)[:, None]


def subpolar_trajectories(count: int, days: int = _SEASON_DAYS) -> xr.Dataset:
    """From 1 January: polar night and deep winter mixing, then a spring shoaling and the midnight sun."""
    fleet = _Fleet(count)
    time = np.arange(days + 1.0)
    depth = np.linspace(0, _DEEPEST, _LEVELS)

    latitude = fleet.draw(_START_LATITUDE) + _NORTHWARD_PER_SEASON * time / _SEASON_DAYS
    longitude = _longitude(fleet, time)
    summer = _summer(fleet, time)
    mixed_depth = _mixed_depth(fleet, time, summer)
    in_mixed_layer = 1 / (1 + np.exp((depth - mixed_depth[..., None]) / _BASE_THICKNESS))
    diffusivity = _diffusivity(summer, in_mixed_layer)
    temperature = _temperature(fleet, summer, in_mixed_layer)
    par = _par(fleet, time, latitude)
    nitrate = fleet.draw(_SURFACE_NITRATE) + depth / _METRES_PER_UNIT_OF_NITRATE
    phytoplankton = fleet.draw(_PHYTOPLANKTON).repeat(len(depth), axis=1)

    whole = ("trajectory", "time", "depth")
    surface = ("trajectory", "time")
    profile = ("trajectory", "depth")
    fields = {
        "diffusivity": (whole, diffusivity, {"units": "m2 s-1"}),
        "temperature": (whole, temperature, {"units": "degC"}),
        "par": (surface, par, {"units": "umol photons m-2 s-1"}),
        "nitrate": (profile, nitrate, {"units": "mmol N m-3"}),
        "phytoplankton": (profile, phytoplankton, {"units": "mmol N m-3"}),
        "latitude": (surface, latitude),
        "longitude": (surface, longitude),
    }
    coordinates = {"time": time, "depth": ("depth", depth, {"units": "m", "positive": "down"})}
    return xr.Dataset(fields, coordinates)


def _longitude(fleet: _Fleet, time: np.ndarray) -> np.ndarray:
    """Each bundle keeps to its lane, and all meander together."""
    lane = _WESTERNMOST_LONGITUDE + _BUNDLE_SPACING * fleet.bundle
    scatter = _LONGITUDE_SD * fleet.random.standard_normal((fleet.count, 1))
    meander = _MEANDER * np.sin(time / _MEANDER_DAYS_PER_RADIAN)
    return lane[:, None] + scatter + meander


def _summer(fleet: _Fleet, time: np.ndarray) -> np.ndarray:
    """How stratified the water is, from 0 in winter to 1 in summer, as [trajectories, times]."""
    onset = 1 / (1 + np.exp((fleet.draw(_SPRING_DAY) - time) / _SPRING_DAYS))
    return onset / (1 + np.exp((time - _AUTUMN_DAY) / _AUTUMN_DAYS))


def _mixed_depth(fleet: _Fleet, time: np.ndarray, summer: np.ndarray) -> np.ndarray:
    in_winter = fleet.draw(_WINTER_MIXED_DEPTH)
    in_summer = fleet.draw(_SUMMER_MIXED_DEPTH)
    seasonal = in_winter * (1 - summer) + in_summer * summer
    weather = np.sin(time / _WEATHER_DAYS_PER_RADIAN + fleet.draw(_WEATHER_PHASE))
    return seasonal * (1 + _WEATHER_SHARE * weather)


def _diffusivity(summer: np.ndarray, in_mixed_layer: np.ndarray) -> np.ndarray:
    log_mixing = _LOG_WINTER_MIXING - _LOG_SUMMER_CALM * summer[..., None]
    return 10 ** (_LOG_DEEP_DIFFUSIVITY + log_mixing * in_mixed_layer)


def _temperature(fleet: _Fleet, summer: np.ndarray, in_mixed_layer: np.ndarray) -> np.ndarray:
    warming = fleet.draw(_SUMMER_WARMING) * summer
    in_winter = fleet.draw(_WINTER_TEMPERATURE)
    return in_winter[..., None] + warming[..., None] * in_mixed_layer


def _par(fleet: _Fleet, time: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Daily mean light at the surface, under clouds that are drawn anew for each day and trajectory."""
    clear_sky = _OVERHEAD_PAR * _daily_sun(time, latitude).clip(0)
    return clear_sky * fleet.random.uniform(_OVERCAST_SHARE, 1, clear_sky.shape)


def _daily_sun(time: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The sine of the sun's elevation, averaged over the day and counting 0 at night.

    phi is the latitude, delta the sun's declination, and omega the hour angle of sunset.
    """
    season = 2 * np.pi * (time + _DAYS_FROM_SOLSTICE_TO_NEW_YEAR) / _DAYS_PER_YEAR
    delta = np.radians(-_AXIAL_TILT_DEGREES) * np.cos(season)
    phi = np.radians(latitude)
    omega = np.arccos(np.clip(-np.tan(phi) * np.tan(delta), -1, 1))
    return (omega * np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.sin(omega)) / np.pi
