"""The NPZ model on twins and on real satellite series. A slow `sample` is interrupted."""

from typing import Any

import numpy as np
import torch
from common import SEEDS, SERIES, convergence_of, data, interrupted_after, peak_gigabytes, run_parts
from scipy import optimize, stats

import torchbgc
from torchbgc.models.npz import NPZ

QUIET = {"progress": False}
#: The SD of a daily step, which lets a rate change by about a fifth in a year.
_DRIFT = 0.01
#: About as long as one waits at a desk. Left alone, a run may take an hour.
_MINUTES = 15


def _inside(run: torchbgc.Run, truth: torchbgc.Run, name: str) -> float:
    low, high = run["states"][name].quantile([0.05, 0.95], ("chain", "draw"))
    true = truth["states"][name][0, 0]
    return float(((low <= true) & (true <= high)).mean())


def twins() -> None:
    """20 truths from the prior, with 180 days of chlorophyll every 4 days: how often do 90% bands hold the
    states?
    """
    rows = []
    for seed in range(20):
        design = torchbgc.Design({"Chla": 4})
        run = torchbgc.twin(
            "npz",
            design=design,
            end=180,
            paths=160,
            seed=seed,
            **QUIET,
        )
        true, bands = run["true_states"], run["states"].quantile([0.05, 0.95], ("chain", "draw"))
        rows.append(
            [
                float(((bands[n][0] <= true[n]) & (true[n] <= bands[n][1])).mean())
                for n in ("P", "N", "Z", "Phi")
            ]
        )
        print(seed, np.round(rows[-1], 2), f"R-hat {run.summary().table['r_hat'].max():.2f}")
    print("P, N, Z, Phi:", np.mean(rows, 0).round(3), "standard errors", stats.sem(rows).round(3))


def spacing() -> None:
    """Eight simulated series at each spacing of the samples: which converge within half a minute?"""
    for days_apart, end in ((2, 120), (8, 365)):
        for seed in range(8):
            design = torchbgc.Design({"Chla": days_apart})
            series = torchbgc.simulate("npz", design=design, end=end, seed=seed, **QUIET)
            with interrupted_after(minutes=0.5):
                run = torchbgc.sample("npz", series, **QUIET)
            seconds, trusted = run.facts["seconds"], run.summary().trusted
            print(f"every {days_apart} days for {end}, seed {seed}: {seconds:.0f} s, trusted {trusted}")


class Stepped(NPZ):
    """Grazing doubles on day 365."""

    parameters = NPZ.parameters | {"g": torchbgc.Parameter(value=1.0)}

    def rates(self, v: Any) -> dict[str, Any]:
        v.g = v.g * torch.where(v.time > 365, 2.0, 1.0)
        return super().rates(v)


def step_change() -> None:
    """Grazing doubles after a year.

    The filter lets it drift, with the flux held steady so that the data can tell.
    """
    steady = {"sigma_Phi": 0.0, "sigma_0": 0.1}
    truth = torchbgc.simulate(Stepped, params=steady, design=torchbgc.Design({"Chla": 2}), end=730, **QUIET)
    run = torchbgc.filter(NPZ().with_drift({"g": 0.03}), truth, params=steady, **QUIET)
    print(
        run["states"]["g_t"]
        .sel(time=[100, 300, 350, 400, 450, 700])
        .quantile([0.05, 0.5, 0.95], ("chain", "draw"))
        .to_pandas()
        .round(2)
    )
    print("P inside its 90% band:", round(_inside(run, truth, "P"), 3))


def _random_walk(days: np.ndarray, y: np.ndarray) -> float:
    """The mean log score, after the first value, of a walk in log chlorophyll with noise.

    Both SDs are fitted.
    """

    def loss(log_sds: np.ndarray) -> float:
        (q, r), z = np.exp(2 * log_sds), np.log(y)
        mean, variance, total = z[0], r, 0.0
        for gap, value in zip(np.diff(days), z[1:], strict=True):
            spread = variance + q * gap + r
            total += (value - mean) ** 2 / spread / 2 + np.log(2 * np.pi * spread) / 2 + value
            mean, variance = mean + (1 - r / spread) * (value - mean), r * (1 - r / spread)
        return total / (len(y) - 1)

    return -optimize.minimize(loss, [-3, -2], method="Nelder-Mead").fun


def real_series() -> None:
    """`filter` and `sample` with default settings, then `filter` at the posterior medians."""
    for name, file in SERIES.items():
        with interrupted_after(_MINUTES):
            posterior = torchbgc.sample("npz", data(file), **QUIET)
        print(name, convergence_of(posterior))
        for label, params in (("prior medians", None), ("posterior medians", posterior)):
            run = torchbgc.filter("npz", data(file), params=params, **QUIET)
            first_year = run["states"]["P"][0, :, :365]
            print(
                f"{label}: one-step coverage {float(run['scores']['one_step_coverage_90'][0]):.3f}, "
                f"log score {float(run['filter']['log_likelihood_increment'][1:].mean()):.3f}, "
                "fewest distinct draws in the first year "
                f"{min(len(np.unique(day)) for day in first_year.values.T)} of 400, "
                f"trusted {run.summary().trusted}"
            )
        y = run["observed_data"]["Chla"]
        days = (y["time_Chla"] - y["time_Chla"][0]).values / np.timedelta64(1, "D")
        print(f"random walk: log score {_random_walk(days, y.values):.3f}")


def _sample(model: torchbgc.Model, series: str, seed: int) -> None:
    try:
        with interrupted_after(_MINUTES):
            run = torchbgc.sample(model, data(SERIES[series]), seed=seed, **QUIET)
    except KeyboardInterrupt:
        print(f"It was interrupted before or after its chains ran. The peak is {peak_gigabytes():.1f} GB.")
        return
    draws = (
        run["posterior"].to_dataframe().apply(lambda column: column if column.name == "c" else np.log(column))
    )
    print(f"{series}, seed {seed}: {convergence_of(run)}", *run.summary().problems, sep="\n")
    print(draws.agg(["mean", "std"]).round(2).to_string(), f"The peak is {peak_gigabytes():.1f} GB.", sep="\n")


def red_sea() -> None:
    """Default runs: the mean and SD of each parameter's logarithm, and of c itself."""
    for seed in SEEDS:
        _sample(NPZ(), "Red Sea", seed)


def k2() -> None:
    """The same for MODIS at K2."""
    for seed in SEEDS:
        _sample(NPZ(), "K2", seed)


def two_drifts() -> None:
    """The Red Sea, with mu and g drifting."""
    for seed in SEEDS:
        _sample(NPZ().with_drift({"mu": _DRIFT, "g": _DRIFT}), "Red Sea", seed)


def all_drifts() -> None:
    """The Red Sea, with all 14 parameters drifting."""
    free = [name for name, parameter in NPZ.parameters.items() if parameter.prior is not None]
    _sample(NPZ().with_drift(dict.fromkeys(free, _DRIFT)), "Red Sea", 0)


if __name__ == "__main__":
    run_parts(twins, spacing, step_change, real_series, red_sea, k2, two_drifts, all_drifts)
