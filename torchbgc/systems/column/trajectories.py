"""Made-up but plausible sub-polar drift trajectories, for examples and benchmarks."""

import numpy as np
import xarray as xr

from torchbgc.kernels.philox import random_source

#: Trajectories travel north in this many bundles, each a few kilometres wide.
BUNDLES = 28


def subpolar_trajectories(count: int, days: int = 304) -> xr.Dataset:
    """From 1 January: polar night and deep winter mixing, then a spring shoaling and the midnight sun."""
    source, time, depth = random_source(0, "trajectories"), np.arange(days + 1.0), np.linspace(0, 300, 61)
    bundle = np.arange(count) * min(BUNDLES, count) // count

    def varied(low: float, high: float, jitter: float) -> np.ndarray:
        return (source.uniform(low, high, BUNDLES)[bundle] + jitter * source.standard_normal(count))[:, None]

    latitude = varied(68, 74, 0.02) + 6 * time / 304
    longitude = (
        (-12.0 + 1.5 * bundle)[:, None] + 0.05 * source.standard_normal((count, 1)) + 2 * np.sin(time / 60)
    )
    declination, phi = np.radians(-23.44) * np.cos(2 * np.pi * (time + 10) / 365), np.radians(latitude)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    sun = (
        sunset * np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.sin(sunset)
    ) / np.pi
    summer = 1 / (1 + np.exp((varied(110, 150, 3) - time) / 10)) / (1 + np.exp((time - 285) / 15))
    mixed = (varied(120, 220, 5) * (1 - summer) + varied(15, 35, 1) * summer) * (
        1 + 0.15 * np.sin(time / 4 + varied(0, 6, 0.3))
    )
    within = 1 / (1 + np.exp((depth - mixed[..., None]) / 5))
    warmth = (varied(2, 5, 0.1) * summer)[..., None] * within
    whole, surface = ("trajectory", "time", "depth"), ("trajectory", "time")
    fields = {
        "diffusivity": (whole, 10 ** (-4.7 + (3.7 - 1.5 * summer[..., None]) * within), {"units": "m2 s-1"}),
        "temperature": (whole, varied(0, 4, 0.1)[..., None] + warmth, {"units": "degC"}),
        "par": (
            surface,
            1300 * sun.clip(0) * source.uniform(0.4, 1, sun.shape),
            {"units": "umol photons m-2 s-1"},
        ),
        "nitrate": (("trajectory", "depth"), varied(9, 12, 0.1) + depth / 150, {"units": "mmol N m-3"}),
        "phytoplankton": (
            ("trajectory", "depth"),
            varied(0.1, 0.3, 0.005) + 0 * depth,
            {"units": "mmol N m-3"},
        ),
        "latitude": (surface, latitude),
        "longitude": (surface, longitude),
    }
    return xr.Dataset(fields, {"time": time, "depth": ("depth", depth, {"units": "m", "positive": "down"})})
