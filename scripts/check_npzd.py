"""The workflow of Parslow et al. (2013), and the calibration of the samplers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from common import SEEDS, convergence_of, daily_design, run_parts, station_papa
from scipy import stats

import torchbgc
from torchbgc.api.loading import configured

QUIET = {"progress": False}


def likelihoods() -> None:
    """Station Papa at 16,384 particles, against LibBi and an independent float64 filter."""
    expected = {
        ("npzd-libbi", "osp"): -411.0,
        ("npzd-libbi", None): -427.9,
        ("npzd", "osp"): -434.2,
        ("npzd", None): -474.7,
    }
    for (model, params), value in expected.items():
        runs = [
            torchbgc.filter(
                model, params=params, paths=0, compute=torchbgc.Compute(backend), **station_papa(), **QUIET
            )
            for backend in ("fused", "torch")
        ]
        print(
            model,
            "pilot" if params else "medians",
            value,
            {run.facts["backend"]: round(run.facts["log_likelihood"], 2) for run in runs},
        )


def forecast() -> None:
    """Fit Station Papa on 1971-74, and forecast 1975."""
    run = torchbgc.sample("npzd", reading=torchbgc.Reading(origin="1971-01-01"), **station_papa(), **QUIET)
    ahead = torchbgc.forecast(run, 1825, obs="osp", forcing="osp", output="papa.nc", overwrite=True, **QUIET)
    shifts = (run["posterior"].median() / run["prior"].median()).to_pandas()
    print(
        run,
        run.summary().table[["sd/prior"]].assign(median_over_prior=shifts).round(2),
        ahead.summary().scores,
        sep="\n",
    )
    for name in ("P", "Z", "D"):
        after, before = (
            np.log(run[group][name].quantile([0.025, 0.975], ("chain", "draw"))).diff("quantile")
            for group in ("states", "prior_states")
        )
        print(
            f"{name}: the 95% band is {float((after / before).median()):.2f} of the prior's, on the log scale"
        )


def _like_papa() -> dict[str, float]:
    """As in the paper, this truth is away from the prior medians. It is the pilot run's."""
    station_papa()
    prior, pilot = (configured("npzd", params, None).parameters for params in (None, "osp"))
    return {name: pilot[name].typical for name in prior if prior[name].prior is not None}


def _days_held(runs: Iterable[torchbgc.Run]) -> pd.DataFrame:
    """[states, runs]: the share of days on which the 95% band holds the truth."""
    return pd.concat([run.summary().scores["truth_inside_95"] for run in runs], axis=1)


def _daily_twins(truth: dict[str, float], days: int, seeds: range) -> list[torchbgc.Run]:
    runs = []
    for seed in seeds:
        runs.append(torchbgc.twin("npzd", truth=truth, design=daily_design(), end=days, seed=seed, **QUIET))
        print(f"seed {seed}: {convergence_of(runs[-1])}")
    held = _days_held(runs)
    print(
        "The share of days on which the 95% band holds the truth:",
        held.assign(mean=held.mean(axis=1)).round(3),
        sep="\n",
    )
    return runs


def paper_twin() -> None:
    """A year of daily values of all states, under a truth like Station Papa."""
    _daily_twins(_like_papa(), 365, SEEDS)


def prior_twin() -> None:
    """The same design, with truths drawn from the prior."""
    _daily_twins({}, 365, SEEDS)


def bands() -> None:
    """How often do the 95% bands hold the truth, over 60 truths from the prior with 60 days of that design?

    A slow rate's band holds on nearly all of a run's days or on few, so a handful of runs cannot tell.
    """
    runs = (
        torchbgc.twin("npzd", design=daily_design(), end=60, draws=100, seed=seed, **QUIET)
        for seed in range(60)
    )
    held = _days_held(runs)
    print(held.agg(["mean", "sem"], axis=1).round(3))


def four_years() -> None:
    """The paper's own length: what is learnt of the parameters, and how well each drifting rate is tracked."""
    (run,) = _daily_twins(_like_papa(), 1460, range(1))
    print(run.summary().table[["mean", "truth", "sd/prior", "covered"]].round(3))
    for name, paths in run["states"].data_vars.items():
        median = paths.median(("chain", "draw"))
        print(f"{name}: correlation with the truth {np.corrcoef(median, run['true_states'][name])[0, 1]:.2f}")


def _calibrate(thinning: int, **options: Any) -> None:
    """Simulation-based calibration (Talts et al. 2018): 200 truths from the prior, with 60 days of data."""
    design = torchbgc.Design({"N": 10, "Chla": 10})
    ranks = []
    for seed in range(200):
        run = torchbgc.twin("npzd", design=design, end=60, paths=0, seed=seed, **options, **QUIET)
        thinned = run["posterior"].isel(draw=slice(thinning - 1, None, thinning))
        ranks.append({name: int((draws < run["truth"][name]).sum()) for name, draws in thinned.items()})
    counts = pd.DataFrame(ranks).apply(lambda column: np.bincount(column // 4, minlength=10))  # ranks 0 to 39
    p = counts.apply(lambda column: stats.chisquare(column).pvalue)
    print(counts.T.assign(p=p.round(3)).to_string())
    print(
        f"least p {p.min():.3f}, to be judged against {0.05 / len(p):.4f}; pooled p "
        f"{stats.chisquare(counts.sum(axis=1)).pvalue:.3f}"
    )


def calibrate_bootstrap() -> None:
    """The calibration of the default sampler on the bootstrap filter."""
    _calibrate(3, likelihood="particle", chains=3, draws=39)


def calibrate_guided() -> None:
    """The same on the guided filter."""
    _calibrate(3, likelihood="guided", chains=3, draws=39)


def calibrate_smc2() -> None:
    """The same for SMC squared."""
    _calibrate(10, method="smc2", draws=390)


def smc2() -> None:
    """SMC squared beside PMMH on Station Papa."""
    runs = {
        method: torchbgc.sample("npzd", method=method, paths=0, **station_papa(), **QUIET)
        for method in ("pmmh", "smc2")
    }
    a, b = (np.log(run["posterior"].to_dataframe()) for run in runs.values())
    print(
        pd.DataFrame({"shift in sd": (b.mean() - a.mean()) / a.std(), "sd ratio": b.std() / a.std()}).round(2),
        runs["smc2"].facts,
        sep="\n",
    )


if __name__ == "__main__":
    run_parts(
        likelihoods,
        forecast,
        paper_twin,
        prior_twin,
        bands,
        four_years,
        calibrate_bootstrap,
        calibrate_guided,
        calibrate_smc2,
        smc2,
    )
