"""Accuracy and cost of the bloom model's inference."""

import time

import numpy as np
import pandas as pd
from common import data, peak_gigabytes, run_parts

import torchbgc

QUIET = {"progress": False}
#: The truths of a record are uniform in these ranges, that of `b` in its logarithm. The rest are the defaults.
RANGES = {
    "alpha": (0.7, 1.3),
    "gamma": (1.0, 2.0),
    "b": (np.log(200), np.log(800)),
    "sigma_eta": (0.2, 0.45),
    "sigma_eps": (0.35, 0.7),
    "mu0": (-6.3, -5.3),
}
SCORED = ["alpha", "gamma", "b", "sigma_eta", "sigma_eps"]


def _record(model: torchbgc.Model, seed: int) -> tuple[dict[str, float], torchbgc.Run]:
    source = np.random.default_rng([0, seed])
    truths = {name: source.uniform(*ends) for name, ends in RANGES.items()}
    truths["b"] = np.exp(truths["b"])
    return truths, torchbgc.simulate(model, params=truths, seed=seed, **QUIET)


def _scored(model: torchbgc.Model, seed: int) -> list[dict[str, object]]:
    """For each parameter, in the fit's draws and in those of its guide alone."""
    truths, counts = _record(model, seed)
    run = torchbgc.fit(model, counts, **QUIET)
    summary = run.summary()
    print(
        seed,
        f"{run.facts['seconds']:.0f} s, R-hat {run.facts['worst_r_hat']}",
        *(text[:60] for text in summary.problems),
    )
    rows = []
    for group in ("posterior", "variational"):
        for name in SCORED:
            low, median, high = np.quantile(run[group][name], [0.05, 0.5, 0.95])
            found = {"held": low <= truths[name] <= high, "log_ratio": np.log(median / truths[name])}
            rows.append({"group": group, "name": name, "seed": seed, "trusted": summary.trusted, **found})
    return rows


def _report(table: pd.DataFrame) -> None:
    """A bias is that of the median, as a geometric mean over the records."""
    by_name = table.groupby(["group", "name"], sort=False)
    ratios = by_name["log_ratio"]
    print(
        pd.DataFrame(
            {"held": by_name["held"].mean(), "bias": np.expm1(ratios.mean()), "its error": ratios.sem()}
        ).round(3)
    )
    print(table.groupby(["group", "trusted"])["held"].agg(["mean", "size"]).round(3))
    print(f"{table[table['trusted']]['seed'].nunique()} of {table['seed'].nunique()} are trusted")


def intervals() -> None:
    """The 90% intervals of `fit` on twenty records of 17 polygons and 260 weeks, whose truths vary."""
    _report(pd.DataFrame([row for seed in range(20) for row in _scored(torchbgc.load_model("hab"), seed)]))


def _thinly(polygons: int, first_seed: int) -> None:
    models = [
        torchbgc.load_model("hab", polygons=polygons, sampled=share)
        for share in np.geomspace(0.05, 0.3, 10).tolist()
    ]
    _report(pd.DataFrame([row for n, model in enumerate(models) for row in _scored(model, first_seed + n)]))


def thin() -> None:
    """The same on ten records of 17 polygons, sampled at 5% to 30%."""
    _thinly(17, first_seed=20)


def thin_and_wide() -> None:
    """The same on 68 polygons."""
    _thinly(68, first_seed=30)


def forecasts() -> None:
    """Ten records of 17 polygons: fit 260 weeks, and forecast 52 more against a threshold of 1."""
    rows, model = [], torchbgc.load_model("hab", weeks=312)
    for seed in range(10):
        truth = torchbgc.simulate(model, seed=seed, **QUIET)
        run = torchbgc.fit(model, truth, end="2023-01-01", seed=seed, **QUIET)
        counts, weeks = run["observed_data"].to_dataframe(), run["probabilities"]["time"].values
        detected = np.isin(weeks, counts.query("density_censored == 0")["time_density"])
        epochs = truth["states"]["favourable"].sel(time=weeks).values[0, 0]
        right = (run["probabilities"]["favourable"].values > 0.5) == epochs
        judged = detected | np.r_[False, detected[:-1]]
        ahead = torchbgc.forecast(run, "2023-12-31", obs=truth, threshold=1, seed=seed, **QUIET)
        rows.append({"judged": judged.sum(), "right": right[judged].sum(), **ahead.summary().scores["brier"]})
    table = pd.DataFrame(rows)
    print(f"The epoch is right in {table['right'].sum() / table['judged'].sum():.1%} of the weeks judged.")
    print(table.mean().round(4).to_string())


def against_gibbs() -> None:
    """The guide alone and the whole fit, beside `sample`, on 17 polygons and 260 weeks."""
    counts = torchbgc.simulate("hab", **QUIET)
    fitted, sampled = torchbgc.fit("hab", counts, **QUIET), torchbgc.sample("hab", counts, **QUIET)
    groups = {"guide": fitted["variational"], "fit": fitted["posterior"], "sample": sampled["posterior"]}
    table = pd.concat(
        {name: group.to_dataframe().agg(["mean", "std"]).T for name, group in groups.items()}, axis=1
    )
    for name in ("guide", "fit"):
        table[name, "sd ratio"] = table[name, "std"] / table["sample", "std"]
    print(table.round(3).to_string(), sampled, sep="\n")


def piers() -> None:
    """Pseudo-nitzschia at 8 California piers: fit to 2016, forecast 2017 on against 10,000 cells a litre."""
    reading = torchbgc.Reading(map={"density": "Pseudo-nitzschia Total Cells"}, detection_limit={"density": 40})
    model, counts = torchbgc.load_model("hab", season=(1, 12), growth="none"), data("piers/counts.csv")
    run = torchbgc.fit(
        model,
        counts,
        params={"lambda0": 0},
        end="2016-12-31",
        reading=reading,
        polygons=torchbgc.Polygons(retention=0.5),
        **QUIET,
    )
    print(
        run,
        torchbgc.forecast(run, "2019-12-31", obs=counts, threshold=1e4, reading=reading, **QUIET)
        .summary()
        .scores,
        sep="\n",
    )


def _timed(model: torchbgc.Model) -> None:
    counts, began = torchbgc.simulate(model, **QUIET), time.perf_counter()
    print(torchbgc.fit(model, counts, **QUIET))
    print(f"{time.perf_counter() - began:.0f} s, peak {peak_gigabytes():.2f} GB")


def small() -> None:
    """17 polygons and 260 weeks, 40% of them sampled."""
    _timed(torchbgc.load_model("hab"))


def large() -> None:
    """408 polygons and 260 weeks, 5% of them sampled."""
    _timed(torchbgc.load_model("hab", polygons=408, sampled=0.05))


if __name__ == "__main__":
    run_parts(intervals, thin, thin_and_wide, forecasts, against_gibbs, piers, small, large)
