"""The workflow of Parslow et al. (2013), and the calibration of PMMH."""

import numpy as np
import pandas as pd
from common import run_parts, station_papa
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


def _daily_twin(truth: dict[str, float]) -> None:
    names = ("N", "P", "Z", "D", "Chla")
    design = torchbgc.Design(dict.fromkeys(names, 1), dict.fromkeys(names, 0.2) | {"N": 0.1})
    print(torchbgc.twin("npzd", truth=truth, design=design, end=365, **QUIET))


def paper_twin() -> None:
    """A year of daily values of all states, with errors of 0.1 for N and 0.2 for the rest.

    As in the paper, the truth is away from the prior medians and like Station Papa. It is the pilot run's.
    """
    station_papa()
    prior, pilot = (configured("npzd", params, None).parameters for params in (None, "osp"))
    _daily_twin({name: pilot[name].typical for name in prior if prior[name].prior is not None})


def prior_twin() -> None:
    """The same design, with a truth drawn from the prior."""
    _daily_twin({})


def calibration() -> None:
    """Simulation-based calibration (Talts et al. 2018): 200 truths from the prior, each with 60 days of
    data.
    """
    design, ranks = torchbgc.Design({"N": 10, "Chla": 10}), []
    for seed in range(200):
        run = torchbgc.twin(
            "npzd",
            design=design,
            end=60,
            particles=64,
            chains=3,
            warmup=40,
            draws=39,
            paths=0,
            seed=seed,
            **QUIET,
        )
        thinned = run["posterior"].isel(draw=slice(2, None, 3))
        ranks.append({name: int((draws < run["truth"][name]).sum()) for name, draws in thinned.items()})
    counts = pd.DataFrame(ranks).apply(lambda column: np.bincount(column // 4, minlength=10))  # ranks 0 to 39
    p = counts.apply(lambda column: stats.chisquare(column).pvalue)
    print(counts.T.assign(p=p.round(3)).to_string())
    print(
        f"least p {p.min():.3f}, to be judged against {0.05 / len(p):.4f}; pooled p "
        f"{stats.chisquare(counts.sum(axis=1)).pvalue:.3f}"
    )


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
    run_parts(likelihoods, forecast, paper_twin, prior_twin, calibration, smc2)
