"""Accuracy and cost of the bloom model's inference."""

import time
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import data, interleaved, peak_gigabytes, run_parts

import torchbgc
from torchbgc.likelihoods.enumeration import Enumeration
from torchbgc.methods.ascent import WINDOW
from torchbgc.methods.blooms.fitting import starting_at, window
from torchbgc.systems.inputs import Inputs
from torchbgc.systems.network.inputs import read_network
from torchbgc.systems.network.system import NetworkSystem

QUIET = {"progress": False}


def recovery() -> None:
    """Ten data sets of 17 polygons: fit 260 weeks, and forecast 52 more against a threshold of 1."""
    rows, model = [], torchbgc.load_model("hab", weeks=312)
    for seed in range(10):
        truth = torchbgc.simulate(model, seed=seed, **QUIET)
        run = torchbgc.fit(model, truth, end="2023-01-01", seed=seed, **QUIET)
        counts, weeks = run["observed_data"].to_dataframe(), run["probabilities"]["time"].values
        detected = np.isin(weeks, counts.query("density_censored == 0")["time_density"])
        right = (run["probabilities"]["favourable"].values > 0.5) == truth["states"]["favourable"].sel(
            time=weeks
        ).values[0, 0]
        judged = detected | np.r_[False, detected[:-1]]
        row = {"zeros": counts["density_censored"].mean(), "judged": judged.sum(), "right": right[judged].sum()}
        row |= run.summary().table["mean"][["alpha", "gamma", "sigma_eps", "sigma_eta"]].to_dict()
        row |= (
            torchbgc.forecast(run, "2023-12-31", obs=truth, threshold=1, seed=seed, **QUIET)
            .summary()
            .scores["brier"]
            .to_dict()
        )
        rows.append(row | {"seconds": run.facts["seconds"], "converged": run.facts["converged"]})
        print(seed, {name: round(float(value), 3) for name, value in rows[-1].items()})
    table = pd.DataFrame(rows)
    true_values = pd.Series(
        {name: model.parameters[name].typical for name in ("alpha", "gamma", "sigma_eps", "sigma_eta")}
    )
    print(
        f"epoch right in {table['right'].sum() / table['judged'].sum():.1%}; least in a data set "
        f"{(table['right'] / table['judged']).min():.1%}"
    )
    print(
        "median relative error\n",
        (table[true_values.index] / true_values - 1).abs().median().round(3).to_string(),
    )
    print("means\n", table.mean().round(4).to_string())


def against_pmmh() -> None:
    """SVI beside PMMH on 3 polygons and 104 weeks, with blooms that start often."""
    model = torchbgc.load_model("hab", polygons=3, weeks=104, sampled=0.6, growth="none")
    counts = torchbgc.simulate(model, params={"mu0": -2}, **QUIET)
    runs = {
        "svi": torchbgc.fit(model, counts, **QUIET),
        "pmmh": torchbgc.sample(model, counts, particles=4096, warmup=80, draws=250, **QUIET),
    }
    table = pd.concat({name: run.summary().table[["mean", "sd"]] for name, run in runs.items()}, axis=1)
    table["sd ratio"] = table["svi", "sd"] / table["pmmh", "sd"]
    table["shift in sd"] = (table["svi", "mean"] - table["pmmh", "mean"]) / table["pmmh", "sd"]
    print(table.round(3).to_string(), runs["pmmh"], sep="\n")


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


def scaling() -> None:
    """The cost of one step against weeks and links."""
    torch.set_num_threads(1)
    calls = {}
    for polygons, weeks in ((17, 260), (102, 260), (204, 260), (408, 130), (408, 260), (408, 520)):
        model = torchbgc.load_model("hab", polygons=polygons, weeks=weeks, sampled=0.05)
        counts = read_network(model, Inputs(torchbgc.simulate(model, **QUIET)), torchbgc.Polygons())
        likelihood = Enumeration(NetworkSystem(model, counts, torchbgc.Compute()))
        u = likelihood.system.space.unconstrain(likelihood.system.space.typical())
        restart = starting_at(likelihood, u, u.new_zeros(likelihood.shape))
        calls[polygons, weeks, counts.network.shares.size] = partial(window, likelihood, restart, 0)
    for (polygons, weeks, size), for_a_window in interleaved(calls, 2).items():
        seconds = for_a_window / WINDOW
        print(
            f"{polygons} polygons x {weeks} weeks: {1e3 * seconds:.0f} ms, {1e9 * seconds / size:.0f} ns a "
            "link-week"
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
    run_parts(recovery, against_pmmh, piers, scaling, small, large)
