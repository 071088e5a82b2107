"""The tutorial's simulated data, and the figures of the README and the tutorial. It writes into docs/."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import run_parts, station_papa

import torchbgc
from torchbgc import plots

DOCS = Path(__file__).resolve().parents[1] / "docs"
BOTTLES, FORCING = DOCS / "example/bottles.csv", DOCS / "example/forcing.csv"
ERRORS = {"sigma_N": 0.15, "sigma_Chla": 0.3}
TRUTH = {"mu_g_max": 1.0, "mu_Cl_Z": 0.2, "mu_m_Q": 0.03}
MG_PER_MMOL_OF_NITROGEN = 14.007
#: The lowest chlorophyll that the made-up laboratory can measure, in µg/L.
DETECTION_LIMIT = 0.2


def example() -> None:
    """A made-up station in a cool sea: two years of monthly forcing, and a bottle about every two weeks."""
    months = pd.date_range("2019-01-01", "2021-01-01", freq="MS")

    def yearly(mean: float, swing: float, peak_day: int) -> np.ndarray:
        return (mean + swing * np.cos(2 * np.pi * (months.day_of_year - peak_day) / 365)).to_numpy().round(1)

    forcing = {
        "date": months,
        "temperature (degC)": yearly(9, 3.5, 235),
        "PAR (mol m-2 d-1)": yearly(20, 14, 172),
        "mixed layer (m)": yearly(65, 40, 45),
        "deep_nitrate (umol/L)": 16,
    }
    BOTTLES.parent.mkdir(exist_ok=True)
    pd.DataFrame(forcing).to_csv(FORCING, index=False)

    days = np.arange(10, 725, 14) + np.random.default_rng(0).integers(-3, 4, 52)
    simulated = torchbgc.simulate(
        "npzd",
        forcing=FORCING,
        reading=torchbgc.Reading(map={"mld": "mixed layer"}),
        params=TRUTH | ERRORS,
        design=torchbgc.Design({"N": days, "Chla": days}),
        progress=False,
    )["observed_data"]
    nitrate = (simulated["N"].values / MG_PER_MMOL_OF_NITROGEN).round(1)
    nitrate[1::3] = np.nan
    chlorophyll = [
        f"{x:.2f}" if x >= DETECTION_LIMIT else f"<{DETECTION_LIMIT}" for x in simulated["Chla"].values
    ]
    bottles = {
        "date": simulated["time_N"].values,
        "nitrate (umol/L)": nitrate,
        "chlorophyll (ug/L)": chlorophyll,
    }
    pd.DataFrame(bottles).to_csv(BOTTLES, index=False)


def tutorial() -> None:
    """The tutorial's forecast."""
    files = {"forcing": FORCING, "reading": torchbgc.Reading(map={"mld": "mixed layer"}), "progress": False}
    run = torchbgc.sample("npzd", BOTTLES, params=ERRORS, end="2020-06-30", **files)
    ahead = torchbgc.forecast(run, "2020-12-31", obs=BOTTLES, **files)
    plots.plot_states(ahead, ["N", "Chla", "Z"]).savefig(DOCS / "figures/tutorial.png", dpi=100)


def papa() -> None:
    """The README's forecast of Station Papa."""
    run = torchbgc.sample(
        "npzd", reading=torchbgc.Reading(origin="1971-01-01"), progress=False, **station_papa()
    )
    ahead = torchbgc.forecast(run, 1825, obs="osp", forcing="osp", progress=False)
    plots.plot_states(ahead, ["N", "Chla"]).savefig(DOCS / "figures/papa.png", dpi=100)


if __name__ == "__main__":
    run_parts(example, tutorial, papa)
